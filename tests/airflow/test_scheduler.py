"""The DAGs under a real scheduler. See conftest.py for the communities."""

import datetime as dt
import json
import os
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import yaml

from hems_tasks import clock
from hems_tasks.config import load_config
from hems_tasks.stages._5_settlement.handover import stale_days
from hems_tasks.store.files import write_text
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import Archive
from tests.airflow.instance import HEMS, Airflow, free_port, hems, listening, until
from tests.ingest.servers import entsoe, serving
from tests.shared import SHARED, needs_shared

pytestmark = pytest.mark.airflow

DAY_AHEAD = "hems_day_ahead"
BROKEN, TOWN = 0, 1


def town(site):
    return Archive(site.store, "town")


def date(text):
    return dt.date.fromisoformat(text)


@contextmanager
def edited(path, change):
    usual = path.read_text()
    config = yaml.safe_load(usual)
    change(config)
    write_text(path, yaml.safe_dump(config))
    try:
        yield
    finally:
        write_text(path, usual)


def assert_each_day_was_solved_after_the_one_before(archive, runs):
    assert [run["state"] for run in runs] == ["success"] * len(runs)
    days = [archive.runs(date(run["partition_key"])) for run in runs]
    assert [len(versions) for versions in days] == [1] * len(runs)
    for (earlier,), (later,) in zip(days, days[1:], strict=False):  # noqa: RUF007
        assert earlier.manifest("settle")["finished_at"] < later.manifest("solve")["finished_at"]
        assert earlier.manifest("settle")["end"]["digest"] == later.manifest("settle")["start"]["digest"]
    assert not {run.key for run in stale_days(archive)} & {run.key for (run,) in days}


def test_a_scheduled_run_bids_for_one_community_although_another_fails(site):
    run = site.api.scheduled(DAY_AHEAD)
    assert run["state"] == "failed"
    assert site.api.states(run, BROKEN)["publish"] == "upstream_failed"
    states = site.api.states(run, TOWN)
    assert (states["publish"], states["settle"]) == ("success", "skipped")
    assert town(site).record(date(run["partition_key"])).manifest("begin")["run_id"] == run["dag_run_id"]


def test_a_failed_run_sends_an_alert_that_names_the_cause(site):
    run = site.api.scheduled(DAY_AHEAD)
    day = run["partition_key"]
    failures = until(lambda: site.mailbox.bodies(f"hems broken {day}: a run failed"), "the alert")
    assert "meter" in failures[0]
    assert f"{site.api.url}/dags/{DAY_AHEAD}/runs/{run['dag_run_id']}" in failures[0]
    assert "absent.csv" in site.mailbox.bodies(f"hems broken {day}: needs attention")[0]
    assert not site.mailbox.bodies(f"hems town {day}: a run failed")


@pytest.mark.parametrize("dag_id", ["hems_intraday", "hems_settle", "hems_gate_watch"])
def test_the_other_dags_run_on_their_schedules(site, dag_id):
    assert set(site.api.states(site.api.scheduled(dag_id), TOWN).values()) in ({"success"}, {"skipped"})


def test_it_listens_on_one_loopback_port_and_keeps_its_secrets_private(site):
    assert listening(site.up.family()) == {("127.0.0.1", site.up.port)}
    home = site.store / "airflow"
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (home, home / "passwords.json", home / "airflow.cfg")]
    assert modes == [0o700, 0o600, 0o600]


def test_requests_that_write_at_the_same_moment_do_not_block_each_other(site):
    def write(caller):
        api = Airflow(site.api.url, site.api.password)
        for count in range(15):
            api.call("POST", "/variables", {"key": f"together-{caller}-{count}", "value": "1"})

    with ThreadPoolExecutor(4) as callers:
        list(callers.map(write, range(4)))
    assert site.api.call("GET", "/variables?variable_key_pattern=together")["total_entries"] == 60


def test_a_second_start_on_the_same_store_is_refused(site):
    arguments = ["up", site.configs["town"], "--store", site.store, "--port", str(free_port())]
    result = subprocess.run([HEMS, *arguments], capture_output=True, text=True, timeout=120)
    assert result.returncode == 1
    assert "already running" in result.stderr


@needs_shared
def test_three_days_of_denver25_backfilled_side_by_side_pass_the_audit(site, tmp_path):
    runs = site.api.backfill("2024-06-01", "2024-06-03", {"community": "denver25"}, max_active_runs=10)
    assert [run["partition_key"] for run in runs] == ["2024-06-01", "2024-06-02", "2024-06-03"]
    assert_each_day_was_solved_after_the_one_before(Archive(site.store, "denver25"), runs)
    config = site.configs["denver25"]
    hems("export", config, "--store", site.store, "--day", "2024-06-01", "--to", "2024-06-03", "--out", tmp_path)
    assert json.loads(hems(SHARED / "tools/audit.py", config, tmp_path, command=sys.executable))


def test_a_backfill_that_runs_backwards_still_carries_state_forwards(site):
    # With two slots the last day waits for the middle one, and the middle one does the first day's work.
    runs = site.api.backfill("2025-03-29", "2025-03-31", {"community": "town"}, max_active_runs=2, run_backwards=True)
    assert runs[2]["start_date"] < runs[0]["start_date"]
    assert_each_day_was_solved_after_the_one_before(town(site), runs)
    assert not site.mailbox.bodies("2025-03-30: no bid yet")


def test_a_rerun_from_the_form_stands_beside_the_binding_bid_and_clearing_it_makes_another(site):
    day = "2025-05-14"
    before_the_gate = os.environ | {"HEMS_NOW": "2025-05-13T10:05+02:00"}
    hems("plan", site.configs["town"], "--store", site.store, "--day", day, env=before_the_gate)
    form = {"method": "hybrid", "gamma": 1.5, "gamma_hot_water": 1, "scenarios": 3, "max_import_kw": 17.5}
    form |= {"request_start": "17:00", "request_end": "19:00", "request_max_import_kw": 0}
    run = site.api.trigger(DAY_AHEAD, delivery_day=day, community="town", **form)
    assert run["state"] == "success"
    assert site.api.clear(run)["state"] == "success"

    binding, *reruns = town(site).runs(date(day))
    assert town(site).record(date(day)).key == binding.key
    assert [rerun.manifest("publish")["kind"] for rerun in reruns] == ["what_if", "what_if"]
    used = reruns[0].manifest("begin")["config"]
    assert [used["planning"][name] for name in ("method", "gamma", "gamma_hot_water")] == ["hybrid", 1.5, 1]
    assert (used["scenarios"]["keep"], used["grid"]["max_import_kw"]) == (3, 17.5)
    assert [(each["start"], each["max_import_kw"]) for each in used["grid"]["requests"]] == [(f"{day}T17:00:00", 0)]


def test_a_misspelt_field_fails_the_run_before_it_bids(site):
    run = site.api.trigger(DAY_AHEAD, delivery_day="2025-07-01", community="town", whatif=True)
    assert run["state"] == "failed"
    assert not town(site).runs(date("2025-07-01"))
    until(lambda: any("unknown field whatif" in body for body in site.mailbox.bodies("a run failed")), "the alert")


def test_backfilling_the_newest_day_does_not_skip_the_next_live_one(site):
    site.api.scheduled(DAY_AHEAD)
    newest = max(date(run["partition_key"]) for run in site.api.runs(DAY_AHEAD, "scheduled"))
    conf = {"community": "town", "what_if": True}
    # Airflow refuses a backfill that lies wholly in the future, as the newest day does from ten o'clock on.
    first = min(newest, dt.datetime.now(dt.UTC).date())
    runs = site.api.backfill(first, newest + dt.timedelta(days=5), conf, reprocess_behavior="completed")
    assert {run["partition_key"]: run["state"] for run in runs}[str(newest)] == "success"

    # Airflow works out the next run whenever it parses the DAG.
    dag = site.api.call("GET", f"/dags/{DAY_AHEAD}")
    site.api.call("PUT", f"/parseDagFile/{dag['file_token']}")
    until(lambda: site.api.call("GET", f"/dags/{DAY_AHEAD}")["last_parsed_time"] > dag["last_parsed_time"], "a parse")
    next_start = dt.datetime.fromisoformat(site.api.call("GET", f"/dags/{DAY_AHEAD}")["next_dagrun_run_after"])
    # The run for a day starts on the morning before, and the clock may have passed ten during this test.
    assert next_start.date() == max(date(run["partition_key"]) for run in site.api.runs(DAY_AHEAD, "scheduled"))


def test_a_missing_bid_raises_the_deadline_alert_and_a_published_one_does_not(site):
    day = dt.datetime.now(dt.UTC).date() + dt.timedelta(days=3)
    before_the_gate = os.environ | {"HEMS_NOW": f"{day - dt.timedelta(days=1)}T08:00Z"}
    hems("plan", site.configs["town"], "--store", site.store, "--day", day, env=before_the_gate)
    assert site.api.trigger("hems_gate_watch", delivery_day=str(day))["state"] == "success"
    assert "12:00" in site.mailbox.bodies(f"hems broken {day}: no bid yet")[0]
    assert not site.mailbox.bodies(f"hems town {day}: no bid yet")


def test_out_of_time_a_fallback_is_published_and_the_stages_that_the_day_can_do_without_turn_red(site):
    day = dt.datetime.now(dt.UTC).date() + dt.timedelta(days=2)
    request = {"request_start": "17:00", "request_end": "19:00", "request_max_import_kw": 0}
    hurried = {"solver": {"time_limit_s": 1e-6}, "offers": {"when": "always"}}
    with edited(site.configs["town"], lambda config: config.update(hurried)):
        run = site.api.trigger(DAY_AHEAD, delivery_day=str(day), community="town", what_if=True, **request)
    states = site.api.states(run, 0)
    assert [states[name] for name in ("reach", "solve", "publish", "offers")] == [
        "failed",
        "success",
        "success",
        "failed",
    ]
    assert town(site).runs(day)[-1].manifest("publish")["fallback"]
    assert any("plan failed" in body for body in site.mailbox.bodies(f"hems town {day}: needs attention"))
    until(lambda: any("without its offers stage: no answer" in body for body in site.mailbox.bodies(str(day))), "it")


def test_a_connections_password_reaches_the_service_and_no_log(site):
    token = "token-from-a-connection"
    site.api.call("POST", "/connections", {"connection_id": "entsoe", "conn_type": "generic", "password": token})
    with serving(entsoe) as server:
        imbalance = {"imbalance_prices": {"entsoe": {"endpoint": server.url}}}
        with edited(site.configs["broken"], lambda config: config["sources"].update(imbalance)):
            site.api.trigger("hems_settle", community="broken", delivery_day="2025-02-01")
    assert {query["securityToken"] for query in server.queries} == {token}
    logs = [path for path in (site.store / "airflow/logs").rglob("*") if path.is_file()]
    assert logs
    assert not [path for path in logs if token.encode() in path.read_bytes()]


def test_a_request_from_the_intraday_form_is_taken_in_for_today(site):
    site.api.scheduled(DAY_AHEAD)
    today = load_config(site.configs["town"]).day_at(clock.now())
    if town(site).record(today.date) is None:
        hems("plan", site.configs["town"], "--store", site.store, "--day", today)
    request = {"request_start": "23:00", "request_end": "01:00", "request_max_import_kw": 2.5}
    assert site.api.trigger("hems_intraday", **request)["state"] == "failed"
    assert site.api.trigger("hems_intraday", community="town", **request)["state"] == "success"
    view = Inputs(site.store, "town", today.timezone).view(today.shifted(1).end)
    assert set(view.issues("requests", today.start, today.shifted(1).end)["max_import_kw"]) == {2.5}
