"""Each re-solve's offer and bid curve for the step that begins, where the config asks for them."""

from functools import partial

import numpy as np
import pandas as pd

from hems_tasks.optimize.real_time import real_time_curve_kw
from hems_tasks.stages._4_steering.steering import Situation, Steering
from hems_tasks.stages._table import time_limit_s
from hems_tasks.stages._time_limits import solve_within
from hems_tasks.stages.stage import cause

_TABLE = "real_time_curves"
_AROUND_DAY_AHEAD_EUR_MWH = np.array([-400, -200, -100, -50, -25, 0, 25, 50, 100, 200, 400])


class RealTimeCurves:
    def __init__(self, steering: Steering, resume: bool) -> None:
        self._steering, run = steering, steering.context.run
        kept = resume and f"{_TABLE}.parquet" in run.manifest("resolve")["files"]
        self._curves = [run.table("resolve", _TABLE)] if kept else []
        self.alerts: list[str] = []

    def add(self, now: Situation) -> None:
        """A failure is an alert, and costs the step its curve but not its set-points."""
        config, day = self._steering.context.config, self._steering.day
        if not config.control.real_time_curves:
            return
        market = config.market
        price_eur_mwh = now.price_eur_mwh[now.step] + _AROUND_DAY_AHEAD_EUR_MWH
        price_eur_mwh = np.unique(price_eur_mwh.clip(market.min_price_eur_mwh, market.max_price_eur_mwh))
        try:
            solve = partial(real_time_curve_kw, self._steering.problem(now), price_eur_kwh=price_eur_mwh / 1000)
            power_kw = solve_within(time_limit_s("resolve", self._steering.context), config.solver, solve)
        except Exception as error:
            self.alerts = [f"a step has no real-time curve: {cause(error)}"]
            return
        curve = {"price_eur_mwh": price_eur_mwh, "quantity_kwh": power_kw * day.step_hours}
        self._curves.append(pd.DataFrame({"time": day.times[[now.step]].repeat(len(power_kw)), **curve}))

    def tables(self) -> dict[str, pd.DataFrame]:
        return {_TABLE: pd.concat(self._curves, ignore_index=True)} if self._curves else {}
