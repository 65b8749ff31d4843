"""Runs energy sharing after the bid, as a local peer-to-peer market among the homes, and archives the result."""

import datetime as dt
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hems_tasks.config import Config
from hems_tasks.sharing import prices
from hems_tasks.sharing.household import Terms
from hems_tasks.sharing.market import Sharing, run_market
from hems_tasks.stages._2_bid import terms
from hems_tasks.stages._2_bid.begin import open_run
from hems_tasks.stages._3_after_bid.households import households
from hems_tasks.stages._runner import run_stage
from hems_tasks.stages.context import Context
from hems_tasks.stages.outcome import Outcome
from hems_tasks.stages.stage import Result, once
from hems_tasks.store.runs import Run, RunKey
from hems_tasks.store.shapes import long

_Progress = Callable[[str], None] | None


def share(key: RunKey) -> Outcome:
    return run_stage(key, "share")


def share_day(config: Config, date: dt.date, progress: _Progress = None) -> tuple[Run, Outcome]:
    """Runs only the internal market, as a what-if with no bid, on inputs that are already ingested."""
    key, begun = open_run(config, date, what_if=True)
    outcomes = [begun, run_stage(key, "history"), run_stage(key, "forecast_price")]
    outcomes.append(once(key, "share", partial(compute, progress=progress)))
    return Run(key), replace(Outcome.of(outcomes), summary=outcomes[-1].summary)


def market_terms(context: Context) -> Terms:
    config, price_eur_mwh = context.config, context.price.median
    return Terms(
        horizon=terms.horizon(context, context.at_decision, 0, price_eur_mwh),
        retail=prices.Prices(*terms.retail_prices(context, price_eur_mwh)),
        spread_eur_kwh=config.market.imbalance_spread_eur_mwh / 1000,
        excess_eur_kwh=config.grid.shortfall_eur_kwh,
    )


def compute(context: Context, progress: _Progress = None) -> Result:
    homes, alerts = households(context)
    stated, settings = market_terms(context), context.config.sharing
    found = run_market(homes, stated, settings, progress)
    facts = {
        "method": settings.method,
        "converged": found.converged,
        "rounds": len(found.changes),
        "alone_eur": float(found.alone_eur.sum()),
        "shared_eur": float(found.shared_eur.sum()),
        "shared_kwh": float(prices.shared_kwh(stated.retail, found.quantity_kwh).clip(min=0).sum()),
        "outside_eur": found.outside_eur,
        "central_bound_eur": found.central_bound_eur,
        "gap_eur": found.gap_eur,
    }
    ending = f"converged in {facts['rounds']} rounds"
    if not found.converged:
        ending = f"NOT converged after {facts['rounds']} rounds"
        alerts.append(
            f"sharing has not converged: round {facts['rounds']} still moved the internal prices by "
            f"{found.changes[-1]:.1%} of the gap between the import and export price. The books balance and no home "
            "loses, but some of the saving is missed; raise sharing.max_rounds"
        )
    elif not stated.retail.margin_eur_kwh.any():
        ending = "nothing to gain, as homes buy for no more than they sell (see tariff.import_fee_eur_kwh)"
    summary = (
        f"sharing: {ending}; homes expect to pay EUR {facts['shared_eur']:.2f}, against {facts['alone_eur']:.2f} "
        f"without sharing; one central plan would save at most EUR {found.gap_eur:.2f} more"
    )
    home_id = pd.Index([home.home_id for home in homes], dtype="str")
    return Result(summary, _tables(context, home_id, stated.retail, found), facts, tuple(alerts))


def _tables(context: Context, home_id: pd.Index, retail: prices.Prices, found: Sharing) -> dict[str, pd.DataFrame]:
    supply_kwh, demand_kwh = prices.supply_and_demand(found.quantity_kwh)
    by_home = ("alone_eur", "shared_eur", "internal_eur", "guarantee_eur", "kept_own_plan")
    by_step = {
        "supply_kwh": supply_kwh,
        "demand_kwh": demand_kwh,
        "buy_eur_kwh": found.prices.buy_eur_kwh,
        "sell_eur_kwh": found.prices.sell_eur_kwh,
        "retail_buy_eur_kwh": retail.buy_eur_kwh,
        "retail_sell_eur_kwh": retail.sell_eur_kwh,
    }
    return {
        "homes": pd.DataFrame({"home_id": home_id, **{name: getattr(found, name) for name in by_home}}),
        "quantities": long(context.day.times, "home_id", home_id, quantity_kwh=found.quantity_kwh),
        "prices": pd.DataFrame({"time": context.day.times, **by_step}),
        "rounds": pd.DataFrame({"round": np.arange(len(found.changes)) + 1, "change": np.array(found.changes)}),
    }
