import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_allclose, assert_array_equal

from hems_tasks.store import input_snapshot
from hems_tasks.store import view as view_module
from hems_tasks.store.view import prices_known_until
from tests.tables import LATER, at, inputs_in, put, span, table

START = "2024-05-31 22:00"


@pytest.fixture
def inputs(tmp_path):
    return inputs_in(tmp_path)


@pytest.mark.parametrize("stored", [5, 15, 30, 60])
@pytest.mark.parametrize("step", [5, 15, 30, 60])
def test_finer_data_is_averaged_and_coarser_data_is_held(inputs, stored, step):
    rows = table(START, stored, price_eur_mwh=np.random.default_rng(0).normal(80, 40, 240 // stored))
    put(inputs, "day_ahead_prices", rows)
    times = span(START, 240 // step, step)
    expected = rows.set_index("time").price_eur_mwh.resample(f"{step}min").mean().reindex(times).ffill()
    assert_allclose(inputs.view(LATER).frame("day_ahead_prices", times).price_eur_mwh, expected, rtol=1e-13)


def test_a_value_is_held_for_its_own_length_and_not_across_a_gap(inputs):
    put(inputs, "day_ahead_prices", table(START, price_eur_mwh=[1, nan, 3]))
    found = inputs.view(LATER).frame("day_ahead_prices", span(START, 7, 30)).price_eur_mwh
    assert_array_equal(found, [1, 1, nan, nan, 3, 3, nan])


def test_rows_that_straddle_steps_and_partitions_are_shared_by_time(inputs):
    put(inputs, "meters", table("2024-05-31 22:30", home_id="a", load_kw=[2, 4, 8]))
    view = inputs.view(LATER)
    assert view.panel("meters", span("2024-05-31 23:00", 2)).columns["load_kw"].tolist() == [[3, 6]]
    assert view.panel("meters", span("2024-05-31 23:30", 1)).columns["load_kw"].tolist() == [[4]]


def test_a_reading_of_several_days_is_held_over_them_once_it_is_known(inputs):
    put(inputs, "meters", table(START, 72 * 60, home_id="b", load_kw=[2]), table(START, home_id="a", load_kw=[1] * 72))
    times = span("2024-06-02", 2)
    assert inputs.view(at("2024-06-03 22:00")).panel("meters", times).columns["load_kw"].tolist() == [[1, 1], [2, 2]]
    assert list(inputs.view(at("2024-06-03 21:59")).panel("meters", times).members) == ["a"]


@pytest.mark.parametrize(("cut", "known"), [("22:59:59", 0), ("23:00", 2), ("23:30", 2)])
def test_a_reading_is_unknown_until_its_whole_interval_has_ended(inputs, cut, known):
    put(inputs, "meters", table(START, home_id="a", load_kw=[1, 2]))
    put(inputs, "imbalance_prices", table(START, long_eur_mwh=[1, 2]))
    view, times = inputs.view(LATER).at(at(f"2024-05-31 {cut}")), span(START, 4, 30)
    expected = [1] * known + [nan] * (4 - known)
    assert_array_equal(view.panel("meters", times).of("load_kw", ["a"])[0], expected)
    assert_array_equal(view.frame("imbalance_prices", times).long_eur_mwh, expected)


def test_a_step_is_unknown_while_it_runs_even_if_part_of_it_was_read(inputs):
    put(inputs, "meters", table(START, 15, home_id="a", load_kw=[1] * 8))
    assert_array_equal(
        inputs.view(at("2024-05-31 23:45")).panel("meters", span(START, 2)).columns["load_kw"], [[1, nan]]
    )


def test_homes_and_columns_that_begin_after_the_cut_do_not_show(inputs):
    put(inputs, "meters", table(START, home_id="a", load_kw=[1, 2]), table(START, home_id="b", pv_kw=[nan, 2]))
    panel = inputs.view(at("2024-05-31 23:00")).panel("meters", span(START, 2))
    assert (list(panel.members), list(panel.columns)) == (["a"], ["load_kw"])


@pytest.mark.parametrize(
    ("cut", "hours"), [("2024-10-26 10:59", 24), ("2024-10-26 11:00", 49), ("2024-10-27 11:59", 49)]
)
def test_tomorrows_prices_are_known_from_one_in_the_afternoon(inputs, cut, hours):
    put(inputs, "day_ahead_prices", table("2024-10-25 22:00", price_eur_mwh=np.ones(100)))
    assert inputs.view(at(cut)).frame("day_ahead_prices", span("2024-10-25 22:00", 100)).price_eur_mwh.sum() == hours


@pytest.mark.parametrize(("now", "until"), [("13:59", "2024-06-02"), ("14:00", "2024-06-03")])
def test_in_helsinki_tomorrows_prices_wait_for_the_central_european_auction(now, until):
    zone = "Europe/Helsinki"
    assert prices_known_until(pd.Timestamp(f"2024-06-01 {now}", tz=zone), zone) == pd.Timestamp(until, tz=zone)


def test_the_latest_forecast_issued_by_the_cut_counts(inputs):
    put(
        inputs,
        "weather",
        table(START, temperature_c=[1, 1, 1], ghi_w_m2=5, issued_at=at("2024-05-30")),
        table(START, temperature_c=[2, nan, 2], issued_at=at("2024-05-31")),
    )
    found = [
        inputs.view(at(cut)).frame("weather", span(START, 3)) for cut in ("2024-05-29", "2024-05-30", "2024-05-31")
    ]
    assert_array_equal([frame.temperature_c for frame in found], [[nan] * 3, [1, 1, 1], [2, 1, 2]])
    assert found[2].ghi_w_m2.tolist() == [5, 5, 5]


def test_weather_without_an_issue_time_counts_as_known_and_is_told_apart(inputs):
    put(inputs, "weather", table(START, temperature_c=[1, 1]), table(START, temperature_c=[2], issued_at=at("2024-05")))
    view = inputs.view(at("2024-05-02"))
    assert view.frame("weather", span(START, 2)).temperature_c.tolist() == [2, 1]
    assert view.undated("weather", span(START, 2))
    assert not view.undated("weather", span(START, 1))


def test_issued_rows_read_as_events_that_overlap_the_span_and_are_known(inputs):
    put(
        inputs,
        "weather",
        table(START, 180, temperature_c=[1, 2], issued_at=at("2024-05-30")),
        table(START, 180, temperature_c=[3], issued_at=at("2024-05-31")),
        table("2024-06-01", temperature_c=[4]),
    )
    view = inputs.view(at("2024-05-30"))
    found = view.issues("weather", at("2024-06-01"), at("2024-06-01 01:00"))
    assert found[["time", "end", "issued_at", "temperature_c"]].values.tolist() == [
        [at("2024-06-01"), at("2024-06-01 01:00"), pd.NaT, 4],
        [at(START), at("2024-06-01 01:00"), at("2024-05-30"), 1],
    ]
    assert view.issues("weather", at("2024-05-01"), at(START)) is None


def test_a_state_is_that_at_the_steps_end_and_never_held(inputs):
    put(inputs, "telemetry", table(START, 30, device_id="b", power_kw=[1, 3], stored_kwh=[5, 6]))
    hourly, quarterly = (inputs.view(LATER).panel("telemetry", span(START, 60 // m, m)).columns for m in (60, 15))
    assert (hourly["power_kw"].item(), hourly["stored_kwh"].item()) == (2, 6)
    assert_array_equal(quarterly["stored_kwh"], [[nan, 5, nan, 6]])


def test_members_come_in_the_order_asked_for(inputs):
    put(inputs, "meters", *(table(START, home_id=home, load_kw=[kw]) for home, kw in (("a", 1), ("b", 2))))
    panel = inputs.view(LATER).panel("meters", span(START, 1), ["b", "nobody", "a"])
    assert_array_equal(panel.columns["load_kw"], [[2], [nan], [1]])


def test_changing_a_panel_does_not_change_the_next(inputs):
    put(inputs, "meters", table(START, home_id="a", load_kw=[1]))
    inputs.view(LATER).panel("meters", span(START, 1)).columns["load_kw"][:] = 9
    assert inputs.view(LATER).panel("meters", span(START, 1)).columns["load_kw"].item() == 1


def test_only_the_partitions_asked_for_are_read(inputs, tmp_path):
    put(inputs, "meters", table(START, home_id="a", load_kw=[1, 2, 3]))
    next(tmp_path.rglob("day=2024-05-31/data.parquet")).unlink()
    assert inputs.view(LATER).panel("meters", span("2024-06-01", 1)).columns["load_kw"].item() == 3


def test_a_history_larger_than_the_cache_reads_the_same_in_single_precision(inputs, monkeypatch):
    monkeypatch.setattr(input_snapshot, "_CACHE_BYTES", 100)
    monkeypatch.setattr(view_module, "_LARGEST_FLOAT64_PANEL", 5)
    put(inputs, "meters", table(START, home_id="b", load_kw=[1, 2, 3]), table("2024-06-01", home_id="a", load_kw=[4]))
    load = inputs.view(LATER).panel("meters", span(START, 3)).columns["load_kw"]
    assert_array_equal(load, np.array([[nan, nan, 4], [1, 2, 3]], np.float32), strict=True)


def test_an_empty_store_knows_nothing_and_reading_does_not_create_it(tmp_path):
    view = inputs_in(tmp_path / "none").view(LATER)
    assert view.frame("weather", span(START, 2)).isna().all(axis=None)
    assert view.panel("meters", span(START, 2)).members.empty
    assert view.issues("weather", at(START), LATER) is None
    assert (view.hashes(), view.first_time("meters")) == ({}, None)
    assert not (tmp_path / "none").exists()


def test_irregular_times_are_a_programming_error(inputs):
    with pytest.raises(ValueError, match="regular"):
        inputs.view(LATER).frame("weather", pd.DatetimeIndex(span(START, 4)[[0, 1, 3]]))
