import json
import re
import shlex

import pytest
from typer.testing import CliRunner

from hems_tasks.cli import app
from hems_tasks.errors import HemsError
from tests.ingest.files.test_containers import zipped


@pytest.fixture
def hems_read(tmp_path):
    def run(content, *flags, kind="meters"):
        (tmp_path / "anna.csv").write_text(content, encoding="utf-8")
        return CliRunner().invoke(app, ["read", kind, str(tmp_path / "anna.csv"), *flags], catch_exceptions=False)

    return run


def test_the_table_goes_to_standard_output_and_the_explanation_to_standard_error(hems_read):
    flags = "--timezone Europe/Amsterdam --unit Wh --label end --date-order dmy --column import_kw=X --home-id 007"
    result = hems_read("When;X\n01/02/2024 10:30;250\n01/02/2024 10:15;500\n", *flags.split())
    assert result.stdout.splitlines() == [
        "time,home_id,import_kw,export_kw",
        "2024-02-01T09:00:00Z,007,2,0",
        "2024-02-01T09:15:00Z,007,1,0",
    ]
    for said in ("Europe/Amsterdam", "mark the end", "'X' (Wh per interval)", "import 0.750 kWh"):
        assert said in result.stderr


def test_an_archives_member_a_path_into_json_rows_a_position_and_a_scale_are_flags(tmp_path):
    series = [[f"2024-02-01T0{hour}:00Z", 7, hour] for hour in range(4)]
    path = tmp_path / "all.zip"
    path.write_bytes(zipped({"anna.json": json.dumps({"a": series, "b": series[::-1]}), "other.json": "{"}))
    flags = "--member anna* --json-path b --rows 1-2 --column import_kw=#3 --unit kW --scale 0.5"
    result = CliRunner().invoke(app, ["read", "meters", str(path), *flags.split()], catch_exceptions=False)
    assert result.stdout.splitlines()[1:] == ["2024-02-01T02:00:00Z,anna,1,0", "2024-02-01T03:00:00Z,anna,1.5,0"]


def test_the_advised_flags_can_be_pasted_into_a_shell(hems_read):
    content = "Start;Owner's usage (kW);Spare usage (kW)\n2024-02-01T09:00Z;5;1\n2024-02-01T10:00Z;6;2\n"
    with pytest.raises(HemsError, match="could each be") as refusal:
        hems_read(content)
    flags = shlex.split(re.search(r"\(hems read (.*?)\)\. If", str(refusal.value))[1])
    assert hems_read(content, *flags).stdout.splitlines()[1] == "2024-02-01T09:00:00Z,anna,5,0"


def test_an_id_never_becomes_a_formula_and_reads_back_unchanged(hems_read):
    printed = hems_read("time,home_id,load_kw,pv_kw\n2024-02-01T09:00Z,=1+1,1,-0.5\n").stdout
    assert printed.splitlines()[1] == "2024-02-01T09:00:00Z,'=1+1,1,-0.5"
    again = hems_read(printed)
    assert (again.stdout, "'=1+1'" in again.stderr) == (printed, True)


def test_a_hole_in_a_counter_is_printed_step_by_step(hems_read):
    rows = [f"2024-02-01T0{hour}:00Z,{9000 + hour}" for hour in (0, 1, 2, 5, 6)]
    printed = hems_read("\n".join(["time,Import kWh", *rows])).stdout
    assert printed.splitlines()[1:] == [f"2024-02-01T0{hour}:00:00Z,anna,1,0" for hour in range(6)]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--timezone", "Mars/Base"], "--timezone: 'Mars/Base' is not a time zone"),
        (["--unit", "horses"], "--unit: 'horses'"),
        (["--label", "middle"], "--label"),
        (["--scale", "0"], "--scale: 0 is not a factor"),
        (["--scale", "lod_kw=2"], "`scale` names 'lod_kw'"),
        (["--rows", "9-3"], "--rows: '9-3'"),
        (["--column", "load"], "NAME=VALUE"),
        (["--column", "lod_kw=X"], "'lod_kw'"),
    ],
)
def test_a_wrong_flag_is_explained(hems_read, flags, cause):
    with pytest.raises(HemsError, match=cause):
        hems_read("time,load_kw\n2024-02-01T09:00Z,1\n", *flags)


def test_requests_are_printed_with_their_end_and_read_back_unchanged(hems_read):
    result = hems_read("start,end,max_import_kw\n2024-06-13T17:00Z,2024-06-13T19:00Z,20\n", kind="requests")
    assert result.stdout.splitlines()[1].startswith("2024-06-13T17:00:00Z,2024-06-13T19:00:00Z,20,")
    assert "kWh" not in result.stderr
    assert hems_read(result.stdout, kind="requests").stdout == result.stdout
