"""The demo's households. Each has its own habits, roof and luck; arrays are [home, step]."""

import numpy as np

from hems_tasks.demo.world import World, bump
from hems_tasks.layout import Array


def home_ids(homes: int) -> list[str]:
    return [f"h{number:04d}" for number in range(1, homes + 1)]


def readings(world: World, homes: int) -> dict[str, Array]:
    home = np.arange(homes)[:, None]
    size = world.noise.between("household", 0.6, 1.7, home)
    wakes = world.noise.between("wakes", 6.2, 8.2, home) + 1.6 * world.weekend
    at_home = world.noise.uniform("away", home, (world.day + 2) // 4) > 0.04
    return {
        "load_kw": _load_kw(world, home, size * at_home, wakes),
        "pv_kw": _pv_kw(world, home),
        "hot_water_kw": _hot_water_kw(world, home, size * at_home, wakes),
    }


def _load_kw(world: World, home: Array, people: Array, wakes: Array) -> Array:
    noise, hour = world.noise, world.clock_hour
    daytime = np.where(world.weekend, 0.36, noise.between("home office", 0.05, 0.3, home))
    habits = 0.35 * bump(hour, wakes + 0.4, 0.8) + daytime * bump(hour, 13, 3) + 0.22 * bump(hour, 21.3, 1.4)
    habits += (0.6 + 0.14 * world.winter) * bump(hour, noise.between("dinner", 17.5, 19.5, home), 1.3)
    habits *= people * np.exp(0.3 * noise.drift("mood", world.hours / 2, home) + 0.05 * noise.bell("day", world.day))
    luck = noise.uniform("appliances", home, world.hours * 60)
    appliances = np.where(luck < 0.12 * habits, noise.between("oven", 0.9, 2.2, home), 0)
    heat_pump = np.maximum(noise.between("heat pump", -0.14, 0.07, home), 0.004)
    standby = noise.between("standby", 0.08, 0.22, home) * (0.7 + 0.6 * luck)
    return standby + habits + appliances + heat_pump * np.maximum(15 - world.temperature_c, 0)


def _pv_kw(world: World, home: Array) -> Array:
    noise = world.noise
    peak_kw = np.where(noise.uniform("has PV", home) < 0.85, noise.between("roof", 2.5, 7, home), 0)
    facing = 1 + noise.between("facing", -0.06, 0.06, home) * np.clip(world.solar_hour - 12, -6, 6)
    tilt = 1 + 0.5 * (1 - world.cloud) * (1 - world.sun_height)
    broken = 4 * world.cloud * (1 - world.cloud)
    passing = 0.13 * noise.drift("passing", world.hours / 0.6) + 0.07 * noise.bell("shade", home, world.hours * 60)
    return peak_kw * np.clip(0.76 * world.ghi_w_m2 / 1000 * facing * tilt * (1 + broken * passing), 0, 0.95)


def _hot_water_kw(world: World, home: Array, people: Array, wakes: Array) -> Array:
    """Up to three draws a day, each spread over 20 minutes."""
    noise, lasts_h, half_step_h = world.noise, 1 / 3, world.minutes / 120
    days, day = np.unique(world.day, return_inverse=True)
    power = np.zeros(people.shape)
    for name, usual_hour, chance, kwh in (
        ("shower", wakes, 0.85, 1.3),
        ("dishes", 19, 0.7, 0.4),
        ("bath", 21.5, 0.5, 1.2),
    ):
        start = usual_hour + noise.between(f"{name} time", -0.6, 0.9, home, days)[:, day]
        energy = kwh * noise.between(f"{name} size", 0.6, 1.4, home, days) * (noise.uniform(name, home, days) < chance)
        since = world.clock_hour - start
        overlap_h = np.maximum(np.minimum(since + half_step_h, lasts_h) - np.maximum(since - half_step_h, 0), 0)
        power += energy[:, day] * overlap_h / lasts_h / (2 * half_step_h)
    return power * people * (1 + 0.12 * world.winter)
