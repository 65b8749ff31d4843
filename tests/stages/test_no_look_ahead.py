"""Changes everything after a cut-off, with the default forecasters, and compares what was decided before it."""

import numpy as np
import pandas as pd
import pytest

from tests.community import DAY, day, write_community

DECISION = pd.Timestamp("2024-06-09T10:00+02:00")
HOUR = pd.Timedelta(hours=1)


def scramble(community, cut, prices_from):
    rng = np.random.default_rng(1)

    def scrambled(table, later):
        numbers = table.select_dtypes("number").columns
        table.loc[later, numbers] = table.loc[later, numbers] * rng.uniform(0, 3, (later.sum(), len(numbers))) + 0.5
        return table

    community.change("meters", lambda table: scrambled(table, table["time"] + HOUR > cut))
    community.change("day_ahead_prices", lambda table: scrambled(table, table["time"] >= prices_from))
    weather = community.read("weather")
    reissued = scrambled(weather.assign(issued_at=cut + pd.Timedelta(seconds=1)), weather["time"].notna())
    for name, highest in (("ghi_w_m2", 1400), ("temperature_c", 50)):  # or the file would be refused
        reissued[name] = reissued[name].clip(upper=highest)
    community.write("weather", pd.concat([weather[weather["issued_at"] <= cut], reissued]))
    meters = community.read("meters")
    joiner = meters[(meters["home_id"] == "h1") & (meters["time"] >= cut)].assign(home_id="new")
    community.write("meters", pd.concat([meters, joiner]))


@pytest.mark.slow
def test_the_bid_ignores_all_that_follows_its_decision(tmp_path):
    runs = []
    for name in ("same", "changed"):
        community = write_community(tmp_path / name, history_days=30, forecast={})
        if name == "changed":
            scramble(community, DECISION, pd.Timestamp("2024-06-10T00:00+02:00"))
        community.run(day(-1))  # whose later set-points and settlement are in the store, and must not count either
        runs.append(community.run(DAY))
    for stage, table in (
        ("scenarios", "scenarios"),
        ("solve", "bids"),
        ("solve", "schedule"),
        ("solve", "start_state"),
    ):
        pd.testing.assert_frame_equal(runs[0].table(stage, table), runs[1].table(stage, table), check_exact=True)
    assert runs[0].manifest("settle")["cost_eur"] != runs[1].manifest("settle")["cost_eur"]


@pytest.mark.parametrize(("step_minutes", "cut"), [(60, "13:00"), pytest.param(30, "08:30", marks=pytest.mark.slow)])
def test_setpoints_ignore_all_that_follows_their_step(tmp_path, step_minutes, cut):
    cut, setpoints = pd.Timestamp(f"2024-06-10T{cut}+02:00"), []
    for name in ("same", "changed"):
        community = write_community(tmp_path / name, step_minutes=step_minutes)
        if name == "changed":
            scramble(community, cut, pd.Timestamp("2024-06-11T00:00+02:00"))
        setpoints.append(community.run().table("resolve", "setpoints"))
    same, changed = (table[table["time"] <= cut] for table in setpoints)
    pd.testing.assert_frame_equal(same, changed, check_exact=True)
    assert not setpoints[0].equals(setpoints[1])
