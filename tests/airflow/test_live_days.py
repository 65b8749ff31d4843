import datetime as dt
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from hems_tasks.launcher.settings import environment
from tests.community import hems, write_community

DAYS = [dt.date(2024, 10, 26) + dt.timedelta(days=n) for n in range(3)]
TABLES = ("solve", "bids"), ("resolve", "setpoints"), ("settle", "dispatch"), ("settle", "settlement")


@pytest.mark.airflow
def test_live_days_through_the_three_dags_equal_their_replay_across_a_clock_change(tmp_path):
    settings = {"first": DAYS[0], "days": 4, "grid": {"max_ramp_kw_per_h": 6}}
    live, replayed = (write_community(tmp_path / name, **settings) for name in ("live", "replayed"))
    (tmp_path / "airflow").mkdir()
    env = environment(tmp_path / "airflow", 0, [live.path], None, ())
    command = [sys.executable, "-m", "tests.airflow.live_days", str(DAYS[0]), str(len(DAYS))]
    done = subprocess.run(command, env=env, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    for date in DAYS:
        ours, theirs = live.archive.record(date), replayed.run(date)
        assert (ours.manifest("publish")["kind"], ours.manifest("resolve")["live"]) == ("live", True)
        for table in TABLES:
            pd.testing.assert_frame_equal(ours.table(*table), theirs.table(*table), check_exact=True)
    assert len(live.archive.record(DAYS[1]).table("resolve", "solves")) == 25
    assert hems("reproduce", live.path, "--day", DAYS[1])[0] == 0
