"""Runs one live step. It publishes set-points first, and only then waits for slow sources and clears bids."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import pandas as pd

from hems_tasks._counted import counted
from hems_tasks.config import Config
from hems_tasks.errors import HemsError
from hems_tasks.market.limits import shortfall_alerts
from hems_tasks.stages._1_inputs.arrivals import Arrivals
from hems_tasks.stages._1_inputs.ingest import ingest_in_a_hurry
from hems_tasks.stages._1_inputs.requests import take_in
from hems_tasks.stages._2_bid.terms import tolerance_kw
from hems_tasks.stages._3_after_bid.clear import _if_changed
from hems_tasks.stages._4_steering.resolves import Resolves
from hems_tasks.stages._4_steering.start_state import live_start
from hems_tasks.stages._archive.pickup import deliver, record_in_force
from hems_tasks.stages._runner import attempt, recording_failure
from hems_tasks.stages._table import STAGES
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, cause
from hems_tasks.store import _standing_alerts
from hems_tasks.store.runs import Archive, Run


class StepFailed(HemsError):
    """The step gave no set-points."""

    already_told = False
    """Whether the step before failed in the same way."""


def intraday(config: Config, at: pd.Timestamp) -> Outcome:
    """Re-solves the step that `at` falls in, on the day's record, unless it or a later step is already decided.

    Within a step that is decided, a fresher imbalance price clears the step's curve again.

    A lasting problem raises one alert when it begins, and another when it ends.
    """
    step = _Step(config, at)
    try:
        summary = step.take()
    except HemsError as error:
        alert = f"no set-points could be made: {error}"
        failure = StepFailed(alert)
        failure.already_told = bool(_standing_alerts.update(step.archive, {"step": [alert]}, complete=False).lasting)
        raise failure from error
    if not step.troubles:
        return Outcome(summary)
    changes = _standing_alerts.update(step.archive, step.troubles, complete=step.steered)
    alerts = [*step.news, *changes.begun, *(f"this has ended: {alert}" for alert in changes.ended)]
    return Outcome(
        "\n".join([summary, *(f"as before: {alert}" for alert in changes.lasting)]),
        tuple(f"{config.name} {step.today}: {alert}" for alert in alerts),
    )


def clear_running_step(config: Config, at: pd.Timestamp) -> list[str]:
    """Fetches the imbalance signal, and clears the running step's curve at it. It never re-solves. Returns alerts."""
    step = _Step(config, at)
    run = record_in_force(step.archive, step.today.date)
    if run is None or not run._has("resolve", "step_curve") or run.done("settle"):
        return []
    alerts = ingest_in_a_hurry(config, "imbalance_signal", step.today)
    step._try_fresher_price(run)
    step._publish(0)
    return [*alerts, *(alert for own in step.troubles.values() for alert in own)]


def step_now(config: Config, now: pd.Timestamp) -> tuple[Run, Outcome]:
    """Runs a live step on a user's request. Unlike in a scheduled step, a day without a bid is an error."""
    today = config.day_at(now)
    run = record_in_force(Archive(config.store, config.name), today.date)
    if run is None:
        raise HemsError(f"{config.name} has no bid for {today}, so there is nothing to steer; `hems plan` makes one")
    return run, intraday(config, now)


class _Step:
    def __init__(self, config: Config, at: pd.Timestamp) -> None:
        self._config, self._at = config, at
        self.today, self.archive = config.day_at(at), Archive(config.store, config.name)
        self.troubles: dict[str, list[str]] = {}
        """The alerts on each topic that the step has looked at."""
        self.news: list[str] = []
        """Alerts that tell of an event, and not of a state that may end."""
        self.steered = False
        self._failed = False
        self._cleared_again = False
        self._new_requests = 0

    def take(self) -> str:
        """Runs the step, and returns its summary."""
        run = record_in_force(self.archive, self.today.date)
        if run is None:
            return f"{self._config.name} has no bid for {self.today}, so there is nothing to steer"
        self.troubles["set-points"] = [
            f"{path} is damaged, so steering goes on from the set-points before it"
            for path in run.skip_damaged("resolve")
        ]
        context = Context(run)
        is_due = self._is_due(context)
        known_at = context.day.times[context.day.ended_steps(self._at)] if is_due else self._at
        jobs: dict[str, Callable[[], list[str]]] = {"requests": partial(self._take_in, context, known_at)}
        clears_again = context.config.clears_within_steps and not run.done("settle")
        if clears_again and not is_due and self._config.sources.imbalance_signal:
            jobs["sources.imbalance_signal"] = partial(ingest_in_a_hurry, self._config, "imbalance_signal", self.today)
        arrivals = Arrivals(self._config, self.today if is_due else None, **jobs)
        arrivals.wait_briefly()
        try:
            if is_due:
                attempt(run, "resolve", self._resolve, again=True)
            if clears_again and self._at.floor("min") > known_at.floor(context.day.step):
                self._try_fresher_price(run)
            self._publish(0)
        finally:
            self.troubles |= arrivals.finish()
        if not self.steered:
            summary = f"{run.key}: the step at {self._at:%H:%M} UTC is already decided"
            if self._cleared_again:
                summary = f"{run.key}: new set-points from {self._at:%H:%M} UTC, at a newer imbalance price"
            if self._new_requests:
                summary += f"; the next re-solve includes {counted(self._new_requests, 'new grid request')}"
            return summary
        self._clear(run)
        self._publish(0)
        self._publish(1)
        return f"{run.key}: {'kept' if self._failed else 'new'} set-points from {known_at:%H:%M} UTC"

    def _is_due(self, context: Context) -> bool:
        run, t = context.run, context.day.ended_steps(self._at)
        last_step = run.manifest("resolve")["last_step"] if run.done("resolve") else -1
        return last_step < t < len(context.day) and not run.done("settle")

    def _take_in(self, context: Context, known_at: pd.Timestamp) -> list[str]:
        try:
            self._new_requests = take_in(self._config, context, known_at)
        except HemsError as refusal:
            return [f"the new grid.requests in the config are ignored, as they could not be stored: {refusal}"]
        return []

    def _resolve(self, context: Context) -> Result | None:
        if not self._is_due(context):  # another worker was quicker
            return None
        day = context.day
        view = context.inputs.view(day.times[day.ended_steps(self._at)], on_damage=context.damage.add)
        start, self.troubles["start state"] = live_start(context, view)
        resolves = Resolves(context, resume=True)
        reported_kw = resolves.shortfalls()["excess_kw"]
        if error := resolves.resolve(view, start):
            self.troubles["re-solve"] = [f"the re-solve failed, and the last set-points stay in force: {error}"]
        if context.config.follows_imbalance_price and not error:
            why = resolves.why_no_imbalance
            self.troubles["imbalance price"] = [f"steering on day-ahead prices, as {why}"] if why else []
        self.troubles["devices"] = list(resolves.device_alerts)
        self.troubles["inputs"] = [f"steering without some inputs: {damage}" for damage in sorted(context.damage)]
        # A step's shortfall is told once, and again only if it has doubled.
        grown = resolves.shortfalls().loc[lambda now: now["excess_kw"] > 2 * reported_kw]
        self.news += shortfall_alerts("the re-solve expects to miss", grown, day.timezone, tolerance_kw(context))
        self.steered, self._failed = True, bool(error)
        return resolves.result(live=True)

    def _try_fresher_price(self, run: Run) -> None:
        self.troubles["curve"] = []
        try:
            attempt(run, "resolve", self._clear_again, again=True)
        except Exception as error:
            self.troubles["curve"] = [
                f"a newer imbalance price could not be applied to the running step: {cause(error)}"
            ]

    def _clear_again(self, context: Context) -> Result | None:
        resolves = Resolves(context, resume=True)
        view = context.inputs.view(self._at.floor("min"), on_damage=context.damage.add)
        self._cleared_again = resolves.clear_again(view)
        return resolves.result(live=True) if self._cleared_again else None

    def _publish(self, days_ahead: int) -> None:
        date, alerts = self.today.shifted(days_ahead).date, []
        try:
            self.news += deliver(self.archive, date)
        except Exception as error:
            alerts = [f"the published files of {date} are out of date: {cause(error)}"]
        self.troubles[f"files {days_ahead} days ahead"] = alerts

    def _clear(self, today: Run) -> None:
        """Clears today's bid and later ones whose prices are out. Missing prices are an alert only for today's."""
        try:
            recording_failure(today, STAGES["clear"], partial(self._clear_if_changed, today))
        except Exception as error:
            self.troubles["prices"] = [f"steering on forecast prices: {cause(error)}"]
        with suppress(Exception):
            for run in self.archive.records_after(today.date):
                self._clear_if_changed(run)

    def _clear_if_changed(self, run: Run) -> Outcome:
        """Clears a bid, again if real positions arrive later. A difference from the bid's position is an alert."""
        before = run.folder("clear") if run.done("clear") else None
        attempt(run, "clear", _if_changed, again=bool(self._config.sources.positions))
        if run.folder("clear") != before:
            self.news += run.manifest("clear")["alerts"]
        return Outcome("")
