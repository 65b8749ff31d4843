"""Describes each home for the internal market: its devices, and scenarios from its own meter history."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.surroundings import HomeLoads, Outlook
from hems_tasks.layout import Panel
from hems_tasks.scenarios.values import Scenarios
from hems_tasks.sharing.household import Household
from hems_tasks.sharing.scenarios import days_wanted, own_scenarios
from hems_tasks.stages._1_inputs.past_days import past_days_kw
from hems_tasks.stages._4_steering.steering import handover_to
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.store.view import View


def households(context: Context) -> tuple[list[Household], list[str]]:
    """Returns a `Household` for each home, as known at the decision, and alerts."""
    config, run, view, profiles = context.config, context.run, context.at_decision, context.homes
    start = Handover.read(run, "solve", "start") if run.done("solve") else handover_to(context, view)
    fleet, panel = context.devices.with_state(start.state), _remembering(view)
    load_kw, pv_kw = past_days_kw(context, days_wanted(config.sharing.scenarios))
    homes, unknown = [], []
    for row, home_id in enumerate(profiles.home_id):
        scenarios = own_scenarios(load_kw[row], pv_kw[row], config.sharing.scenarios)
        if scenarios is None:
            unknown.append(home_id)
            one = slice(row, row + 1)
            scenarios = Scenarios(
                np.ones(1), np.zeros((1, len(context.day))), profiles.load_kw[one], profiles.pv_kw[one]
            )
        outlook = _outlook(context, home_id, scenarios, panel)
        own = {name: devices.take(np.flatnonzero(devices.home_id == home_id)) for name, devices in fleet.kinds.items()}
        homes.append(
            Household(
                home_id,
                Fleet({name: devices.foresee(outlook) for name, devices in own.items() if len(devices)}),
                scenarios.probability,
                scenarios.net_load_kw,
                *context.home_limits_kw[:, row].tolist(),
            )
        )
    alert = "sharing: {} homes have no whole day of readings and plan on their mean so far, such as {!r}"
    return homes, [alert.format(len(unknown), home_id) for home_id in unknown[:1]]


def _outlook(
    context: Context, home_id: str, own: Scenarios, panel: Callable[[str, pd.DatetimeIndex], Panel]
) -> Outlook:
    return Outlook(
        day=context.day,
        seed=context.seed(f"devices of {home_id}"),
        comfort=context.config.comfort,
        gamma_hot_water=context.config.planning.gamma_hot_water,
        homes=HomeLoads(
            pd.Index([home_id]), (own.probability @ own.load_kw)[None], (own.probability @ own.pv_kw)[None]
        ),
        load_kw=own.load_kw,
        pv_kw=own.pv_kw,
        panel=panel,
        weather=lambda times: context.at_decision.frame("weather", times),
    )


def _remembering(view: View) -> Callable[[str, pd.DatetimeIndex], Panel]:
    """Caches the view's panels, as every home's devices ask for the same ones."""
    read: dict[tuple[str, bytes], Panel] = {}

    def panel(source: str, times: pd.DatetimeIndex) -> Panel:
        if (key := (source, times.asi8.tobytes())) not in read:
            read[key] = view.panel(source, times)
        return read[key]

    return panel
