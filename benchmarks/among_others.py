"""Whether a community's homes save as much among many unlike ones as they do by themselves.

python benchmarks/among_others.py CONFIG FIRST LAST [--homes 500] [--set KEY=VALUE]...

The config needs plain meters in parquet, and batteries. The other homes are synthetic: each is one of the real ones,
moved on by one to three weeks, with its load and its PV scaled. Two in three get a battery of another size.
"""

import argparse
import datetime as dt
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from hems_tasks.config import Config, load_config
from hems_tasks.config.load import with_overrides
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages.pipeline import run_day


def enlarged(config: Config, homes: int, folder: Path) -> Config:
    assert config.sources.meters.path is not None
    meters, batteries = pd.read_parquet(config.sources.meters.path), pd.read_csv(config.devices["batteries"])
    rng, real = np.random.default_rng(0), [home for _, home in meters.groupby("home_id", observed=True)]
    more_meters, more_batteries = [], []
    for number in range(homes - len(real)):
        home, name = real[number % len(real)], f"other{number}"
        scaled = {column: home[column] * rng.uniform(0.4, 2) for column in ("load_kw", "pv_kw")}
        more_meters.append(
            home.assign(home_id=name, time=home["time"] + pd.Timedelta(weeks=rng.integers(1, 4)), **scaled)
        )
        if number % 3:
            size, like = rng.uniform(0.5, 2), batteries.iloc[[number % len(batteries)]]
            sizes = {column: like[column] * size for column in ("capacity_kwh", "min_kwh", "initial_kwh")}
            power_kw = like["power_kw"] * rng.uniform(0.5, 1.5)
            more_batteries.append(like.assign(device_id=name, home_id=name, power_kw=power_kw, **sizes))
    pd.concat([meters, *more_meters]).to_parquet(folder / "meters.parquet", index=False)
    pd.concat([batteries, *more_batteries]).to_csv(folder / "batteries.csv", index=False)
    files = [f"sources.meters.path={folder}/meters.parquet", f"devices.batteries={folder}/batteries.csv"]
    return with_overrides(config, ["name=enlarged", *files])


def saving_eur(config: Config, days: list[dt.date]) -> pd.Series:
    """By home, before any gain share."""
    ingest(config, config.day(days[0]), config.day(days[-1]))
    bills = pd.concat(run_day(config, day)[0].table("settle", "bills") for day in days)
    return (bills["saving_eur"] + bills["gain_share_eur"]).groupby(bills["home_id"]).sum()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("days", nargs=2, type=dt.date.fromisoformat)
    parser.add_argument("--homes", type=int, default=500)
    parser.add_argument("--set", action="append", default=[])
    given = parser.parse_args()
    days = list(pd.date_range(*given.days).date)
    with tempfile.TemporaryDirectory() as folder:
        config = load_config(given.config, Path(folder, "store"), given.set)
        own_eur = saving_eur(config, days)
        among_eur = saving_eur(enlarged(config, given.homes, Path(folder)), days)[own_eur.index]
    print(f"by themselves EUR {own_eur.sum():.2f}, among {given.homes} homes EUR {among_eur.sum():.2f}")
    print(f"the most that one home loses by it: EUR {(own_eur - among_eur).max():.2f}")


if __name__ == "__main__":
    main()
