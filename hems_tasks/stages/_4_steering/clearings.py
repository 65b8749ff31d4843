"""Clears each step's real-time curve at the latest imbalance price, and records that price and its forecast."""

from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.devices._homes import SetPoints
from hems_tasks.forecast.values import LEVELS
from hems_tasks.stages._4_steering.imbalance import PriceOutlook
from hems_tasks.stages._4_steering.steering import Decision, Situation, Steering
from hems_tasks.stages._4_steering.step_curve import COLUMNS, StepCurve
from hems_tasks.store.view import View

SERIES = ("imbalance_long", "imbalance_short")
QUANTILES = tuple(f"q{round(100 * level):02d}" for level in LEVELS)
_LEADS_MINUTES = (0, 60)
_FORECAST_COLUMNS = ("time", "series", "lead_minutes", "latest_eur_mwh", "mean_eur_mwh", *QUANTILES)
_CLEARING_COLUMNS = ("time", "cleared_at", "price_eur_mwh", "quantity_kwh", "revision")


class Clearings:
    def __init__(self, steering: Steering, resume: bool) -> None:
        self._steering, self._day, run = steering, steering.day, steering.context.run

        def rows(name: str) -> list[tuple[Any, ...]]:
            kept = resume and run._has("resolve", name)
            return list(run.table("resolve", name).itertuples(index=False, name=None)) if kept else []

        self._forecasts, self._cleared = rows("imbalance_forecasts"), rows("clearings")
        has_curve = resume and run._has("resolve", "step_curve")
        self._curve = StepCurve.from_table(run.table("resolve", "step_curve")) if has_curve else None

    def begin_step(self, now: Situation, decision: Decision) -> None:
        """Records a new step's price forecast, and clears its curve at the expected price until one is published."""
        self._curve = decision.curve
        if (expected := now.imbalance) is None:
            return
        self._add_forecasts(now.step, expected)
        if self._curve is not None:
            self._note(now.view, now.step, expected.middle_eur_mwh)

    def clear_again(self, view: View, setpoints: SetPoints) -> bool:
        """Clears the running step's curve at a fresher price, if there is one.

        The step's stored set-points become the time-weighted mean of all that applied during the step.
        """
        t, prices = self._day.ended_steps(view.cut), self._steering.imbalance_prices
        if self._curve is None or prices is None or t == len(self._day):
            return False
        step, cleared_at, before_eur_mwh = self._cleared[-1][:3]
        price_eur_mwh = prices.running_price_eur_mwh(view, t)
        if step != self._day.times[t] or view.cut <= cleared_at or np.isnan(price_eur_mwh):
            return False
        if price_eur_mwh == before_eur_mwh:
            return False
        change_kw = self._curve.cleared_kw(price_eur_mwh) - self._curve.cleared_kw(before_eur_mwh)
        for column, kw in zip(COLUMNS, change_kw, strict=True):
            getattr(setpoints, column)[:, t] += kw * (1 - (view.cut - step) / self._day.step)
        self._note(view, t, price_eur_mwh)
        return True

    def tables(self, live: bool) -> dict[str, pd.DataFrame]:
        tables, times, config = {}, self._day.times.dtype, self._steering.context.config
        if self._forecasts:
            tables["imbalance_forecasts"] = pd.DataFrame(self._forecasts, columns=_FORECAST_COLUMNS).astype(
                {"time": times}
            )
        if self._cleared:
            cleared = pd.DataFrame(self._cleared, columns=_CLEARING_COLUMNS)
            tables["clearings"] = cleared.astype({"time": times, "cleared_at": times})
        if live and self._curve is not None and config.clears_within_steps:
            step, cleared_at, price_eur_mwh = self._cleared[-1][:3]
            tables["step_curve"] = self._curve.table()
            now_kw = dict(zip(COLUMNS, self._curve.cleared_kw(price_eur_mwh), strict=True))
            device_id = self._steering.context.devices.device_id
            now = pd.DataFrame({"time": step, "device_id": device_id, **now_kw, "decided_at": cleared_at})
            tables["setpoints_now"] = now.astype({"time": times, "decided_at": times})
        return tables

    def _note(self, view: View, t: int, price_eur_mwh: float) -> None:
        assert self._curve is not None
        quantity_kwh = self._curve.quantity_kw(price_eur_mwh) * self._day.step_hours
        self._cleared.append(
            (self._day.times[t], view.cut.tz_convert("UTC"), price_eur_mwh, quantity_kwh, view.revision)
        )

    def _add_forecasts(self, t: int, expected: PriceOutlook) -> None:
        for minutes in _LEADS_MINUTES:
            if t + (ahead := minutes // self._day.step_minutes) < len(self._day):
                time = self._day.times[t + ahead]
                for side, series in enumerate(SERIES):
                    known = expected.latest_eur_mwh[side], expected.mean_eur_mwh[side, ahead]
                    self._forecasts.append((time, series, minutes, *known, *expected.quantiles_eur_mwh[side, :, ahead]))
