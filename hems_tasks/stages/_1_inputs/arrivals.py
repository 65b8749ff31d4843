"""Loads the sources for a live step, side by side and in the background, so that none can hold up the set-points."""

from collections.abc import Callable
from concurrent.futures import wait
from functools import partial

from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.stages._1_inputs.ingest import ingest_in_a_hurry
from hems_tasks.stages._time_limits import cause, in_background

_LONGEST_S = 600.0
_SHARE_OF_STEP = 0.75


class Arrivals:
    """Loads the sources in the background, starting at once.

    `more` is other work on the inputs, by name. Each such job returns alerts, as a source does.
    """

    def __init__(self, config: Config, today: Day | None, **more: Callable[[], list[str]]) -> None:
        """Starts the jobs. If `today` is None, only those in `more` run."""
        self._config = config
        jobs: dict[str, Callable[[], list[str]]] = {}
        if today:
            jobs = {
                f"sources.{name}": partial(ingest_in_a_hurry, config, name, today) for name in config.sources.given()
            }
        self._loading = {topic: in_background(job) for topic, job in (jobs | more).items()}
        self._late: set[str] = set()

    def wait_briefly(self) -> None:
        """Waits until all jobs have finished, but at most `control.wait_for_sources_s`."""
        wait(self._loading.values(), self._config.control.wait_for_sources_s)
        self._late = {topic for topic, loading in self._loading.items() if not loading.done()}

    def finish(self) -> dict[str, list[str]]:
        """Waits for the late jobs, so that the next step finds their data stored. Returns each job's alerts."""
        limit_s = min(_SHARE_OF_STEP * 60 * self._config.step_minutes, _LONGEST_S)
        wait(self._loading.values(), limit_s)
        return {topic: self._alerts(topic, limit_s) for topic in self._loading}

    def _alerts(self, topic: str, limit_s: float) -> list[str]:
        loading = self._loading[topic]
        if not loading.done():
            return [f"{topic}: no answer within {limit_s:g} seconds"]
        try:
            alerts = loading.result()
        except Exception as error:
            return [f"{topic}: {cause(error)}"]
        if topic in self._late and not alerts:
            waited_s = self._config.control.wait_for_sources_s
            return [f"{topic} takes over {waited_s:g} seconds to load, so steering uses its data one step late"]
        return alerts
