"""Runs the `hems` commands of the README and of each page in docs/, in order, and follows their links."""

import datetime as dt
import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest

import hems_tasks.cases
from tests.community import DAY, day, hems, write_community

ROOT = Path(__file__).parents[1]
API = ROOT / "docs/reference/python-api.md"
TUTORIAL = ROOT / "docs/tutorial.md"
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]


def commands(page):
    """Servers and long runs on measured data have tests and benchmarks of their own."""
    blocks = re.findall(r"^```\w*\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    lines = [
        shlex.split(line, comments=True)
        for line in "".join(blocks).replace("\\\n", "").splitlines()
        if line.startswith("hems ")
    ]
    lines = [words[1 : words.index(">")] if ">" in words else words[1:] for words in lines]
    return [words for words in lines if words[0] != "up" and not any("denver25" in word for word in words)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if commands(page) and page not in (API, TUTORIAL)], ids=lambda page: page.name
)
def test_the_commands_of_a_page_succeed(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if any("community.yaml" in words for words in commands(page)):
        community = write_community(tmp_path)
        community.run(DAY)
        community.run(day(1))
    shutil.copytree(Path(hems_tasks.cases.__file__).parent / "data/interstoch", tmp_path / "my-copy")
    for words in commands(page):
        code, _, err = hems(*words)
        assert code == 0, f"hems {shlex.join(words)}\n{err}"


@pytest.mark.slow
def test_the_python_examples_run_and_give_what_their_names_say(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HEMS_NOW", "2025-06-10T12:00Z")
    assert [hems(*words)[0] for words in commands(API)] == [0]
    made = {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", API.read_text(), re.MULTILINE | re.DOTALL)), made)
    assert made["bills"]["home_id"].is_unique and set(made["bills"]["day"]) == {dt.date(2025, 6, 2)}
    assert f"cost EUR {made['days']['cost_eur'].item():.2f}" in made["result"].summary
    assert made["bids"]["time"].nunique() == len(made["settlement"]) == 24
    assert set(made["setpoints"]["decided_at"]) == {pd.Timestamp("2025-06-03T06:00Z")}
    assert set(made["backtest"].summary["policy"]) == {"naive", "rules", "perfect"}


def test_the_api_page_lists_exactly_what_is_exported():
    assert sorted(re.findall(r"^\| `(\w+)", API.read_text(), re.MULTILINE)) == sorted(hems_tasks.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[2:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()] == []
