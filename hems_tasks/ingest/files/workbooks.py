"""Excel and OpenDocument workbooks as grids."""

import datetime as dt
import io
import re
import zipfile

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import archives, limits
from hems_tasks.ingest.files.grid import Grid, from_rows, unwrapped
from hems_tasks.ingest.files.vocabulary import squeeze

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_SHEET = r"worksheets/[^/]+\.xml$"
_HALF_SECOND = dt.timedelta(milliseconds=500)


def is_workbook(data: bytes) -> bool:
    if not archives.is_zip(data):
        return data.startswith(_OLD_EXCEL)
    with archives.opened(data) as archive:
        return not {"[Content_Types].xml", "content.xml"}.isdisjoint(archive.namelist())


def sheets(data: bytes, wanted: str | None = None) -> dict[str, Grid]:
    """The wanted sheet, or all that are visible, by name."""
    import python_calamine as calamine

    if archives.is_zip(data):
        with archives.opened(data) as archive:
            _check_extent(archive)
            data = _with_errors_as_text(archive) or data
    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == calamine.SheetTypeEnum.WorkSheet
            and (
                squeeze(sheet.name) == squeeze(wanted) if wanted else sheet.visible == calamine.SheetVisibleEnum.Visible
            )
        ]
        if wanted and not names:
            raise HemsError(f"it has no sheet {wanted!r}, only {', '.join(book.sheet_names)}")
        rows = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except calamine.PasswordError:
        raise HemsError("the workbook has a password; save a copy without one") from None
    except calamine.CalamineError as error:
        raise HemsError(f"it cannot be opened as a workbook ({error})") from None
    return {name: unwrapped(from_rows([cell_text(cell) for cell in row] for row in rows[name])) for name in names}


def _check_extent(archive: zipfile.ZipFile) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell in a tiny file could take all memory."""
    cells = 0
    for entry in archive.infolist():
        if re.search(_SHEET, entry.filename):
            sheet = archives.content(archive, entry)
            rows = columns = 0
            for letters, row in (found.groups() for found in re.finditer(rb' r="([A-Z]+)(\d{1,9})"[^>/]*>', sheet)):
                rows = max(rows, int(row))
                columns = max(columns, int.from_bytes(letters[:4]))
            width = sum((letter - 64) * 26**place for place, letter in enumerate(columns.to_bytes(4)[::-1]) if letter)
            cells += rows * width
    limits.check_count("cells up to its last one; delete stray cells far from the table", cells, limits.CELLS)


def _with_errors_as_text(archive: zipfile.ZipFile) -> bytes | None:
    """Calamine gives `#REF!` as a blank, for which a device table would take the default. None if there is no error."""
    parts = {entry.filename: archives.content(archive, entry) for entry in archive.infolist()}
    faulty = [name for name, part in parts.items() if re.search(_SHEET, name) and b' t="e"' in part]
    if not faulty:
        return None
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as copy:
        for name, part in parts.items():
            copy.writestr(name, part.replace(b' t="e"', b' t="str"') if name in faulty else part)
    return saved.getvalue()


def cell_text(cell: object) -> str:
    """A typed cell as the text that reads back as the same value."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, float):
        # 15 digits are what a spreadsheet shows; beyond them lies the noise of its arithmetic.
        return f"{cell:.15g}"
    if isinstance(cell, dt.datetime):
        return (cell + _HALF_SECOND).isoformat(" ", "seconds")
    if isinstance(cell, dt.time):
        cell = dt.timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second, microseconds=cell.microsecond)
    if isinstance(cell, dt.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}".removesuffix(":00")
    return "" if cell is None else str(cell)
