"""Follows docs/tutorial.md in an empty folder, and checks its figures against what the commands give."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text()
FILES = {"yaml": "community.yaml", "csv": "batteries.csv"}
# Another processor may round a cent the other way on each of the three days.
CENTS = 0.035

pytestmark = pytest.mark.slow


def run(line):
    """Runs one line of a shell block, and returns what the reader would see."""
    programs = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"HEMS": str(ROOT), "PATH": programs}
    done = subprocess.run(line, shell=True, env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, f"{line}\n{done.stderr}"
    return done.stdout + done.stderr


def figures(line):
    return [float(number.replace(",", "")) for number in re.findall(r"-?\d[\d,]*\.\d+", line)]


def is_printed(quoted, output):
    """A line with decimals must match in its figures, and any other line word for word."""
    if not figures(quoted):
        return quoted in output
    return any(figures(line) == pytest.approx(figures(quoted), abs=CENTS) for line in output.splitlines())


def table(header):
    """The page's table whose first header is `header`, as the figures in each named row."""
    (rows,) = re.findall(rf"^\| {header} \|.*?\n\n", PAGE, re.MULTILINE | re.DOTALL)
    return {name: figures(cells) for name, cells in re.findall(r"^\| `(\w+)` (.*)", rows, re.MULTILINE)}


def test_the_tutorial_gives_the_figures_that_it_shows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    output = ""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", PAGE, re.MULTILINE | re.DOTALL):
        if language == "sh":
            output = "\n".join(map(run, block.splitlines()))
        elif language == "text":
            assert [line for line in block.splitlines() if not is_printed(line, output)] == [], output
        else:
            Path(FILES[language]).write_text(block)

    bills = pd.read_csv("bills.csv")
    assert bills["home_id"].tolist() == ["home-1", "home-2", "home-3"]
    assert "total_eur" in table("Column")
    for column, shown in table("Column").items():
        assert bills[column].tolist() == pytest.approx(shown, abs=CENTS), column

    summary = pd.read_parquet("backtest/summary.parquet").set_index("policy")
    assert set(table("Policy")) == set(summary.index)
    for policy, shown in table("Policy").items():
        found = summary.loc[policy, ["cost_eur", "saving_over_alone_eur"]].tolist()
        assert found == pytest.approx(shown, abs=CENTS), policy

    for report in ("bid.html", "day.html", "backtest/report.html"):
        assert "synthetic-street" in Path(report).read_text()
