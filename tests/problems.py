"""Small optimisation problems, stated in EUR/kWh and kW."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hems_tasks.devices.base import Horizon
from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import from_table
from hems_tasks.devices.tank import Tanks
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import GridLimits, Problem, Surprise
from hems_tasks.optimize.settings import SolverSettings

EXACT = SolverSettings(gap=0, pools=0)


def devices(kind, count=1, **columns):
    names = {"device_id": [f"{kind.__name__}{i}" for i in range(count)], "home_id": [f"h{i}" for i in range(count)]}
    return from_table(kind, pd.DataFrame(names | columns), "test")


def batteries(count=1, **columns):
    lossless = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}
    return devices(
        Batteries, count, **({"capacity_kwh": 2.0, "power_kw": 1.0, "initial_kwh": 0.0} | lossless | columns)
    )


def tanks(draw_kw, reserve_kwh=0.0, **columns):
    draw_kw = np.atleast_2d(np.array(draw_kw, float))[:, None]
    sizes = {"capacity_kwh": 4.0, "power_kw": 2.0, "initial_kwh": 0.0}
    insulation = {"resistance_c_per_kw": 1e9, "capacitance_kwh_per_c": 1.0}
    found = devices(Tanks, len(draw_kw), **(sizes | insulation | columns))
    return replace(found, draw_kw=draw_kw, reserve_kwh=np.full_like(draw_kw, reserve_kwh))


def problem(price, net_load=0.0, *kinds, hours=1.0, spread=0.03, grid=None, horizon=None, **more):
    """`price` is [step] or [scenario, step], and `grid` and `horizon` hold fields to change."""
    price = np.atleast_2d(np.array(price, float))
    scenarios, steps = price.shape
    by_step = ("low_kw", "high_kw", "ramp_kw")
    grid = {name: np.full(steps, value, float) if name in by_step else value for name, value in (grid or {}).items()}
    stated = {
        "horizon": Horizon(range(steps), hours, **(horizon or {})),
        "fleet": Fleet({type(kind).__name__: kind for kind in kinds}),
        "probability": np.full(scenarios, 1 / scenarios),
        "price_eur_kwh": price,
        "net_load_kw": np.broadcast_to(np.array(net_load, float), price.shape).copy(),
        "spread_eur_kwh": spread,
        "grid": replace(GridLimits.none(steps), **grid),
        "surprise": Surprise(np.zeros((1, steps))),
    }
    return Problem(**(stated | more))


def band(margin_kw, budget_steps=None):
    margin_kw = np.array(margin_kw, float)
    return Surprise(np.array([-margin_kw, margin_kw]), True, budget_steps)


def solve(stated, settings=EXACT):
    return make_plan(stated, settings)


def cost(stated, settings=EXACT):
    return solve(stated, settings).report.cost_eur
