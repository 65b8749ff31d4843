"""The market's side of the rounds. It sends out prices, and learns nothing of a home but its day-ahead quantities."""

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from operator import methodcaller

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.sharing.household import Terms
from hems_tasks.sharing.member import RESPONSE_KW, Member
from hems_tasks.sharing.prices import Prices, internal_prices, supply_and_demand
from hems_tasks.sharing.settings import SharingSettings

# On-off decisions are taken once prices are this many tolerances from settled, or half the rounds are used.
_NEARLY = 2.0
# The paper's rounds are given up when this many bring them no closer to settling: they are going in a circle.
_PATIENCE = 8


class Rounds:
    def __init__(
        self, members: Sequence[Member], terms: Terms, settings: SharingSettings, progress: Callable[[str], None]
    ) -> None:
        self._members, self._settings, self._progress = members, settings, progress
        self._retail, self._hours = terms.retail, terms.horizon.step_hours
        self._open = terms.retail.margin_eur_kwh > 0
        self.changes: list[float] = []
        """How far each round was from settled, as a share of the margin."""
        supply, demand = supply_and_demand(self.quantities_kwh())
        self._place = np.clip(0.5 + (demand - supply) / np.maximum(demand + supply, 1e-9), 0, 1)
        self._aim, self._firm = self._place, False

    @property
    def converged(self) -> bool:
        return not self.changes or self.changes[-1] <= self._settings.tolerance

    @property
    def marginal(self) -> Prices:
        """What one more kWh is worth to the community, as far as the rounds have found."""
        return self._retail.at(self._place)

    def quantities_kwh(self) -> Array:
        return np.array([member.quantity_kwh for member in self._members])

    def in_parallel(self, pool: Executor) -> None:
        """The alternating direction method of multipliers, for a sharing problem (Boyd et al., section 7.3).

        Homes answer the marginal price, not the ratio's. That one is an average, at which a seller holds back energy
        that would have saved a neighbour more.
        """
        most, tolerance = self._settings.max_rounds, self._settings.tolerance
        if not self._open.any() or len(self._members) == 1:
            return
        if not self._firm:
            for member in self._members:
                member.reopen()
            while len(self.changes) < most // 2 and self._all_at_once(pool) > _NEARLY * tolerance:
                pass
            self._firm = True
        while len(self.changes) < most and self._all_at_once(pool) > tolerance:
            pass

    def one_at_a_time(self) -> None:
        """Zheng et al., table 1, except that a whole round must leave the prices still, not just one home."""
        if not self._open.any() or len(self._members) == 1:
            return
        quantity_kwh = self.quantities_kwh()
        prices = internal_prices(self._retail, quantity_kwh)
        margin = np.where(self._open, self._retail.margin_eur_kwh, np.inf)
        first = len(self.changes)
        while len(self.changes) < self._settings.max_rounds:
            before, change = prices, 0.0
            for row, member in enumerate(self._members):
                member.plan(prices)
                quantity_kwh[row] = member.quantity_kwh
                prices = internal_prices(self._retail, quantity_kwh)
                moved = prices.buy_eur_kwh - before.buy_eur_kwh, prices.sell_eur_kwh - before.sell_eur_kwh
                change = max(change, *(self._typical(side / margin) for side in moved))
            if self._note(change) <= self._settings.tolerance or _circling(self.changes[first:]):
                return

    def _all_at_once(self, pool: Executor) -> float:
        before_kwh = self.quantities_kwh()
        list(pool.map(methodcaller("move", self._retail.at(self._aim), self._firm), self._members))
        quantity_kwh, full_move_kwh = self.quantities_kwh(), RESPONSE_KW * self._hours
        place = np.clip(self._place + quantity_kwh.mean(axis=0) / full_move_kwh, 0, 1)
        # A home that still moves would have taken its quantity only at a price that differs by this much.
        unrest = self._typical((quantity_kwh - before_kwh) / full_move_kwh)
        change = max(self._typical(place - self._place), unrest)
        self._place, self._aim = place, 2 * place - self._place
        return self._note(change)

    def _typical(self, values: Array) -> float:
        return float(np.sqrt(np.mean(values[..., self._open] ** 2)))

    def _note(self, change: float) -> float:
        self.changes.append(change)
        self._progress(
            f"round {len(self.changes)}: "
            f"internal prices moved by {change:.1%} of the gap between import and export price"
        )
        return change


def _circling(changes: list[float]) -> bool:
    return min(changes[-_PATIENCE:]) >= min(changes[:-_PATIENCE], default=np.inf) - 1e-9
