"""Measured homes and real prices, against an audit that shares no code with hems."""

import json
import subprocess
import sys

import pandas as pd
import pytest
import yaml

from tests.community import hems
from tests.shared import SHARED, needs_shared

pytestmark = [needs_shared, pytest.mark.slow]


@pytest.mark.parametrize("step_minutes", [60, 15])
@pytest.mark.parametrize(
    ("first", "last", "hours"),
    [("2024-03-31", "2024-03-31", 23), ("2024-05-12", "2024-05-12", 24), ("2024-10-26", "2024-10-27", 49)],
)
def test_the_export_passes_the_audit(tmp_path, step_minutes, first, last, hours):
    for file in (SHARED / "data/denver25").iterdir():
        (tmp_path / file.name).symlink_to(file)
    config, settings = tmp_path / "stepped.yaml", yaml.safe_load((tmp_path / "community.yaml").read_text())
    config.write_text(yaml.safe_dump(settings | {"step_minutes": step_minutes}))
    code, _, log = hems("run", config, "--day", first, "--to", last)
    assert (code, "fallback" in log, "failed" in log) == (0, False, False), log
    assert hems("export", config, "--day", first, "--to", last, "--out", tmp_path / "out")[0] == 0
    command = [sys.executable, SHARED / "tools/audit.py", config, tmp_path / "out"]
    audit = subprocess.run(command, capture_output=True, text=True)
    assert audit.returncode == 0, audit.stderr
    assert json.loads(audit.stdout)["steps"] == hours * 60 / step_minutes
    assert pd.read_parquet(tmp_path / "out/dispatch.parquet")["power_kw"].min() < 0
