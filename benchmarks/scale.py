"""Speed at scale, beside the plain MILP and two peers, on synthetic fleets at 96 steps.

python benchmarks/scale.py [milp] [pypsa] [emhass] [reduction] [fleet]

The peers are installed from PyPI under build/, each in an environment of its own. Times are CPU seconds on one core,
except for whole commands, which are timed by the wall clock.
"""

import datetime as dt
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from fleet import write_fleet
from threadpoolctl import threadpool_limits

from hems_tasks.config import load_config
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.table import to_table
from hems_tasks.optimize.plan import make_plan
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import Method, SolverSettings
from hems_tasks.scenarios.generate import generate
from hems_tasks.scenarios.reduce import reduce
from hems_tasks.scenarios.settings import ScenarioSettings
from hems_tasks.stages import bidding
from hems_tasks.stages.context import Context
from hems_tasks.stages.handover import Handover
from hems_tasks.stages.ingest import ingest
from hems_tasks.stages.pipeline import plan_day
from hems_tasks.store.runs import Archive

DAY = dt.date(2025, 2, 12)
HERE = Path(__file__).absolute().parent
BUILD = HERE.parent / "build"
Row = tuple[str, str]
_ONE_STEP = """
import sys, pathlib
from hems_tasks import clock
from hems_tasks.config import load_config
from hems_tasks.stages.intraday import intraday
outcome = intraday(load_config(pathlib.Path(sys.argv[1])), clock.now())
sys.exit("new set-points" not in outcome.summary)
"""


def planned(folder: Path, homes: int, *overrides: str) -> Context:
    """A run with its forecasts and scenarios made."""
    config = load_config(write_fleet(folder, homes, DAY), overrides=["planning.method=naive", *overrides])
    ingest(config)
    return Context(plan_day(config, DAY)[0])


def stated(context: Context, method: Method) -> Problem:
    start = Handover.none()
    return bidding.day_ahead_problem(context, bidding.foreseen_fleet(context, start), start, method)


def timed(problem: Problem, settings: SolverSettings, repeats: int = 1) -> tuple[float, float, float]:
    """Seconds, cost and relaxed cost: from the problem to every device's set-points."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        report = make_plan(problem, settings).report
        seconds.append(time.process_time() - started)
    return min(seconds), report.cost_eur, report.relaxed_eur or np.nan


def above(cost: float, reference: float) -> str:
    return f"{100 * (cost - reference) / abs(reference):+.2f}%"


def against_milp(folder: Path) -> Iterator[Row]:
    problem = stated(planned(folder, 25, "scenarios.keep=10"), "stochastic")
    ours_s, ours_eur, _ = timed(problem, SolverSettings(), 3)
    lp_s, _, bound_eur = timed(problem, SolverSettings(pools=0))
    milp_s, milp_eur, _ = timed(problem, SolverSettings(pools=0, binaries="all", time_limit_s=600))
    yield "25 homes, 10 scenarios", f"{ours_s:.2f} s, cost {above(ours_eur, bound_eur)} from the LP bound"
    yield "... every device, relaxation first", f"{lp_s:.1f} s"
    yield "... one MILP", f"{milp_s:.1f} s, {milp_s / ours_s:.1f} times as long, cost {above(milp_eur, bound_eur)}"


def against_peer(peer: str, problem: Problem, repeats: int) -> Iterator[Row]:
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
    python = BUILD / peer / "bin/python"
    if not (installed := BUILD / peer / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", BUILD / peer], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", HERE / f"peers/{peer}.txt"], check=True)
        installed.touch()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "problem.json").write_text(json.dumps(data))
        command = [python, HERE / f"peers/with_{peer}.py", "problem.json", str(repeats)]
        theirs = json.loads(subprocess.check_output(command, cwd=folder, text=True).splitlines()[-1])
    ours_s, ours_eur, _ = timed(problem, SolverSettings(), repeats)
    yield f"Devices: {len(problem.fleet)}", f"{ours_s:.3f} s, cost {above(ours_eur, theirs['cost_eur'])} from {peer}"
    yield f"... {peer}", f"{theirs['seconds']:.3f} s, {theirs['seconds'] / ours_s:.1f} times as long"


def against_pypsa(folder: Path) -> Iterator[Row]:
    """On what both can state: one scenario, and no hot-water reserve."""
    return against_peer("pypsa", stated(planned(folder, 250, "comfort.hot_water_cover=0"), "deterministic"), 2)


def against_emhass(folder: Path) -> Iterator[Row]:
    """One battery, which ends the day as it began."""
    problem = stated(planned(folder, 1, "planning.end_of_day=initial"), "deterministic")
    return against_peer("emhass", replace(problem, fleet=Fleet({"batteries": problem.fleet.kinds["batteries"]})), 5)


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


def fleets(folder: Path) -> Iterator[Row]:
    """From an empty store, so the time includes reading the 60 days."""
    for homes in (100, 1000, 10_000):
        # In a process of its own: a child starts out with its parent's peak memory.
        script = "import datetime, pathlib, sys, fleet\n"
        script += f"fleet.write_fleet(pathlib.Path(sys.argv[1]), {homes}, {DAY!r})"
        subprocess.run([sys.executable, "-c", script, folder / str(homes)], cwd=HERE, check=True)
        config = load_config(path := folder / str(homes) / "fleet.yaml")
        day = config.day(DAY)
        plan = command(config.decision_time(day), Path(sys.executable).with_name("hems"), "plan", path, "--day", DAY)
        run = Archive(config.store, config.name).record(DAY)
        assert run and not run.manifest("publish")["fallback"]
        solver = run.manifest("solve")["solver"]
        yield f"{homes:,} homes: hems plan", f"{plan}; at most {above(solver['cost_eur'], solver['bound_eur'])}"
        yield "... the day's first re-solve", command(day.start, sys.executable, "-c", _ONE_STEP, path)


WORK: dict[str, Callable[[Path], Iterator[Row]]] = {
    "fleet": fleets,
    "milp": against_milp,
    "pypsa": against_pypsa,
    "emhass": against_emhass,
    "reduction": reduction,
}

if __name__ == "__main__":
    print("| Work | Measured |\n|---|---|")
    for name in sys.argv[1:] or WORK:
        with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
            for row in WORK[name](Path(scratch, name)):
                print(f"| {' | '.join(row)} |", flush=True)
