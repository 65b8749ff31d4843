"""Energy sharing at scale, on the synthetic demo's homes with five appliances each.

python benchmarks/sharing.py market [--homes 100]    the market at 15-minute steps, and its gap to the central optimum
python benchmarks/sharing.py home                    one home at the size of Zheng et al.: 288 steps, 36 scenarios
"""

import argparse
import datetime as dt
import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.config import load_config
from hems_tasks.demo import community
from hems_tasks.demo.homes import home_ids
from hems_tasks.sharing.market import run_market
from hems_tasks.sharing.member import Member
from hems_tasks.stages.begin import begin
from hems_tasks.stages.context import Context
from hems_tasks.stages.forecast import forecast
from hems_tasks.stages.history import history
from hems_tasks.stages.households import households
from hems_tasks.stages.ingest import ingest
from hems_tasks.stages.share import market_terms
from hems_tasks.store.runs import Run

# Name, kW, hours, and the hour at which a home most likely wants it.
APPLIANCES = (
    ("washer", 1.0, 1.5, 10),
    ("dryer", 2.2, 1, 14),
    ("dishes", 0.9, 2, 19),
    ("oven", 2, 0.75, 17),
    ("robot", 0.3, 1, 11),
)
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


def prepared(folder: Path, date: dt.date, homes: int, step_minutes: int, *settings: str) -> Context:
    path = community.write(folder, homes, step_minutes)
    appliances(homes).to_csv(folder / "appliances.csv", index=False)
    config = load_config(path, overrides=[KINDS, "history_days=80", "tariff.import_fee_eur_kwh=0.1", *settings])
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
    print(
        f"{steps} steps, {scenarios} scenarios, {', '.join(f'{len(d)} {name}' for name, d in home.fleet.kinds.items())}"
    )
    gap = max(member.alone_eur - member.alone_bound_eur, 0) / abs(member.alone_eur)
    print(f"EUR {member.alone_eur:.4f}, optimum at least {member.alone_bound_eur:.4f}: gap {gap:.2%}")
    print(f"{time.process_time() - started:.1f} s of CPU to build and solve")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("market", "home"))
    parser.add_argument("--homes", type=int, default=100)
    parser.add_argument("--day", type=dt.date.fromisoformat, default=dt.date(2025, 4, 15))
    parser.add_argument("--method", choices=("parallel", "sequential"), default="parallel")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.what == "market":
            market(Path(folder), arguments.day, arguments.homes, arguments.method)
        else:
            one_home(Path(folder), arguments.day)


if __name__ == "__main__":
    main()
