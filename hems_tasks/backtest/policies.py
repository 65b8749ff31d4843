"""The policies that a backtest knows by name. Each is a few changes to the community's config.

`deterministic` also re-solves on the median. `paper` bids one quantity a step, and has a fixed end state.
"""

import shlex
from collections.abc import Sequence
from dataclasses import dataclass

from hems_tasks.errors import HemsError


@dataclass(frozen=True)
class Policy:
    name: str
    overrides: tuple[str, ...] = ()
    foresees: bool = False
    """Whether it is given the true price, load and PV in place of forecasts."""


NAIVE = Policy("naive", ("planning.method=naive", "control.method=idle"))
PERFECT = Policy("perfect", ("planning.method=deterministic", "control.method=optimise"), foresees=True)
_PAPER = (
    *("forecast.price=kde", "forecast.load=spline", "forecast.pv=kernel"),
    *("scenarios.reduction=backward", "scenarios.match_moments=false"),
    *("planning.method=hybrid", "planning.recourse=false", "planning.curve_points=1", "planning.end_of_day=initial"),
    *("control.method=schedule", "control.follow_meter=false", "control.by_home=false"),
    "market.follow_imbalance_price=false",
)
STANDARD = (
    NAIVE,
    Policy("inverter", ("planning.method=rules", "control.method=inverter")),
    Policy("rules", ("planning.method=rules", "control.method=rules")),
    Policy("paper", _PAPER),
    Policy("deterministic", ("planning.method=deterministic", "control.price_spread=false")),
    Policy("robust", ("planning.method=robust",)),
    Policy("stochastic", ("planning.method=stochastic",)),
    PERFECT,
)
_NAMED = {policy.name: policy for policy in (*STANDARD, Policy("config"))}


def parse(texts: Sequence[str]) -> list[Policy]:
    """Each text is a known name, or a new name and its settings. The two ends of the scale are always there."""
    found = {NAIVE.name: NAIVE}
    for text in texts:
        policy = _parse(text)
        if found.setdefault(policy.name, policy) != policy:
            raise HemsError(f"two policies are named {policy.name!r}")
    return [*(policy for policy in found.values() if policy != PERFECT), PERFECT] if texts else list(STANDARD)


def _parse(text: str) -> Policy:
    try:
        name, *overrides = shlex.split(text)
    except ValueError:
        raise HemsError(f"--policy {text!r} is empty or has an unclosed quote") from None
    if name in _NAMED and overrides:
        raise HemsError(f"--policy {text!r}: {name} is taken; give your policy a name of its own")
    if name not in _NAMED and not overrides:
        raise HemsError(
            f"--policy {text!r}: choose from {', '.join(_NAMED)}, or give a name and settings, "
            'as in "cautious planning.risk_weight=0.5"'
        )
    return _NAMED.get(name) or Policy(name, tuple(overrides))
