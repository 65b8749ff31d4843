"""The table of stages, and what the runner makes of a row."""

import sys
from types import SimpleNamespace

import pandas as pd
import pytest

from hems_tasks import devices
from hems_tasks.devices.columns import columns
from hems_tasks.stages import _table, pipeline
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid import bidding
from hems_tasks.stages._2_bid.begin import open_run
from hems_tasks.stages._2_bid.starting_point import starting_point
from hems_tasks.stages._3_after_bid import offers
from hems_tasks.stages._archive.pickup import pickup_folder
from hems_tasks.stages._archive.verify import reproduce
from hems_tasks.stages._runner import function, run_stage
from hems_tasks.stages._table import DAILY, STAGES, Stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result
from tests.community import DAY, day, hems
from tests.devices.test_household_pipeline import household
from tests.report.shown import show

BY_RULES = "planning.method=rules"


@pytest.mark.parametrize("stage", STAGES.values(), ids=STAGES)
def test_a_row_follows_earlier_rows_and_names_functions_that_exist(stage):
    assert set(stage.follows) <= set(list(STAGES)[: list(STAGES).index(stage.name)])
    assert all(callable(function(name)) for name in (stage.compute, stage.then) if name)


def test_one_file_and_one_row_make_a_stage_that_runs_publishes_reproduces_and_shows(community, monkeypatch):
    def compute(context):
        return Result("counted", {"steps": pd.DataFrame({"time": context.day.times, "step": range(24)})})

    row = Stage("count", "Count the steps", "Counts.", "count:compute", follows=("publish",), publishes=("steps",))
    monkeypatch.setitem(sys.modules, "hems_tasks.stages.count", SimpleNamespace(compute=compute))
    monkeypatch.setitem(_table.STAGES, "count", row)
    monkeypatch.setattr(pipeline, "DAILY", (*DAILY, row))
    run, _ = community.plan(DAY, BY_RULES)
    assert pd.read_csv(pickup_folder(run.archive, DAY) / "steps.csv")["step"].tolist() == list(range(24))
    assert reproduce(run)["count"] == []
    assert "Count the steps" in show(community, "day", day=DAY).text


def test_offers_that_run_out_of_time_are_a_failure_that_the_page_explains(community, monkeypatch, at, hang):
    at("2024-06-09T10:00+02:00")
    with monkeypatch.context() as patch:
        patch.setattr(offers, "compute", hang)
        run, alerts = community.plan(DAY, BY_RULES, "solver.time_limit_s=0.2")
        assert "goes on without its offers stage: no answer within 0.2 seconds" in alerts
        assert run_stage(run.key, "offers").failures
    page = show(community, "day", day=DAY).text
    assert "“Price flexibility offers” failed: no answer within 0.2 seconds" in page
    assert "offers.when says" not in page
    assert hems("query", community.path, "SELECT stage FROM failures")[1].split() == ["stage", "offers"]
    assert hems("verify", community.path)[0] == 0

    monkeypatch.setattr(offers, "compute", lambda _: Result("none today"))
    assert run_stage(run.key, "offers").failures == ()
    assert hems("query", community.path, "SELECT stage FROM failures")[1].split() == ["stage"]


def test_the_page_names_the_setting_only_where_it_switched_the_offers_off(community, at):
    at("2024-06-09T10:00+02:00")
    community.plan(DAY, BY_RULES, "offers.when=never")
    assert "The setting offers.when asks for no offers" in show(community, "day", day=DAY).text


def test_each_stage_reports_its_own_alerts(community, at):
    at("2024-06-08T10:00+02:00")
    community.change("meters", lambda table: table[table["time"] < "2024-06-05T00:00Z"])
    community.plan(day(-1), BY_RULES, "offers.when=never")
    at("2024-06-09T10:00+02:00")
    (community.folder / "batteries.csv").write_text("device_id,home_id\nb1,h1")
    ingest(community.config())
    key, begun = open_run(community.config(), DAY)
    told = [str(outcome.alerts) for outcome in (begun, run_stage(key, "history"), run_stage(key, "forecast_load"))]
    assert ["batteries.csv" in alerts for alerts in told] == [True, False, False]
    assert ["meters are stale" in alerts for alerts in told] == [False, True, False]


def test_with_a_request_every_kind_is_forecast_once_and_the_bid_gets_the_same_values(tmp_path, monkeypatch):
    calls, foreseen_fleet = [], bidding.foreseen_fleet
    monkeypatch.setattr(bidding, "foreseen_fleet", lambda *args: calls.append(foreseen_fleet(*args)) or calls[-1])
    request = "grid.requests=[{start: '18:00', end: '20:00', max_import_kw: 0}]"
    run, _ = household(tmp_path, homes=2).plan(DAY, request, BY_RULES)
    reused = starting_point(Context(run), "solve").fleet
    (worked_out,) = calls
    assert set(reused.kinds) == set(devices.KINDS)
    for ours, theirs in zip(reused, worked_out, strict=True):
        for name in columns(type(ours)):
            assert getattr(ours, name).shape == getattr(theirs, name).shape, name
            assert pd.Series(getattr(ours, name).ravel()).equals(pd.Series(getattr(theirs, name).ravel())), name
