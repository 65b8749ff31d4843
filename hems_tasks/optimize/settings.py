"""Settings of the day-ahead plan, the re-solves and the solver."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hems_tasks.devices.settings import EndOfDay
from hems_tasks.settings import Section

Method = Literal["stochastic", "deterministic", "robust", "hybrid", "rules", "naive"]


class PlanningSettings(Section):
    """The day-ahead plan."""

    method: Method = "stochastic"
    """`stochastic`: joint scenarios. `deterministic`: the median forecasts. `robust`: the median price and the worst
    net load within Gamma. `hybrid`: price scenarios and that worst net load. `rules`: bids what rule-based control
    is expected to use. `naive`: bids last week's net load, with devices uncontrolled."""
    gamma: float = Field(default=0.5, ge=0, le=5)
    """For `robust` and `hybrid`: net load may miss its median by this many half-widths of the 10-90% band."""
    gamma_budget_hours: float | None = Field(default=None, ge=0)
    """Net load takes its worst value for at most this many hours of the day. Unset, it may do so all day."""
    gamma_hot_water: float = Field(default=0.0, ge=0, le=5)
    """Tanks keep this many half-widths of their draw's 10-90% band on top of their reserve."""
    recourse: bool = True
    """Whether devices may run differently in each scenario."""
    curve_points: int = Field(default=3, ge=1, le=50)
    """How many prices each step's curve is fitted at. 1 bids one quantity at any price."""
    curve_caution: float = Field(default=0.2, ge=0, le=1)
    """Against fitting chance: each kWh between a curve's ends must earn this share of the imbalance spread."""
    risk_weight: float = Field(default=0.0, ge=0, le=1)
    """The weight of CVaR, the mean cost of the worst scenarios, against expected cost."""
    risk_level: float = Field(default=0.9, ge=0, lt=1)
    """CVaR averages the scenarios beyond this probability."""
    battery_flexibility: float = Field(default=1.0, ge=0, le=1)
    """The share of the batteries' power and room that is offered day-ahead. The rest is kept for the re-solves."""
    car_flexibility: float = Field(default=1.0, ge=0, le=1)
    """The same for the cars' feeding back, and for their room above `departure_kwh`."""
    end_of_day: EndOfDay = "value"
    """`value`: energy left at midnight is worth the next night's price. `initial`: stores end at `initial_kwh`."""
    value_of_information: bool = False
    """Whether each bid is followed by the wait-and-see, recourse and expected-value solutions, with EVPI and VSS."""


class ControlSettings(Section):
    """How devices are steered during the day."""

    method: Literal["optimise", "schedule", "rules", "idle", "inverter"] = "optimise"
    """`optimise`: re-solves at every step. `schedule`: follows the day-ahead schedule, and tops up cars that would
    leave short. `rules`: each home stores its expected surplus and covers its expected demand. `idle`: leaves devices
    uncontrolled. `inverter`: as `idle`, but batteries hold their home's meter at zero, as they do out of the box."""
    follow_meter: bool = False
    """Whether set-points carry a band of power, within which a device holds its home's meter at zero. The device
    column `follows_meter` says which devices can."""
    by_home: bool | None = None
    """Whether batteries, tanks, cars and heat pumps are planned home by home, each on its home's own forecast, rather
    than in pools. Unset, they are with `follow_meter` or `market.follow_imbalance_price`, and where homes have fees,
    limits or batteries that keep off the grid, and do not share energy."""
    price_spread: bool = True
    """Whether a re-solve prices the spread of its forecast, rather than trusting the median."""
    publish_hours: float = Field(default=2.0, gt=0, le=25)
    """How far each re-solve's set-points reach. If re-solves fail for longer, the day-ahead schedule takes over."""
    wait_for_sources_s: float = Field(default=5.0, ge=0, le=120)
    """How long a live step waits for new readings and prices. A slower source is stored for the next step."""
    real_time_curves: bool = False
    """Whether each re-solve also archives what the fleet would buy or sell beyond its position in the step that
    begins, at each real-time price. With `market.follow_imbalance_price`, a fleet with stores always does."""

    @property
    def has_bands(self) -> bool:
        return self.follow_meter or self.method == "inverter"

    @model_validator(mode="after")
    def _bands_are_made_by_home(self) -> Self:
        if self.follow_meter and self.by_home is False:
            raise ValueError("follow_meter needs planning by home; remove by_home: false")
        return self


class SolverSettings(Section):
    """HiGHS, and how the model is kept small."""

    time_limit_s: float = Field(default=300.0, gt=0)
    """For one day-ahead attempt. A solver that overruns it by a fifth is abandoned for the next fallback."""
    resolve_time_limit_s: float = Field(default=45.0, gt=0)
    """The same, for one re-solve."""
    gap: float = Field(default=0.005, ge=0, lt=1)
    """The search for better integer decisions stops within this share of the optimum."""
    binaries: Literal["as_needed", "all"] = "as_needed"
    """`as_needed` solves the relaxation first and repairs it. `all` hands HiGHS the whole MILP."""
    pools: int = Field(default=4, ge=0)
    """Devices of one kind are pooled into this many, or a multiple where the model is small enough. Beside the two
    largest kinds, the others get fewer, by their power. 0 models every device by itself."""
    home_groups: int = Field(default=40, ge=1)
    """Where homes have fees or limits of their own, a re-solve pools whole homes into about this many groups. The
    day-ahead plan shares the number among its scenarios, down to `pools`."""
