"""The internal market in settlement."""

import numpy as np

from hems_tasks.layout import Array
from hems_tasks.market.bills import Usage
from hems_tasks.market.tariffs import Retail
from hems_tasks.sharing.prices import Prices, credits_eur
from hems_tasks.stages.context import Context
from hems_tasks.store.shapes import wide


def share_credits(context: Context, usage: Usage, retail: Retail) -> tuple[Array, Array]:
    """What sharing takes off each home's bill, [home], and the kWh that went from home to home, [step]."""
    traded_kwh = np.zeros_like(usage.meter_kw)
    if context.run.done("share"):
        table = context.run.table("share", "quantities")
        traded_kwh = np.nan_to_num(wide(table, context.day.times, "home_id", usage.home_id, "quantity_kwh"))
    credit_eur, shared_kwh = credits_eur(
        Prices(retail.buy_eur_kwh, retail.sell_eur_kwh), traded_kwh, usage.meter_kw * usage.hours
    )
    return credit_eur.sum(axis=1), shared_kwh.clip(min=0).sum(axis=0)
