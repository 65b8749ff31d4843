"""Samples whole days from the three forecasts, and keeps the few that stand for them best."""

import numpy as np
import pandas as pd

from hems_tasks.forecast.net_load import combine
from hems_tasks.scenarios.generate import generate
from hems_tasks.scenarios.reduce import reduce
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, once
from hems_tasks.store.runs import RunKey


def scenarios(key: RunKey) -> Outcome:
    return once(key, "scenarios", compute)


def compute(context: Context) -> Result:
    config, times = context.config, context.day.times
    price, load, pv = context.price, context.forecast("load"), context.forecast("pv")
    sampled = generate(price, load, pv, config.scenarios, context.seed("scenarios"))
    kept, distance = reduce(
        sampled, config.scenarios, config.market.imbalance_spread_eur_mwh, context.devices.reach_kw()[1]
    )
    table = pd.DataFrame(
        {
            "time": times[np.tile(np.arange(len(times)), len(kept))],
            "scenario": np.arange(len(kept)).repeat(len(times)),
            "probability": kept.probability.repeat(len(times)),
            **{name: getattr(kept, name).ravel() for name in ("price_eur_mwh", "load_kw", "pv_kw")},
        }
    )
    net_load = {f"net_load_{name}": part for name, part in combine(load, pv).tables().items()}
    facts = {"sampled": len(sampled), "kept": len(kept), "distance_eur_h": float(distance)}
    summary = f"{len(kept)} of {len(sampled)} scenarios kept, at a Kantorovich distance of {distance:.3g} EUR/h"
    return Result(summary, {"scenarios": table, **net_load}, facts)
