"""A small synthetic community in the plain layout, and ways to run it."""

import contextlib
import datetime as dt
import io
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import yaml

from hems_tasks.cli import main
from hems_tasks.config import load_config
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages.pipeline import plan_day, run_day
from hems_tasks.store.runs import Archive

DAY = dt.date(2024, 6, 10)
LEAN = {"control": {"method": "schedule"}, "offers": {"when": "never"}, "scenarios": {"count": 20, "keep": 2}}
"""Settings for tests of bookkeeping, to which re-solves, offers and scenarios add only time."""
BATTERIES = """device_id,home_id,capacity_kwh,power_kw,charge_efficiency,discharge_efficiency,min_kwh,initial_kwh
b1,h1,10,4,0.95,0.95,1,5
b2,h2,5,3,0.9,0.9,0,2
"""
TANKS = """device_id,home_id,capacity_kwh,power_kw,resistance_c_per_kw,capacitance_kwh_per_c,initial_kwh
t3,h3,6,2,500,0.3,3
"""


def day(offset):
    return DAY + dt.timedelta(days=offset)


@dataclass
class Community:
    folder: Path

    @property
    def path(self):
        return self.folder / "community.yaml"

    def config(self, *overrides):
        return load_config(self.path, overrides=overrides)

    @property
    def archive(self):
        config = self.config()
        return Archive(config.store, config.name)

    def read(self, source):
        return pd.read_parquet(self.folder / f"{source}.parquet")

    def write(self, source, table):
        table.to_parquet(self.folder / f"{source}.parquet", index=False)

    def change(self, source, change):
        self.write(source, change(self.read(source)))

    def plan(self, date=DAY, *overrides, what_if=False):
        """Returns the run and its alerts."""
        return self._do(plan_day, date, overrides, what_if)

    def run(self, date=DAY, *overrides, what_if=False):
        """Returns the settled run, having made sure that no fallback hid a fault."""
        run, alerts = self.run_anyhow(date, *overrides, what_if=what_if)
        assert not run.manifest("publish")["fallback"], alerts
        assert "failed" not in set(run.table("resolve", "solves")["status"]), alerts
        return run

    def run_anyhow(self, date=DAY, *overrides, what_if=False):
        return self._do(run_day, date, overrides, what_if)

    def _do(self, work, date, overrides, what_if):
        config = self.config(*overrides)
        alerts = ingest(config, config.day(date)).alerts
        run, outcome = work(config, date, what_if)
        return run, "\n".join(alerts + outcome.alerts)


def write_community(folder, first=DAY, days=4, history_days=21, homes=3, **settings):
    """Hourly data around those days. The naive forecasters and a few scenarios keep a day's run under a second."""
    folder.mkdir(parents=True, exist_ok=True)
    community, rng = Community(folder), np.random.default_rng(7)
    start = pd.Timestamp(first, tz="UTC") - pd.Timedelta(days=history_days)
    times = pd.date_range(start, periods=(history_days + days + 1) * 24, freq="h")
    hour, count = times.hour.to_numpy(), len(times)
    sun = np.maximum(np.sin((hour - 5) / 14 * np.pi), 0) * rng.uniform(0.3, 1, count // 24).repeat(24)
    evening = np.exp(-((hour - 18) ** 2) / 8)
    meters = [
        pd.DataFrame(
            {
                "time": times,
                "home_id": f"h{home}",
                "load_kw": 0.4 + evening + rng.gamma(2, 0.15, count),
                "pv_kw": (1 + home % 3) * sun,
                "hot_water_kw": np.isin(hour, (6, 19)) * rng.uniform(0.5, 1.5, count),
            }
        )
        for home in range(1, homes + 1)
    ]
    community.write("meters", pd.concat(meters, ignore_index=True))
    price = 80 + 90 * evening - 110 * sun + rng.normal(0, 8, count)
    community.write("day_ahead_prices", pd.DataFrame({"time": times, "price_eur_mwh": price}))
    weather = {"temperature_c": 12 + 8 * sun + rng.normal(0, 1, count), "ghi_w_m2": 900 * sun}
    issued_at = times.floor("D") - pd.Timedelta(days=2)
    community.write("weather", pd.DataFrame({"time": times, **weather, "issued_at": issued_at}))
    (folder / "batteries.csv").write_text(BATTERIES)
    (folder / "tanks.csv").write_text(TANKS)
    config = {
        "name": "three",
        "timezone": "Europe/Amsterdam",
        "step_minutes": 60,
        "location": {"latitude": 52.0, "longitude": 5.0},
        "market": {"zone": "NL", "imbalance_spread_eur_mwh": 30},
        "sources": {name: {"path": f"{name}.parquet"} for name in ("meters", "weather", "day_ahead_prices")},
        "devices": {"batteries": "batteries.csv", "water_heaters": "tanks.csv"},
        "forecast": dict.fromkeys(("price", "load", "pv"), "naive"),
        "scenarios": {"count": 60, "keep": 6},
    }
    community.path.write_text(yaml.safe_dump(config | settings))
    return community


def hems(*arguments):
    """Runs the command line in this process. Returns the exit code, standard output and standard error."""
    out, err, code = io.StringIO(), io.StringIO(), 0
    argv = mock.patch("sys.argv", ["hems", *map(str, arguments)])
    with argv, contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            main()
        except SystemExit as stop:
            code = stop.code or 0
    return code, out.getvalue(), err.getvalue()
