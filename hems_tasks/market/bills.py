"""Each home's bill for a day, and the books that tie the bills to the community's settlement.

Every line of a daily bill is rounded to the cent once. All that follows adds whole cents, so nothing can drift.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hems_tasks.layout import Array
from hems_tasks.market.tariffs import Retail, peak_eur_kw


@dataclass(frozen=True)
class Usage:
    """A day at the homes' own meters."""

    home_id: pd.Index
    meter_kw: Array
    """[home, step], import positive."""
    hours: float
    peak_before_kw: Array
    """[home]: the month's highest import before this day."""

    @property
    def import_kwh(self) -> Array:
        return self.meter_kw.clip(min=0) * self.hours

    @property
    def export_kwh(self) -> Array:
        return (-self.meter_kw).clip(min=0) * self.hours

    @property
    def peak_kw(self) -> Array:
        """[home, step]: the month's highest import before the day, and then after each step."""
        return np.maximum.accumulate(np.column_stack([self.peak_before_kw, self.meter_kw]), axis=1)


def passed_on_eur(usage: Usage, retail: Retail) -> Array:
    """[step]: the fees, tax, peak charges and VAT of all homes. A peak is charged in the step that raises it."""
    tariff, total_eur = retail.tariff, retail.passed_on_eur_kwh * usage.import_kwh.sum(axis=0)
    if tariff.peak_eur_kw_month:
        total_eur = total_eur + peak_eur_kw(tariff) * np.diff(usage.peak_kw.clip(min=tariff.peak_free_kw)).sum(axis=0)
    return total_eur


def bill(usage: Usage, retail: Retail, sharing_eur: Array | None = None) -> pd.DataFrame:
    """One row for each home. What a home pays is positive."""
    tariff, import_kwh, export_kwh = retail.tariff, usage.import_kwh, usage.export_kwh
    drawn_kwh, peak_kw = import_kwh.sum(axis=1), usage.peak_kw[:, [0, -1]]
    # The month's charge is rounded, not the day's rise, so that the days add up to the price times the month's peak.
    month_cents = cents(tariff.peak_eur_kw_month * (peak_kw - tariff.peak_free_kw).clip(min=0))
    taxed = {
        "energy_eur": cents(import_kwh @ retail.energy_eur_kwh),
        "fee_eur": cents(tariff.import_fee_eur_kwh * drawn_kwh),
        "tax_eur": cents(tariff.import_tax_eur_kwh * drawn_kwh),
        "peak_eur": month_cents[:, 1] - month_cents[:, 0],
    }
    lines = taxed | {
        "vat_eur": cents(tariff.vat_pct / 100 * sum(taxed.values()) / 100),
        "feed_in_eur": cents(-export_kwh @ retail.sell_eur_kwh),
        "sharing_eur": cents(np.zeros_like(drawn_kwh) if sharing_eur is None else sharing_eur),
    }
    return pd.DataFrame(
        {
            "home_id": usage.home_id,
            "import_kwh": drawn_kwh,
            "export_kwh": export_kwh.sum(axis=1),
            "peak_kw": peak_kw[:, 1],
            **{name: line / 100 for name, line in lines.items()},
            "total_eur": sum(lines.values()) / 100,
        }
    )


def books(bills: pd.DataFrame, settlement: pd.DataFrame, device_cost_eur: float) -> pd.DataFrame:
    """One row. The margin is what the bills leave once the market, the grid and the state are paid."""
    billed = cents(bills["total_eur"].to_numpy()).sum()
    settled = cents(settlement[["day_ahead_cost_eur", "imbalance_cost_eur", "fee_cost_eur"]].to_numpy().sum())
    amounts = {
        "bills_eur": billed,
        "settlement_eur": settled,
        "margin_eur": billed - settled,
        "device_cost_eur": cents(device_cost_eur),
        "request_income_eur": cents(settlement["request_income_eur"].sum()),
    }
    return pd.DataFrame({name: [amount / 100] for name, amount in amounts.items()})


def summed(table: pd.DataFrame, by: Sequence[str]) -> pd.DataFrame:
    """Daily bills or books added up, with the number of days in each sum."""
    if "adjustment_eur" in table:  # only a day that carries adjustments has the column
        table = table.fillna({"adjustment_eur": 0.0})
    money = [name for name in table if name.endswith("_eur")]
    how = {name: "sum" for name in table if name.endswith("_kwh")} | {"peak_kw": "max"} | dict.fromkeys(money, "sum")
    # Days from before a column existed leave it blank, and so is then its sum.
    whole = {name: table[name].mask(table[name].notna(), cents(table[name].fillna(0).to_numpy())) for name in money}
    groups = table.assign(**whole).groupby(list(by))
    total = groups.agg({name: way for name, way in how.items() if name in table})
    total[money] = groups[money].sum(skipna=False) / 100
    total.insert(0, "days", groups["day"].nunique())
    return total.reset_index()


def cents(eur: Array | float) -> Array:
    """Halves go away from zero, as on an invoice; 1.005, which a float holds as 1.00499..., is a half."""
    exact = np.round(np.asarray(eur) * 100, 6)
    return (np.sign(exact) * np.floor(np.abs(exact) + 0.5)).astype(np.int64)
