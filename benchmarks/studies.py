"""The studies of Correa-Florez et al. and Zheng et al., on a community with batteries and water heaters.

python benchmarks/studies.py CONFIG [--day 2024-11-20] [--pv-day 2024-06-10]

Costs are planned ones, for one day, as in the papers. Stores end the day as they began it, and no device is pooled in
the aggregator's studies.

docs/guides/studies.md has the main results, for 25 measured homes with simulated devices. These complete them, in EUR.
Tanks that are not steered follow their thermostats.

    steered     energy cost   in the paper
    none              22.85          19.41
    tanks             21.47          19.28
    batteries         19.26          18.67
    both              17.88          18.54

    PV size       WS       RP      EEV   EVPI    VSS   tolerance
    x 0.5      29.01    29.40    29.41   0.39   0.01        0.01
    x 2       -22.43   -21.89   -21.88   0.54   0.01        0.01
"""

import argparse
import datetime as dt
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from hems_tasks.config import load_config
from hems_tasks.devices.fleet import Fleet
from hems_tasks.optimize import rules
from hems_tasks.optimize.plan import solve_pooled
from hems_tasks.optimize.problem import GridLimits, Problem
from hems_tasks.optimize.settings import Method
from hems_tasks.optimize.value import value_of_information
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid import bidding
from hems_tasks.stages._5_settlement.handover import Handover
from hems_tasks.stages.context import Context
from hems_tasks.stages.pipeline import plan_day

AS_IN_THE_PAPER = (
    "planning.end_of_day=initial",
    "planning.recourse=false",
    "planning.curve_points=1",
    "solver.pools=0",
)
POWER_KW, RAMP_KW_PER_H, PV_SIZES = (30, 50, 70), (10, 30, 60), (0, 0.5, 1, 2, 4)


def planned(config_file: Path, store: Path, date: dt.date, *settings: str) -> Context:
    config = load_config(config_file, store, settings)
    ingest(config, config.day(date))
    run, outcome = plan_day(config, date, what_if=True)
    if run.manifest("publish")["fallback"]:
        raise SystemExit("\n".join(outcome.alerts))
    return Context(run)


def unlimited(context: Context, method: Method) -> Problem:
    start = Handover.none()
    problem = bidding.day_ahead_problem(context, bidding.foreseen_fleet(context, start), start, method)
    return replace(problem, grid=GridLimits.none(len(context.day)))


def flexibility(context: Context) -> None:
    """A kind that is not steered is still there: tanks follow their thermostats, and batteries stand idle."""
    problem, costs = unlimited(context, "deterministic"), []
    print("\n| Steered | Cost, EUR | Saving |\n|---|---|---|")
    kinds, horizon = problem.fleet.kinds, problem.horizon
    studies = {
        "none": [],
        "tanks": ["water_heaters"],
        "batteries": ["batteries"],
        "both": ["batteries", "water_heaters"],
    }
    for label, steered in studies.items():
        left = Fleet({name: devices for name, devices in kinds.items() if name not in steered})
        # The second of two like days, so that a thermostat too ends the day as it began.
        warm = Fleet(
            {name: trace.end for name, trace in rules.uncontrolled(left, horizon.steps, horizon.step_hours).items()}
        )
        idle_kw = sum(
            trace.power_kw.sum(axis=0) for trace in rules.uncontrolled(warm, horizon.steps, horizon.step_hours).values()
        )
        stated = replace(
            problem, fleet=Fleet({name: kinds[name] for name in steered}), net_load_kw=problem.net_load_kw + idle_kw
        )
        solved = solve_pooled(replace(stated, position_range_kw=None), context.config.solver)[0]
        costs.append(float(solved.metered_kw()[0] @ stated.price_eur_kwh[0]) * horizon.step_hours)
        print(f"| {label} | {costs[-1]:.2f} | {1 - costs[-1] / costs[0]:.1%} |")


def limits(context: Context) -> None:
    problem, steps, hours = unlimited(context, "hybrid"), len(context.day), context.day.step_hours

    def cell(power_kw: float, ramp_kw_per_h: float) -> str:
        grid = GridLimits(*(np.full(steps, float(kw)) for kw in (-power_kw, power_kw, ramp_kw_per_h * hours)))
        solved = solve_pooled(replace(problem, grid=grid), context.config.solver)[0]
        m = solved.model.pyomo
        slack = [
            solved.solver.values([*b.excess_kw.values(), *b.too_steep_kw.values()]).sum() for b in m.scenario.values()
        ]
        missed_kwh = float(problem.probability @ slack) * hours
        cost_eur = solved.report.cost_eur - grid.shortfall_eur_kwh * missed_kwh
        return f"{cost_eur:.2f}" + f" (misses {missed_kwh:.1f} kWh)" * (missed_kwh > 0.01)

    print(f"\nWithout limits: EUR {cell(np.inf, np.inf)}\n")
    print("| Ramp limit | " + " | ".join(f"{kw} kW" for kw in POWER_KW) + " |\n" + "|---" * (len(POWER_KW) + 1) + "|")
    for ramp in RAMP_KW_PER_H:
        print(f"| {ramp} kW/h | " + " | ".join(cell(kw, ramp) for kw in POWER_KW) + " |")


def pv_sizes(context: Context) -> None:
    problem, scenarios = unlimited(context, "stochastic"), context.scenarios
    print("\n| PV size | WS | RP | EEV | EVPI | VSS | Within |\n" + "|---" * 7 + "|")
    for size in PV_SIZES:
        sized = replace(problem, net_load_kw=scenarios.load_kw - size * scenarios.pv_kw, position_range_kw=None)
        found = value_of_information(sized, context.config.solver)
        eur = found.wait_and_see_eur, found.recourse_eur, found.expected_value_eur, found.evpi_eur, found.vss_eur
        print(f"| x {size:g} | " + " | ".join(f"{value:.2f}" for value in (*eur, found.tolerance_eur)) + " |")
        if min(found.evpi_eur, found.vss_eur) < -found.tolerance_eur - 1e-6:
            raise SystemExit("WS <= RP <= EEV does not hold")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("config", type=Path)
    parser.add_argument("--day", type=dt.date.fromisoformat, default=dt.date(2024, 11, 20))
    parser.add_argument("--pv-day", type=dt.date.fromisoformat, default=dt.date(2024, 6, 10))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as store:
        context = planned(arguments.config, Path(store), arguments.day, *AS_IN_THE_PAPER)
        flexibility(context)
        limits(context)
        pv_sizes(planned(arguments.config, Path(store), arguments.pv_day))


if __name__ == "__main__":
    main()
