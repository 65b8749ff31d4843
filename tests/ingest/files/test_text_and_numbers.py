import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.text import read_text

PLAIN = "time,home_id,load_kw,pv_kw\n2024-01-13T00:00Z,Zoë,1234.5,-0.25\n2024-01-13T01:00Z,Zoë,2,0\n"
HEADER, FIRST, SECOND = PLAIN.splitlines()
SAVED = {
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": PLAIN.encode("cp1252"),
    "one stray byte": PLAIN.encode().replace("ë".encode(), b"\xeb", 1),
    "decomposed accent": PLAIN.replace("ë", "e\u0308", 1),
    "old mac line ends": PLAIN.replace("\n", "\r"),
    "decimal comma": PLAIN.replace(",", ";").replace(".", ","),
    "pipes": PLAIN.replace(",", "|").replace(".", ","),
    "declared separator": "sep=;\n" + PLAIN.replace(",", ";"),
    "thousands": PLAIN.replace("1234.5", '"1,234.5"'),
    "thousands points": PLAIN.replace(",", ";").replace("1234.5", "1.234,5").replace("0.25", "0,25"),
    "thousands spaces": PLAIN.replace("1234.5", "1\u202f234.5"),
    "typographic minus": PLAIN.replace("-0.25", "\u22120.25"),
    "accountant's minus": PLAIN.replace("-0.25", "(0.25)"),
    "unit in a cell": PLAIN.replace(",2,", ",2000 W,"),
    "spaces": PLAIN.replace(",", " , "),
    "header in words": PLAIN.replace(HEADER, "Time,Home ID,Load (kW),PV [kW]"),
    "titles": "Export, by Acme\nFrom,2024-01-13\nTo,2024-01-14\n\n" + PLAIN,
    "group and unit rows": f"When,,Values,\n{HEADER}\n,,kW,kW\n{FIRST}\n{SECOND}",
    "total and footer": PLAIN + ",,,\nTotal,,1236.5,-0.25\nExported: 2024-02-01\n",
    "two files joined": f"{HEADER}\n{FIRST}\n\ufeff{HEADER}\n{SECOND}\n",
    "trailing separators": PLAIN.replace("\n", ",\n"),
    "each line in quotes": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "code fence": f"```csv\n{PLAIN}```\n",
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    found = read(content)
    assert found.times == ["2024-01-13 00:00", "2024-01-13 01:00"]
    assert (found["home_id"], found["load_kw"], found["pv_kw"]) == (["Zoë"] * 2, [1234.5, 2], [-0.25, 0])


@pytest.mark.parametrize(
    ("header", "encoding"),
    [("Pobór;Oddanie", "cp1250"), ("Spotřeba;Dodávka", "cp1250"), ("Потребление;Отдадена", "cp1251")],
)
def test_a_code_page_is_told_by_the_words_it_spells_and_is_reported(read, header, encoding):
    found = read(f"Start;{header}\n2024-01-13T00:00Z;1;2\n".encode(encoding), unit="kW")
    assert (found["import_kw"], found["export_kw"]) == ([1], [2])
    assert "not UTF-8 and was read as cp125" in found.warnings


def test_an_unknown_script_needs_the_encoding_setting(read):
    content = PLAIN.replace("Zoë", "Иванов").encode("cp1251")
    with pytest.raises(HemsError, match=r"home\.csv: line 2 .*`encoding"):
        read(content)
    assert read(content, encoding="cp1251")["home_id"] == ["Иванов"] * 2


def test_a_number_with_two_readings_needs_the_decimal_setting(read):
    content = "Start;Import (W)\n2024-01-13T00:00Z;987\n2024-01-13T01:00Z;1.234\n"
    with pytest.raises(HemsError, match=r"line 3, Import \(W\): '1.234' .*`decimal"):
        read(content)
    assert read(content, decimal=",")["import_kw"] == [0.987, 1.234]
    assert read(content + "2024-01-13T02:00Z;10,5\n")["import_kw"] == [0.987, 1.234, 0.0105]


@pytest.mark.parametrize("blank", ["", "-", "N/A", "n/e", "NaN", "#DIV/0!", "unavailable"])
def test_a_mark_for_no_value_is_a_gap(read, blank):
    assert read(PLAIN.replace("-0.25", blank)).table["pv_kw"].isna().tolist() == [True, False]


@pytest.mark.parametrize("cell", ["about 2", "inf", "1e999", "2 or 3", "1.2.3", "2 apples"])
def test_a_cell_that_is_no_number_is_named(read, cell):
    with pytest.raises(HemsError, match="line 3, load_kw"):
        read(PLAIN.replace(",2,", f",{cell},"))


def test_one_bad_cell_in_a_fleet_is_a_reported_gap(read):
    rows = [f"2024-01-13T00:00Z,h{home},{'ERR' if home == 7 else 1},0" for home in range(200)]
    found = read("\n".join([HEADER, *rows]))
    assert found.table["load_kw"].count() == 199
    assert "line 9, load_kw: 'ERR'" in found.warnings


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        (PLAIN.replace("1234.5", "1234,5"), "line 2 has more cells"),
        (PLAIN.replace(",Zoë,1234", ',"Zoë,1234'), "line 2 opens a quote"),
        (PLAIN.replace("Zoë,2", ",2"), "line 3 has no home_id"),
        (PLAIN.replace("01-13T01", "13-45T01"), "line 3, time"),
        (PLAIN.replace("2024-01-13T00:00Z", "soon"), "line 2, time"),
        ("<!DOCTYPE html><html>Log in</html>", "web page"),
        (bytes(range(256)) * 4, "not text"),
        (b"PAR1 and no more", "damaged parquet"),
    ],
)
def test_a_broken_file_is_refused_with_its_name_and_the_cause(read, content, cause):
    with pytest.raises(HemsError, match=rf"home\.csv: .*{cause}"):
        read(content)


def test_text_comes_with_line_feeds_and_no_mark(tmp_path):
    (tmp_path / "a.yaml").write_bytes("name: Zoë\r\n".encode("utf-16"))
    assert read_text(tmp_path / "a.yaml") == "name: Zoë\n"
    with pytest.raises(HemsError, match=r"b\.yaml: No such file"):
        read_text(tmp_path / "b.yaml")


def test_a_quoted_comma_is_not_taken_for_thousands(read):
    with pytest.raises(HemsError, match="`decimal"):
        read('Start,Import kW\n2024-01-13T00:00Z,"3,512"\n')


def test_xml_is_read_in_the_encoding_that_it_declares(tmp_path):
    (tmp_path / "a.xml").write_bytes('<?xml version="1.0" encoding="koi8-r"?><a>Иванов</a>'.encode("koi8-r"))
    assert "Иванов" in read_text(tmp_path / "a.xml")
