"""Clears the published curves at the day-ahead prices."""

import numpy as np
import pandas as pd

from hems_tasks import clock
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array
from hems_tasks.market.bids import cleared_kwh, curves_by_step
from hems_tasks.stages._3_after_bid.positions import difference_alerts, real_kwh
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result
from hems_tasks.store.runs import RunKey
from hems_tasks.store.view import View


def clear(key: RunKey) -> Outcome:
    return run_stage(key, "clear")


def compute(context: Context) -> Result:
    view = context.view("clear", context.day.start if context.reproducing else min(clock.now(), context.day.start))
    price_eur_mwh = clearing_prices(context, view.without_delays())
    own_kwh = cleared_kwh(curves_by_step(context.run.table("solve", "bids")), price_eur_mwh)
    position_kwh = real_kwh(context, view.without_delays(), own_kwh)
    table = pd.DataFrame({"time": context.day.times, "price_eur_mwh": price_eur_mwh, "position_kwh": position_kwh})
    bought, sold = position_kwh.clip(min=0).sum(), -position_kwh.clip(max=0).sum() + 0.0
    alerts = tuple(difference_alerts(context, own_kwh, position_kwh))
    summary = f"bought {bought:.0f} kWh and sold {sold:.0f} kWh"
    return Result(summary, {"position": table}, {"revision": view.revision}, alerts)


def _if_changed(context: Context) -> Result | None:
    """Clears the bid, but returns None if it is already cleared to the same position."""
    run, result = context.run, compute(context)
    if run.done("clear") and np.allclose(
        run.table("clear", "position")["position_kwh"], result.tables["position"]["position_kwh"]
    ):
        return None
    return result


def clearing_prices(context: Context, view: View) -> Array:
    times = context.day.times
    price_eur_mwh = view.frame("day_ahead_prices", times)["price_eur_mwh"].to_numpy()
    if (missing := np.isnan(price_eur_mwh)).any():
        raise HemsError(
            f"the bid for {context.day} cannot be cleared: sources.day_ahead_prices lacks {missing.sum()} of its "
            f"{len(times)} steps, from {times[missing][0]:%Y-%m-%d %H:%M} UTC"
        )
    return price_eur_mwh
