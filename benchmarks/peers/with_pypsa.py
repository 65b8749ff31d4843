"""Solves the problem in a JSON file with PyPSA and HiGHS, in PyPSA's own environment. Prints cost and time."""

import json
import logging
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa


def add_stores(network: pypsa.Network, table: pd.DataFrame, least_kwh: np.ndarray, **more: object) -> None:
    """Each on a bus of its own, and ending the day with at least what it began with."""
    least = pd.DataFrame(least_kwh, index=network.snapshots, columns=table.index)
    least.iloc[-1] = np.maximum(least.iloc[-1], table["initial_kwh"])
    network.add("Bus", table.index)
    sizes = {
        "e_nom": table["capacity_kwh"],
        "e_initial": table["stored_kwh"],
        "e_min_pu": least / table["capacity_kwh"],
    }
    network.add("Store", table.index, bus=table.index, **sizes, **more)


def solve(problem: dict) -> float:
    network, hours = pypsa.Network(), problem["hours"]
    network.set_snapshots(range(len(problem["price_eur_kwh"])))
    network.snapshot_weightings.loc[:, :] = hours
    network.add("Bus", "grid")
    price, load = (pd.Series(problem[name], network.snapshots) for name in ("price_eur_kwh", "net_load_kw"))
    network.add("Generator", "market", bus="grid", p_nom=problem["limit_kw"], p_min_pu=-1, marginal_cost=price)
    network.add("Load", "homes", bus="grid", p_set=load)

    batteries = pd.DataFrame(problem["batteries"]).set_index("device_id")
    names, out = batteries.index, batteries["discharge_efficiency"]
    add_stores(network, batteries, np.tile(batteries["min_kwh"], (len(price), 1)))
    charging = {"p_nom": batteries["power_kw"], "efficiency": batteries["charge_efficiency"]}
    network.add("Link", names, suffix=" in", bus0="grid", bus1=names, **charging)
    discharging = {"p_nom": batteries["power_kw"] / out, "marginal_cost": batteries["wear_eur_per_kwh"] * out}
    network.add("Link", names, suffix=" out", bus0=names, bus1="grid", efficiency=out, **discharging)

    tanks = pd.DataFrame(problem["water_heaters"]).set_index("device_id")
    kept = 1 - hours / (tanks["resistance_c_per_kw"] * tanks["capacitance_kwh_per_c"])
    add_stores(network, tanks, np.zeros((len(price), len(tanks))), standing_loss=1 - kept ** (1 / hours))
    network.add("Link", tanks.index, suffix=" in", bus0="grid", bus1=tanks.index, p_nom=tanks["power_kw"])
    draws = pd.DataFrame(np.array(problem["draw_kw"]).T, index=network.snapshots, columns=tanks.index)
    network.add("Load", tanks.index, bus=tanks.index, p_set=draws)

    network.optimize(solver_name="highs", io_api="direct", solver_options={"threads": 1, "output_flag": False})
    return float(network.objective)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stated, seconds = json.loads(Path(sys.argv[1]).read_text()), []
    for _ in range(int(sys.argv[2])):
        started = time.process_time()
        cost_eur = solve(stated)
        seconds.append(time.process_time() - started)
    print(json.dumps({"cost_eur": cost_eur, "seconds": min(seconds)}))
