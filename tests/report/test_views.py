import csv
import datetime as dt
import io
import itertools
import re
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from hems_tasks.cli import app
from hems_tasks.errors import HemsError
from hems_tasks.layout import LAYOUTS
from hems_tasks.report.database import Scope, connect
from hems_tasks.spreadsheet import csv_text
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Archive

DAY, LONG_DAY = dt.date(2024, 6, 1), dt.date(2024, 10, 27)
NOON = pd.Timestamp("2024-06-01T12:00Z")
MANUAL = (Path(__file__).parents[2] / "docs/reference/archive.md").read_text()


def add_run(archive, date, kind="replay", second=0, quantity=1.0, settled=False):
    run = archive.new_run(date)
    run.write("begin", {}, {"what_if": kind == "what_if"})
    run.write("solve", {"bids": pd.DataFrame({"time": [NOON], "quantity_kwh": quantity})}, {})
    if kind:
        run.write("publish", {}, {"kind": kind, "published_at": f"2024-05-31T09:00:0{second}.000000Z"})
    if settled:
        run.write("settle", {}, {"cost_eur": quantity, "baseline_cost_eur": 10.0})
    return run


def ask(config, sql, *more):
    result = CliRunner().invoke(app, ["query", str(config), sql, *more], catch_exceptions=False)
    return list(csv.reader(io.StringIO(result.stdout)))


def test_sql_and_python_choose_the_same_record(tmp_path, monkeypatch):
    states = [(None, 0, False), ("what_if", 3, True), ("replay", 5, False), ("replay", 4, True)]
    states += [("live", 1, True), ("live", 2, False)]
    archive = Archive(tmp_path, "c")
    for n, runs in enumerate([*itertools.product(states, repeat=2), *itertools.permutations(states[2:], 3)]):
        for kind, second, settled in runs:
            add_run(archive, DAY + dt.timedelta(days=n), kind, second, settled=settled)
    expected = {day: run.key.version for day in archive.days() if (run := archive.record(day))}
    assert set(expected.values()) == {1, 2, 3}
    for sql in ("FROM records", "FROM days WHERE status IN ('bid', 'settled')", "FROM bids"):
        found = Scope(tmp_path).query(sql)
        assert sorted(zip(found["day"].dt.date, found["version"], strict=True)) == sorted(expected.items())


def test_a_day_without_a_record_says_why_and_adds_no_cost(tmp_path):
    archive = Archive(tmp_path, "c")
    add_run(archive, DAY, kind=None)
    add_run(archive, DAY, "what_if", settled=True)
    add_run(archive, LONG_DAY, "what_if", settled=True)
    found = Scope(tmp_path).query("FROM days ORDER BY day")
    assert found["status"].tolist() == ["unfinished", "what_if"]
    assert found["cost_eur"].isna().all()


def test_only_the_latest_attempt_shows(tmp_path):
    run = add_run(Archive(tmp_path, "c"), DAY)
    for attempt in range(2, 12):
        run.write("solve", {"bids": pd.DataFrame({"time": [NOON], "quantity_kwh": attempt, "note": "new"})}, {})
    assert Scope(tmp_path).query("SELECT time, quantity_kwh, note FROM bids").values.tolist() == [[NOON, 11, "new"]]
    run.write("solve", {}, {})
    assert Scope(tmp_path).query("FROM bids").empty


def test_every_view_answers_on_an_empty_store_with_the_columns_of_a_full_one(tmp_path, town):
    empty, full = Scope(tmp_path / "none"), Scope(town.config().store)
    views = set(empty.query("SHOW TABLES")["name"]) - {"chosen_version", "input_revisions"}
    for view in views:
        assert f"`{view}`" in MANUAL or view in LAYOUTS
        none, some = empty.query(f"FROM {view}"), full.query(f"FROM {view} LIMIT 1")
        assert none.empty
        assert list(some.columns[: len(none.columns)]) == list(none.columns)


@pytest.mark.parametrize("name", ["NULL", "007", "a'b\"; --", "*", "../x=1/ü %41+~", "<b>\\"])
@pytest.mark.parametrize("folder", ["community=x", "back\\slash"])
def test_any_text_serves_as_community_and_store_path(tmp_path, folder, name):
    store = tmp_path / "day=1" / folder / "it's [a] *?, ü {x}"
    add_run(Archive(store, name), DAY, quantity=2.0)
    add_run(Archive(store, "other"), DAY)
    add_run(Archive(store.with_name("it's a bc, ü {x}"), name), DAY)
    found = Scope(store, name).query("SELECT community, quantity_kwh FROM bids")
    assert found.values.tolist() == [[name, 2.0]]


def test_a_scope_opens_no_file_outside_it_and_damage_inside_is_named(tmp_path):
    archive = Archive(tmp_path, "c")
    add_run(archive, DAY)
    (add_run(archive, LONG_DAY).folder("publish") / "manifest.json").write_text("{")
    assert len(Scope(tmp_path, "c", (DAY,)).query("FROM bids")) == 1
    assert Scope(tmp_path, "c", ()).query("FROM bids").empty
    with pytest.raises(HemsError, match=r"day=2024-10-27.*manifest.json is damaged"):
        Scope(tmp_path).query("FROM bids")


def test_inputs_show_the_latest_correction_of_a_finished_ingest(tmp_path):
    inputs, head = Inputs(tmp_path, "c", "UTC"), tmp_path / "inputs/_state/community=c/head.json"
    for load_kw in (1.0, 2.0, 3.0):
        before = head.read_text() if head.exists() else ""
        rows = pd.DataFrame({"time": [NOON], "minutes": 60, "home_id": "h", "load_kw": load_kw})
        inputs.write("meters", [rows], "test")
    head.write_text(before)
    found = Scope(tmp_path, "c", (DAY,)).query("SELECT time, load_kw FROM meters")
    assert found.values.tolist() == [[NOON, 2.0]]


@pytest.mark.parametrize("source", LAYOUTS)
def test_every_source_has_a_view_of_its_rows_in_force(tmp_path, source):
    layout, inputs = LAYOUTS[source], Inputs(tmp_path, "c", "UTC")
    for value in (1.0, 2.0):
        row = {"time": [NOON], "minutes": 60, layout.member or "unused": "m", **dict.fromkeys(layout.values, value)}
        inputs.write(source, [pd.DataFrame(row)], "test")
    found = Scope(tmp_path, "c", (DAY,)).query(f"FROM {source}".replace("positions", "real_positions"))
    assert found[list(layout.values)].values.tolist() == [[2.0] * len(layout.values)]


def test_the_views_hold_what_the_stages_wrote(town):
    config = town.config()
    scope = Scope(config.store, config.name, (LONG_DAY,))
    for run, view in zip(Archive(config.store, config.name).runs(LONG_DAY), (None, 2), strict=True):
        found = scope.on(LONG_DAY, version=view).query("FROM settlement ORDER BY time")
        written = run.table("settle", "settlement")
        assert len(found) == 25
        pd.testing.assert_frame_equal(found[written.columns], written, check_dtype=False)


def test_no_extension_is_fetched(tmp_path):
    with connect(Scope(tmp_path)) as connection:
        assert connection.sql("SELECT current_setting('autoinstall_known_extensions')").fetchall() == [(False,)]


@pytest.mark.parametrize("sql", re.findall(r"```sql\n(.*?)```", MANUAL, re.DOTALL))
def test_the_manuals_queries_find_rows(town, sql):
    assert len(ask(town.path, sql)) > 1


def test_the_command_prints_local_times_and_names_a_mistake(town):
    rows = ask(town.path, "SELECT time, day FROM positions ORDER BY time LIMIT 2 OFFSET 2", "--day", "2024-10-27")
    assert rows[1:] == [["2024-10-27T02:00:00+02:00", "2024-10-27"], ["2024-10-27T02:00:00+01:00", "2024-10-27"]]
    with pytest.raises(HemsError, match="bidz"):
        ask(town.path, "FROM bidz")


def test_csv_holds_no_formula_and_keeps_negative_numbers():
    table = pd.DataFrame({"=id": ["=1+1", " @x", "-a", "\tb", "a=b", None], "kw": -1.5})
    rows = list(csv.reader(io.StringIO(csv_text(table))))
    assert [row[0] for row in rows] == ["'=id", "'=1+1", "' @x", "'-a", "'\tb", "a=b", ""]
    assert rows[1][1] == "-1.5"
