"""Runs the three DAGs hour by hour on a simulated clock: python -m tests.airflow.live_days FIRST_DAY DAYS

A scheduler keeps real time only, so each run is carried out in this process by Airflow's `dag.test`.
"""

import os
import sys

import pandas as pd
from airflow.dag_processing.dagbag import DagBag
from airflow.utils import db

from hems_tasks.resources import folder

ZONE = "Europe/Amsterdam"


def main(first, count):
    db.initdb()
    dags = DagBag(folder("dags")).dags
    days = pd.date_range(first, periods=int(count)).date
    start, end = (
        pd.Timestamp(f"{days[0]} 10:00") - pd.Timedelta(days=1),
        pd.Timestamp(f"{days[-1]} 06:00") + pd.Timedelta(days=1),
    )
    for now in pd.date_range(start, end, freq="h", tz=ZONE):
        os.environ["HEMS_NOW"] = now.isoformat()
        yesterday, today, tomorrow = (now.date() + pd.Timedelta(days=n) in days for n in (-1, 0, 1))
        due = {
            "hems_intraday": today,
            "hems_settle": yesterday and now.hour == 6,
            "hems_day_ahead": tomorrow and now.hour == 10,
        }
        for name in filter(due.get, due):
            run = dags[name].test(run_after=now.tz_convert("UTC").to_pydatetime(), logical_date=None)
            if run.state != "success":
                sys.exit(f"{name} at {now}: {run.state}")


if __name__ == "__main__":
    main(*sys.argv[1:])
