"""The demo's device tables. To add a kind, write a function and name it in TABLES."""

import re
from collections.abc import Callable, Iterable, Mapping

import numpy as np
import pandas as pd

from hems_tasks.demo.homes import home_ids
from hems_tasks.demo.noise import Noise
from hems_tasks.layout import Array


def _table(prefix: str, owns: Array, **columns: Array | float | str) -> pd.DataFrame:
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
        follows_meter=(home % 4 == 0).astype(int),
    )


def _cars(noise: Noise, home: Array) -> pd.DataFrame:
    capacity_kwh = noise.between("car size", 40, 75, home).round()
    return _table(
        "car",
        home % 8 == 0,
        capacity_kwh=capacity_kwh,
        power_kw=np.where(home % 16 == 0, 7.4, 3.7),
        feed_back_kw=np.where(home % 32 == 0, 5.0, 0),
        departure_kwh=0.8 * capacity_kwh,
        min_kwh=0.3 * capacity_kwh,
        initial_kwh=0.75 * capacity_kwh,
        wear_eur_per_kwh=0.03,
        leaves_hour=noise.between("car leaves", 7.3, 8.7, home).round(1),
        leaves_spread_hours=0.6,
        returns_hour=noise.between("car returns", 16.5, 18.5, home).round(1),
        returns_spread_hours=1.2,
        distance_km=noise.between("car distance", 25, 70, home).round(),
        kwh_per_km=0.18,
        follows_meter=(home % 16 == 0).astype(int),
    )


def _heat_pumps(noise: Noise, home: Array) -> pd.DataFrame:
    return _table(
        "heatpump",
        home % 10 == 3,
        power_kw=noise.between("heat pump size", 2.2, 3.2, home).round(1),
        cop=noise.between("heat pump cop", 3.4, 4.2, home).round(1),
        cop_per_c=0.08,
        resistance_c_per_kw=noise.between("house insulation", 5, 8, home).round(1),
        capacitance_kwh_per_c=noise.between("house mass", 6, 10, home).round(1),
        gains_kw=0.5,
        desired_c=20.5,
        band_c=1.0,
    )


def _daily_water_heaters(noise: Noise, home: Array) -> pd.DataFrame:
    return _table("boiler", home % 14 == 5, power_kw=2.0, daily_kwh=noise.between("boiler need", 5, 9, home).round(1))


def _pool_pumps(noise: Noise, home: Array) -> pd.DataFrame:
    hours = noise.between("pump hours", 4, 7, home).round()
    return _table("pump", home % 14 == 7, power_kw=0.9, daily_hours=hours, allowed_hours="08:00-20:00")


def _appliances(noise: Noise, home: Array) -> pd.DataFrame:
    washer = home % 14 == 2
    table = _table(
        "dishwasher",
        home % 7 == 2,
        power_kw=noise.between("cycle power", 0.5, 0.9, home).round(1),
        duration_hours=np.where(washer, 1.5, 2),
        allowed_hours=np.where(washer, "07:00-22:00", "09:00-24:00"),
        preferred_hours=np.where(washer, "09:00-12:00", "19:00-22:00"),
        weekdays=np.where(washer, "mon wed sat", ""),
        comfort_eur=0.1,
    )
    return table.assign(device_id=table["device_id"].mask(washer[table.index], table["device_id"].str[len("dish") :]))


def _wind_turbines(_: Noise, home: Array) -> pd.DataFrame:
    return _table("turbine", home % 20 == 4, power_kw=2.0, rated_ms=10.0, wind_factor=1.2, spill_eur_kwh=0.0)


def _curtailable_pv(noise: Noise, home: Array) -> pd.DataFrame:
    return _table("inverter", home % 10 == 1, power_kw=8.0, spill_eur_kwh=0.01)


def _sheddable_loads(_: Noise, home: Array) -> pd.DataFrame:
    evening = "17:00-22:00=2.5"
    return _table("shed", home % 12 == 6, power_kw=1.0, load_share=0.3, lost_load_eur_kwh=1.0, hourly_eur_kwh=evening)


TABLES: Mapping[str, Callable[[Noise, Array], pd.DataFrame]] = {
    "batteries": _batteries,
    "water_heaters": _water_heaters,
    "cars": _cars,
    "heat_pumps": _heat_pumps,
    "daily_water_heaters": _daily_water_heaters,
    "pool_pumps": _pool_pumps,
    "appliances": _appliances,
    "wind_turbines": _wind_turbines,
    "curtailable_pv": _curtailable_pv,
    "sheddable_loads": _sheddable_loads,
}


def are_made_up(device_id: Iterable[str]) -> bool:
    """Whether these are the ids that `tables` gives, which a user may have forgotten to replace."""
    return all(re.fullmatch(r"[a-z]+-h\d{4,}", name) for name in device_id)


def tables(homes: int, seed: int) -> dict[str, pd.DataFrame]:
    """By the config's name for each kind; a kind that nobody in so few homes owns is left out."""
    made = {kind: make(Noise(seed), np.arange(homes)) for kind, make in TABLES.items()}
    return {kind: table for kind, table in made.items() if len(table)}
