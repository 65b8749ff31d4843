"""Plans one scenario home by home, for a re-solve or as part of a bid."""

import time
from dataclasses import dataclass, replace

import numpy as np

from hems_tasks.devices._abilities import without_stores
from hems_tasks.devices.fleet import Dispatch
from hems_tasks.devices.simulate import _follow_rounded
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home.coupling import Coupling
from hems_tasks.optimize._by_home.homes import Homes, Response
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize.problem import Plan, Problem, SolveReport
from hems_tasks.optimize.settings import SolverSettings

_DOUBT = 0.4
"""The deviation whose sign is taken as certain, as a fraction of the range of the fleet's forecast errors."""
_NOTHING_EUR_KWH = 1e-6


@dataclass(frozen=True)
class HomePlan:
    """The stores' planned response in one scenario, with the inputs that it came from."""

    problem: Problem
    homes: Homes
    coupling: Coupling
    response: Response
    cost_eur: float
    """The cost of the homes with stores over their whole horizon, less the value of the energy left."""

    @property
    def devices_kw(self) -> Array:
        """[step]: the total power of all kinds, for the steps that the response covers."""
        stores_kw = self.response.total_kw[: self.homes.today]
        return stores_kw + self.coupling.others_kw[: len(stores_kw)]

    def schedule(self, count: int, first_is_now: bool) -> tuple[Dispatch, Array | None]:
        """Returns each device's expected power in the first `count` steps, and its band: [min or max, device, step]."""
        fleet, horizon, device = self.problem.fleet, self.problem.horizon, self.homes.stores.device
        steps, found = horizon.steps[:count], self.response.stores[:count]
        power_kw = np.zeros((len(fleet), steps.stop))
        power_kw[device, steps.start :] = (self._setpoint_kw(found) if first_is_now else found["power_kw"]).T
        for name, devices, rows in fleet.with_rows():
            if name in self.coupling.others:
                power_kw[rows, steps.start :] = devices.setpoint_kw(
                    self.coupling.others[name].power_kw[:, :count], steps
                )
        dispatch = _follow_rounded(fleet, power_kw, steps, horizon.step_hours)
        follows = self.homes.stores.records["follows"] > 0
        if not follows.any():
            return dispatch, None
        band_kw = np.array([dispatch.power_kw, dispatch.power_kw])
        low_kw, high_kw = (found[side].T[follows] for side in ("low_kw", "high_kw"))
        expected_kw = dispatch.power_kw[device[follows]]
        # If later steps are not solved again, a tank or a car must get its energy even where the sun fails.
        waits = ~fleet.trades_energy[device[follows], None] & (np.arange(len(steps)) >= first_is_now)
        low_kw = np.where(waits, expected_kw, np.minimum(low_kw, expected_kw))
        band_kw[:, device[follows]] = low_kw, np.maximum(high_kw, expected_kw)
        return dispatch, band_kw

    def curve_kw(self, schedule: Dispatch) -> Array | None:
        """Builds `Plan.curve_kw`. Only the stores without a minimum power move along it."""
        found, device = self.response.curve, self.homes.stores.device
        if not len(found):
            return None
        curve_kw = np.tile(schedule.power_kw[:, 0], (len(found), 3, 1))
        records, setpoint_kw = self.homes.stores.records, self._setpoint_kw(found)
        band_kw = (np.where(records["follows"], found[side], setpoint_kw) for side in ("low_kw", "high_kw"))
        moves = records["least_share"] == 0  # between two points of the curve, the others would get too little power
        curve_kw[:, :, device[moves]] = np.stack([setpoint_kw, *band_kw], axis=1)[:, :, moves]
        return curve_kw

    def _setpoint_kw(self, found: Array) -> Array:
        """Returns the stores' set-points, which are normally their expected power.

        A store that may not use the grid and cannot take a band gets the most that it should charge or discharge.
        """
        is_capped = (found["low_kw"] < found["high_kw"]) & (self.homes.stores.records["follows"] == 0)
        return np.where(is_capped, found["low_kw"] + found["high_kw"], found["power_kw"])


def resolve_by_home(problem: Problem, outlook: HomeOutlook, settings: SolverSettings, count: int) -> Plan:
    """Re-solves home by home, and returns set-points for the horizon's first `count` steps."""
    started, t = time.perf_counter(), problem.horizon.steps[0]
    planned = plan_homes(problem, outlook, settings, count)
    schedule, band_kw = planned.schedule(count, first_is_now=True)
    excess_kw = np.zeros(len(problem.horizon.steps))
    if has_limits(problem):
        excess_kw = problem.grid.excess_kw(problem.net_load_kw[0, t:] + planned.devices_kw, t)
    shortfall_kwh = max(planned.coupling.shortfall_kwh, float(schedule.unserved_kwh.sum()))
    report = SolveReport("feasible", planned.cost_eur, None, time.perf_counter() - started)
    return Plan(None, schedule, excess_kw, shortfall_kwh, report, band_kw=band_kw, curve_kw=planned.curve_kw(schedule))


def plan_homes(problem: Problem, outlook: HomeOutlook, settings: SolverSettings, count: int) -> HomePlan:
    """Plans the homes. The fleet's model is solved only if other devices, imbalance or a limit couple them."""
    count = len(problem.horizon.steps) if has_limits(problem) else min(count, len(problem.horizon.steps))
    spread_eur_kwh = 0.0 if problem.position_kw is None else problem.spread_eur_kwh
    if without_stores(problem.fleet) or (spread_eur_kwh > 0 and outlook.real_time is None):
        return plan_coupled(problem, outlook, Coupling.solved(problem, settings), count)
    planned = plan_coupled(problem, outlook, Coupling.none(problem, outlook.real_time), count)
    limits_eur_kwh = np.abs(planned.response.shadow_eur_kwh)
    limits_eur_kwh[0] -= spread_eur_kwh
    if (limits_eur_kwh > _NOTHING_EUR_KWH).any():
        return plan_coupled(problem, outlook, Coupling.solved(problem, settings), count)
    return planned


def plan_coupled(
    problem: Problem,
    outlook: HomeOutlook,
    coupling: Coupling,
    count: int,
    rest_kw: Array | float = 0.0,
    scale: float = 1.0,
) -> HomePlan:
    """Plans the outlook's homes under a given coupling.

    The homes may be a sample. The fleet's stores then take `scale` times the sample's power, plus `rest_kw`.
    """
    steps = slice(problem.horizon.steps[0], problem.horizon.steps[-1] + 1)
    if coupling.others:
        net_kw = outlook.net_kw.copy()
        net_kw[:, steps] += coupling.by_home_kw(outlook.home_id)
        outlook = replace(outlook, net_kw=net_kw)
    homes, grid, offsets_kw = Homes(problem, outlook), problem.grid, problem.surprise.offsets_kw
    today = homes.steps[: homes.today]
    today["shadow_eur_kwh"] = coupling.shadow_eur_kwh
    today["base_kw"] = (problem.net_load_kw[0, steps] + coupling.others_kw + rest_kw) / scale
    if has_limits(problem):
        today["low_kw"], today["high_kw"] = (side[steps] / scale for side in problem.limits_with_margin_kw())
        today["ramp_kw"] = problem._metered_ramp_kw[steps] / scale
        if grid.previous_metered_kw is not None:
            homes.terms["previous_kw"] = grid.previous_metered_kw / scale
    if problem.position_kw is not None:
        today["position_kw"][0] = problem.position_kw[steps.start]
        today["doubt_kw"][0] = _DOUBT * np.ptp(offsets_kw[:, steps.start])
    cost_eur = homes.value(count)
    return HomePlan(problem, homes, coupling, homes.respond(), cost_eur)


def has_limits(problem: Problem) -> bool:
    grid = problem.grid
    return bool(np.isfinite([grid.low_kw, grid.high_kw, grid.ramp_kw]).any())
