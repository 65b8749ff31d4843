"""Compares a settled day with what the homes would have done unsteered, and distributes the gain."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.devices._alone import at_equal_comfort, run_alone, stock_kwh
from hems_tasks.devices.fleet import Dispatch, Fleet, sum_by
from hems_tasks.layout import Array
from hems_tasks.market import bills as billing
from hems_tasks.market._gain_share import month_credits
from hems_tasks.market._gains import GAINS
from hems_tasks.market.bills import Usage, cents
from hems_tasks.market.tariffs import Retail
from hems_tasks.stages._5_settlement.ledger import MONTH_SUMS, Ledger
from hems_tasks.stages._5_settlement.metering import Metered
from hems_tasks.stages.context import Context


@dataclass(frozen=True)
class Savings:
    bills: pd.DataFrame
    """The bills, with the gain-share credit in the total, and with each home's saving."""
    alone_parts_eur: Array
    """[part, step]: the unsteered cost in three parts: day-ahead energy, fees and taxes, and device costs."""
    alone_kw: Array
    """[device, step]: the devices' power if unsteered."""
    stored_eur: float
    """The worth of the energy that the stores have gained beyond what they would have alone."""
    ledger: Ledger
    """The ledger at the day's end."""

    @property
    def alone_eur(self) -> Array:
        """[step]: the community's cost if left alone."""
        return self.alone_parts_eur.sum(axis=0)

    def gains_eur(self, settlement: pd.DataFrame, devices_eur: Array) -> dict[str, Array]:
        """Splits each step's saving by source. `devices_eur` is the devices' real costs, such as wear."""
        energy_eur = settlement["metered_kwh"] * settlement["price_eur_mwh"] / 1000
        alone_energy_eur, alone_fees_eur, alone_devices_eur = self.alone_parts_eur
        gains_eur = (
            alone_fees_eur - settlement["fee_cost_eur"],
            alone_energy_eur - energy_eur,
            energy_eur - settlement["day_ahead_cost_eur"] - settlement["imbalance_cost_eur"],
            alone_devices_eur - devices_eur,
        )
        return dict(zip(GAINS, gains_eur, strict=True))


class Comparison:
    """Simulates the day unsteered, to compare with the real one.

    `fleet` has the day's real drivers, and `real` is what it did.
    """

    def __init__(
        self, context: Context, ledger: Ledger, fleet: Fleet, real: Dispatch, homes: Metered, retail: Retail
    ) -> None:
        self._ledger, self._real, self._retail, self._hours = ledger, real, retail, context.day.step_hours
        self._share, self._home_id = context.config.tariff.gain_share, homes.home_id.rename("home_id")
        self._home = homes.home_id.get_indexer(fleet.home_id)
        self._before = ledger.homes.reindex(self._home_id, fill_value=0.0)
        fleet = at_equal_comfort(fleet.with_state(ledger.state), real, self._hours)
        steps, limits_kw = range(len(context.day)), context._managed_limits_kw(homes.home_id)
        self._alone = run_alone(fleet, homes.home_id, homes.net_kw, steps, self._hours, limits_kw)[0]
        self._fleet = context.fleet
        meter_kw = homes.net_kw + self._by_home(self._alone.power_kw)
        self._usage = Usage(homes.home_id, meter_kw, self._hours, self._before["peak_kw"].to_numpy())

    def savings(self, bills: pd.DataFrame, margin_eur: float, price_eur_mwh: Array) -> Savings:
        """Works out each home's saving and its gain-share credit.

            saving = bill if unsteered - bill after the credit - extra wear + value of extra stored less unserved energy

        `margin_eur` is what the aggregator keeps of those bills and of its income from requests.
        """
        usage, real, alone = self._usage, self._real, self._alone
        energy_eur = usage.meter_kw.sum(axis=0) * self._hours * price_eur_mwh / 1000
        fees_eur = billing.passed_on_eur(usage, self._retail)
        paid_eur = energy_eur + fees_eur
        alone_cents, total_cents = (
            cents(one["total_eur"].to_numpy()) for one in (billing.bill(usage, self._retail), bills)
        )
        wear_cents = cents(self._by_home(real.cost_eur.sum(axis=1) - alone.cost_eur.sum(axis=1)))
        stock_cents, unserved_cents = self._stock_and_unserved_cents()
        stored_cents = stock_cents - self._before["stock_cents"].to_numpy(np.int64) - unserved_cents
        has_peaks = self._retail.tariff.peak_eur_kw_month > 0
        after = self._before.assign(stock_cents=stock_cents, peak_kw=usage.peak_kw[:, -1] if has_peaks else 0.0)
        credit_cents, margin_gain_cents = np.zeros(len(after), np.int64), self._ledger.margin_gain_cents
        if self._share is not None:
            margin_gain_cents += int(cents(margin_eur) - alone_cents.sum() + cents(paid_eur.sum()))
            after["cash_gain_cents"] += alone_cents - total_cents - wear_cents
            after["stored_gain_cents"] += stored_cents
            after["moved_kwh"] += self._by_home(np.abs(real.power_kw - alone.power_kw).sum(axis=1)) * self._hours
            credit_cents = self._owed_cents(after, margin_gain_cents) - after["credited_cents"].to_numpy(np.int64)
            after["credited_cents"] += credit_cents
        total_cents -= credit_cents
        columns = {
            "gain_share_eur": -credit_cents,
            "total_eur": total_cents,
            "alone_eur": alone_cents,
            "extra_wear_eur": wear_cents,
            "stored_eur": stored_cents,
            "saving_eur": alone_cents - total_cents - wear_cents + stored_cents,
        }
        bills = bills.drop(columns="total_eur").assign(**{name: amount / 100 for name, amount in columns.items()})
        carried = pd.concat([after.astype(float), self._absent()]).sort_index()
        ledger = Ledger(alone.end.state_table(), carried, margin_gain_cents)
        parts_eur = np.array([energy_eur, fees_eur, alone.cost_eur.sum(axis=0)])
        return Savings(bills, parts_eur, alone.power_kw, int(stored_cents.sum()) / 100, ledger)

    def _owed_cents(self, month: pd.DataFrame, margin_gain_cents: int) -> Array:
        """Returns each home's credit for the month so far. What departed homes were given is not shared again."""
        assert self._share is not None
        cash, stored, moved_kwh, _ = (month[name].to_numpy() for name in MONTH_SUMS)
        left_cents = margin_gain_cents - int(self._absent()["credited_cents"].sum())
        return month_credits(cash.astype(np.int64), stored.astype(np.int64), moved_kwh, left_cents, self._share)

    def _stock_and_unserved_cents(self) -> tuple[Array, Array]:
        """Values each home's extra stored energy and extra unserved energy, against the unsteered day.

        A kWh counts at the day's mean of the buying and the selling price. Shed load has a price of its own.
        """
        real, alone, fleet = self._real, self._alone, self._fleet
        eur_kwh = max(float((self._retail.buy_eur_kwh + self._retail.sell_eur_kwh).mean()) / 2, 0.0)
        held_kwh = [stock_kwh(fleet.with_state(one.end.state_table()), self._hours) for one in (real, alone)]
        unserved_kwh = np.maximum(real.unserved_kwh.sum(axis=1) - alone.unserved_kwh.sum(axis=1), 0)
        for _, devices, rows in fleet.with_rows():
            if devices.cost_column == "shedding_cost_eur":
                unserved_kwh[rows] = 0
        return cents(eur_kwh * self._by_home(held_kwh[0] - held_kwh[1])), cents(eur_kwh * self._by_home(unserved_kwh))

    def _absent(self) -> pd.DataFrame:
        return self._ledger.homes[~self._ledger.homes.index.isin(self._home_id)]

    def _by_home(self, by_device: Array) -> Array:
        return sum_by(self._home, by_device, len(self._home_id))
