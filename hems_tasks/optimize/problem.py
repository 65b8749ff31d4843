"""The optimiser's input (`Problem`) and output (`Plan`). Arrays span the whole day unless they say otherwise."""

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
    """The position in the step before the horizon, if known. The first ramp starts from it."""
    previous_metered_kw: float | None = None
    connection_kw: tuple[float, float] | None = None
    """The connection's own lowest and highest power, where `low_kw` and `high_kw` include grid requests."""

    @classmethod
    def none(cls, steps: int) -> "GridLimits":
        return cls(np.full(steps, -np.inf), np.full(steps, np.inf), np.full(steps, np.inf))

    def position_range_kw(self, physical_kw: tuple[Array, Array]) -> tuple[Array, Array]:
        """Returns the lowest and highest power that may be bid in each step.

        The connection's limits always hold. A grid request holds as far as the fleet can physically meet it.
        """
        low_kw, high_kw = (np.clip(side, self.low_kw, self.high_kw) for side in physical_kw)
        if self.connection_kw is not None:
            low_kw, high_kw = (side.clip(*physical_kw).clip(*self.connection_kw) for side in (low_kw, high_kw))
        return low_kw, high_kw

    def excess_kw(self, metered_kw: Array, first_step: int = 0) -> Array:
        """Returns each step's largest violation of a cap or ramp. `metered_kw` is [..., step from `first_step`]."""
        steps = slice(first_step, first_step + metered_kw.shape[-1])
        before_kw = metered_kw[..., :1] if self.previous_metered_kw is None else self.previous_metered_kw
        too_steep_kw = np.abs(np.diff(metered_kw, prepend=before_kw)) - self.ramp_kw[steps]
        excess_kw = np.maximum.reduce([metered_kw - self.high_kw[steps], self.low_kw[steps] - metered_kw, too_steep_kw])
        return np.where(excess_kw > 1e-6, excess_kw, 0)


@dataclass(frozen=True)
class Surprise:
    """The residual forecast error: how far net load may still differ from a scenario once set-points are chosen.

    With `worst_case` this is the uncertainty set of robust optimisation.
    """

    offsets_kw: Array
    """[offset, step]: the errors of the net load, in rising order."""
    worst_case: bool = False
    """Whether the costliest offset counts, rather than the mean of all."""
    budget_steps: float | None = None
    """The budget of uncertainty: in how many steps the worst case may occur. None means in all."""
    day_ahead_kw: Array | None = None
    """[offset, step], rising: equally likely net loads as known at the bid. If given, imbalance is priced on these in
    every scenario, so that devices earn nothing by cancelling an error that only their scenario foresees."""


@dataclass(frozen=True)
class PeakOutlook:
    """A forecast of each home's peak import over the rest of the month, for the peak charge."""

    headroom_kw: Array
    """[home, step]: how far its load may rise above what is expected. Peaks are planned with this on top."""
    likely_kw: Array
    """[home]: the peak that its load will set on some later day, unless that is shaved too."""
    days_left: int
    """The days left in the month, this one included."""


@dataclass(frozen=True)
class HomeTerms:
    """The homes' retail tariff and connection limits, which apply at each home's own meter.

    The prices here are added to the price at which the fleet trades.
    """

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
    """Everything that one solve needs: the fleet, the scenarios, the market's prices and the grid's limits."""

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
    """A penalty on sloped bid curves: this fraction of the spread, per kWh between a curve's two ends."""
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
        """Returns the grid's lower and upper limits, tightened to leave room for forecast error.

            low - lowest offset <= metered <= high - highest offset

        `margin_kw` widens the offsets. Unless the worst case counts, each side gives up at most half of the range
        between the limits, so that they never cross.
        """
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
        """[step]: the ramp limit less the margin. A quarter of the limit is always left, so that devices can move."""
        if self.margin_kw is None:
            return self.grid.ramp_kw
        return np.maximum(self.grid.ramp_kw - self.margin_kw, _LEAST_RAMP_SHARE * self.grid.ramp_kw)

    def physical_range_kw(self) -> tuple[Array, Array]:
        """Returns the lowest and highest power that the fleet could take in each step."""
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
    """Bid curves, as [step, point]. Along a curve the price never falls and the power never rises."""

    price_eur_kwh: Array
    power_kw: Array

    @classmethod
    def flat(cls, power_kw: Array) -> "Curves":
        return cls(np.zeros((len(power_kw), 1)), power_kw[:, None])


@dataclass(frozen=True)
class SolveReport:
    """How a solve went: its cost, a lower bound, its duration and the model's size."""

    status: str
    """`optimal` within the gap, or `feasible`."""
    cost_eur: float
    bound_eur: float | None
    """A lower bound on the cost of any plan for the individual devices. None if this solve gives none."""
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
    """The result of a solve: bid curves, set-points, and what is expected to go unmet."""

    curves: Curves | None
    """The bid. None for a re-solve."""
    schedule: Dispatch
    """Set-points that each device can follow in the expected scenario, from the horizon's first step."""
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
