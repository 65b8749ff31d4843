"""A community with a day in every state, and with names that would do harm if they were not kept as text.

24 October 2024 failed, the 25th has no run, the 26th is settled, and so is the 27th, which has 25 hours and a what-if.
At NOW the 28th is being steered and the 29th has its live bid.
"""

import datetime as dt
import os
from unittest import mock

import pandas as pd

from hems_tasks.stages._2_bid.begin import begin
from hems_tasks.stages._4_steering.intraday import intraday
from tests.community import write_community

NAME = '<b>O\'Neil</b> & ../"sons"'
HOME = "<img src=x onerror=alert(1)>';--%_"
DEVICE = "=SUM(A1)"
FAILED, MISSING, SETTLED, LONG_DAY, TODAY, TOMORROW = (dt.date(2024, 10, day) for day in range(24, 30))
NOW = "2024-10-28T10:20+01:00"


def at(time):
    return mock.patch.dict(os.environ, HEMS_NOW=time)


def write_town(folder):
    town = write_community(folder, FAILED, 7, name=NAME, grid={"max_import_kw": 25, "max_export_kw": 20})
    town.change("meters", lambda meters: meters.replace({"home_id": {"h1": HOME}}))
    batteries = folder / "batteries.csv"
    batteries.write_text(batteries.read_text().replace("b1,h1", f"{DEVICE},{HOME}"))
    with at("2024-10-28T06:00+01:00"):
        town.run(SETTLED)
        town.run(LONG_DAY)
        town.run(LONG_DAY, "planning.method=deterministic", what_if=True)
        begin(town.config(), FAILED, run_id="backfill__1#2")
    with at("2024-10-27T10:05+01:00"):
        town.plan(TODAY)
    with at("2024-10-28T10:05+01:00"):
        intraday(town.config(), pd.Timestamp("2024-10-28T09:00Z"))
        town.plan(TOMORROW)
    return town
