"""Solves the problem in a JSON file with PyPSA and HiGHS, in PyPSA's own environment. Prints cost and time."""

import json
import logging
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa


def add_stores(network: pypsa.Network, table: pd.DataFrame, problem: dict, **more: object) -> float:
    """Each on a bus of its own, with a credit for what it holds at the end. Returns their worth at the start."""
    holding_cost = pd.DataFrame(0.0, index=network.snapshots, columns=table.index)
    holding_cost.iloc[-1] = -problem["leftover_eur_kwh"] / problem["hours"]
    network.add("Bus", table.index)
    sizes = {"e_nom": table["capacity_kwh"], "e_initial": table["stored_kwh"]}
    network.add("Store", table.index, bus=table.index, marginal_cost_storage=holding_cost, **sizes, **more)
    return problem["leftover_eur_kwh"] * table["stored_kwh"].sum()


def solve(problem: dict) -> float:
    network, hours = pypsa.Network(), problem["hours"]
    network.set_snapshots(range(len(problem["price_eur_kwh"])))
    network.snapshot_weightings = network.snapshot_weightings * hours
    network.add("Bus", "grid")
    price, load = (pd.Series(problem[name], network.snapshots) for name in ("price_eur_kwh", "net_load_kw"))
    network.add("Generator", "market", bus="grid", p_nom=problem["limit_kw"], p_min_pu=-1, marginal_cost=price)
    network.add("Load", "homes", bus="grid", p_set=load)

    batteries = pd.DataFrame(problem["batteries"]).set_index("device_id")
    names, out = batteries.index, batteries["discharge_efficiency"]
    start_eur = add_stores(network, batteries, problem, e_min_pu=batteries["min_kwh"] / batteries["capacity_kwh"])
    charging = {"p_nom": batteries["power_kw"], "efficiency": batteries["charge_efficiency"]}
    network.add("Link", names, suffix=" in", bus0="grid", bus1=names, **charging)
    discharging = {"p_nom": batteries["power_kw"] / out, "marginal_cost": batteries["wear_eur_per_kwh"] * out}
    network.add("Link", names, suffix=" out", bus0=names, bus1="grid", efficiency=out, **discharging)

    tanks = pd.DataFrame(problem["water_heaters"]).set_index("device_id")
    kept = 1 - hours / (tanks["resistance_c_per_kw"] * tanks["capacitance_kwh_per_c"])
    start_eur += add_stores(network, tanks, problem, standing_loss=1 - kept ** (1 / hours))
    network.add("Link", tanks.index, suffix=" in", bus0="grid", bus1=tanks.index, p_nom=tanks["power_kw"])
    draws = pd.DataFrame(np.array(problem["draw_kw"]).T, index=network.snapshots, columns=tanks.index)
    network.add("Load", tanks.index, bus=tanks.index, p_set=draws)

    network.optimize(solver_name="highs", io_api="direct", solver_options={"threads": 1, "output_flag": False})
    return float(network.objective + start_eur)


if __name__ == "__main__":
    warnings.simplefilter("ignore", FutureWarning)
    logging.disable(logging.WARNING)
    stated, seconds = json.loads(Path(sys.argv[1]).read_text()), []
    for _ in range(int(sys.argv[2])):
        started = time.process_time()
        cost_eur = solve(stated)
        seconds.append(time.process_time() - started)
    print(json.dumps({"cost_eur": cost_eur, "seconds": min(seconds)}))
