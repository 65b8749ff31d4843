"""Keeps a day's set-points and the log of its re-solves, for live steps and replays alike."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks._counted import counted
from hems_tasks.devices._homes import band_columns
from hems_tasks.errors import HemsError
from hems_tasks.stages._4_steering.clearings import Clearings
from hems_tasks.stages._4_steering.next_bid import NextBid
from hems_tasks.stages._4_steering.real_time import RealTimeCurves
from hems_tasks.stages._4_steering.steering import Decision, Situation, Steering
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result, cause
from hems_tasks.store.shapes import long
from hems_tasks.store.view import View

_NUMBERS = ("cost_eur", "bound_eur", "seconds", "excess_kw", "shortfall_kwh", "start_metered_kw", "counted_on_kwh")


def gave_setpoints(log: pd.DataFrame) -> pd.Series:
    """Marks the rows of the table `solves` that gave set-points: successes, and failures that topped a device up."""
    return (log["error"] == "") | (log.get("topped_up", 0) > 0)


class Resolves:
    def __init__(self, context: Context, resume: bool) -> None:
        self._context, self._steering, run = context, Steering(context), context.run
        self._next_bid = NextBid(self._steering, live=resume)
        resume = resume and run.done("resolve")
        self._setpoints = self._steering.in_force() if resume else self._steering.scheduled()
        self._log: list[dict[str, Any]] = run.table("resolve", "solves").to_dict("records") if resume else []
        self._states = [run.table("resolve", "start_states")] if resume else []
        self._so_far = np.empty(0), np.empty(0)
        if resume and context.config.clears_within_steps:
            tracking = run.table("resolve", "tracking")
            self._so_far = (
                tracking["metered_kwh"].to_numpy() / context.day.step_hours,
                tracking["devices_kw"].to_numpy(),
            )
        self._excess_kw = np.zeros(len(context.day))
        if resume:
            self._excess_kw[:] = run.table("resolve", "shortfalls")["excess_kw"]
        self._curves = RealTimeCurves(self._steering, resume)
        self._clearings = Clearings(self._steering, resume)
        self.why_no_imbalance = ""
        """Why the latest re-solve could not follow the imbalance price, although it should."""
        self.device_alerts: tuple[str, ...] = ()
        """The latest re-solve's alerts about devices."""
        self._not_following: list[str] = run.manifest("resolve").get("not_following", []) if resume else []
        self._reach = max(1, round(context.config.control.publish_hours / context.day.step_hours))

    def resolve(self, view: View, start: Handover, failed_with: str = "") -> str | None:
        """Decides the step that begins at the view's cut. On failure the set-points stay, and the cause is returned.

        `failed_with` repeats a failure that was logged.
        """
        t, digest = self._context.day.ended_steps(view.cut), start.digest
        counted_on_kwh = self._next_bid.counts_on_kwh(view, start, self._setpoints, self._log)
        now, is_topped_up = None, False
        try:
            now = replace(self._steering.situation(view, start, self._setpoints), counted_on_kwh=counted_on_kwh)
            self._so_far = now.measured_kw, now.so_far.power_kw.sum(axis=0)
            self.device_alerts = now.device_alerts
            if now.watch is not None:
                self._not_following = self._context.devices.device_id[now.watch.is_ignoring].tolist()
            if failed_with:
                raise HemsError(failed_with)
            decision, error = self._steering.decide(now, self._reach), ""
            self._setpoints.replace_from(t, decision.setpoint_kw, decision.band_kw)
            self._excess_kw[t:] = decision.excess_kw
            self._curves.add(now, decision)
            self._clearings.begin_step(now, decision)
            self.why_no_imbalance = now.why_no_imbalance
        except Exception as failure:
            decision, error = Decision(np.empty(0)), cause(failure)
            is_topped_up = now is not None and self._top_up(now)
        if all(entry["start_digest"] != digest for entry in self._log):
            self._states.append(start.state.assign(start_digest=digest))
        report = decision.report
        self._log.append(
            {
                "time": view.cut,
                "status": "failed" if error else report.status if report else "no solver",
                "error": error,
                **{name: getattr(report, name, None) for name in ("cost_eur", "bound_eur", "seconds")},
                "excess_kw": np.max(decision.excess_kw),
                "shortfall_kwh": decision.shortfall_kwh,
                "revision": view.revision,
                "start_digest": digest,
                "start_metered_kw": start.metered_kw,
                "counted_on_kwh": counted_on_kwh,
            }
        )
        if is_topped_up:
            self._log[-1]["topped_up"] = 1.0
        if self._steering.imbalance_prices:
            self._log[-1]["why_no_imbalance"] = self.why_no_imbalance
        return error or None

    def _top_up(self, now: Situation) -> bool:
        """Makes the set-points in force safe for the devices as they are now. Returns whether that changed them."""
        with suppress(Exception):
            kept = self._steering._fall_back(now, self._setpoints, self._reach)
            if not np.array_equal(kept.setpoint_kw, self._setpoints.power_kw[:, now.step :][:, : self._reach]):
                self._setpoints.replace_from(now.step, kept.setpoint_kw, kept.band_kw)
                return True
        return False

    def clear_again(self, view: View) -> bool:
        """Changes the running step's set-points if a fresher imbalance price is known, without a new solve."""
        return self._clearings.clear_again(view, self._setpoints)

    def shortfalls(self) -> pd.DataFrame:
        """Returns, for each step, by how much the last re-solve before it expected to miss the grid limits."""
        return pd.DataFrame({"time": self._context.day.times, "excess_kw": self._excess_kw.copy()})

    def result(self, live: bool) -> Result:
        day = self._context.day
        log = pd.DataFrame(self._log).astype(dict.fromkeys(_NUMBERS, float))
        last_solve = np.full(len(day), -1)
        for row, time in log["time"][gave_setpoints(log)].items():
            last_solve[day.ended_steps(time) : day.ended_steps(time) + self._reach] = row
        decided_at = log["time"].astype(day.times.dtype).reindex(last_solve)
        decided, device_id = decided_at.notna().to_numpy(), self._context.devices.device_id
        band_kw = self._setpoints.band_kw[:, :, decided] if self._context.config.control.has_bands else None
        power_kw = self._setpoints.power_kw[:, decided]
        setpoints = long(day.times[decided], "device_id", device_id, power_kw=power_kw, **band_columns(band_kw))
        setpoints["decided_at"] = decided_at[decided].array.repeat(len(device_id))
        failed = log[log["error"] != ""]
        alerts = [
            f"{counted(len(failed), 're-solve')} failed, and left the last set-points in force: {e}"
            for e in failed["error"][-1:]
        ]
        if unpriced := [entry["why_no_imbalance"] for entry in self._log if entry.get("why_no_imbalance")]:
            how_many = counted(len(unpriced), "step was", "steps were")
            alerts.append(f"{how_many} steered on day-ahead prices, as {unpriced[-1]}")
        tables = {"setpoints": setpoints, "solves": log, "start_states": pd.concat(self._states, ignore_index=True)}
        metered_kw, devices_kw = self._so_far
        so_far = {"metered_kwh": metered_kw * day.step_hours, "devices_kw": devices_kw}
        tables["tracking"] = pd.DataFrame({"time": day.times[: len(metered_kw)], **so_far})
        tables["shortfalls"] = self.shortfalls()
        tables |= self._curves.tables() | self._clearings.tables(live)
        facts = {
            "live": live,
            "last_step": day.ended_steps(log["time"].iloc[-1]),
            "start_digest": log["start_digest"].iloc[-1],
            "not_following": self._not_following,
        }
        return Result(
            f"{len(log) - len(failed)} of {len(day)} steps re-solved", tables, facts, (*alerts, *self._curves.alerts)
        )
