"""Lists the stages of a day's run, in order. The DAGs, the command line, verification and publishing all read it.

To add a stage, write a file with `compute(context) -> Result` and add a row. Rows name their functions as text, so that
parsing a DAG imports no solver.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from hems_tasks.clock import Day
from hems_tasks.config import Config
from hems_tasks.stages._time_limits import bid_limit_s, forecast_limit_s
from hems_tasks.store.runs import RECORDS

if TYPE_CHECKING:
    from hems_tasks.stages.context import Context


class OnFailure(Enum):
    STOP = auto()
    """The run ends here."""
    FALL_BACK = auto()
    """The stage tries simpler methods and marks its result. The run ends only if the last of them fails."""
    GO_ON = auto()
    """The run goes on without the stage."""


@dataclass(frozen=True)
class Stage:
    name: str
    """Its name in the archive."""
    title: str
    """Its name in Airflow and on the pages."""
    help: str
    compute: str | None = None
    """Its work, as `module:function` below this package. None if the caller supplies the work."""
    follows: tuple[str, ...] = ()
    """The stages before it."""
    on_failure: OnFailure = OnFailure.STOP
    time_limit_s: Callable[[Config, Day], float] | None = None
    """Gives its time limit. In a stage that falls back, each method gets that long."""
    publishes: tuple[str, ...] = ()
    """Its tables that other systems pick up as files."""
    wanted: Callable[["Context"], bool] = lambda _: True
    task_id: str | None = None
    """Its id in `hems_day_ahead`, if that is not its name."""
    after_delivery: bool = False
    """Whether `hems_day_ahead` runs it only for a day that is over. A live day gets it from the other DAGs."""
    then_in_date_order: bool = False
    """Whether the stages that follow it start from the day before, so that a backfill waits for that day."""
    repeats: bool = False
    """Whether it is computed again although it is done."""
    lock: str | None = None
    """The stage whose lock it shares."""
    archive_lock: str | None = None
    """A lock on all runs of the community. `{day}` in its name narrows it to the runs of one day."""
    then: str | None = None
    """`module:function` to call with the run after the stage, still under `archive_lock`. It returns an Outcome."""
    keeps_attempts: int | None = None
    """How many attempts stay in the archive, if each holds all that went before."""
    reproducible: bool = True
    """Whether `hems reproduce` computes it again."""
    logs: tuple[str, ...] = ()
    """Its tables of timings and failures, which a second computation need not repeat."""


def _forecast(series: str, title: str, help: str) -> Stage:
    return Stage(
        f"forecast_{series}",
        title,
        f"{help} If the configured method fails, the naive forecast is used.",
        f"_2_bid.forecast:compute_{series}",
        follows=("history",),
        on_failure=OnFailure.FALL_BACK,
        time_limit_s=forecast_limit_s,
    )


# A bid is checked against what it was made from, so these stages must not be added to it afterwards.
def _has_peak_charge(context: "Context") -> bool:
    return context.config.tariff.peak_eur_kw_month > 0 and not context.run.done("solve")


def _has_requests(context: "Context") -> bool:
    return bool(context.config.grid.requests or context.config.sources.requests) and not context.run.done("solve")


def _needs_home_forecast(context: "Context") -> bool:
    return context.plans_by_home and not context.run.done("solve")


def _wants_offers(context: "Context") -> bool:
    run = context.run
    return run.key.shelf == RECORDS and offers_are_due(context.config.offers.when, run.manifest("publish")["kind"])


def offers_are_due(when: str, kind: str | None) -> bool:
    """Whether the setting `offers.when` asks for offers with a bid of that kind."""
    return when == "always" or when == kind == "live"


DAILY = (
    Stage(
        "begin",
        "Load inputs",
        "Loads meters, weather and prices, and opens a new version of the day with its config and devices.",
        task_id="ingest",
        reproducible=False,
    ),
    Stage(
        "history",
        "Clean meter history",
        "Reads the homes' past meter readings, and fills gaps and spikes with estimates.",
        "_2_bid.history:compute",
        follows=("begin",),
        on_failure=OnFailure.FALL_BACK,
    ),
    _forecast("price", "Forecast prices", "Forecasts the day-ahead price."),
    _forecast("load", "Forecast load", "Forecasts what the homes use, without the devices that hems steers."),
    _forecast("pv", "Forecast PV", "Forecasts the homes' solar power."),
    Stage(
        "scenarios",
        "Make scenarios",
        "Samples whole days from the three forecasts, and keeps the few that represent them best.",
        "_2_bid.scenarios:compute",
        follows=("forecast_price", "forecast_load", "forecast_pv"),
        on_failure=OnFailure.FALL_BACK,
        time_limit_s=forecast_limit_s,
        then_in_date_order=True,
    ),
    Stage(
        "home_forecast",
        "Forecast each home",
        "Forecasts each home's own load and PV. Only where devices are planned home by home: see `control.by_home`.",
        "_2_bid.home_forecast:compute",
        follows=("scenarios",),
        on_failure=OnFailure.GO_ON,
        time_limit_s=forecast_limit_s,
        wanted=_needs_home_forecast,
    ),
    Stage(
        "peaks",
        "Forecast monthly peaks",
        "Estimates each home's highest import of the month. Only with `tariff.peak_eur_kw_month`.",
        "_2_bid.peaks:compute_outlook",
        follows=("scenarios",),
        on_failure=OnFailure.GO_ON,
        time_limit_s=forecast_limit_s,
        wanted=_has_peak_charge,
    ),
    Stage(
        "reach",
        "Check grid requests",
        "Finds how much of the grid operator's requests the fleet can deliver, and bids no more. Only with requests.",
        "_2_bid.reach:compute",
        follows=("scenarios",),
        on_failure=OnFailure.GO_ON,
        time_limit_s=forecast_limit_s,
        wanted=_has_requests,
    ),
    Stage(
        "solve",
        "Optimise the bid",
        "Solves for the bid curves and each device's schedule. If the solver fails, a simpler plan stands in.",
        "_2_bid.solve:compute",
        follows=("scenarios", "home_forecast", "peaks", "reach"),
        on_failure=OnFailure.FALL_BACK,
        time_limit_s=bid_limit_s,
        publishes=("bids", "schedule"),
    ),
    Stage(
        "publish",
        "Publish the bid",
        "Checks the bid once more, and writes its files for your trading system. Nothing after this can delay it.",
        "_2_bid.publish:compute",
        follows=("solve",),
        archive_lock="{day}",  # so that bids are published in the order of their time stamps
        reproducible=False,
    ),
    Stage(
        "share",
        "Share energy between homes",
        "Runs the community's internal market. Only with `sharing.enabled`.",
        "_3_after_bid.share:compute",
        follows=("publish",),
        on_failure=OnFailure.GO_ON,
        wanted=lambda context: context.config.sharing.enabled,
    ),
    Stage(
        "value",
        "Value better forecasts",
        "Works out what perfect forecasts would save, and what planning on scenarios saves. "
        "Only with `planning.value_of_information`.",
        "_3_after_bid.value:compute",
        follows=("publish",),
        on_failure=OnFailure.GO_ON,
        wanted=lambda context: context.config.planning.value_of_information,
    ),
    Stage(
        "offers",
        "Price flexibility offers",
        "Prices raising or lowering the fleet's power in each step. `offers.when` says which bids get offers.",
        "_3_after_bid.offers:compute",
        follows=("publish", "share"),
        on_failure=OnFailure.GO_ON,
        time_limit_s=lambda config, _: config.solver.time_limit_s,
        publishes=("offers", "demand_curves"),
        wanted=_wants_offers,
    ),
    Stage(
        "imbalance_model",
        "Learn imbalance prices",
        "Fits the imbalance price forecast that the re-solves use. Only with `market.follow_imbalance_price`.",
        "_3_after_bid.imbalance_model:compute",
        follows=("publish",),
        on_failure=OnFailure.GO_ON,
        time_limit_s=forecast_limit_s,
        wanted=lambda context: context.config.follows_imbalance_price,
    ),
    Stage(
        "clear",
        "Apply auction prices",
        "Reads each bid curve at the day-ahead price, which gives the energy bought or sold in each step.",
        "_3_after_bid.clear:compute",
        follows=("publish", "share"),
        after_delivery=True,
    ),
    Stage(
        "resolve",
        "Steer the devices",
        "Re-optimises the rest of the day at each step, on what was known as the step began, and publishes set-points.",
        "_4_steering.replay:compute",
        follows=("clear",),
        on_failure=OnFailure.FALL_BACK,
        time_limit_s=lambda config, _: config.solver.resolve_time_limit_s,
        publishes=("setpoints", "real_time_curves"),
        task_id="replay",
        after_delivery=True,
        keeps_attempts=2,  # the one before the latest stays for whoever is reading it
        logs=("solves", "tracking", "start_states"),
    ),
    Stage(
        "settle",
        "Settle and bill",
        "Works out the day's cost from the meters, bills the homes and scores the forecasts.",
        "_5_settlement.settle:compute",
        follows=("resolve",),
        after_delivery=True,
        repeats=True,
        lock="resolve",
        archive_lock="settle",  # the devices' state runs through all days, so one settlement at a time may change it
        then="_5_settlement.later_days:carry_forward",
    ),
)
_ON_REQUEST = (
    Stage(
        "quote",
        "Price a grid request",
        "Works out what one more request from the grid operator would cost.",
        follows=("publish",),
        time_limit_s=lambda config, _: config.solver.time_limit_s,
        reproducible=False,
    ),
)
STAGES = {stage.name: stage for stage in (*DAILY, *_ON_REQUEST)}


def row(name: str) -> Stage:
    """Returns the stage of that name. One that a program has added to a run gets the defaults."""
    return STAGES.get(name) or Stage(name, name.replace("_", " ").capitalize(), "")


def leading_to(name: str) -> list[Stage]:
    """Returns that stage and all that it depends on, in order."""
    needed = {name}
    for stage in reversed(STAGES.values()):
        if stage.name in needed:
            needed.update(stage.follows)
    return [stage for stage in STAGES.values() if stage.name in needed]


def for_whole_day(is_over: bool) -> list[Stage]:
    """Returns the stages that make a day's bid, and for a day that is over also those that settle it."""
    return [stage for stage in leading_to("settle") if stage.compute and (is_over or not stage.after_delivery)]


def time_limit_s(name: str, context: "Context") -> float:
    limit_s = STAGES[name].time_limit_s
    assert limit_s is not None
    return limit_s(context.config, context.day)
