"""Runs the internal market for one day: plans alone, rounds, bills, and the gap to the central optimum.

The guarantee caps a home's bill at the retail cost of its own plan, plus its change of quantities valued at the last
round's price. The other homes fund any excess, in proportion to their gains. Even if the rounds do not converge, the
books balance and no home loses in expectation.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from operator import methodcaller

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.sharing.household import Household, Terms
from hems_tasks.sharing.member import Member
from hems_tasks.sharing.prices import Prices, evened_out_eur, internal_prices, outside_cost_eur
from hems_tasks.sharing.rounds import Rounds
from hems_tasks.sharing.settings import SharingSettings

# HiGHS releases the interpreter while it solves, but the hand-over does not, so more threads would only wait.
_MOST_THREADS = 8


@dataclass(frozen=True)
class Sharing:
    """Costs are expected ones, by home."""

    converged: bool
    changes: tuple[float, ...]
    """How far each round moved the prices, as a share of the margin."""
    prices: Prices
    quantity_kwh: Array
    """[home, step], purchases positive."""
    alone_eur: Array
    shared_eur: Array
    internal_eur: Array
    """The day-ahead quantities at the internal prices."""
    guarantee_eur: Array
    """Paid into the guarantee or, if negative, received from it. It adds up to zero."""
    kept_own_plan: Array
    outside_eur: float
    """What the community pays at retail for its day-ahead quantities."""
    central_bound_eur: float
    """No planner who knew every home could do with less."""

    @property
    def gap_eur(self) -> float:
        return max(float(self.shared_eur.sum()) - self.central_bound_eur, 0.0)


def run_market(
    homes: Sequence[Household], terms: Terms, settings: SharingSettings, progress: Callable[[str], None] | None = None
) -> Sharing:
    progress, members = progress or (lambda _: None), list[Member]()
    for home in homes:
        progress(f"planning home {len(members) + 1} of {len(homes)} without sharing")
        members.append(Member(home, terms))
    rounds = Rounds(members, terms, settings, progress)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        prices, internal_eur, guarantee_eur = _until_all_accept(members, terms, settings, rounds, pool)
        quantity_kwh = rounds.quantities_kwh()
        return Sharing(
            converged=rounds.converged,
            changes=tuple(rounds.changes),
            prices=prices,
            quantity_kwh=quantity_kwh,
            alone_eur=np.array([member.alone_eur for member in members]),
            shared_eur=internal_eur + guarantee_eur + [member.own_eur for member in members],
            internal_eur=internal_eur,
            guarantee_eur=guarantee_eur,
            kept_own_plan=np.array([member.withdrawn for member in members]),
            outside_eur=float(outside_cost_eur(terms.retail, quantity_kwh).sum()),
            # Last, since it uses the members' models for a purpose of its own.
            central_bound_eur=_central_bound_eur(members, terms, settings, rounds, pool),
        )


def _until_all_accept(
    members: Sequence[Member], terms: Terms, settings: SharingSettings, rounds: Rounds, pool: Executor
) -> tuple[Prices, Array, Array]:
    """A home that would lose goes back to its own plan, where it cannot, and the others go on without its help."""
    while True:
        if settings.method == "parallel":
            rounds.in_parallel(pool)
        else:
            rounds.one_at_a_time()
        prices = internal_prices(terms.retail, rounds.quantities_kwh())
        internal_eur, guarantee_eur = prices.cost_eur(rounds.quantities_kwh()).sum(axis=1), np.zeros(len(members))
        if settings.method == "parallel":
            guarantee_eur = evened_out_eur(_fair_bill_eur(members, terms, rounds, settings) - internal_eur)
        bill_eur = internal_eur + guarantee_eur
        refusing = [member for member, bill in zip(members, bill_eur, strict=True) if not member.accepts(bill)]
        if not refusing:
            return prices, internal_eur, guarantee_eur
        for member in refusing:
            member.withdraw()


def _fair_bill_eur(members: Sequence[Member], terms: Terms, rounds: Rounds, settings: SharingSettings) -> Array:
    """The most that each home can be billed and still gain, told from its quantities alone.

    A home chose its move at the marginal price, so the move costs it no more than it is worth at that price, give or
    take the tolerance. The ratio's prices drop as supply meets demand, and would make a battery that fills the last
    gap lose by it.
    """
    alone_kwh, quantity_kwh = np.array([member.alone_kwh for member in members]), rounds.quantities_kwh()
    move_eur = rounds.marginal.cost_eur(quantity_kwh) - rounds.marginal.cost_eur(alone_kwh)
    doubt_eur = settings.tolerance * terms.retail.margin_eur_kwh * np.abs(quantity_kwh - alone_kwh)
    return (terms.retail.cost_eur(alone_kwh) + move_eur - doubt_eur).sum(axis=1)


def _central_bound_eur(
    members: Sequence[Member], terms: Terms, settings: SharingSettings, rounds: Rounds, pool: Executor
) -> float:
    """Lagrange's: at any price between the retail ones, the homes' least costs add up to no more than the optimum."""
    if len(members) == 1 or not terms.retail.margin_eur_kwh.any():
        return sum(member.alone_bound_eur for member in members)
    if settings.method == "sequential":  # its rounds do not find the marginal price, at which the bound is tight
        for member in members:
            member.withdrawn = False
        rounds = Rounds(members, terms, SharingSettings(), lambda _: None)
        rounds.in_parallel(pool)
    return float(sum(pool.map(methodcaller("least_cost_eur", rounds.marginal), members)))
