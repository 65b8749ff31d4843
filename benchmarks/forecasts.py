"""Scores the forecasters day by day on a community's own data, and times the scenario reduction.

    python benchmarks/forecasts.py CONFIG --day 2024-04-01 --to 2024-12-31 --split 2024-09-01 --variant default

Each day sees what the pipeline would: meters up to the decision time, and prices to the end of the day before.

docs/concepts/forecasting.md has the data and the main scores. Over April to December 2024, the price had an MAE of
19.54 EUR/MWh, a CRPS of 14.41 and 78.1% coverage. Net load had 3.72 kW, 2.63 and 78.6%, and 2.71 kW for the next step.

These variants ran on every eleventh day (`--every 11`). Of those 25 days one is a holiday, and differences up to 2%
mean little. ES is the energy score.

    variant       price MAE     ES  coverage   net load MAE    ES  coverage   next-step MAE
    default           17.34  16.31       80%           3.50  3.65       81%            2.66
    kernel-only       17.59  16.54       80%           3.59  3.67       81%            2.69
    trees-only        18.89  16.81       82%           4.12  4.30       82%            2.82
    no-holidays       17.13  16.21       79%           3.51  3.66       80%            2.66
    no-weather        17.34  16.31       80%           5.76  6.26       82%            3.09
    two-weeks         21.50  20.67       78%           4.01  4.36       79%            2.92
    paper             27.70  25.18       71%           4.71  5.00       82%            3.43
    pattern           23.73  24.50       38%           6.35  7.33       41%            3.65
    naive             22.52  20.61       81%           5.96  6.15       76%            3.34

On the German quarter-hour prices, every eighth day, the CRPS was 13.21 for `blend`, 21.06 for `naive` and 23.40 for
`kde`.
"""

import argparse
import datetime as dt
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from hems_tasks import clock
from hems_tasks.config import Config, load_config
from hems_tasks.forecast.fit import forecast
from hems_tasks.forecast.net_load import combine
from hems_tasks.forecast.scores import energy_score, score
from hems_tasks.forecast.settings import PRICE_HISTORY_DAYS, SERIES, ForecastSettings
from hems_tasks.forecast.values import History
from hems_tasks.scenarios.generate import generate
from hems_tasks.scenarios.reduce import reduce
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.scenarios.values import Scenarios
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.store.inputs import Inputs


@dataclass(frozen=True)
class Variant:
    methods: tuple[str, str, str] = ("blend", "blend", "blend")
    weather: bool = True
    holidays: bool = True
    days: int | None = None
    patches: Mapping[str, object] = field(default_factory=dict)
    """Constants of the blend to replace."""


VARIANTS = {
    "default": Variant(),
    "naive": Variant(("naive", "naive", "naive")),
    "paper": Variant(("kde", "spline", "kernel")),
    "pattern": Variant(("pattern", "pattern", "pattern")),
    "no-weather": Variant(weather=False),
    "no-holidays": Variant(holidays=False),
    "two-weeks": Variant(days=14),
    "kernel-only": Variant(
        patches={"price._SHARES": {"kernel": 1, "linear": 0, "trees": 0}, "load._TREE_SHARE": 0, "pv._TREE_SHARE": 0}
    ),
    "trees-only": Variant(
        patches={"price._SHARES": {"kernel": 0, "linear": 0, "trees": 1}, "load._TREE_SHARE": 1, "pv._TREE_SHARE": 1}
    ),
}


def read(config: Config, first: clock.Day, last: clock.Day) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The three series and the weather. Forecast weather is the latest issue, which flatters archives of forecasts."""
    ingest(config, first, last)
    view = Inputs(config.store, config.name, config.timezone).view(last.end)
    times = clock.steps(first.shifted(-PRICE_HISTORY_DAYS).start, last.end, config.step_minutes)
    homes = home_readings(view, times, {}).columns
    series = {name: pd.DataFrame(homes[f"{name}_kw"]).sum(min_count=1).to_numpy() for name in ("load", "pv")}
    price = view.frame("day_ahead_prices", times)["price_eur_mwh"]
    return pd.DataFrame({"price": price, **series}, index=times), view.frame("weather", times)


def history(config: Config, day: clock.Day, values: pd.Series, weather: pd.DataFrame, variant: Variant) -> History:
    known_at, is_price = config.decision_time(day), values.name == "price"
    start = day.shifted(-(variant.days or (PRICE_HISTORY_DAYS if is_price else config.history_days))).start
    known = values[start : day.start - day.step]
    known = known if is_price else known.where(known.index + day.step <= known_at)
    weather = weather[start : day.end - day.step].dropna(axis=1, how="all") if variant.weather else weather[[]]
    place = (config.location.latitude, config.location.longitude) if config.location else (None, None)
    return History(day, known_at, known, weather, *place, config.market.zone if variant.holidays else None)


def score_day(
    config: Config, day: clock.Day, data: tuple[pd.DataFrame, pd.DataFrame], variant: Variant, only_price: bool
) -> Iterator[dict[str, object]]:
    settings = ForecastSettings(**dict(zip(SERIES, variant.methods, strict=True)))
    truth, started = data[0].reindex(day.times), time.process_time()
    found = [
        forecast(name, history(config, day, data[0][name], data[1], variant), settings)
        for name in SERIES[: 1 if only_price else None]
    ]
    price = truth["price"].to_numpy()
    if only_price:
        yield {"series": "price", **asdict(score(found[0].quantiles, price))}
        return
    net_load = combine(*found[1:])
    sampled = generate(*found, config.scenarios, clock.seed(day))
    reduce(sampled, config.scenarios)
    cpu_s, net_kw = time.process_time() - started, (truth["load"] - truth["pv"]).to_numpy()
    steps = np.arange(len(day))
    ahead = np.transpose([net_load.update(np.where(steps < step, net_kw, np.nan))[:, step] for step in steps])
    yield {
        "series": "price",
        **asdict(score(found[0].quantiles, price)),
        "energy": energy_score(sampled.price_eur_mwh, price),
        "cpu_s": cpu_s,
    }
    yield {
        "series": "net_load",
        **asdict(score(net_load.quantiles, net_kw)),
        "energy": energy_score(sampled.net_load_kw, net_kw),
    }
    inside = (ahead[0] <= net_kw) & (net_kw <= ahead[-1])
    yield {"series": "next_step", "mae": np.abs(ahead[4] - net_kw).mean(), "coverage_pct": 100 * inside.mean()}


def time_reductions(steps: int = 96) -> None:
    walks = np.random.default_rng(0).standard_normal((3, 1000, steps)).cumsum(axis=2)
    sampled = Scenarios(np.full(1000, 1e-3), *walks)
    for method in ("backward", "forward", "kmeans"):
        seconds = []
        for _ in range(5):
            started = time.process_time()
            reduce(sampled, ScenarioSettings(keep=20, reduction=method))
            seconds.append(time.process_time() - started)
        print(f"{method}: 1,000 scenarios of {steps} steps to 20 in {np.median(seconds):.3f} s of CPU")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path, nargs="?", help="without one, only the reductions are timed")
    for name in ("--day", "--to", "--split"):
        parser.add_argument(name, type=dt.date.fromisoformat)
    parser.add_argument("--every", type=int, default=1, help="score only every so many days")
    parser.add_argument("--variant", choices=VARIANTS, nargs="+", default=["default"])
    parser.add_argument("--only-price", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    if args.config is None:
        time_reductions()
        return
    if not (args.day and args.to):
        parser.error("a config needs --day and --to")
    with tempfile.TemporaryDirectory() as store:
        config = load_config(args.config, Path(store), args.set)
        data = read(config, config.day(args.day), config.day(args.to))
    for name in args.variant:
        with ExitStack() as patched:
            for constant, value in VARIANTS[name].patches.items():
                patched.enter_context(patch(f"hems_tasks.forecast.methods.blend.{constant}", value))
            table = pd.DataFrame(
                {"period": "later" if args.split and date >= args.split else "earlier", **row}
                for date in pd.date_range(args.day, args.to).date[:: args.every]
                for row in score_day(config, config.day(date), data, VARIANTS[name], args.only_price)
            )
        table = pd.concat([table.assign(period="all"), *([table] if args.split else [])])
        print(name, table.groupby(["series", "period"]).mean().round(2).to_string(na_rep=""), sep="\n", flush=True)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
