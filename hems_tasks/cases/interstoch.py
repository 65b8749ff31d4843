"""Energy Flexibility Management Based on Predictive Dispatch Model of Domestic Energy Management System (2017).

The paper gives no day-ahead load, line limit, starting charge or probabilities. Its prices are headed $/MW, and are
read here as $/kWh.

The house has PV, a battery, a heater, a water heater, a pump, and a car if `ev=1`. There are three PV scenarios.
"""

import math

import numpy as np
from pyomo.core import value

from hems_tasks.cases.house import House
from hems_tasks.cases.inputs import NOT_NEGATIVE, SHARE, Inputs
from hems_tasks.cases.study import Solution, Study, Trade, band, expected, solution, worth
from hems_tasks.cases.variants import InterStoch
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array

_SCENARIOS = ("up", "down", "central")
_ROUNDING = 0.011  # three thirds may be written as 0.33


def solve(inputs: Inputs, variant: InterStoch) -> Solution:
    """Real time has one price, so the plan and the house do not bear on each other. Apart, they branch far faster."""
    forecast_kw, tou = inputs.hourly("pv_forecast_kw", NOT_NEGATIVE), inputs.hourly("tou_usd_per_kwh")
    down_kw, up_kw = (
        variant.error_scale * inputs.hourly(f"pv_error_{side}_kw", NOT_NEGATIVE) for side in ("down", "up")
    )
    sale_kwh, day_ahead = _plan(inputs, variant, band(forecast_kw, down_kw, up_kw, variant.alpha))

    study, trades, spill_cost = Study(range(inputs.hours)), [], inputs.hourly("spill_cost_usd_per_kwh")
    house = House(study, inputs, has_pump=True, has_ramps=True)
    pv_kw = (forecast_kw + up_kw, np.maximum(forecast_kw - down_kw, 0), forecast_kw)
    for probability, available_kw in zip(_probabilities(inputs), pv_kw, strict=True):
        day = house.live(available_kw, house.fixed_trip() if variant.ev else None)
        change_kwh = [day.export_kw[t] - sale_kwh[t] for t in study.hours]
        trades.append(Trade(probability, tou, change_kwh, worth(tou, change_kwh) - worth(spill_cost, day.spilled_kw)))
    study.maximise(expected(trades))
    return solution(sale_kwh, day_ahead, trades)


def _plan(inputs: Inputs, variant: InterStoch, pv_band_kw: tuple[Array, Array]) -> tuple[list[float], float]:
    """The net sales and their profit, chosen knowing that real time buys them back at the time-of-use price."""
    study, tou = Study(range(inputs.hours)), inputs.hourly("tou_usd_per_kwh")
    house = House(study, inputs, has_ramps=True)
    planned_pv, load_kwh = study.variables(*pv_band_kw), inputs.hourly("da_load_kwh").tolist()
    stores = [(variant.gamma_battery, house.battery())]
    study.count_hours(study.either_or)
    study.either_or = []
    if variant.ev:
        stores.append((variant.gamma_ev, house.car(house.fixed_trip())))
    sale_kwh = house.on_the_line(
        [planned_pv[t] - load_kwh[t] - sum(share * store.power_kw[t] for share, store in stores) for t in study.hours]
    )
    # Kept from the paper: sales have a meter of their own, so energy bought at one price is resold at the other.
    sold, bought = study.variables(0, math.inf), study.variables(0, math.inf)
    for t in study.hours:
        study.model.rules.add(sold[t] <= planned_pv[t] + sum(share * store.discharge_kw[t] for share, store in stores))
        study.model.rules.add(sold[t] - bought[t] == sale_kwh[t])
    day_ahead = worth(inputs.hourly("feed_in_usd_per_kwh"), sold) - worth(tou, bought)
    study.maximise(day_ahead - worth(tou, sale_kwh))
    return [value(kwh) for kwh in sale_kwh], value(day_ahead)


def _probabilities(inputs: Inputs) -> list[float]:
    given = [inputs.number(f"probability_{name}", SHARE) for name in _SCENARIOS]
    if abs(sum(given) - 1) > _ROUNDING:
        raise HemsError(f"probability_up, probability_down and probability_central add up to {sum(given):g}, not 1")
    return [probability / sum(given) for probability in given]
