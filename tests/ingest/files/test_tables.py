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
        TABLE + "Mean,-,9.25,0.95\n",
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


def test_a_semicolon_in_every_rows_hours_is_not_the_separator(tmp_path):
    table = load(tmp_path, "device_id,home_id,allowed_hours\n" + "p,h,08:00-12:00; 22:00-06:00\n" * 3)
    assert table["allowed_hours"].tolist() == ["08:00-12:00; 22:00-06:00"] * 3


@pytest.mark.parametrize("name", ["Mini", "Max", "soma"])
def test_a_last_device_whose_name_sounds_like_a_total_is_kept(tmp_path, name):
    assert load(tmp_path, TABLE.replace("b2", name))["device_id"].tolist() == ["007", name]


def test_a_table_of_homes_keeps_max_and_drops_the_total(tmp_path):
    for name, homes in (("Max", ["a", "Max"]), ("Total", ["a"])):
        (tmp_path / "limits").write_text(f"home_id,in_kw,out_kw\na,1,2\n{name},3,\n")
        assert read_table(tmp_path / "limits", ["in_kw", "out_kw"], ["home_id"])["home_id"].tolist() == homes


def test_an_error_in_a_workbooks_cell_does_not_pass_for_a_blank(tmp_path):
    book = openpyxl.Workbook()
    for row in (EXPECTED, ["b", "h", 5, "#REF!"]):
        book.active.append(row)
    assert book.active["D2"].data_type == "e"
    book.save(tmp_path / "devices")
    with pytest.raises(HemsError, match="line 2, efficiency: '#REF!' is not a number"):
        load(tmp_path)
