"""What the pages draw and say, and what they fold away."""

import json

import pandas as pd
import pytest

from hems_tasks.report.run_data import RunData, choose, scope_of, versions
from tests.community import DAY, LEAN, write_community
from tests.report.shown import show
from tests.report.town import LONG_DAY, TODAY


@pytest.mark.parametrize(
    ("name", "terms"), [("day", ["Kantorovich", "Objective", "binary"]), ("compare", ["objective"])]
)
def test_the_solvers_terms_are_only_under_details(town, name, terms):
    plain, details = show(town, name, day=LONG_DAY).html.split("<details>", 1)
    assert [(term in plain, term in details) for term in terms] == [(False, True)] * len(terms)


def test_a_running_day_is_not_called_simulated_if_a_gateway_brings_telemetry(town):
    run = choose(versions(town.config(), TODAY))
    assert [mark.text for mark in run.meter_marks] == ["Simulated"]
    settings = json.dumps(run.settings | {"gateway": {"mqtt": {"host": "127.0.0.1"}}})
    assert RunData(scope_of(town.config()), run.facts | {"config": settings}).meter_marks == []


@pytest.mark.slow
def test_homes_with_only_a_grid_meter_get_no_pv_band_at_midnight(tmp_path):
    community = write_community(tmp_path, history_days=35, forecast={"price": "naive", "load": "naive"}, **LEAN)
    meters = community.read("meters")
    net_kw = meters.pop("load_kw") - meters.pop("pv_kw")
    community.write("meters", meters.assign(import_kw=net_kw.clip(lower=0), export_kw=(-net_kw).clip(lower=0)))
    forecast = community.plan(DAY)[0].table("forecast_pv", "quantiles").set_index(["quantile", "time"])["value"]
    high_kw = [trace["y"] for trace in show(community, "day").figure("PV")["data"] if trace["name"] == "5 to 95%"][1]
    assert high_kw[:3] == high_kw[-3:] == [0, 0, 0]
    assert high_kw[12] == pytest.approx(forecast[0.95, pd.Timestamp("2024-06-10T10:00Z")], abs=1e-4)
