import datetime as dt

import pytest

from hems_tasks.config import load_config
from hems_tasks.demo import community
from hems_tasks.stages.ingest import ingest
from hems_tasks.stages.pipeline import run_day

QUICK = ("history_days=21", "scenarios.count=40", "scenarios.keep=3")


@pytest.fixture(scope="session")
def demo(tmp_path_factory):
    """A config file whose store has two settled days, the second of 25 hours and with a what-if beside its record."""
    path = community.write(tmp_path_factory.mktemp("demo"), homes=5, step_minutes=60)
    config, first, last = load_config(path, None, QUICK), dt.date(2024, 10, 26), dt.date(2024, 10, 27)
    ingest(config, config.day(first), config.day(last))
    run_day(config, first)
    run_day(config, last)
    run_day(load_config(path, None, (*QUICK, "planning.method=deterministic")), last, what_if=True)
    return path
