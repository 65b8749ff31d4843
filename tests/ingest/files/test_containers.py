"""Parquet, workbooks and archives, and the limits on them."""

import datetime as dt
import gzip
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits, steps, stream
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource

CSV = "Start,Import kW\n2024-01-13T00:00Z,1\n2024-01-13T01:00Z,2\n"


def workbook(**sheets):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(saved)
    return saved.getvalue()


def zipped(files):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return saved.getvalue()


def day(number, kw):
    return [["Date", "Start", "Import kW"], *([dt.date(2024, 1, number), dt.time(hour), kw] for hour in range(4))]


@pytest.mark.parametrize("order", ["time", "home_id", "shuffled"])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_fleet_streams_in_any_order_with_each_homes_own_step(read, monkeypatch, order, form):
    for name, value in {"_BATCH_ROWS": 37, "_KEYS_AT_ONCE": 100, "_LARGE_CSV_BYTES": 0}.items():
        monkeypatch.setattr(stream, name, value)
    monkeypatch.setattr(steps, "_BLOCK_ROWS", 20)
    lengths = {"007": [15] * 60, "NA": [60] * 30, "c": [60] * 10 + [15] * 40, "d": [30] * 40}
    fleet = pd.DataFrame(
        [(home, m) for home, minutes in lengths.items() for m in minutes], columns=["home_id", "minutes"]
    )
    elapsed = fleet.groupby("home_id")["minutes"].cumsum() - fleet["minutes"]
    fleet["time"] = pd.Timestamp("2024-03-31", tz="Europe/Amsterdam") + pd.to_timedelta(elapsed, unit="min")
    fleet["load_kw"] = np.arange(len(fleet), dtype=float)
    fleet = fleet.drop([20, 21, 70, 160])
    rows = fleet.sample(frac=1, random_state=1) if order == "shuffled" else fleet.sort_values(order, kind="stable")
    rows = pd.concat([fleet[5:8].assign(load_kw=-1.0), rows]).drop(columns="minutes")
    found = read(rows if form == "parquet" else rows.to_csv(index=False))
    assert {name: found[name] for name in fleet} == fleet.to_dict("list")
    assert found.duplicates == 3


def test_parquet_with_other_names_and_local_times_is_understood_like_any_table(read):
    table = pd.DataFrame(
        {"Verbruik (Wh)": [250, 500]}, pd.date_range("2024-01-13", periods=2, freq="15min", name="Van")
    )
    found = read(table, timezone="Europe/Amsterdam")
    assert (found.times[0], found["import_kw"]) == ("2024-01-12 23:00", [1, 2])


def test_a_plain_parquet_row_without_a_home_is_named(read):
    times = pd.date_range("2024-01-13", periods=2, freq="h", tz="UTC")
    with pytest.raises(HemsError, match="line 2 has no home_id"):
        read(pd.DataFrame({"time": times, "home_id": ["a", None], "load_kw": 1.0}))


def test_a_workbook_is_read_from_every_sheet_with_readings(read):
    content = workbook(Notes=[["Made on", dt.date(2024, 2, 1)]], First=day(1, 1.234), Second=day(2, 2))
    assert read(content, timezone="UTC")["import_kw"] == [1.234] * 4 + [2] * 4


def test_sheets_that_disagree_need_the_setting(read):
    content = workbook(Raw=day(1, 1), Checked=day(1, 2))
    with pytest.raises(HemsError, match="`sheet"):
        read(content, timezone="UTC")
    assert read(content, timezone="UTC", sheet="checked")["import_kw"] == [2] * 4


def test_archives_are_unpacked_and_their_files_joined(read):
    assert read(gzip.compress(CSV.encode()), name="anna.csv.gz")["home_id"] == ["anna", "anna"]
    files = {
        "anna/in.csv": CSV,
        "anna/out.csv": CSV.replace("Import", "Export"),
        "ben/in.csv": CSV,
        "__MACOSX/._a": "x",
    }
    found = read(zipped(files))
    assert (found["home_id"][::2], found["import_kw"], found["export_kw"][:2]) == (
        ["anna", "ben"],
        [1, 2, 1, 2],
        [1, 2],
    )


def test_a_file_over_the_limit_is_refused_unread(tmp_path):

    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(HemsError, match=r"huge\.csv: its size is over the limit of 256 MB"):
        read_file("meters", path, FileSource(path=path), None)


@pytest.mark.parametrize("pack", [gzip.compress, lambda data: zipped({"a.csv": data})])
def test_the_unpacked_size_is_limited(read, monkeypatch, pack):
    monkeypatch.setattr(limits, "FILE_BYTES", limits.MB)
    with pytest.raises(HemsError, match="unpacked size is over the limit"):
        read(pack(b"0" * (limits.MB + 1)))


def far_cell():
    book, saved = openpyxl.Workbook(), io.BytesIO()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(saved)
    return saved.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("<a>" * 40 + "</a>" * 40, "XML nesting"),
        ("<a>" + "<b/>" * limits.XML_ELEMENTS + "</a>", "XML elements"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "entities"),
        ("[" * 100_000, "nested too deeply"),
        (zipped({"inner.zip": zipped({"a.csv": CSV})}), "inner.zip: it is an archive within"),
        (zipped({"a.csv": CSV})[:-9], "cut short"),
        ("," * 30_000 + "1", "20,000 columns"),
        (far_cell(), "stray cells"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_a_file_built_beyond_the_limits_is_refused(read, content, cause):
    with pytest.raises(HemsError, match=cause):
        read(content, "day_ahead_prices")


def test_a_comma_typed_into_a_workbook_is_not_taken_for_thousands(read):
    with pytest.raises(HemsError, match="`decimal"):
        read(workbook(Data=day(1, "3,512")), timezone="UTC")
    mixed = workbook(Data=day(1, "3,512") + day(2, 1.234)[1:])
    assert read(mixed, timezone="UTC", decimal=",")["import_kw"] == [3.512] * 4 + [1.234] * 4


def test_a_large_csv_with_a_bad_cell_falls_back_to_the_forgiving_reader(read, monkeypatch):
    monkeypatch.setattr(stream, "_LARGE_CSV_BYTES", 0)
    rows = [f"2024-01-13T00:00Z,h{home},{'ERR' if home == 7 else 1}" for home in range(200)]
    assert "line 9, load_kw" in read("\n".join(["time,home_id,load_kw", *rows])).warnings


@pytest.mark.parametrize("kind", ["xls", "ods", "xlsb"])
def test_other_kinds_of_workbook_are_read_whole_or_refused(read, kind):
    """Made-up readings of 0.5, 1.234, 0 and 2 kWh, written by xlwt, odfpy and pyxlsbwriter."""
    content = (Path(__file__).parent / "workbooks" / f"meter.{kind}").read_bytes()
    found = read(content, timezone="UTC")
    assert (found.times[1], found["home_id"][0], found["import_kw"]) == ("2024-01-13 00:15", "Zoë", [2, 4.936, 0, 8])
    with pytest.raises(HemsError, match=r"cannot be opened as a workbook|cut short"):
        read(content[:-600], timezone="UTC")


@pytest.mark.parametrize(
    "content",
    [
        "<html><body><table><tr><td>Start</td></tr></table></body></html>",
        '<?xml version="1.0"?><Workbook xmlns="urn:schemas-microsoft-com:office:spreadsheet"/>',
    ],
)
def test_markup_that_is_only_named_xls_is_told_how_to_become_a_workbook(read, content):
    with pytest.raises(HemsError, match="save it as xlsx"):
        read(content, name="home.xls")
