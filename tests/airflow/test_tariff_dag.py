"""`hems_tariffs` under a real scheduler. See conftest.py for the communities."""

import io

import pandas as pd
import pytest

from hems_tasks.config import load_config
from hems_tasks.report.blocks import Table
from hems_tasks.report.database import Scope
from hems_tasks.report.run_tab import DagRunFacts, run_page
from tests.airflow.instance import hems, until

pytestmark = pytest.mark.airflow

DAY = "2025-02-12"
FIXED = {"fixed": {"buy": 0.25, "sell": 0}}


def archived(site, run):
    return Scope(site.store, "town").query("FROM tariff_comparisons WHERE comparison = ?", [run["dag_run_id"]])


def test_tariffs_are_priced_side_by_side_and_one_communitys_failure_spares_the_others(site):
    run = site.api.trigger("hems_tariffs", first_day=DAY, last_day=DAY, new_tariffs=FIXED)
    states = {(task["task_id"], task["rendered_map_index"]): task["state"] for task in site.api.tasks(run)}
    assert (run["state"], states["archive", "broken"], states["archive", "town"]) == ("failed", "failed", "success")
    assert (states["price", "town: current"], states["price", "town: fixed"]) == ("success", "success")

    table = archived(site, run).set_index("tariff")
    eur_kwh = (0.25 + 0.07 + 0.05) * 1.21  # with the demo's fee, tax and VAT
    assert table.loc["fixed", "total_eur"] == pytest.approx(eur_kwh * table.loc["fixed", "import_kwh"], abs=0.06)
    assert not table[["fallback_days", "failed_resolve_days"]].any(axis=None)
    printed = hems(
        "tariffs", site.configs["town"], "--store", site.store, "--day", DAY, f"--set=tariff.alternatives={FIXED}"
    )
    assert pd.read_csv(io.StringIO(printed), index_col="tariff")["total_eur"].to_dict() == table["total_eur"].to_dict()

    facts = DagRunFacts("hems_tariffs", run["dag_run_id"], run["run_after"], None, None)
    [shown] = run_page([load_config(site.configs["town"], site.store)], facts).sections[0].blocks
    assert isinstance(shown, Table) and [row[1] for row in shown.rows] == table.index.tolist()


def test_every_home_is_priced_alone_under_the_chosen_tariffs(site):
    form = {"community": "town", "first_day": DAY, "last_day": DAY, "tariffs": ["flat"]}
    run = site.api.trigger("hems_tariffs", every_home=True, **form)
    assert run["state"] == "success"
    assert archived(site, run).groupby("home_id")["tariff"].agg(set).tolist() == [{"current", "flat"}] * 5

    assert site.api.trigger("hems_tariffs", homes=["nobody"], **form)["state"] == "failed"
    until(lambda: any("nobody" in body for body in site.mailbox.bodies("a run failed")), "the alert")
