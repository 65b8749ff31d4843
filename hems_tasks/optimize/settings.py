"""Settings of the day-ahead plan, the re-solves and the solver.

The defaults rest on one-off studies of one pooled, simulated battery, from April to August 2024, on the benchmark of
docs/concepts/results.md. Gains are in EUR a day over the deterministic plan with the default re-solves. A gain of 0.15
is one percentage point of the perfect-foresight saving.

    tried                                                                    gain   standard error
    letting devices cancel their own scenario's net load error              -0.03   0.01
    the mean price in place of the median                                   +0.02   0.02
    three-point curves with almost no slope penalty, 60 price scenarios     -0.15   0.04
    the same on all 170 price paths                                         -0.19   0.04
    two-point curves, at the 5 and 95% prices                               -0.06   0.03
    re-solves with 0.6, or 1.5, times the spread of later steps      -0.01, -0.01   0.005
    valuing midnight energy on four, or eight, night hours           -0.01, -0.02   0.01
    for scale: the true prices at the bid                                   +0.38   0.06
    for scale: the true net load in every re-solve                          +0.42   0.03

Sloped curves gain little, hence `curve_caution`. Steps clear separately, so a battery's purchase can clear without its
sale, and most price errors shift the whole day alike. No price of the benchmark reached the curves' guard points.

From April to December, the default beat the policy `deterministic` by EUR 10 (95% interval -4 to 24), through its
re-solves. It gained 10 up to August (2 to 19), and under 1 later (-12 to 11).
"""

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
    """The robustness parameter of `robust` and `hybrid`: the worst net load error, in half-widths of the 10-90%
    interval."""
    gamma_budget_hours: float | None = Field(default=None, ge=0)
    """Net load takes its worst value for at most this many hours of the day. Unset, it may do so all day."""
    gamma_hot_water: float = Field(default=0.0, ge=0, le=5)
    """Extra reserve in each tank, in half-widths of its draw's 10-90% interval."""
    recourse: bool = True
    """Whether devices may run differently in each scenario."""
    curve_points: int = Field(default=3, ge=1, le=50)
    """How many prices each step's curve is fitted at. 1 bids one quantity at any price."""
    curve_caution: float = Field(default=0.2, ge=0, le=1)
    """A penalty against overfitting the bid curve. Each kWh that depends on the price must earn this share of the
    imbalance spread."""
    risk_weight: float = Field(default=0.0, ge=0, le=1)
    """The weight of CVaR, the mean cost of the worst scenarios, against expected cost."""
    risk_level: float = Field(default=0.9, ge=0, lt=1)
    """CVaR's confidence level: 0.9 averages the worst 10% of scenarios."""
    battery_flexibility: float = Field(default=1.0, ge=0, le=1)
    """The share of each battery's power, and of its range above and below its starting charge, that the bid may use.
    Re-solves use all of it."""
    car_flexibility: float = Field(default=1.0, ge=0, le=1)
    """The share of each car's discharge power, and of its capacity above `departure_kwh`, that the bid may use.
    Charging for trips is always bid."""
    end_of_day: EndOfDay = "value"
    """`value`: energy left at midnight is valued at the next night's price. `initial`: devices end at `initial_kwh`."""
    value_of_information: bool = False
    """Whether to compute EVPI and VSS after each bid."""


class ControlSettings(Section):
    """How devices are steered during the day."""

    method: Literal["optimise", "schedule", "rules", "idle", "inverter"] = "optimise"
    """`optimise`: re-solves at every step. `schedule`: follows the day-ahead schedule, and tops up cars that would
    leave short. `rules`: each home stores its expected surplus and covers its expected demand. `idle`: leaves devices
    uncontrolled. `inverter`: as `idle`, but batteries hold their home's meter at zero, as they do out of the box."""
    follow_meter: bool = False
    """Whether devices with `follows_meter` get a power band, within which they hold their home's meter at zero."""
    by_home: bool | None = None
    """Whether batteries, tanks, cars and heat pumps are planned for each home, instead of in pools. Unset, it is true
    with `follow_meter` or `market.follow_imbalance_price`. Without sharing, it is also true with fees, home limits,
    `tariff.minimise: bills`, or batteries barred from grid charging or export."""
    price_spread: bool = True
    """Whether re-solves allow for the net load's forecast error. If false, they use the median."""
    publish_hours: float = Field(default=2.0, gt=0, le=25)
    """How far each re-solve's set-points reach. If re-solves fail for longer, the day-ahead schedule takes over."""
    wait_for_sources_s: float = Field(default=5.0, ge=0, le=120)
    """How long a live step waits for new readings and prices. A slower source is stored for the next step."""
    real_time_curves: bool = False
    """Whether each re-solve also publishes a price curve of the fleet's deviation in the coming step. Always on for
    storage devices with `market.follow_imbalance_price`."""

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
    """The limit for one day-ahead solve. At 20% over it, the next fallback takes over."""
    resolve_time_limit_s: float = Field(default=45.0, gt=0)
    """The same, for one re-solve."""
    gap: float = Field(default=0.005, ge=0, lt=1)
    """The relative MIP gap."""
    binaries: Literal["as_needed", "all"] = "as_needed"
    """`as_needed` solves the relaxation first and repairs it. `all` hands HiGHS the whole MILP."""
    pools: int = Field(default=4, ge=0)
    """The base number of pools for each kind of device. More are slower and more exact. 0 models every device
    separately."""
    home_groups: int = Field(default=40, ge=1)
    """The number of pools of whole homes, where homes have their own fees or limits. The bid divides it by its number
    of scenarios, down to `pools`."""
