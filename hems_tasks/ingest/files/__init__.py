"""Reading files as users have them into the plain layout.

docs/guides/your-data.md says what is read. Where a source lacks a setting, the file decides it:

- `date_order`: the only order that gives valid dates, or else consecutive days. Dates with dots start with the day.
- `unit`: the header, a column of units, the cells or the title.
- `label`: the header, a counter beside its usage, or where whole days begin and end.
- `counter`: whether the values keep rising.
- `decimal`: the numbers that can be read in only one way.
- `encoding`: the code page in which the headers form known words. Other scripts are an error.
- `home_id`: a column of that name, the home's folder, an EAN or meter number in the file, or the file's name less any
  date. In an archive whose members differ only by direction or interval, it is the archive's name.
- `sheet`, `member` and `json_path`: all that hold readings. Hidden sheets, and those named after gas or water, are
  left out.

A file's format is told by its content. A range of `rows` without a header uses the header above it. Rows for one time
that differ in some other label, such as a register code, are refused. Autumn's two hours may be written 2A and 2B.

In JSON, a series may be a list of objects, a list of rows, parallel lists, an object keyed by time, or a record on
each line. A list needs no times if the objects around it give a start and an interval, such as PT15M.

Advice in an error or a warning is first tried on the file, so such a file is read at least twice. Above 32 MB, a
warning gives no advice.
"""
