"""The demo's device tables. To add a kind, write a function and name it in TABLES."""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from hems_tasks.demo.homes import home_ids
from hems_tasks.demo.noise import Noise
from hems_tasks.layout import Array


def _table(prefix: str, owns: Array, **columns: Array | float) -> pd.DataFrame:
    """One row for each home that owns such a device. Columns hold a value for every home."""
    homes = home_ids(len(owns))
    table = pd.DataFrame({"device_id": [f"{prefix}-{home}" for home in homes], "home_id": homes, **columns})
    return table[owns].round(3)


def _batteries(noise: Noise, home: Array) -> pd.DataFrame:
    capacity_kwh = noise.between("battery size", 4, 14, home).round(1)
    efficiency = noise.between("battery efficiency", 0.93, 0.97, home)
    return _table(
        "battery",
        home % 5 < 3,
        capacity_kwh=capacity_kwh,
        power_kw=(capacity_kwh * noise.between("battery rate", 0.35, 0.6, home)).round(1),
        charge_efficiency=efficiency,
        discharge_efficiency=efficiency,
        min_kwh=0.1 * capacity_kwh,
        initial_kwh=0.5 * capacity_kwh,
        wear_eur_per_kwh=noise.between("battery wear", 0.005, 0.02, home),
    )


def _water_heaters(noise: Noise, home: Array) -> pd.DataFrame:
    litres = noise.between("tank size", 12, 25, home).round() * 10
    kwh_per_c = litres * 0.001163
    return _table(
        "tank",
        home % 2 == 0,
        capacity_kwh=(40 * kwh_per_c).round(1),
        power_kw=noise.between("tank element", 1.8, 3, home).round(1),
        resistance_c_per_kw=noise.between("tank insulation", 550, 850, home).round(),
        capacitance_kwh_per_c=kwh_per_c,
        initial_kwh=(24 * kwh_per_c).round(1),
    )


TABLES: Mapping[str, Callable[[Noise, Array], pd.DataFrame]] = {
    "batteries": _batteries,
    "water_heaters": _water_heaters,
}


def tables(homes: int, seed: int) -> dict[str, pd.DataFrame]:
    """By the config's name for each kind; a kind that nobody in so few homes owns is left out."""
    made = {kind: make(Noise(seed), np.arange(homes)) for kind, make in TABLES.items()}
    return {kind: table for kind, table in made.items() if len(table)}
