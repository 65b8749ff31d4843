"""Prepares one scenario of a problem for the kernel, and runs the kernel on the homes that have stores."""

from dataclasses import dataclass

import numpy as np

from hems_tasks.devices.storage import reserve_eur_kwh
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home import kernel
from hems_tasks.optimize._by_home.outlook import HomeOutlook
from hems_tasks.optimize._by_home.stores import Stores
from hems_tasks.optimize.problem import Problem

_LEVELS = 17
"""The number of levels at which each store's cost to go is computed."""
_LOOK_AHEAD_HOURS = 28.0
_BID_LOOK_AHEAD_HOURS = 40.0
"""To the next afternoon. A bid that does not see that day's PV refill a battery keeps it full through the evening
peak, while the re-solves sell."""
_OWN_USE_EUR_KWH = 0.001
"""Between plans of equal cost, this prefers the one in which a home uses its own energy."""


@dataclass(frozen=True)
class Response:
    """What the stores are expected to do, from the horizon's first step."""

    stores: Array
    """[step, store]: the kernel's RESPONSE."""
    shadow_eur_kwh: Array
    """[step]: the further shadow price that the fleet's imbalance and limits called for."""
    curve: Array
    """[point, store]: the first step at each price of `RealTimePrices.curve_eur_kwh`."""

    @property
    def total_kw(self) -> Array:
        return self.stores["power_kw"].sum(axis=1)


class Homes:
    """The kernel's input for a one-scenario problem. The caller adds the fleet's part to `steps` and `terms`."""

    def __init__(self, problem: Problem, outlook: HomeOutlook) -> None:
        horizon, day_steps = problem.horizon, problem.net_load_kw.shape[1]
        tomorrow = outlook.tomorrow if horizon.end_of_day == "value" else None
        self.first, self.today = horizon.steps[0], len(horizon.steps)
        count = self.today
        if tomorrow is not None:
            ahead_hours = _BID_LOOK_AHEAD_HOURS if problem.position_kw is None else _LOOK_AHEAD_HOURS
            count = int(np.clip(round(ahead_hours / horizon.step_hours), count, count + day_steps))
        self._span = slice(self.first, self.first + count)
        self.stores = Stores.of(problem.fleet, outlook, horizon, day_steps, count)
        self._curve_eur_kwh = outlook.real_time.curve_eur_kwh if outlook.real_time else np.empty(0)
        self.stores.records["follows"] &= outlook.follow_meter
        self.steps, self.terms = self._steps(problem, outlook), _terms(problem)
        self._net_kw = np.ascontiguousarray(outlook.net_kw[:, self._span], np.float32)
        self._offsets_kw = np.ascontiguousarray(outlook.offsets_kw, np.float32)
        self._homes, self._worst_kw = self._own_terms(problem, outlook)
        self._values = np.empty((0, 0, 0), np.float32)
        self._rent_eur_kwh = np.empty((0, 0))

    def value(self, kept_steps: int) -> float:
        """Computes the stores' cost to go, and keeps `kept_steps` of it for `respond`. Returns the homes' cost."""
        self._values = np.empty((kept_steps, len(self.stores.records), _LEVELS), np.float32)
        self._rent_eur_kwh = np.zeros((kept_steps, len(self._homes)))
        return kernel.value_homes(self._model(), self._values)

    def respond(self) -> Response:
        """Runs the stores forward through the steps that `value` kept."""
        found = np.zeros(self._values.shape[:2], kernel.RESPONSE)
        shadow_eur_kwh = np.zeros(len(found))
        curve = np.zeros((len(self._curve_eur_kwh), found.shape[1]), kernel.RESPONSE)
        kernel.run_forward(self._model(), self._values, found, shadow_eur_kwh, self._curve_eur_kwh, curve)
        return Response(found, shadow_eur_kwh, curve)

    def _model(self) -> tuple:
        loads = self._net_kw, self._offsets_kw, self._worst_kw
        return self.stores.records, self.stores.rows, self._homes, self.steps, self.terms, *loads, self._rent_eur_kwh

    def _steps(self, problem: Problem, outlook: HomeOutlook) -> Array:
        """Builds the kernel's STEP records with the homes' prices, but with no position or limits of the fleet yet."""
        buy_eur_kwh = sell_eur_kwh = problem.price_eur_kwh[0]
        if problem.homes is not None:
            buy_eur_kwh = buy_eur_kwh + problem.homes.import_eur_kwh[0]
            sell_eur_kwh = sell_eur_kwh + problem.homes.export_eur_kwh[0]
        if (tomorrow := outlook.tomorrow) is not None:
            buy_eur_kwh = np.concatenate([buy_eur_kwh, tomorrow.price_eur_kwh + tomorrow.import_eur_kwh])
            sell_eur_kwh = np.concatenate([sell_eur_kwh, tomorrow.price_eur_kwh + tomorrow.export_eur_kwh])
        span = self._span
        steps = np.zeros(span.stop - span.start, kernel.STEP)
        steps["buy_eur_kwh"], steps["sell_eur_kwh"] = buy_eur_kwh[span], sell_eur_kwh[span]
        steps["slot"], steps["spread_share"] = outlook.slot[span], outlook.spread_share[span]
        if (prices := outlook.real_time) is not None:
            gap_eur_kwh, spread_eur_kwh = prices.gap_eur_kwh[span], problem.spread_eur_kwh
            usual_eur_kwh = beyond_spread(gap_eur_kwh, spread_eur_kwh)
            swung_eur_kwh = beyond_spread(gap_eur_kwh[:, None] + prices.swings_eur_kwh[span], spread_eur_kwh)
            steps["swings_eur_kwh"] = swung_eur_kwh - usual_eur_kwh[:, None]
            steps["shadow_eur_kwh"][self.today :] = usual_eur_kwh[self.today :]
        steps["position_kw"] = np.nan
        steps["low_kw"], steps["high_kw"], steps["ramp_kw"] = -np.inf, np.inf, np.inf
        return steps

    def _own_terms(self, problem: Problem, outlook: HomeOutlook) -> tuple[Array, Array]:
        """Builds the kernel's HOME records, and the load that each home plans its peak for, [home, step]."""
        homes, worst_kw = np.zeros(len(outlook.home_id), kernel.HOME), np.empty((0, 0), np.float32)
        edges = np.searchsorted(self.stores.home, np.arange(len(homes) + 1))
        homes["first_store"], homes["end_store"] = edges[:-1], edges[1:]
        homes["max_import_kw"] = homes["max_export_kw"] = np.inf
        if (terms := problem.homes) is None:
            return homes, worst_kw
        own = terms.loads.home_id.get_indexer(outlook.home_id)
        homes["max_import_kw"], homes["max_export_kw"] = terms.max_import_kw[own], terms.max_export_kw[own]
        if terms.peak_eur_kw:
            homes["peak_kw"] = terms.peak_kw[own]
        if terms.peak_eur_kw and (peaks := terms.peak_outlook) is not None:
            homes["likely_kw"] = peaks.likely_kw[own]
            day_kw = terms.loads.load_kw[own] - terms.loads.pv_kw[own] + peaks.headroom_kw[own]
            worst_kw = np.ascontiguousarray(np.tile(day_kw.astype(np.float32), 2)[:, self._span])
        return homes, worst_kw


def beyond_spread(gap_eur_kwh: Array, spread_eur_kwh: float) -> Array:
    """Returns the part of a price gap that exceeds the spread. Within the spread the fleet keeps to its position."""
    return gap_eur_kwh - gap_eur_kwh.clip(-spread_eur_kwh, spread_eur_kwh)


def _terms(problem: Problem) -> Array:
    terms, horizon = np.zeros(1, kernel.TERMS), problem.horizon
    terms["hours"] = horizon.step_hours
    terms["limit_eur_kwh"] = problem.grid.shortfall_eur_kwh
    terms["fuse_eur_kwh"] = problem._fuse_eur_kwh
    terms["reserve_eur_kwh"] = reserve_eur_kwh(horizon)
    terms["need_eur_kwh"] = horizon.shortfall_eur_kwh
    terms["spread_eur_kwh"] = problem.spread_eur_kwh
    terms["own_use_eur_kwh"] = _OWN_USE_EUR_KWH
    terms["previous_kw"] = np.nan
    if (homes := problem.homes) is not None and homes.peak_eur_kw:
        terms["peak_eur_kw"] = homes.peak_eur_kw
        terms["likely_eur_kw"] = homes.peak_eur_kw / (homes.peak_outlook.days_left if homes.peak_outlook else 1)
    return terms
