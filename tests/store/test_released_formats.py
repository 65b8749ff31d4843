"""Every release opens the stores of all earlier formats. Never remake a fixture; add one for a new format.

Each zip holds a synthetic community of three homes, its store with 2025-06-02 settled and 2025-06-03 bid live, and
`expected/`, which `hems export` wrote for those days at the time. In that of release 0.2.0, the second day has been
steered at 10:00 and 11:00.
"""

import shutil
from pathlib import Path

import pandas as pd
import pytest

from hems_tasks.config import load_config
from hems_tasks.store.root import FORMAT_VERSION
from hems_tasks.store.runs import Archive
from tests.community import hems

FIRST, SECOND = "2025-06-02", "2025-06-03"


@pytest.fixture(params=[*(f"format-{number}" for number in range(1, FORMAT_VERSION + 1)), "release-0.2.0"])
def config(request, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / f"fixtures/{request.param}.zip", tmp_path)
    return tmp_path / "community.yaml"


def test_it_is_whole_and_exports_what_it_did(config, tmp_path):
    assert hems("verify", config)[0] == 0
    assert hems("export", config, "--day", FIRST, "--to", SECOND, "--out", tmp_path / "out")[0] == 0
    expected = {path.name: pd.read_parquet(path) for path in (tmp_path / "expected").iterdir()}
    assert len(expected["settlement.parquet"]) == 24
    for name, table in expected.items():
        pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out" / name)[table.columns], table)
    assert hems("query", config, "select count(*) as n from records")[1].split()[-1] == "2"
    assert hems("report", config, "--day", FIRST, "--out", tmp_path / "day.html")[0] == 0


def test_its_open_day_settles_from_the_stored_state(config):
    code, _, err = hems("settle", config, "--day", SECOND)
    assert code == 0, err
    loaded = load_config(config)
    archive = Archive(loaded.store, loaded.name)
    first, second = map(archive.record, archive.days())
    pd.testing.assert_frame_equal(second.table("settle", "start_state"), first.table("settle", "end_state"))


@pytest.mark.parametrize("config", ["release-0.2.0"], indirect=True)
def test_an_upgrade_in_the_middle_of_a_day_carries_on_to_the_next(config, monkeypatch):
    for now, command in (
        ("2025-06-03T11:30+02:00", ["plan", "--day", "2025-06-04"]),
        ("2025-06-03T12:00+02:00", ["step"]),
        ("2025-06-04T06:00+02:00", ["settle", "--day", SECOND]),
        ("2025-06-04T07:00+02:00", ["step"]),
        ("2025-06-04T07:10+02:00", ["reproduce", "--day", SECOND]),
        ("2025-06-04T07:10+02:00", ["verify"]),
    ):
        monkeypatch.setenv("HEMS_NOW", now)
        code, out, err = hems(command[0], config, *command[1:])
        assert (code, "fallback" in out + err) == (0, False), out + err
    loaded = load_config(config)
    archive = Archive(loaded.store, loaded.name)
    _, second, third = map(archive.record, archive.days())
    assert second.table("resolve", "solves")["time"].dt.hour.tolist() == [8, 9, 10]
    assert third.manifest("resolve")["start_digest"] == second.manifest("settle")["end"]["digest"]


@pytest.mark.slow
@pytest.mark.parametrize("config", ["release-0.2.0"], indirect=True)
def test_its_settled_day_takes_a_what_if_and_keeps_its_bills_once_closed(config):
    def bills():
        return hems("query", config, "SELECT home_id, total_eur FROM bills ORDER BY home_id", "--day", FIRST)[1]

    before = bills()
    for command in (
        ["close", "--to", FIRST],
        ["what-if", "--day", FIRST, "--set", "control.method=schedule"],
        ["settle", "--day", SECOND],
        ["verify"],
    ):
        code, out, err = hems(command[0], config, *command[1:])
        assert code == 0, out + err
    assert bills() == before and len(before.split()) == 4
    assert hems("query", config, "SELECT count(*) FROM adjustments")[1].split()[-1] == "0"
