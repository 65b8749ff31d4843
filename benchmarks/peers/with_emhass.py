"""Solves the one-battery problem in a JSON file with EMHASS, in its own environment. Prints cost and time."""

import asyncio
import json
import logging
import sys
import time
from pathlib import Path

import emhass
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

LOG = logging.getLogger("emhass")
DATA = Path(emhass.__file__).parent / "data"
PATHS = {"root_path": DATA.parent, "data_path": Path.cwd(), "associations_path": DATA / "associations.csv"}


def settings(problem: dict) -> tuple[dict, dict, dict]:
    battery = {name: values[0] for name, values in problem["batteries"].items()}
    power_w = 1000 * battery["power_kw"]
    config = asyncio.run(utils.build_config(PATHS, LOG, DATA / "config_defaults.json")) | {
        "optimization_time_step": round(60 * problem["hours"]),
        "number_of_deferrable_loads": 0,
        "set_use_pv": True,
        "set_use_battery": True,
        "set_nodischarge_to_grid": False,
        "maximum_power_from_grid": 1000 * problem["limit_kw"],
        "maximum_power_to_grid": 1000 * problem["limit_kw"],
        # EMHASS limits power inside the battery, and hems on the house side.
        "battery_charge_power_max": power_w * battery["charge_efficiency"],
        "battery_discharge_power_max": power_w / battery["discharge_efficiency"],
        "battery_charge_efficiency": battery["charge_efficiency"],
        "battery_discharge_efficiency": battery["discharge_efficiency"],
        "battery_nominal_energy_capacity": 1000 * battery["capacity_kwh"],
        "battery_minimum_state_of_charge": battery["min_kwh"] / battery["capacity_kwh"],
        "battery_maximum_state_of_charge": 1.0,
        "battery_target_state_of_charge": battery["initial_kwh"] / battery["capacity_kwh"],
        "weight_battery_discharge": battery["wear_eur_per_kwh"],
    }
    params = asyncio.run(utils.build_params(PATHS, {"time_zone": "UTC"}, config, LOG))
    return utils.get_yaml_parse(json.dumps(params), LOG)


def solve(problem: dict, parsed: tuple[dict, dict, dict]) -> float:
    price, net_w = np.array(problem["price_eur_kwh"]), 1000 * np.array(problem["net_load_kw"])
    times = pd.date_range("2025-01-01", periods=len(price), freq=pd.Timedelta(hours=problem["hours"]), tz="UTC")
    data = pd.DataFrame({"unit_load_cost": price, "unit_prod_price": price}, index=times)
    model = Optimization(*parsed, "unit_load_cost", "unit_prod_price", "profit", PATHS, LOG, num_timesteps=len(price))
    result = model.perform_optimization(data, np.maximum(-net_w, 0), np.maximum(net_w, 0), price, price)
    wear_eur = problem["batteries"]["wear_eur_per_kwh"][0] * result["P_batt"].clip(lower=0).sum()
    return float((result["P_grid"] @ price + wear_eur) * problem["hours"] / 1000)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    stated, seconds = json.loads(Path(sys.argv[1]).read_text()), []
    parsed_settings = settings(stated)
    for _ in range(int(sys.argv[2])):
        started = time.process_time()
        cost_eur = solve(stated, parsed_settings)
        seconds.append(time.process_time() - started)
    print(json.dumps({"cost_eur": cost_eur, "seconds": min(seconds)}))
