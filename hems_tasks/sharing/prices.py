"""Internal prices from the ratio of supply to demand, after Liu et al. as Zheng et al. use them.

This is equation 19 of Zheng et al., with two changes. Its curvature is capped, because the formula pays sellers nothing
at a selling price of zero, and has a pole below that. And every round starts from the retail prices: the paper starts
from the last round's, so its two prices converge and no longer cover the community's bill.
"""

from dataclasses import dataclass

import numpy as np

from hems_tasks.layout import Array

# The paper's curve is a harmonic mean, which collapses as the sell price nears zero and has a pole below it. Its shape
# depends only on margin / sell, so capping that ratio keeps the paper's prices where they work, and mends the rest.
_MOST_CURVATURE = 4.0


@dataclass(frozen=True)
class Prices:
    """What a home pays for a purchase and earns for a sale, by step."""

    buy_eur_kwh: Array
    sell_eur_kwh: Array

    @property
    def margin_eur_kwh(self) -> Array:
        """What a shared kWh saves. Where selling pays more than buying, nothing is worth sharing."""
        return np.maximum(self.buy_eur_kwh - self.sell_eur_kwh, 0)

    def at(self, place: Array) -> "Prices":
        """One price for both sides: the sell price at `place` 0 and the buy price at 1. Steps without margin stay."""
        margin = self.margin_eur_kwh
        return Prices(self.buy_eur_kwh - (1 - place) * margin, self.sell_eur_kwh + place * margin)

    def cost_eur(self, energy_kwh: Array) -> Array:
        """[..., step], for purchases that are positive and sales that are negative."""
        return np.where(energy_kwh > 0, self.buy_eur_kwh, self.sell_eur_kwh) * energy_kwh


def supply_and_demand(energy_kwh: Array) -> tuple[Array, Array]:
    """The homes' sales and purchases, from [home, step]."""
    return np.maximum(-energy_kwh, 0).sum(axis=0), np.maximum(energy_kwh, 0).sum(axis=0)


def shared_kwh(retail: Prices, energy_kwh: Array) -> Array:
    """[home, step]: how much of each home's quantity stays in the community, with the quantity's sign."""
    supply, demand = supply_and_demand(energy_kwh)
    matched = np.minimum(supply, demand) * (retail.margin_eur_kwh > 0)
    return energy_kwh * matched / np.maximum(np.where(energy_kwh > 0, demand, supply), 1e-12)


def internal_prices(retail: Prices, energy_kwh: Array) -> Prices:
    """Both prices are the retail buy price without supply, and fall to the retail sell price as it meets demand.

    Buyers pay what the sellers get plus the retail price of the rest, so each step's books balance.
    """
    supply, demand = supply_and_demand(energy_kwh)
    margin = retail.margin_eur_kwh
    ratio = np.divide(supply, demand, out=np.ones_like(margin), where=demand > supply)
    curvature = margin / np.maximum(retail.sell_eur_kwh, margin / _MOST_CURVATURE + 1e-12)
    place = (1 - ratio) / (1 + curvature * ratio)
    sell = retail.sell_eur_kwh + margin * place
    buy = retail.buy_eur_kwh - margin * ratio * (1 - place)
    idle = supply + demand == 0
    return Prices(np.where(idle, retail.buy_eur_kwh, buy), np.where(idle, retail.sell_eur_kwh, sell))


def outside_cost_eur(retail: Prices, energy_kwh: Array) -> Array:
    """By step: what the community pays at retail once it has shared what it can."""
    return retail.cost_eur(energy_kwh - shared_kwh(retail, energy_kwh)).sum(axis=0)


def credits_eur(retail: Prices, traded_kwh: Array, metered_kwh: Array) -> tuple[Array, Array]:
    """What each home saves on its retail bill, and the energy that it shared, both [home, step].

    Only the part of a day-ahead quantity that the meter bears out counts, so nobody gains from a false promise.
    """
    delivered_kwh = _delivered_kwh(traded_kwh, metered_kwh)
    credit_eur = retail.cost_eur(delivered_kwh) - internal_prices(retail, delivered_kwh).cost_eur(delivered_kwh)
    return credit_eur, shared_kwh(retail, delivered_kwh)


def evened_out_eur(room_eur: Array) -> Array:
    """Payments that add up to zero: homes with room pay in proportion to it, for those whose room is negative."""
    spare_eur, owed_eur = np.maximum(room_eur, 0), np.maximum(-room_eur, 0)
    fund_eur = min(owed_eur.sum(), spare_eur.sum())
    if not fund_eur:
        return np.zeros(len(room_eur))
    return fund_eur * (spare_eur / spare_eur.sum() - owed_eur / owed_eur.sum())


def settled_guarantee_eur(promised_eur: Array, credit_eur: Array, traded_kwh: Array, metered_kwh: Array) -> Array:
    """[home]: the guarantee as far as each home delivered its quantities. Nobody pays more than its credit."""
    delivered = np.abs(_delivered_kwh(traded_kwh, metered_kwh)).sum(axis=1)
    due_eur = promised_eur * delivered / np.maximum(np.abs(traded_kwh).sum(axis=1), 1e-12)
    return evened_out_eur(np.minimum(due_eur, np.maximum(credit_eur, 0)))


def _delivered_kwh(traded_kwh: Array, metered_kwh: Array) -> Array:
    return np.clip(metered_kwh, np.minimum(traded_kwh, 0), np.maximum(traded_kwh, 0))
