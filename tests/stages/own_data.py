"""A small community whose data lies in files, as a user's would."""

import datetime as dt

import pandas as pd
from typer.testing import CliRunner

from hems_tasks.cli import app
from hems_tasks.config import load_config
from hems_tasks.demo.feed import Feed
from hems_tasks.demo.world import Place
from hems_tasks.ingest.settings import Synthetic
from hems_tasks.store.runs import Archive
from tests.tables import at

DAY = dt.date(2024, 6, 20)
START, END = at("2024-06-19 22:00"), at("2024-06-20 22:00")
CONFIG = """
name: own
timezone: Europe/Amsterdam
step_minutes: 60
history_days: 21
location: {latitude: 52.1, longitude: 5.2}
scenarios: {count: 20, keep: 3}
sources:
  meters: {path: homes}
  day_ahead_prices: {path: prices.csv}
devices: {batteries: batteries.csv}
"""
BATTERY = """device_id,home_id,capacity_kwh,power_kw,charge_efficiency,discharge_efficiency,min_kwh,initial_kwh
b1,h0001,10,3,1,1,0,5
"""


def generated(source):
    feed = Feed(source, Synthetic(homes=3), Place(52.1, 5.2, "Europe/Amsterdam"), 60)
    return feed.table(at("2024-05-29 22:00"), END).drop(columns=["minutes", "hot_water_kw"], errors="ignore")


class OwnData:
    def __init__(self, folder):
        self.folder, self.meters, self.prices = folder, generated("meters"), generated("day_ahead_prices")
        (folder / "homes").mkdir()
        (folder / "c.yaml").write_text(CONFIG)
        (folder / "batteries.csv").write_text(BATTERY)
        self.write("prices.csv", self.prices)
        self.write_meters(self.meters)

    def write(self, name, table):
        table.to_csv(self.folder / name, index=False)

    def write_meters(self, meters):
        for home, table in meters.groupby("home_id"):
            self.write(f"homes/{home}.csv", table)

    def hems(self, command, *overrides):
        settings = [part for override in overrides for part in ("--set", override)]
        arguments = [command, str(self.folder / "c.yaml"), "--day", str(DAY), *settings]
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    @property
    def record(self):
        return Archive(load_config(self.folder / "c.yaml").store, "own").record(DAY)

    def settled(self, table, column):
        return self.record.table("settle", table).sort_values("time")[column].to_numpy()


def on_the_day(times, values):
    """Summed by step."""
    return pd.Series(values)[times >= START].groupby(times).sum().to_numpy()
