"""Builds each re-solve's real-time bid and offer curve for the step that begins."""

from functools import partial

import numpy as np
import pandas as pd

from hems_tasks.layout import Array
from hems_tasks.optimize.real_time import real_time_curve_kw
from hems_tasks.stages._4_steering.steering import Decision, Situation, Steering
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages._time_limits import solve_within
from hems_tasks.stages.stage import cause

_TABLE = "real_time_curves"
_AROUND_DAY_AHEAD_EUR_MWH = np.array([-400, -200, -100, -50, -25, 0, 25, 50, 100, 200, 400])


class RealTimeCurves:
    def __init__(self, steering: Steering, resume: bool) -> None:
        self._steering, run = steering, steering.context.run
        kept = resume and run._has("resolve", _TABLE)
        self._curves = [run.table("resolve", _TABLE)] if kept else []
        self._new: list[tuple[int, Array, Array]] = []
        """Each curve's step, prices and power."""
        self.alerts: list[str] = []

    def add(self, now: Situation, decision: Decision | None = None) -> None:
        """Adds the present step's curve. On failure there is an alert and no curve, but the set-points stand."""
        config = self._steering.context.config
        if decision is not None and decision.curve is not None:
            self._new.append((now.step, decision.curve.price_eur_mwh.round(2), decision.curve.beyond_position_kw))
            return
        if not config.control.real_time_curves:
            return
        market = config.market
        price_eur_mwh = now.price_eur_mwh[now.step] + _AROUND_DAY_AHEAD_EUR_MWH
        price_eur_mwh = np.unique(price_eur_mwh.clip(market.min_price_eur_mwh, market.max_price_eur_mwh))
        try:
            solve = partial(real_time_curve_kw, self._steering.problem(now), price_eur_kwh=price_eur_mwh / 1000)
            power_kw = solve_within(time_limit_s("resolve", self._steering.context), config.solver, solve)
        except Exception as error:
            self.alerts = [f"a step has no real-time curve, though its set-points are unaffected: {cause(error)}"]
            return
        self._new.append((now.step, price_eur_mwh, power_kw))

    def tables(self) -> dict[str, pd.DataFrame]:
        day, parts = self._steering.day, list(self._curves)
        if self._new:
            steps, price_eur_mwh, power_kw = zip(*self._new, strict=True)
            curves = {
                "time": day.times[np.repeat(steps, list(map(len, power_kw)))],
                "price_eur_mwh": np.concatenate(price_eur_mwh),
                "quantity_kwh": np.concatenate(power_kw) * day.step_hours,
            }
            parts.append(pd.DataFrame(curves))
        return {_TABLE: pd.concat(parts, ignore_index=True)} if parts else {}
