"""Applies the results of energy sharing to steering and settlement."""

import numpy as np
import pandas as pd

from hems_tasks.layout import Array
from hems_tasks.market.bills import Usage
from hems_tasks.market.tariffs import Retail
from hems_tasks.sharing.prices import Prices, credits_eur, settled_guarantee_eur
from hems_tasks.stages.context import Context
from hems_tasks.store.shapes import wide


def traded_kwh(context: Context, home_id: pd.Index) -> Array:
    """Returns the internal market's day-ahead quantities, [home, step]. They are zero on a day without a market."""
    if not context.run.done("share"):
        return np.zeros((len(home_id), len(context.day)))
    return np.nan_to_num(
        wide(context.run.table("share", "quantities"), context.day.times, "home_id", home_id, "quantity_kwh")
    )


def share_credits(context: Context, usage: Usage, retail: Retail) -> tuple[Array, Array]:
    """Returns what sharing takes off each home's bill, [home], and the kWh that went from home to home, [step]."""
    quantities_kwh = traded_kwh(context, usage.home_id), usage.meter_kw * usage.hours
    credit_eur, shared_kwh = credits_eur(Prices(retail.buy_eur_kwh, retail.sell_eur_kwh), *quantities_kwh)
    credit_eur = credit_eur.sum(axis=1)
    if context.run.done("share"):
        promised = context.run.table("share", "homes").set_index("home_id")["guarantee_eur"]
        promised_eur = promised.reindex(usage.home_id, fill_value=0.0).to_numpy()
        credit_eur -= settled_guarantee_eur(promised_eur, credit_eur, *quantities_kwh)
    return credit_eur, shared_kwh.clip(min=0).sum(axis=0)
