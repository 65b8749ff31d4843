"""Energy sharing at scale, on the synthetic demo's homes with five appliances each.

python benchmarks/sharing.py market [--homes 100]    the market at 15-minute steps, and its gap to the central optimum
python benchmarks/sharing.py home                    one home at the size of Zheng et al.: 288 steps, 36 scenarios
python benchmarks/sharing.py settled                 expected against settled gains, over some days

--day takes several days for `home`, and the first and the last for `settled`.

docs/guides/sharing.md has the main results, at a fee of EUR 0.10 with simulated devices. Their details:

- `market` ran on 2025-04-15 with 10 scenarios, and converged in 17 rounds.
- `home` ran on 01-15, 02-20, 03-16, 04-15, 05-11, 06-18, 07-13, 08-06, 09-09, 10-18, 11-12 and 12-07 of 2025, which
  cost from EUR -0.51 to 3.89. The slowest day cost three cents, which makes a 1% gap hardest to prove.
- `settled` takes `--config` or `--homes`. Its gain is the fall in bills and device costs, counting energy left in
  batteries. Had devices ignored the trades, the 25 measured homes would have gained EUR 21.85 instead of 30.82, and the
  12 synthetic ones 3.11 instead of 4.29.
"""

import argparse
import datetime as dt
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.backtest.policies import Policy
from hems_tasks.backtest.run import backtest
from hems_tasks.cli import options
from hems_tasks.config import Config, load_config
from hems_tasks.demo import community
from hems_tasks.demo.homes import home_ids
from hems_tasks.market.bills import Usage
from hems_tasks.market.tariffs import Retail
from hems_tasks.sharing.market import run_market
from hems_tasks.sharing.member import Member
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._2_bid.forecast import forecast
from hems_tasks.stages._2_bid.history import history
from hems_tasks.stages._3_after_bid.households import households
from hems_tasks.stages._3_after_bid.share import market_terms
from hems_tasks.stages._3_after_bid.share_credits import share_credits
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.store.runs import Run
from hems_tasks.store.shapes import wide

# Name, kW, hours, and the hour at which a home most likely wants it.
APPLIANCES = (
    ("washer", 1.0, 1.5, 10),
    ("dryer", 2.2, 1, 14),
    ("dishes", 0.9, 2, 19),
    ("oven", 2, 0.75, 17),
    ("robot", 0.3, 1, 11),
)
FEE = "tariff.import_fee_eur_kwh=0.1"
KINDS = "devices={batteries: batteries.csv, water_heaters: water_heaters.csv, appliances: appliances.csv}"


def appliances(homes: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(1), []
    for home in home_ids(homes):
        for name, power_kw, hours, usual in APPLIANCES:
            liked = usual + int(rng.integers(-2, 3))
            rows.append(
                {
                    "device_id": f"{name}-{home}",
                    "home_id": home,
                    "power_kw": round(power_kw * rng.uniform(0.8, 1.2), 2),
                    "duration_hours": hours,
                    "allowed_hours": f"{max(liked - 6, 0):02}:00-{min(liked + 7, 24):02}:00",
                    "preferred_hours": f"{liked:02}:00-{liked + 2:02}:00",
                    "comfort_eur": 0.1,
                }
            )
    return pd.DataFrame(rows)


def synthetic(folder: Path, homes: int, step_minutes: int, *settings: str) -> Config:
    path = community.write(folder, homes, step_minutes)
    appliances(homes).to_csv(folder / "appliances.csv", index=False)
    return load_config(path, overrides=[KINDS, "history_days=80", "tariff={}", "control={}", FEE, *settings])


def prepared(folder: Path, date: dt.date, homes: int, step_minutes: int, *settings: str) -> Context:
    config = synthetic(folder, homes, step_minutes, *settings)
    ingest(config, config.day(date))
    key = begin(config, date, what_if=True)
    history(key)
    forecast(key, "price")
    return Context(Run(key))


def market(folder: Path, date: dt.date, homes: int, method: str) -> None:
    context = prepared(folder, date, homes, 15, f"sharing.method={method}")
    started, wall = time.process_time(), time.perf_counter()
    found = run_market(households(context)[0], market_terms(context), context.config.sharing)
    print(f"{homes} homes, {len(context.devices)} devices, {context.config.sharing.scenarios} scenarios each")
    print(f"converged: {found.converged}, in {len(found.changes)} rounds; {found.kept_own_plan.sum()} homes withdrew")
    print(f"alone EUR {found.alone_eur.sum():.2f}, shared {found.shared_eur.sum():.2f}")
    print(f"central optimum at least {found.central_bound_eur:.2f}: gap {found.gap_eur / found.central_bound_eur:.2%}")
    print(f"{time.process_time() - started:.0f} s of CPU, {time.perf_counter() - wall:.0f} s of wall time")
    print(f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB at the peak")


def one_home(folder: Path, date: dt.date) -> None:
    context = prepared(folder, date, 1, 5, "sharing.scenarios=36", "devices.water_heaters=null")
    [home], stated = households(context)[0], market_terms(context)
    started = time.process_time()
    member = Member(home, stated)
    scenarios, steps = home.net_load_kw.shape
    kinds = ", ".join(f"{len(devices)} {name}" for name, devices in home.fleet.kinds.items())
    print(f"{date}: {steps} steps, {scenarios} scenarios, {kinds}")
    gap = max(member.alone_eur - member.alone_bound_eur, 0) / abs(member.alone_eur)
    print(f"EUR {member.alone_eur:.4f}, optimum at least {member.alone_bound_eur:.4f}: gap {gap:.2%}")
    print(f"{time.process_time() - started:.1f} s of CPU to build and solve")


def settled(config: Config, days: list[dt.date]) -> None:
    ingest(config, config.day(days[0]), config.day(days[-1]))
    runs = backtest(config, [Policy("alone"), Policy("shared", ("sharing.enabled=true",))], days)
    for run in runs["alone"] + runs["shared"]:
        if run.manifest("publish")["fallback"] or (run.table("resolve", "solves")["error"] != "").any():
            raise SystemExit(f"{run.key} rests on a fallback")
    rows, by_home = [], []
    for alone, shared in zip(runs["alone"], runs["shared"], strict=True):
        market = shared.manifest("share")
        by_home.append(_cost_eur(alone) - _cost_eur(shared))
        rows.append(
            {
                "expected_gain_eur": market["alone_eur"] - market["shared_eur"],
                "settled_gain_eur": by_home[-1].sum(),
                "unsteered_gain_eur": _unsteered_eur(alone, shared),
                "more_imbalance_eur": _spread_eur(shared) - _spread_eur(alone),
                "expected_kwh": market["shared_kwh"],
                "settled_kwh": shared.table("settle", "settlement")["shared_kwh"].sum(),
            }
        )
    table, gain_eur = pd.DataFrame(rows, days), sum(by_home)
    print(pd.concat([table, table.sum().to_frame("all").T]).round(2).to_string())
    print(f"{(gain_eur < 0).sum()} homes lost; gains of EUR {gain_eur.min():.2f} to {gain_eur.max():.2f}")


def _cost_eur(run: Run) -> pd.Series:
    """By home: its bill and its devices' own costs, less the worth of what its batteries and cars gained."""
    context, did = Context(run), run.table("settle", "dispatch")
    start, end = (context.devices.with_state(Handover.read(run, "settle", name).state) for name in ("start", "end"))
    parts = [
        run.table("settle", "bills").set_index("home_id")["total_eur"],
        did["cost_eur"].set_axis(did["device_id"].astype("str").map(context.device_homes)),
    ]
    for name in {"batteries", "cars"} & set(end.kinds):
        spent_kwh = start.kinds[name].stored_kwh - end.kinds[name].stored_kwh
        parts.append(pd.Series(market_terms(context).horizon.leftover_eur_kwh * spent_kwh, end.kinds[name].home_id))
    return pd.concat(parts).groupby(level=0).sum()


def _spread_eur(run: Run) -> float:
    steps = run.table("settle", "settlement")
    missed_kwh = (steps["metered_kwh"] - steps["position_kwh"]).abs().sum()
    return missed_kwh * Context(run).config.market.imbalance_spread_eur_mwh / 1000


def _unsteered_eur(alone: Run, shared: Run) -> float:
    """The credits for the market's quantities, had the devices ignored them."""
    context, meters = Context(shared), alone.table("settle", "home_meters")
    day, home_id = context.day, context.homes.home_id
    usage = Usage(
        home_id, wide(meters, day.times, "home_id", home_id, "meter_kw"), day.step_hours, np.zeros(len(home_id))
    )
    retail = Retail.of(context.config.tariff, day, alone.table("settle", "settlement")["price_eur_mwh"].to_numpy())
    return float(share_credits(context, usage, retail)[0].sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("market", "home", "settled"))
    parser.add_argument("--homes", type=int, default=100)
    parser.add_argument("--day", type=dt.date.fromisoformat, nargs="+", default=[dt.date(2025, 4, 15)])
    parser.add_argument("--method", choices=("parallel", "sequential"), default="parallel")
    parser.add_argument("--config", type=Path, help="for `settled`, in place of synthetic homes at hourly steps")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, days = Path(name), arguments.day
        if arguments.what == "market":
            market(folder, days[0], arguments.homes, arguments.method)
        elif arguments.what == "home":
            for date in days:
                one_home(folder / str(date), date)
        else:
            given = arguments.config and load_config(arguments.config, folder, [FEE])
            settled(given or synthetic(folder, arguments.homes, 60), options.days(days[0], days[-1]))


if __name__ == "__main__":
    main()
