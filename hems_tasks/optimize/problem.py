"""What the optimiser is asked, and what it answers. Arrays span the whole day, whatever the horizon."""

from dataclasses import dataclass, field

import numpy as np

from hems_tasks.devices.base import Horizon
from hems_tasks.devices.fleet import Dispatch, Fleet
from hems_tasks.devices.surroundings import HomeLoads
from hems_tasks.layout import Array

_LEAST_RAMP_SHARE = 0.25


@dataclass(frozen=True)
class GridLimits:
    """Limits at the connection point, by step. Import is positive, and infinity means no limit."""

    low_kw: Array
    high_kw: Array
    ramp_kw: Array
    """The largest change from the step before."""
    shortfall_eur_kwh: float = 5.0
    previous_position_kw: float | None = None
    """In the step before the horizon, if known."""
    previous_metered_kw: float | None = None
    connection_kw: tuple[float, float] | None = None
    """The connection's own least and most power, if tighter limits are requests."""

    @classmethod
    def none(cls, steps: int) -> "GridLimits":
        return cls(np.full(steps, -np.inf), np.full(steps, np.inf), np.full(steps, np.inf))

    def position_range_kw(self, physical_kw: tuple[Array, Array]) -> tuple[Array, Array]:
        """What may be bid. The connection's limits always hold, and a request as far as the fleet can reach."""
        low_kw, high_kw = (np.clip(side, self.low_kw, self.high_kw) for side in physical_kw)
        if self.connection_kw is not None:
            low_kw, high_kw = (side.clip(*physical_kw).clip(*self.connection_kw) for side in (low_kw, high_kw))
        return low_kw, high_kw

    def excess_kw(self, metered_kw: Array, first_step: int = 0) -> Array:
        """By how much a power, [..., step from `first_step`], misses the cap or ramp that it misses most."""
        steps = slice(first_step, first_step + metered_kw.shape[-1])
        before_kw = metered_kw[..., :1] if self.previous_metered_kw is None else self.previous_metered_kw
        too_steep_kw = np.abs(np.diff(metered_kw, prepend=before_kw)) - self.ramp_kw[steps]
        excess_kw = np.maximum.reduce([metered_kw - self.high_kw[steps], self.low_kw[steps] - metered_kw, too_steep_kw])
        return np.where(excess_kw > 1e-6, excess_kw, 0)


@dataclass(frozen=True)
class Surprise:
    """How far net load may still miss a scenario once the set-points are chosen."""

    offsets_kw: Array
    """[offset, step], rising."""
    worst_case: bool = False
    """Whether the costliest offset counts, rather than the mean of all."""
    budget_steps: float | None = None
    """In how many steps the worst case may strike; None for all."""
    day_ahead_kw: Array | None = None
    """[offset, step], rising: equally likely net loads as known at the bid. If given, imbalance is priced on these in
    every scenario, so that devices earn nothing by cancelling an error that only their scenario foresees."""


@dataclass(frozen=True)
class PeakOutlook:
    """What the rest of the month is likely to do to each home's peak."""

    headroom_kw: Array
    """[home, step]: how far its load may rise above what is expected. Peaks are planned with this on top."""
    likely_kw: Array
    """[home]: the peak that its load will set on some later day, unless that is shaved too."""
    days_left: int
    """With this one."""


@dataclass(frozen=True)
class HomeTerms:
    """What each home pays, earns and may draw at its own meter, besides the fleet's trade."""

    loads: HomeLoads
    import_eur_kwh: Array
    """[scenario, step]"""
    export_eur_kwh: Array
    max_import_kw: Array
    """[home]"""
    max_export_kw: Array
    peak_eur_kw: float = 0.0
    """Charged on each home's import above its `peak_kw`, the highest so far."""
    peak_kw: Array = field(default_factory=lambda: np.empty(0))
    sharing: bool = False
    """Whether energy that goes from home to home saves the gap between the import and export prices."""
    traded_kw: Array | None = None
    """[home, step]: what each has bought on the internal market, which is all that it can share. None before that."""
    peak_outlook: PeakOutlook | None = None


@dataclass(frozen=True)
class Problem:
    horizon: Horizon
    fleet: Fleet
    probability: Array
    price_eur_kwh: Array
    """[scenario, step]"""
    net_load_kw: Array
    """[scenario, step]: load less PV, without the devices."""
    spread_eur_kwh: float
    grid: GridLimits
    surprise: Surprise
    position_kw: Array | None = None
    """The cleared position. None makes the bid curves decisions."""
    curve_points: int = 1
    curve_caution: float = 0.0
    """The share of the spread that is charged on the distance between a curve's ends."""
    position_range_kw: tuple[Array, Array] | None = None
    """What the fleet could physically take in each step; by default, what it could in these scenarios."""
    homes: HomeTerms | None = None
    recourse: bool = True
    risk_weight: float = 0.0
    risk_level: float = 0.9
    handed_on_kwh: float | None = None
    """For a re-solve: what the next day's bid expects the stores that trade energy to hold at midnight."""
    margin_kw: Array | None = None
    """[step]: how far the expected power stays inside the grid's caps and ramps, against an error in net load."""

    @property
    def _fuse_eur_kwh(self) -> float:
        """The price of energy beyond a home's own limit. It outweighs a whole day of lost comfort."""
        return max(self.grid.shortfall_eur_kwh, 30 * self.horizon.shortfall_eur_kwh)

    def limits_with_margin_kw(self) -> tuple[Array, Array]:
        """The grid's limits with room for a surprise, but never so much that a required power stops being allowed."""
        offsets_kw, room_kw = self.surprise.offsets_kw, (self.grid.high_kw - self.grid.low_kw) / 2
        if self.margin_kw is not None:
            offsets_kw = np.array(
                [np.minimum(offsets_kw[0], -self.margin_kw), np.maximum(offsets_kw[-1], self.margin_kw)]
            )
        if not self.surprise.worst_case:
            offsets_kw = np.clip(offsets_kw, -room_kw, room_kw)
        return self.grid.low_kw - offsets_kw[0], self.grid.high_kw - offsets_kw[-1]

    @property
    def _metered_ramp_kw(self) -> Array:
        """[step]: the largest change of the expected power. Some is always left, or the devices could never move."""
        if self.margin_kw is None:
            return self.grid.ramp_kw
        return np.maximum(self.grid.ramp_kw - self.margin_kw, _LEAST_RAMP_SHARE * self.grid.ramp_kw)

    def physical_range_kw(self) -> tuple[Array, Array]:
        if self.position_range_kw is not None:
            return self.position_range_kw
        low_kw, high_kw = self.fleet.reach_kw()
        offsets_kw = self.surprise.offsets_kw
        return (
            self.net_load_kw.min(axis=0) + offsets_kw[0] + low_kw,
            self.net_load_kw.max(axis=0) + offsets_kw[-1] + high_kw,
        )


@dataclass(frozen=True)
class Curves:
    """For each step, [step, point]: prices that never fall, and power that never rises with them."""

    price_eur_kwh: Array
    power_kw: Array

    @classmethod
    def flat(cls, power_kw: Array) -> "Curves":
        return cls(np.zeros((len(power_kw), 1)), power_kw[:, None])


@dataclass(frozen=True)
class SolveReport:
    status: str
    """`optimal` within the gap, or `feasible`."""
    cost_eur: float
    bound_eur: float | None
    """No plan for the devices one by one costs less. None if this solve cannot tell."""
    seconds: float
    variables: int = 0
    binaries: int = 0
    relaxed_eur: float | None = None
    """The optimum of the solved model's linear relaxation."""

    @property
    def gap_eur(self) -> float | None:
        return None if self.bound_eur is None else max(self.cost_eur - self.bound_eur, 0.0)


@dataclass(frozen=True)
class Plan:
    curves: Curves | None
    """None for a re-solve."""
    schedule: Dispatch
    """From the horizon's first step: what each device can follow, in the expected scenario."""
    excess_kw: Array
    """[step of the horizon]: by how much the grid limits are expected to be missed."""
    shortfall_kwh: float
    """Comfort that is expected to go unserved."""
    report: SolveReport
    faults: tuple[str, ...] = ()
    """For a bid: what the solver counted on and the simulator cannot do. Such a bid must not be published."""
    band_kw: Array | None = None
    """[min or max, device, step of the schedule]: within these a device follows its home's meter. None if none does."""
    curve_kw: Array | None = None
    """[point, power or min or max, device]: the first step at each real-time price, if the plan follows that price."""
