"""Generates scenarios of whole days from the three forecasts, and reduces them to a few representative ones."""

from functools import partial

import numpy as np
import pandas as pd

from hems_tasks.forecast.net_load import OFFSET_LEVELS, NetLoad, combine
from hems_tasks.forecast.values import LEVELS, Forecast, Quantiles
from hems_tasks.scenarios.generate import generate
from hems_tasks.scenarios.reduce import reduce
from hems_tasks.scenarios.values import Scenarios
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, cause, in_time, refuse_after_crashes, require_numbers
from hems_tasks.store.runs import RunKey


def scenarios(key: RunKey) -> Outcome:
    return run_stage(key, "scenarios")


def compute(context: Context) -> Result:
    price, load, pv, alerts = context.price, context.forecast("load"), context.forecast("pv"), []
    try:
        refuse_after_crashes(context)
        kept, sampled, distance = in_time(
            context, partial(_sampled, context, load, pv), time_limit_s("scenarios", context)
        )
        summary = f"scenarios of price, load and PV: {len(kept)} kept of {sampled} sampled"
    except Exception as error:
        kept, sampled, distance = Scenarios(np.ones(1), price.median[None], load.median[None], pv.median[None]), 1, 0.0
        summary = "scenarios of price, load and PV: only one, the median forecast"
        alerts.append(f"fallback: the bid rests on the forecasts' medians, as the scenarios failed: {cause(error)}")
    try:
        refuse_after_crashes(context)
        net_load = in_time(context, partial(combine, load, pv), time_limit_s("scenarios", context))
        require_numbers(net_load.quantiles, net_load.covariance, net_load.surprise_kw)
    except Exception as error:
        net_load = _independent(load, pv)
        alerts.append(
            "fallback: the errors of the load and PV forecasts count as independent, as combining the two failed: "
            f"{cause(error)}"
        )
    tables = {f"net_load_{name}": part for name, part in net_load.tables().items()}
    facts = {"sampled": sampled, "kept": len(kept), "distance_eur_h": distance, "fallback": bool(alerts)}
    return Result(summary, {"scenarios": _table(context.day.times, kept), **tables}, facts, tuple(alerts))


def _sampled(context: Context, load: Forecast, pv: Forecast) -> tuple[Scenarios, int, float]:
    """Returns the kept scenarios, how many were sampled, and the distance between the two sets."""
    config = context.config
    sampled = generate(context.price, load, pv, config.scenarios, context.seed("scenarios"))
    kept, distance = reduce(
        sampled, config.scenarios, config.market.imbalance_spread_eur_mwh, context.devices.reach_kw()[1]
    )
    require_numbers(kept.probability, kept.price_eur_mwh, kept.load_kw, kept.pv_kw)
    return kept, len(sampled), float(distance)


def _independent(load: Forecast, pv: Forecast) -> NetLoad:
    """Combines load and PV from their quantiles alone, as if all errors were independent across series and steps."""
    side = np.sign(np.array(LEVELS) - 0.5)[:, None]
    errors = Quantiles(load.times, side * np.hypot(load.quantiles - load.median, pv.quantiles[::-1] - pv.median))
    surprise_kw = np.array([errors.quantile(level) for level in OFFSET_LEVELS])
    covariance = np.diag(surprise_kw.var(axis=0) + 1e-9)
    return NetLoad(load.times, load.median - pv.median + errors.quantiles, covariance, surprise_kw)


def _table(times: pd.DatetimeIndex, kept: Scenarios) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "time": times[np.tile(np.arange(len(times)), len(kept))],
            "scenario": np.arange(len(kept)).repeat(len(times)),
            "probability": kept.probability.repeat(len(times)),
            **{name: getattr(kept, name).ravel() for name in ("price_eur_mwh", "load_kw", "pv_kw")},
        }
    )
