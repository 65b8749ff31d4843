"""Speed at scale, beside the plain MILP and two peers, on synthetic fleets at 96 steps.

python benchmarks/scale.py [fleet] [milp] [pypsa] [emhass] [reduction] [replay] [losses] [huge]

With no part named, all but `losses` and `huge` run.

The peers are installed from PyPI under build/, each in an environment of its own. Times are CPU seconds on one core,
except for whole commands, which are timed by the wall clock.

docs/concepts/performance.md has the main results. These are from the same runs, on two busy cores of an AMD EPYC:

- The median speed-up over PyPSA in five runs was 10.1. Over half of hems' time there goes into its lower bound.
- With `planning.end_of_day: initial`, those 250 homes take 0.74 s, and cost 0.41% more than the LP bound.
- Backward reduction from 1,000 scenarios to 20 takes 0.04 s.
- For 25 pooled homes, clearing, re-solving and settling a planned day takes 0.7 s in hours and 5.1 s in quarter-hours.
  Most of that time is Pyomo's.

The default imbalance term stalls the full MILP. With a fee the lower bound is loose, because it lets homes share a
meter.
"""

import datetime as dt
import gc
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import losses
import numpy as np
import pandas as pd
import yaml
from fleet import KINDS, write_fleet
from threadpoolctl import threadpool_limits

from hems_tasks.config import load_config
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import to_table
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import Method, SolverSettings
from hems_tasks.optimize.solver import SolverError
from hems_tasks.scenarios.generate import generate
from hems_tasks.scenarios.reduce import reduce
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid import bidding
from hems_tasks.stages._3_after_bid.clear import clear
from hems_tasks.stages._4_steering.replay import replay as replay_day
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages._5_settlement.settle import settle
from hems_tasks.stages._table import DAILY
from hems_tasks.stages.context import Context
from hems_tasks.stages.pipeline import plan_day
from hems_tasks.store.runs import Archive

DAY = dt.date(2025, 2, 12)
HERE = Path(__file__).absolute().parent
BUILD = HERE.parent / "build"
HEMS = Path(sys.executable).with_name("hems")
FEE_EUR_KWH = 0.1
MILP_LIMIT_S = 180
Row = tuple[str, str]
_ONE_STEP = """
import sys, pathlib
from hems_tasks import clock
from hems_tasks.config import load_config
from hems_tasks.stages._4_steering.intraday import intraday
outcome = intraday(load_config(pathlib.Path(sys.argv[1])), clock.now())
sys.exit("new set-points" not in outcome.summary)
"""


def planned(folder: Path, homes: int, *overrides: str, kinds: Sequence[str] = KINDS) -> Context:
    """A run with its forecasts and scenarios made."""
    config = load_config(write_fleet(folder, homes, DAY, kinds), overrides=["planning.method=naive", *overrides])
    ingest(config)
    return Context(plan_day(config, DAY)[0])


def stated(context: Context, method: Method) -> Problem:
    start = Handover.none()
    return bidding.day_ahead_problem(context, bidding.foreseen_fleet(context, start), start, method)


def timed(problem: Problem, settings: SolverSettings, repeats: int = 1) -> tuple[float, float, float]:
    """Seconds, cost and relaxed cost: from the problem to every device's set-points."""
    seconds = []
    for _ in range(repeats):
        gc.collect()  # the forecasts' garbage is not the solve's
        started = time.process_time()
        report = make_plan(problem, settings).report
        seconds.append(time.process_time() - started)
    return min(seconds), report.cost_eur, report.relaxed_eur or np.nan


def above(cost: float, reference: float) -> str:
    return f"{100 * (cost - reference) / abs(reference):+.2f}%"


def against_milp(folder: Path) -> Iterator[Row]:
    """Twice, since the default's imbalance term stalls the MILP's first LP, which would flatter the comparison."""
    problem = stated(planned(folder, 25, "scenarios.keep=10"), "stochastic")
    textbook = replace(problem, surprise=replace(problem.surprise, day_ahead_kw=None))
    yield from beside_milp("25 homes, 10 scenarios, each with its own imbalance", textbook)
    yield from beside_milp("The same with the default's imbalance", problem)


def beside_milp(title: str, problem: Problem) -> Iterator[Row]:
    ours_s, ours_eur, _ = timed(problem, SolverSettings(), 3)
    lp_s, _, bound_eur = timed(problem, SolverSettings(pools=0))
    yield title, f"{ours_s:.2f} s, cost {above(ours_eur, bound_eur)} from the LP bound"
    yield "... every device, relaxation first", f"{lp_s:.1f} s"
    started = time.process_time()
    try:
        milp_eur = timed(problem, SolverSettings(pools=0, binaries="all", time_limit_s=MILP_LIMIT_S))[1]
        found = f"cost {above(milp_eur, bound_eur)}"
    except SolverError as error:
        found = str(error)
    milp_s = time.process_time() - started
    yield "... one MILP", f"{milp_s:.1f} s, {milp_s / ours_s:.1f} times as long; {found}"


def installed(peer: str) -> Path:
    """The peer's Python. Its environment is made again when its pins change."""
    python, pins, done = BUILD / peer / "bin/python", HERE / f"peers/{peer}.txt", BUILD / peer / "installed"
    if not done.exists() or done.read_text() != pins.read_text():
        subprocess.run([sys.executable, "-m", "venv", "--clear", BUILD / peer], check=True)
        install = [python, "-m", "pip", "install", "--quiet", "--no-compile", "--requirement", pins]
        subprocess.run(install, check=True, stdout=sys.stderr)
        done.write_text(pins.read_text())
    return python


def against_peer(title: str, peer: str, problem: Problem, repeats: int) -> Iterator[Row]:
    data = {
        "hours": problem.horizon.step_hours,
        "price_eur_kwh": problem.price_eur_kwh[0].tolist(),
        "net_load_kw": problem.net_load_kw[0].tolist(),
        "leftover_eur_kwh": problem.horizon.leftover_eur_kwh,
        "limit_kw": problem.grid.high_kw[0],
    }
    for name, devices in problem.fleet.kinds.items():
        data[name] = to_table(devices).assign(stored_kwh=vars(devices)["stored_kwh"]).fillna(0).to_dict("list")
        if "draw_kw" in vars(devices):
            data["draw_kw"] = vars(devices)["draw_kw"][:, 0].tolist()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "problem.json").write_text(json.dumps(data))
        command = [installed(peer), HERE / f"peers/with_{peer}.py", "problem.json", str(repeats)]
        theirs = json.loads(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1])
    ours_s, ours_eur, _ = timed(problem, SolverSettings(), repeats)
    yield title, f"{ours_s:.3f} s, cost {above(ours_eur, theirs['cost_eur'])} from {peer}"
    yield f"... {peer}", f"{theirs['seconds']:.3f} s, {theirs['seconds'] / ours_s:.1f} times as long"


def against_pypsa(folder: Path) -> Iterator[Row]:
    """On what both can state: one scenario, and no hot-water reserve."""
    problem = stated(planned(folder, 250, "comfort.hot_water_cover=0"), "deterministic")
    yield from against_peer("250 homes, one scenario", "pypsa", problem, 3)
    problem = replace(problem, horizon=replace(problem.horizon, end_of_day="initial"))
    ours_s, ours_eur, _ = timed(problem, SolverSettings())
    bound_eur = timed(problem, SolverSettings(pools=0))[2]
    yield "... with `end_of_day: initial`", f"{ours_s:.3f} s, cost {above(ours_eur, bound_eur)} from the LP bound"


def against_emhass(folder: Path) -> Iterator[Row]:
    """One battery, which ends the day as it began."""
    problem = stated(planned(folder, 1, "planning.end_of_day=initial"), "deterministic")
    return against_peer(
        "One home's battery",
        "emhass",
        replace(problem, fleet=Fleet({"batteries": problem.fleet.kinds["batteries"]})),
        5,
    )


def reduction(folder: Path) -> Iterator[Row]:
    context, settings = planned(folder, 25), ScenarioSettings(count=1000, keep=20, reduction="backward")
    sampled = generate(*map(context.forecast, ("price", "load", "pv")), settings, seed=0)
    started = time.process_time()
    reduce(sampled, settings)
    yield "Backward reduction, 1,000 to 20", f"{time.process_time() - started:.3f} s"


def command(now: pd.Timestamp, *arguments: object) -> str:
    started = time.perf_counter()
    child = subprocess.Popen(list(map(str, arguments)), env=os.environ | {"HEMS_NOW": str(now)}, stdout=sys.stderr)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    cpu_s = usage.ru_utime + usage.ru_stime
    return f"{time.perf_counter() - started:.1f} s ({cpu_s:.1f} s of CPU), {usage.ru_maxrss / 2**20:.2f} GB"


def written_apart(folder: Path, homes: int) -> Path:
    """In a process of its own: a child starts out with its parent's peak memory."""
    script = "import datetime, pathlib, sys, fleet\n"
    script += f"fleet.write_fleet(pathlib.Path(sys.argv[1]), {homes}, {DAY!r})"
    subprocess.run([sys.executable, "-c", script, folder], cwd=HERE, check=True)
    return folder / "fleet.yaml"


def huge_fleet(folder: Path) -> Iterator[Row]:
    path = written_apart(folder, 100_000)
    by_home = {"tariff": {"import_fee_eur_kwh": FEE_EUR_KWH}, "control": {"follow_meter": True}}
    path.write_text(yaml.safe_dump(yaml.safe_load(path.read_text()) | by_home))
    return live_day("100,000 homes with an import fee, home by home", path)


def fleets(folder: Path) -> Iterator[Row]:
    """From an empty store, so the time includes reading the 60 days."""
    for homes in (100, 1000, 10_000):
        yield from live_day(f"{homes:,} homes", written_apart(folder / str(homes), homes))
    path = folder / "10000/fleet.yaml"
    with_fee = yaml.safe_load(path.read_text()) | {"name": "with-fee", "tariff": {"import_fee_eur_kwh": FEE_EUR_KWH}}
    path.write_text(yaml.safe_dump(with_fee | {"control": {"by_home": False}}))
    yield from live_day("10,000 homes with an import fee, pooled", path)
    path.write_text(yaml.safe_dump(with_fee | {"name": "by-home", "control": {"follow_meter": True}}))
    yield from live_day("10,000 homes with an import fee, home by home", path)


def live_day(title: str, path: Path) -> Iterator[Row]:
    config = load_config(path)
    day = config.day(DAY)
    plan = command(config.decision_time(day), HEMS, "plan", path, "--day", DAY)
    run = Archive(config.store, config.name).record(DAY)
    assert run and not run.manifest("publish")["fallback"]
    solver = run.manifest("solve")["solver"]
    gap = "no bound" if solver["bound_eur"] is None else f"at most {above(solver['cost_eur'], solver['bound_eur'])}"
    yield f"{title}: hems plan", f"{plan}; the solve {solver['seconds']:.1f} s, {gap}"
    stages = {stage.name: run.manifest(stage.name)["seconds"] for stage in DAILY if run.done(stage.name)}
    yield "... its longest stages", ", ".join(f"{name} {s:.0f} s" for name, s in stages.items() if s > 3)
    yield "... the day's first re-solve", command(day.start, sys.executable, "-c", _ONE_STEP, path)


def pooling_losses(folder: Path) -> Iterator[Row]:
    """The first 100 devices of each kind by themselves, and then 100 homes' batteries and tanks behind a fee."""
    kinds = (*KINDS, "cars", "heat_pumps")
    problem = stated(planned(folder / "kinds", 1000, "scenarios.keep=1", kinds=kinds), "stochastic")
    for name in kinds:
        yield f"Pooling 100 {name}", losses.of_kind(problem, name, 100)
    problem = stated(planned(folder / "fee", 100, f"tariff.import_fee_eur_kwh={FEE_EUR_KWH}"), "deterministic")
    yield "Pooling 100 homes with an import fee", losses.of_homes(problem)
    yield "The same homes planned one by one", losses.of_homes(problem, losses.by_home)


def replay(folder: Path) -> Iterator[Row]:
    """Every re-solve and the settlement of a day that is already planned."""
    for minutes in (60, 15):
        config = load_config(write_fleet(folder / str(minutes), 25, DAY), overrides=[f"step_minutes={minutes}"])
        ingest(config)
        key = plan_day(config, DAY)[0].key
        started = time.process_time()
        alerts = [alert for stage in (clear, replay_day, settle) for alert in stage(key).alerts]
        assert not any("fallback" in alert for alert in alerts), alerts
        yield f"Replay of 25 homes at {minutes} minutes", f"{time.process_time() - started:.1f} s"


WORK: dict[str, Callable[[Path], Iterator[Row]]] = {
    "fleet": fleets,
    "milp": against_milp,
    "pypsa": against_pypsa,
    "emhass": against_emhass,
    "reduction": reduction,
    "losses": pooling_losses,
    "replay": replay,
    "huge": huge_fleet,
}

if __name__ == "__main__":
    print(f"{os.cpu_count()} cores, {platform.processor() or platform.machine()}, load {os.getloadavg()[0]:.1f}\n")
    print("| Work | Measured |\n|---|---|")
    for name in sys.argv[1:] or [name for name in WORK if name not in ("losses", "huge")]:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            for row in WORK[name](Path(scratch, name)):
                print(f"| {' | '.join(row)} |", flush=True)
