"""Defines what every kind of device provides. One instance holds all devices of its kind, as arrays."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from pyomo.core import Block

from hems_tasks.devices._filling import share_in_pools
from hems_tasks.devices.columns import _extra_defaults, columns
from hems_tasks.devices.settings import EndOfDay
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array


@dataclass(frozen=True)
class Horizon:
    """The steps being planned, counted from the day's start, and the prices of lost comfort and leftover energy."""

    steps: range
    step_hours: float
    shortfall_eur_kwh: float = 10.0
    end_of_day: EndOfDay = "value"
    leftover_eur_kwh: float = 0.0
    """The worth of energy still stored at the end, if `end_of_day` is `value`."""
    whole_steps: int | None = None
    """For a re-solve: how many steps it publishes. On-off decisions in later steps may be fractional."""


@dataclass(frozen=True)
class Flows:
    """What a device's block gives the model around it, as Pyomo expressions."""

    power_kw: Sequence[Any]
    """One for each step of the horizon. Consumption is positive."""
    cost_eur: Any = 0.0
    shortfall_kwh: Any = 0.0
    either_or: Sequence[tuple[Any, Any]] = ()
    """Pairs of bounded variables of which one must be zero. The solver adds a binary where a pair needs it."""
    held_kwh: Any = 0.0
    """What the device holds at the horizon's end, for a kind with `trades_energy`."""


class Step(NamedTuple):
    """What devices did in one simulated or measured step: arrays of [device], or one number for all."""

    power_kw: Array
    stored_kwh: Array | float = 0.0
    unserved_kwh: Array | float = 0.0
    cost_eur: Array | float = 0.0
    """Settled under the kind's `cost_column`."""


@dataclass(frozen=True)
class Trace:
    """What devices did over several steps, as [device, step], and their state at the end."""

    end: "Devices"
    power_kw: Array
    stored_kwh: Array
    unserved_kwh: Array
    cost_eur: Array
    measured: Array


class Leeway(NamedTuple):
    """Each device's feasible power range in a step, and its priority when a pool's power is disaggregated.

        power = clip(level_kw + x * weight, low_kw, high_kw)

    x is one number for the pool, chosen so that its members add up to the pool's power.
    """

    low_kw: Array
    high_kw: Array
    level_kw: Array
    weight: Array


class Bracket(NamedTuple):
    """A relaxation of some devices, for a lower bound on their cost.

    Each device is cut into parts, and the parts have few distinct qualities, so they pool with little loss. Together
    they pay no more than the devices at any prices.
    """

    parts: "Devices"
    row: Array
    """[part]: the device that it was cut from."""
    corner: Array
    """[part]: a label that is equal for parts with much the same qualities."""


@dataclass(frozen=True, kw_only=True)
class Devices:
    """The base class of a kind of device, which holds all devices of that kind as arrays.

    A kind adds its columns, `block`, `step`, `reach_kw`, and `leeway` or `leeway_for`. The rest have defaults.
    """

    fixed_day_ahead: ClassVar[bool] = False
    """Whether one schedule serves all scenarios."""
    cost_column: ClassVar[str] = "wear_cost_eur"
    turn: ClassVar[int] = 0
    """The kind's priority for a home's surplus and connection: the lowest number goes first."""
    needs_weather: ClassVar[str] = ""
    """The column of the weather that drives it, if any."""
    trades_energy: ClassVar[bool] = False
    """Whether its stored energy is there to be traded, so that the next day's bid counts on what is left."""

    device_id: Array
    home_id: Array
    members: Array
    """How many real devices each row stands for: 1, or more in a pool."""
    worst: Self | None = field(default=None, repr=False)
    """The members' worst qualities, in a pool that bounds their cost. The pool itself then has their best."""

    def __post_init__(self) -> None:
        kind: type = type(self)
        for name, default in _extra_defaults(kind).items():
            if getattr(getattr(self, name), "size", 1) == 0 and len(self):
                object.__setattr__(self, name, np.full(len(self), float(default)))

    def _as_read(self) -> Self:
        """Returns these devices with the values that follow from their table's columns filled in."""
        return self

    def _recounted(self, before: Self, t: int, hours: float) -> Self:
        """Updates the states that depend on another state, after telemetry has corrected it in step `t`."""
        return self

    def _drivers(self) -> dict[str, Array]:
        """Returns the drivers by name, without the optional ones that none of these devices needs."""
        found = {name: getattr(self, name) for name in columns(type(self), "driver")}
        return {name: values for name, values in found.items() if values.ndim == 3}

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        """Checks rules across a row's parameters. Yields the rows that break one, the field to mend, and how."""
        yield from ()

    def foresee(self, outlook: Outlook) -> Self:
        """Returns these devices with their drivers, such as weather and usage, forecast for a day."""
        return self

    def observe(self, readings: Readings) -> Self:
        """Returns these devices with one scenario, in which measurements replace the forecast where there are any."""
        return self

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the equations of one device or pool, as given by `unit`, to a Pyomo block."""
        raise NotImplementedError

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        """Simulates one step, following the set-points as far as physics allows.

        It shares no code with `block`, so each checks the other.
        """
        raise NotImplementedError

    def as_measured(self, step: Step, hours: float) -> Step:
        """Returns the step's result, updated to the end state that telemetry has given these devices."""
        return step._replace(stored_kwh=getattr(self, "stored_kwh", step.stored_kwh))

    def leeway(self, t: int, hours: float) -> Leeway:
        """Returns each device's feasible power range in step `t`, and its priority within its pool."""
        raise NotImplementedError

    def leeway_for(self, t: int, hours: float, pool_kw: Array) -> Leeway:
        """Returns `leeway`. A kind overrides this if its members' priority depends on their pool's power."""
        return self.leeway(t, hours)

    def closing_kwh(self, horizon: Horizon, power_share: float) -> Array | None:
        """Returns the levels from which a store ends the day at its initial level, [device, step of the horizon].

        Each is for a step's end, as `step` counts stored energy, if the store takes `power_share` of its full power
        from then on. None for a kind without such a level.
        """
        return None

    def share_out(self, t: int, leeway: Leeway, total_kw: float) -> Array:
        """Disaggregates one pool's power: its members add up to `total_kw`, or as near as their limits allow."""
        return share_in_pools(leeway, np.zeros(len(leeway.weight), int), np.array([total_kw]))

    def share_among(self, t: int, leeway: Leeway, label: Array, pool_kw: Array) -> Array:
        """Disaggregates all pools at once. A device that is alone in its pool is asked for the pool's power."""
        members, power_kw = np.bincount(label), pool_kw[label]
        if type(self).share_out is Devices.share_out:
            return np.where(members[label] > 1, share_in_pools(leeway, label, pool_kw), power_kw)
        for pool in np.flatnonzero(members > 1):
            rows = np.flatnonzero(label == pool)
            power_kw[rows] = self.share_out(t, Leeway(*(part[rows] for part in leeway)), pool_kw[pool])
        return power_kw

    def reach_kw(self) -> tuple[Array, Array]:
        """Returns each device's rated power range: the lowest and the highest power that it could ever take."""
        raise NotImplementedError

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        """Returns the power that the devices would ask for if nobody steered them."""
        return np.zeros(len(self))

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        """Returns the set-points of a simple home controller, given the PV surplus of each device's home."""
        return self.uncontrolled_kw(t, hours)

    def likeness(self) -> Array:
        """Returns the features to cluster on, [device, feature]. Devices with close features pool well."""
        return np.zeros((len(self), 1))

    def bracketed(self, pools: int) -> Bracket | None:
        """Returns a relaxation for a lower bound on about that many pools.

        With None, the bound gives each pool its best member's qualities.
        """
        return None

    def size(self) -> Array:
        """Returns each device's weight in a pool's means."""
        low, high = self.reach_kw()
        return high - low + 1e-9

    def plannable(self, horizon: Horizon) -> Self:
        """Prepares these devices for `block`: fills in `planned` columns, and eases limits that they cannot keep."""
        return self

    def offered(self, share: float) -> Self:
        """Returns these stores with only the fraction `share` of their flexibility: the flexibility coefficient."""
        return self

    def committed(self, schedule_kw: Array, hours: float) -> Self:
        """Returns these devices bound to their published day-ahead schedule, [device, step]."""
        return self

    def setpoint_kw(self, power_kw: Array, steps: range) -> Array:
        """Returns the set-points that make the devices take this power, [device, step of `steps`]."""
        return power_kw

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float | None:
        """Returns what `block` would charge for a simulated trace. With None, a pooled solve has no bound."""
        return None

    def expected(self, probability: Array) -> Self:
        """Returns these devices with their drivers averaged into one scenario."""
        return self._with_drivers(lambda values: np.einsum("nst,s->nt", values, probability)[:, None])

    def in_scenario(self, s: int) -> Self:
        return self._with_drivers(lambda values: values[:, s : s + 1])

    def share_of_home(self, size: Array) -> Array:
        """Returns each device's fraction of the total `size` of its home's devices of this kind."""
        home = np.unique(self.home_id, return_inverse=True)[1]
        return size / np.bincount(home, size)[home]

    def take(self, rows: Array) -> Self:
        names = ("device_id", "home_id", "members", *columns(type(self)))
        return replace(self, **{name: getattr(self, name)[rows] for name in names if len(getattr(self, name))})

    def unit(self, row: int, s: int = 0) -> Self:
        """Returns one row in one scenario as plain numbers and lists. Pyomo is several times slower with NumPy's."""
        plain: dict[str, Any] = {"members": int(self.members[row]), "worst": self.worst and self.worst.unit(row, s)}
        for name in columns(type(self)):
            values = getattr(self, name)[row : row + 1]
            if len(values):
                plain[name] = (values[:, min(s, values.shape[1] - 1)] if values.ndim == 3 else values).tolist()[0]
        return replace(self, **plain)

    def _with_drivers(self, change: Callable[[Array], Array]) -> Self:
        drivers = {name: getattr(self, name) for name in columns(type(self)) if getattr(self, name).ndim == 3}
        changed: dict[str, Any] = {name: change(values) for name, values in drivers.items() if values.shape[1] > 1}
        return replace(self, **changed)

    def __len__(self) -> int:
        return len(self.device_id)

    def __bool__(self) -> bool:
        return True
