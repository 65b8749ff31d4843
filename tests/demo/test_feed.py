from functools import cache

import numpy as np
import pandas as pd
import pytest

from hems_tasks.demo.feed import Feed
from hems_tasks.demo.world import Place
from hems_tasks.ingest.settings import Synthetic
from tests.tables import at

ZONE = "Europe/Amsterdam"


def feed(source, minutes=15, **settings):
    return Feed(source, Synthetic(**settings), Place(52.1, 5.2, ZONE), minutes)


@cache
def year(source):
    table = feed(source).table(at("2025"), at("2026"))
    return table.set_index(table.time.dt.tz_convert(ZONE).rename("local"))


@pytest.mark.parametrize("source", ["meters", "day_ahead_prices", "imbalance_prices"])
@pytest.mark.parametrize("day", ["1965-01-01", "2024-10-27", "2090-03-26"])
def test_a_time_has_the_same_values_whatever_range_and_fleet_is_asked_for(source, day):
    hours = [at(day) + pd.Timedelta(hours=hour) for hour in (-30, 5, 9, 40)]
    wide = feed(source, homes=9).table(hours[0], hours[3]).astype(object)
    narrow = feed(source, homes=3).table(hours[1], hours[2]).astype(object)
    assert narrow.notna().all(axis=None)
    assert len(narrow.merge(wide)) == len(narrow) > 0


def test_another_seed_gives_other_values():
    one, other = (feed("meters", seed=seed).table(at("2025-06-01"), at("2025-06-02")) for seed in (1, 2))
    assert (one.load_kw != other.load_kw).mean() > 0.9


@pytest.mark.parametrize(
    ("source", "now", "until"),
    [
        ("meters", "09:20", "2025-06-10 09:15"),
        ("imbalance_prices", "09:20", "2025-06-10 09:15"),
        ("day_ahead_prices", "10:59", "2025-06-10 22:00"),
        ("day_ahead_prices", "11:00", "2025-06-11 22:00"),
        ("weather", "03:59", "2025-06-12 04:00"),
        ("weather", "04:00", "2025-06-13 04:00"),
    ],
)
def test_nothing_is_handed_over_before_it_would_be_out(source, now, until):
    spans = feed(source).deliveries(at("2025-06-08"), at("2025-06-20"), at(f"2025-06-10 {now}"))
    assert max(end for _, end in spans) == at(until)


def test_homes_use_and_make_what_dutch_homes_do_and_are_unlike():
    kwh = year("meters").groupby("home_id")[["load_kw", "pv_kw", "hot_water_kw"]].sum() / 4
    assert kwh.load_kw.between(2000, 9000).all()
    assert kwh.load_kw.max() > 1.5 * kwh.load_kw.min()
    assert kwh.hot_water_kw.between(300, 2000).all()
    assert 0 < (kwh.pv_kw == 0).sum() < 10
    assert 2500 < kwh.pv_kw[kwh.pv_kw > 0].mean() < 6500


def test_the_fleet_follows_sun_seasons_and_weekends():
    fleet = year("meters").groupby("local")[["load_kw", "pv_kw"]].sum()
    hour, month, weekend = fleet.index.hour, fleet.index.month, fleet.index.day_of_week >= 5
    assert fleet.pv_kw[hour == 0].max() == 0
    assert fleet.pv_kw[month == 6].mean() > 4 * fleet.pv_kw[month == 12].mean()
    assert fleet.load_kw[month == 1].mean() > 1.2 * fleet.load_kw[month == 7].mean()
    assert fleet.load_kw[(hour == 12) & weekend].mean() > 1.15 * fleet.load_kw[(hour == 12) & ~weekend].mean()


def test_sunny_noons_are_cheap_and_some_are_negative():
    price, pv = year("day_ahead_prices").price_eur_mwh, year("meters").groupby("local").pv_kw.sum()
    summer_noon = (price.index.hour == 13) & price.index.month.isin([5, 6, 7])
    assert np.corrcoef(price[summer_noon], pv[summer_noon])[0, 1] < -0.5
    assert 0.15 < (price[summer_noon] < 0).mean() < 0.7
    assert 60 < price.mean() < 100
    assert price.between(-500, 4000).all()


def test_forecasts_tell_of_tomorrows_pv_but_err():
    weather, pv = feed("weather"), year("meters").groupby("time").pv_kw.sum()
    issues = pd.concat(weather.table(*span) for span in weather.deliveries(at("2025-05"), at("2025-08"), at("2026")))
    noon = issues[issues.time.dt.hour == 11]
    by_lead = noon.assign(lead=(noon.time - noon.issued_at).dt.days).pivot(
        index="time", columns="lead", values="ghi_w_m2"
    )
    skill = by_lead.corrwith(pv.reindex(by_lead.index))
    assert 0.6 < skill[2] < skill[0] < 0.99
