"""Kills, full disks, races and damage, really caused, and what the archive is afterwards."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import subprocess
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from hems_tasks.stages._3_after_bid.offers import offers
from hems_tasks.stages._4_steering.intraday import intraday
from tests.community import DAY, LEAN, Community, day, hems, write_community

STAGES = "begin history forecast_price forecast_load forecast_pv scenarios solve publish clear resolve settle".split()  # noqa: SIM905
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")


def in_child(work):
    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    return child


def exit_code(child):
    child.join(300)
    return child.exitcode


def kill_while_writing(stage, work):
    def doomed():
        rename = Path.rename

        def die(draft, target):
            if target.parent.name == f"stage={stage}":
                os.kill(os.getpid(), signal.SIGKILL)
            return rename(draft, target)

        Path.rename = die
        work()

    assert exit_code(in_child(doomed)) == -signal.SIGKILL


def contents(run):
    """The hash of every table but the log of timings."""
    files = {stage: run.manifest(stage)["files"] for stage in run.stages()}
    return {
        (stage, name): digest for stage in files for name, digest in files[stage].items() if name != "solves.parquet"
    }


@pytest.fixture
def community(tmp_path):
    return write_community(tmp_path / "community", **LEAN)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Shared, so not to be changed."""
    community = write_community(tmp_path_factory.mktemp("finished"), **LEAN)
    community.run()
    return community


@pytest.fixture(scope="module")
def undisturbed(finished):
    return contents(finished.archive.record(DAY))


@pytest.mark.slow
@pytest.mark.parametrize("stage", STAGES)
def test_after_a_kill_readers_see_no_half_result_and_a_rerun_gives_the_same_archive(community, undisturbed, stage):
    kill_while_writing(stage, community.run)
    assert all(stage not in run.stages() for run in community.archive.runs(DAY))
    assert (community.archive.record(DAY) is None) == (STAGES.index(stage) <= STAGES.index("publish"))
    assert hems("query", community.path, "select count(*) as n from settlement")[1].split()[-1] == "0"
    community.run()
    assert contents(community.archive.record(DAY)) == undisturbed
    assert hems("verify", community.path)[0] == 0


@pytest.mark.slow
def test_kills_after_a_live_bid_leave_it_binding_and_their_retries_equal_an_undisturbed_day(tmp_path, at):
    def live_day(community, before_each):
        at("2024-06-09T10:00+02:00")
        before_each("offers", community.plan)
        run = community.archive.record(DAY) or community.plan()[0]
        offers(run.key)
        for time in ("2024-06-10T00:00+02:00", "2024-06-10T01:00+02:00"):
            at(time)
            step, before = partial(intraday, community.config(), pd.Timestamp(time)), contents(run)
            before_each("resolve", step)
            assert contents(run).items() >= before.items() and run.done("resolve") == ("01:00" in time)
            assert "new set-points" in step().summary
        assert hems("verify", community.path)[0] == 0
        return contents(community.archive.record(DAY))

    disturbed, calm = (write_community(tmp_path / name) for name in ("disturbed", "calm"))
    assert live_day(disturbed, kill_while_writing) == live_day(calm, lambda *_: None)


@pytest.mark.slow
def test_a_write_that_is_refused_gives_a_message_and_leaves_the_record_as_it_was(community, undisturbed):
    record = community.run()

    def run_with_no_room():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (7000, 7000))
        code, _, err = hems("run", community.path, "--day", DAY)
        os._exit(0 if code == 1 and "error: cannot write" in err else 3)

    assert exit_code(in_child(run_with_no_room)) == 0
    assert community.archive.record(DAY).key == record.key
    assert hems("verify", community.path)[0] == 0
    assert contents(community.run()) == undisturbed


@pytest.mark.slow
def test_wherever_the_disk_fills_up_the_store_is_whole_and_a_rerun_gives_the_same_archive(tmp_path):
    """On a small tmpfs, which only the process in its own mount namespace sees."""
    (tmp_path / "disk").mkdir()
    mount = 'mount -t tmpfs -o size=2m tmpfs disk && exec "$@"'
    mounted = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", mount, "sh"]
    if not shutil.which("unshare"):
        pytest.skip("there is no unshare to mount a small file system with")
    if (probe := subprocess.run([*mounted, "true"], cwd=tmp_path, capture_output=True, text=True)).returncode:
        pytest.skip(f"mounting a small file system is not allowed here: {probe.stderr.strip()}")
    command = [*mounted, sys.executable, "-m", "tests.stages.full_disk", tmp_path]
    env = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert [part for part in ("hems-store.json", "/inputs/", "stage=", "/published/") if part not in done.stdout] == []


@pytest.mark.slow
def test_two_runs_of_one_day_at_once_become_two_whole_versions(community, undisturbed):
    assert [exit_code(child) for child in [in_child(community.run), in_child(community.run)]] == [0, 0]
    assert [contents(run) for run in community.archive.runs(DAY)] == [undisturbed] * 2
    assert community.archive.record(DAY).key.version == 2


@pytest.mark.parametrize(
    "pattern", ["**/bids.parquet", "**/stage=publish/*/manifest.json", "inputs/meters/**/data.parquet", "**/bids.csv"]
)
def test_verify_names_a_damaged_file(finished, tmp_path, pattern):
    community = Community(shutil.copytree(finished.folder, tmp_path / "copy"))
    path = next(community.config().store.glob(pattern))
    path.write_bytes(path.read_bytes()[:-9])
    code, out, _ = hems("verify", community.path)
    assert (code, out.strip()) == (1, f"damaged or missing: {path}")


@pytest.mark.parametrize("stage", ["begin", "solve"])
def test_verify_names_a_stage_that_is_gone(community, stage):
    folder = community.plan(DAY, "planning.method=rules")[0].folder(stage).parent
    shutil.rmtree(folder)
    assert hems("verify", community.path)[:2] == (1, f"damaged or missing: {folder}\n")


def test_a_store_of_a_newer_format_is_refused_untouched(community):
    store = Path(community.plan()[0].key.store)
    (store / "hems-store.json").write_text(json.dumps({"format_version": 99}))
    before = sorted(store.rglob("*"))
    code, _, err = hems("run", community.path, "--day", DAY)
    assert (code, "format version 99" in err, sorted(store.rglob("*"))) == (1, True, before)


@pytest.mark.slow
def test_a_run_is_reproduced_after_its_inputs_config_and_the_day_before_have_changed(community):
    community.run(day(-1))
    run = community.run(DAY, "control.method=optimise")
    community.change("meters", lambda table: table.assign(load_kw=table["load_kw"] * 1.5))
    community.change("day_ahead_prices", lambda table: table.assign(price_eur_mwh=200 - table["price_eur_mwh"]))
    (community.folder / "batteries.csv").write_text("device_id,home_id,capacity_kwh,power_kw,initial_kwh\nb1,h1,9,1,0")
    community.run(day(-1))
    code, out, _ = hems("reproduce", community.path, "--day", DAY, "--version", 1)
    assert (code, out.count("the same")) == (0, 9), out
    path = run.folder("solve") / "bids.parquet"
    pd.read_parquet(path).assign(quantity_kwh=1.0).to_parquet(path)
    code, out, _ = hems("reproduce", community.path, "--day", DAY)
    assert (code, "solve: differs in bids" in out) == (1, True)
