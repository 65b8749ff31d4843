import openpyxl
import pandas as pd
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.tables import read_table

EXPECTED = ("device_id", "home_id", "capacity_kwh", "efficiency")
TABLE = "device_id,home_id,capacity_kwh,efficiency\n007,NA,13.5,0.95\nb2,12,5,\n"


def load(tmp_path, content=None):
    if content is not None:
        (tmp_path / "devices").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(tmp_path / "devices", EXPECTED, EXPECTED[:2])


def assert_right(table):
    assert table.fillna(-1).to_numpy().tolist() == [["007", "NA", 13.5, 0.95], ["b2", "12", 5, -1]]
    assert tuple(table) == EXPECTED


@pytest.mark.parametrize(
    "content",
    [
        TABLE,
        TABLE.replace(",", ";").replace(".", ",").encode("utf-16"),
        TABLE.replace("device_id,home_id,capacity_kwh", "Device ID, HomeId ,Capacity (kWh)"),
        TABLE.replace("13.5,0.95", "13500 Wh,95%"),
        TABLE.replace("efficiency\n", "efficiency\n,,kWh,-\n"),
        "Our batteries\n\n" + TABLE + "# checked\nTotal,,18.5,\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_typed(tmp_path, content):
    assert_right(load(tmp_path, content))


def test_workbooks_and_parquet_keep_ids_as_text(tmp_path):
    rows = [["007", "NA", 13.5, 0.95], ["b2", 12, 5, None]]
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet()
    for row in [EXPECTED, *rows]:
        sheet.append(row)
    book.save(tmp_path / "devices")
    assert_right(load(tmp_path))
    pd.DataFrame(rows, columns=EXPECTED).astype({"home_id": str}).to_parquet(tmp_path / "devices")
    assert_right(load(tmp_path))


def test_rows_keep_their_line_numbers_and_unknown_columns_their_headers(tmp_path):
    table = load(tmp_path, 'Title\n\ndevice_id,My Note\na,"two\nlines"\n\nb,x\n')
    assert (table.index.tolist(), list(table)) == ([4, 7], ["device_id", "My Note"])


def test_a_header_alone_is_an_empty_table(tmp_path):
    assert load(tmp_path, TABLE.splitlines()[0]).shape == (0, 4)


@pytest.mark.parametrize(
    ("cell", "cause"), [("big", "not a number"), ("#REF!", "not a number"), ("inf", "not a number"), ("5 kW", "unit")]
)
def test_an_error_names_the_line_the_field_and_the_fix(tmp_path, cell, cause):
    with pytest.raises(HemsError, match=f"devices: line 3, capacity_kwh: '{cell}' .*{cause}.*; write"):
        load(tmp_path, TABLE.replace(",5,", f",{cell},"))


def test_a_column_given_twice_is_refused(tmp_path):
    with pytest.raises(HemsError, match="capacity_kwh twice"):
        load(tmp_path, TABLE.replace("efficiency", "Capacity kWh"))
