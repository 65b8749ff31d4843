"""The verdict and the tables of a backtest, from made-up daily results."""

import re

import numpy as np
import pandas as pd
import pytest

from hems_tasks.backtest import figures, output
from hems_tasks.backtest._kept import keep
from hems_tasks.backtest.policies import NAIVE, PERFECT, Policy
from hems_tasks.market._gains import GAINS
from tests.community import day, write_community
from tests.report.shown import show

HOSTILE = "<script>alert(1)</script>"


def results(monkeypatch, **savings_eur):
    """Left alone, each day costs EUR 10. Costs and savings are split into equal parts, which round badly."""
    days = len(next(iter(savings_eur.values())))
    savings_eur = {"naive": [-2] * days, **savings_eur, "perfect": [5] * days}

    def row(policy, n):
        saving = savings_eur[policy][n]
        parts = dict.fromkeys(("day_ahead_cost_eur", "imbalance_cost_eur", "fee_cost_eur"), (10 - saving) / 3)
        rest = dict.fromkeys(("stored_eur", "unserved_kwh", "grid_excess_kwh", "fallback", "provisional"), 0)
        gains = {"saving_over_alone_eur": saving, **dict.fromkeys(GAINS, saving / 4)}
        return {"policy": policy, "day": day(n), "cost_eur": 10 - saving, **parts, **gains, **rest}

    scores = pd.DataFrame({"policy": ["naive"], "series": "price", **dict.fromkeys(output._SCORES, 1.0)})
    monkeypatch.setattr(figures, "_day", row)
    monkeypatch.setattr(figures, "_scores", lambda runs: scores)
    return figures.figures(dict.fromkeys(savings_eur, range(days)))


def test_a_short_backtest_leads_with_its_verdict_and_has_no_intervals(monkeypatch):
    text = output.text(results(monkeypatch, rules=[1, 1], mine=[2, 1.5]))
    assert text.split("\n\n")[0].splitlines() == [
        "The policy mine did best: over 2 days it saved €3.50 against the homes left alone.",
        "It is €1.50 ahead of the next, rules.",
        "It takes at least 14 days to tell whether that is chance.",
        "With perfect forecasts the saving would have been €10.00.",
    ]
    assert "interval" not in text
    assert "\N{EN DASH}" not in text


@pytest.mark.parametrize(
    ("mine", "expected"),
    [
        ([1.5] * 14, "That lead is unlikely to be chance: its 95% interval is €7.00 to €7.00."),
        ([3] * 7 + [-0.5] * 7, "That lead could be chance"),
        ([1] * 14, "It is level with mine."),
    ],
)
def test_the_verdict_says_whether_a_lead_could_be_chance(monkeypatch, mine, expected):
    assert expected in output.text(results(monkeypatch, rules=[1] * 14, mine=mine))


def test_the_verdict_admits_that_no_policy_saved_anything(monkeypatch):
    text = output.text(results(monkeypatch, mine=[-0.25]))
    assert text.startswith("No policy beat the homes left alone over 1 day. The closest was mine, which lost €0.25.")


def test_the_printed_parts_add_up_to_their_totals(monkeypatch):
    text = output.text(results(monkeypatch, mine=[0.03])).replace("\u2212", "-")
    costs, gains = (np.array(row.split(), float) for row in re.findall(r"^ *mine +(.*)", text, re.MULTILINE))
    assert [costs[0], costs[1:4].sum(), gains[:-1].sum(), gains[-1]] == pytest.approx([9.97, 9.97, 0.03, 0.03])


def test_the_pages_list_and_show_a_kept_backtest_with_names_as_text(monkeypatch, tmp_path):
    community, name = write_community(tmp_path, history_days=1), "manual__2024-06-12T10:00:00+00:00/../x"
    assert "hems_backtest" in show(community, "backtests").text
    assert "no finished backtest" in show(community, "backtests", 404, name=name).text
    found = results(monkeypatch, **{HOSTILE: [2] * 14})
    keep(community.config(), name, found, [NAIVE, Policy(HOSTILE, ("planning.gamma=1",)), PERFECT], [])
    for shown in (show(community, "backtests"), show(community, "backtests", name=name)):
        assert f"The policy {HOSTILE} did best: over 14 days it saved €28.00" in shown.text
        assert HOSTILE not in shown.html
    assert shown.trace("Saving against", "perfect")[-1] == 70
    next(community.config().store.rglob("about.json")).write_text("{")
    assert "Damaged:" in show(community, "backtests").text
