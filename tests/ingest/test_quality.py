import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hems_tasks.ingest.quality import clean, summarise
from hems_tasks.layout import Panel
from tests.shared import SHARED, needs_shared
from tests.tables import LATER, span

DAY = 24
TIMES = span("2024-06-01", 28 * DAY)
END = len(TIMES)


def fleet(homes=5):
    """Loads with an evening peak, and PV under one sky that differs from day to day."""
    random, hour = np.random.default_rng(0), TIMES.hour.to_numpy()
    size = np.arange(1.0, homes + 1)[:, None]
    load = size * np.where(hour == 18, 2, 0.5) * random.uniform(0.95, 1.05, (homes, END))
    pv = size * np.maximum(np.sin((hour - 6) / 12 * np.pi), 0).round(6) * np.repeat(random.uniform(0.2, 1, 28), DAY)
    return Panel(TIMES, pd.Index([f"h{home}" for home in range(homes)]), {"load_kw": load, "pv_kw": pv})


def spoil(panel, home, start, stop, value=np.nan, columns=("load_kw", "pv_kw")):
    for name in columns:
        panel.columns[name][home, start:stop] = value
    return panel


def cleaned(panel, known_at=LATER):
    result, findings = clean(panel, known_at, "UTC")
    assert ((findings.end - findings.start) / pd.Timedelta(hours=1) == findings.steps).all()
    listed = {(row.home_id, row.kind, TIMES.get_loc(row.start), row.steps) for row in findings.itertuples()}
    return result, listed


def test_sound_readings_pass_unchanged():
    result, listed = cleaned(fleet())
    assert listed == set()
    for name, column in fleet().columns.items():
        assert_array_equal(result.columns[name], column)


@pytest.mark.parametrize(
    ("kind", "start", "stop", "value", "columns"),
    [
        ("gap", 300, 350, np.nan, ("load_kw", "pv_kw")),
        ("late", END - 50, END, np.nan, ("load_kw", "pv_kw")),
        ("spike", 300, 301, 9999, ("load_kw",)),
        ("spike", 300, 302, -400, ("pv_kw",)),
        ("stuck", 300, 312, 0.7, ("load_kw",)),
        ("stuck", 300, 330, 0, ("load_kw",)),
        ("stuck", 300, 330, 1.5, ("pv_kw",)),
        ("joined", 0, 20 * DAY, np.nan, ("load_kw", "pv_kw")),
    ],
)
def test_a_fault_is_listed_and_replaced_by_something_close_to_the_truth(kind, start, stop, value, columns):
    panel = spoil(fleet(), 2, start, stop, value, columns)
    result, listed = cleaned(panel)
    assert listed == {("h2", kind, start, stop - start)}
    for name, truth in fleet().columns.items():
        assert_allclose(result.columns[name], truth, rtol=0.12, atol=0.03)
        assert_array_equal(np.delete(result.columns[name], 2, axis=0), np.delete(truth, 2, axis=0))
    assert_array_equal(panel.columns[columns[0]][2, start:stop], value)


@pytest.mark.parametrize(("hours", "kw"), [(3, 22.0), (11, 0.12), (20, 0.0)], ids=["car", "standby", "exporting"])
def test_unusual_but_possible_readings_are_kept(hours, kw):
    assert cleaned(spoil(fleet(), 0, 300, 300 + hours, kw, ["load_kw"]))[1] == set()


def test_a_spike_in_a_meter_that_is_otherwise_idle_is_found():
    result, listed = cleaned(spoil(spoil(fleet(), 0, 0, END, 0, ["pv_kw"]), 0, 300, 301, 9999, ["pv_kw"]))
    assert listed == {("h0", "spike", 300, 1)}
    assert not result.columns["pv_kw"][0].any()


def test_large_flat_and_daily_meters_are_not_faults():
    panel = fleet()
    panel.columns["load_kw"][0] *= 200
    panel.columns["load_kw"][1] = 1.0
    panel.columns["load_kw"][2] = np.repeat(np.arange(28) + 1.0, DAY)
    assert cleaned(panel)[1] == set()


def test_a_home_silent_for_over_a_week_is_left_out():
    result, listed = cleaned(spoil(fleet(), 1, END - 8 * DAY, END))
    assert listed == {("h1", "left", END - 8 * DAY, 8 * DAY)}
    assert list(result.members) == ["h0", "h2", "h3", "h4"]


def test_a_fleet_whose_readings_all_stop_is_late_and_follows_its_last_week():
    panel = fleet()
    panel.columns["load_kw"][:, 10 * DAY :] *= 2
    truth = panel.columns["load_kw"].copy()
    result, listed = cleaned(spoil(panel, slice(None), 18 * DAY, END))
    assert listed == {(home, "late", 18 * DAY, 10 * DAY) for home in panel.members}
    assert result.columns["load_kw"][:, 18 * DAY :].mean() == pytest.approx(truth[:, 18 * DAY :].mean(), rel=0.1)


def test_nothing_is_estimated_before_the_first_reading_or_after_the_cut():
    panel = spoil(spoil(fleet(), slice(None), 0, 30), slice(None), 600, END)
    result, listed = cleaned(panel, TIMES[602] + pd.Timedelta(minutes=30))
    assert_array_equal(np.flatnonzero(~np.isnan(result.columns["load_kw"][0])), np.arange(30, 602))
    assert {finding[1:] for finding in listed} == {("late", 600, 2)}


def test_a_home_without_a_hot_water_meter_has_no_gap():
    panel = fleet()
    draws = np.full((5, END), np.nan)
    draws[0] = TIMES.hour == 7
    result, listed = cleaned(Panel(TIMES, panel.members, {**panel.columns, "hot_water_kw": draws}))
    assert listed == set()
    assert_array_equal(result.columns["hot_water_kw"], draws)


@pytest.mark.parametrize("homes", [1, 5])
def test_a_home_with_next_to_no_readings_is_still_estimated(homes):
    panel = spoil(spoil(fleet(homes), 0, 1, END - 1), 0, 0, END, columns=["pv_kw"])
    result, _ = cleaned(panel)
    assert all(np.isfinite(column).all() for column in result.columns.values())


@pytest.mark.parametrize("count", [0, 3])
def test_a_panel_without_homes_has_no_findings(count):
    empty = Panel(TIMES[:count], pd.Index([]), {"load_kw": np.zeros((0, count))})
    assert summarise(clean(empty, LATER, "UTC")[1]) == []


def test_the_summary_names_a_few_homes_and_counts_the_rest():
    findings = clean(spoil(fleet(), slice(None), 300, 301), LATER, "UTC")[1]
    assert summarise(findings) == ["gap: h0, h1, h2 and 2 more (readings are missing)"]


def denver():
    table = pd.read_parquet(SHARED / "data/denver25/meters.parquet")
    wide = {name: table.pivot(index="home_id", columns="time", values=name) for name in table.columns[2:]}
    times = span("2024-01-01", 1)[:0].append(wide["load_kw"].columns.as_unit("ns"))
    return Panel(times, wide["load_kw"].index, {name: frame.to_numpy(copy=True) for name, frame in wide.items()})


@needs_shared
def test_a_year_of_measured_homes_raises_no_alarm():
    assert clean(denver(), LATER, "Europe/Amsterdam")[1].empty


@needs_shared
@pytest.mark.parametrize("name", ["load_kw", "pv_kw"])
def test_estimates_for_measured_homes_beat_the_day_before(name):
    panel = denver()
    truth = panel.columns[name].copy()
    lost = np.repeat(np.random.default_rng(0).random((25, len(panel.times) // DAY)) < 0.03, DAY, axis=1)
    lost[:, :DAY] = False
    panel.columns[name][lost] = np.nan
    estimate = clean(panel, LATER, "Europe/Amsterdam")[0].columns[name]
    errors = [np.sqrt(((guess - truth)[lost] ** 2).mean()) for guess in (estimate, np.roll(truth, DAY, axis=1))]
    assert errors[0] < errors[1]
