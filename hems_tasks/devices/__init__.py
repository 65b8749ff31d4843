"""Models the kinds of device. Each kind is one file, with its parameters, its Pyomo block and its simulation step.

In the blocks' equations, t is a step and h its length in hours. Power is positive when a device consumes it.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from hems_tasks.devices.base import Devices

# The key under `devices` in the config, and the class. Named as text so that reading a config does not load Pyomo.
KINDS = {
    "batteries": "battery.Batteries",
    "water_heaters": "tank.Tanks",
    "cars": "car.Cars",
    "heat_pumps": "heat_pump.HeatPumps",
    "daily_water_heaters": "daily_heater.DailyHeaters",
    "pool_pumps": "pool_pump.PoolPumps",
    "appliances": "appliance.Appliances",
    "wind_turbines": "wind_turbine.WindTurbines",
    "curtailable_pv": "curtailable_pv.CurtailablePv",
    "sheddable_loads": "sheddable_load.SheddableLoads",
}


def kind(name: str) -> "type[Devices]":
    module, attribute = KINDS[name].split(".")
    return getattr(import_module(f"{__name__}.{module}"), attribute)
