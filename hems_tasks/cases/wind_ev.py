"""Two-Stage Stochastic Model for the Price-based Domestic Energy Management Problem.

The paper gives no loads, outdoor temperature, line limit, starting charges or probabilities.

The house has a turbine, a battery, a car, a heater and a water heater. There are ten wind scenarios, times ten trips if
`mobility=stochastic`. With uncertain trips, the worst tariff is critical-peak here, and real-time in the paper.
"""

from itertools import product

from hems_tasks.cases.house import House, Trip
from hems_tasks.cases.inputs import ANY, NOT_NEGATIVE, SHARE, Inputs, Range
from hems_tasks.cases.study import Solution, Study, Trade, expected, solution, worth
from hems_tasks.cases.variants import WindEv
from hems_tasks.errors import HemsError

# The column of the day-ahead price, and by what share real time sells cheaper and buys dearer than its own price.
_TARIFFS = {1: ("cpp", 0.0), 2: ("flat", 0.0), 3: ("tou", 0.0), 4: ("rtp", 0.2)}


def solve(inputs: Inputs, variant: WindEv) -> Solution:
    study = Study(range(inputs.hours))
    house, (tariff, spread) = House(study, inputs, may_shed_water=True), _TARIFFS[variant.tariff_case]

    # Kept from the paper: the planned stores are positions on paper, which do not bind the real ones.
    stores = [(variant.gamma_battery, house.battery()), (variant.gamma_ev, house.car(house.fixed_trip()))]
    surplus_kwh = (inputs.hourly("wind_forecast_kw", NOT_NEGATIVE) - inputs.hourly("da_load_kwh")).tolist()
    sale_kwh = house.on_the_line(
        [surplus_kwh[t] - sum(share * store.power_kw[t] for share, store in stores) for t in study.hours]
    )
    day_ahead = worth(inputs.hourly(f"{tariff}_usd_per_kwh"), sale_kwh)

    price, trades = inputs.hourly("rtp_usd_per_kwh"), []
    spill_cost, lost_water = inputs.number("spill_cost_usd_per_kwh", ANY), inputs.number("voll_water_usd_per_kwh", ANY)
    winds = inputs.scenarios("rt_wind.csv", "kw", NOT_NEGATIVE).values()
    trips = _trips(inputs) if variant.mobility == "stochastic" else [house.fixed_trip()]
    for available_kw, trip in product(winds, trips):
        day = house.live(available_kw, trip)
        change_kwh = [day.export_kw[t] - sale_kwh[t] for t in study.hours]
        profit = study.two_prices(change_kwh, 2 * house.line_kw, (1 - spread) * price, (1 + spread) * price)
        profit -= spill_cost * sum(day.spilled_kw) + lost_water * day.unserved_water_kwh
        trades.append(Trade(1 / (len(winds) * len(trips)), price, change_kwh, profit))
    study.maximise(day_ahead + expected(trades))
    return solution(sale_kwh, day_ahead, trades)


def _trips(inputs: Inputs) -> list[Trip]:
    leaves = inputs.column("mobility.csv", "departure_hour", Range(1, inputs.hours, whole=True))
    returns = inputs.column("mobility.csv", "arrival_hour", Range(1, inputs.hours + 1, whole=True))
    left_kwh = inputs.column("mobility.csv", "arrival_soc_fraction", SHARE) * inputs.number("ev_max_kwh")
    for line in inputs.table("mobility.csv", ["arrival_hour"]).index[returns <= leaves]:
        raise HemsError(f"{inputs.folder / 'mobility.csv'}, line {line}: arrival_hour must be after departure_hour")
    return [Trip(int(out), int(back), float(kwh)) for out, back, kwh in zip(leaves, returns, left_kwh, strict=True)]
