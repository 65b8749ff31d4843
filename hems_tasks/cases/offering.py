"""Stochastic Interval-based Optimal Offering Model for Residential Energy Management Systems by Household Owners.

The paper gives no outdoor temperature. Its probabilities add up to 0.99 and are scaled to 1. Its day-ahead PV is headed
kWh but holds Wh.

The house has PV, a battery, a heater, a water heater and a pump. There are ten scenarios of price and PV. Monotone
curves cost EUR 0.018 here, against 0.026 in the paper.
"""

from itertools import pairwise, product

import numpy as np

from hems_tasks.cases.house import House
from hems_tasks.cases.inputs import ANY, NOT_NEGATIVE, Inputs
from hems_tasks.cases.study import Solution, Study, Trade, band, expected, solution, worth
from hems_tasks.cases.variants import Offering
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array


def solve(inputs: Inputs, variant: Offering) -> Solution:
    study = Study(range(inputs.hours))
    house, hybrid = House(study, inputs, has_pump=True, has_ramps=True), variant.method == "hybrid"
    price_error, pv_error = (
        inputs.hourly(name, NOT_NEGATIVE) for name in ("da_price_error_eur_per_kwh", "pv_error_kwh")
    )
    low, high = band(inputs.hourly("da_price_eur_per_kwh"), price_error, price_error, variant.alpha_price)
    low_kwh, high_kwh = band(inputs.hourly("pv_forecast_kwh", NOT_NEGATIVE), pv_error, pv_error, variant.alpha_pv)

    planned_pv = study.variables(0, np.maximum(high_kwh if hybrid else low_kwh, 0))
    battery, load_kwh = house.battery(), inputs.hourly("da_load_kwh").tolist()
    sale_kwh = house.on_the_line(
        [planned_pv[t] - variant.gamma * battery.power_kw[t] - load_kwh[t] for t in study.hours]
    )
    # Kept from the paper: the hybrid method takes whichever end of the price band suits it.
    day_ahead = study.two_prices(sale_kwh, house.line_kw, high, low) if hybrid else worth((low + high) / 2, sale_kwh)

    trades, spill_cost = [], inputs.number("spill_cost_eur_per_kwh", ANY)
    for probability, price, available_kw in _scenarios(inputs):
        day = house.live(available_kw)
        change_kwh = house.on_the_line([day.export_kw[t] - sale_kwh[t] for t in study.hours])
        trades.append(
            Trade(probability, price, change_kwh, worth(price, change_kwh) - spill_cost * sum(day.spilled_kw))
        )
    if variant.method == "curves":
        _sell_no_less_at_a_higher_price(study, trades)
    study.maximise(day_ahead + expected(trades))
    return solution(sale_kwh, day_ahead, trades)


def _sell_no_less_at_a_higher_price(study: Study, trades: list[Trade]) -> None:
    """Scenarios with the same price are not ordered among themselves."""
    for t in study.hours:
        prices = sorted({trade.price[t] for trade in trades})
        levels = [[trade.sale_kwh[t] for trade in trades if trade.price[t] == price] for price in prices]
        for cheaper, dearer in pairwise(levels):
            for less, more in product(cheaper, dearer):
                study.model.rules.add(less <= more)


def _scenarios(inputs: Inputs) -> list[tuple[float, Array, Array]]:
    """Probability, price and PV. The printed probabilities add up to 0.99, and are scaled to 1."""
    names = inputs.table("probabilities.csv", [], "scenario")["scenario"].tolist()
    weight = inputs.column("probabilities.csv", "probability_printed", NOT_NEGATIVE)
    if not weight.sum():
        raise HemsError(f"{inputs.folder / 'probabilities.csv'}: every probability is zero")
    price, pv_kw = inputs.scenarios("rt_price.csv", "eur_per_kwh"), inputs.scenarios("rt_pv.csv", "kw", NOT_NEGATIVE)
    for file, found in (("rt_price.csv", price), ("rt_pv.csv", pv_kw)):
        for name in sorted(found.keys() ^ set(names)):
            raise HemsError(f"{inputs.folder}: scenario {name!r} is in only one of {file} and probabilities.csv")
    return [
        (share, price[name], pv_kw[name]) for name, share in zip(names, (weight / weight.sum()).tolist(), strict=True)
    ]
