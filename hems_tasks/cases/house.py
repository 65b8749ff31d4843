"""The papers' house, from the pipeline's device blocks. It adds no equation of a device, and forbids their slack."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyomo.core import quicksum

from hems_tasks.cases.inputs import ANY, EFFICIENCY, NOT_NEGATIVE, POSITIVE, Inputs, Range
from hems_tasks.cases.study import Study
from hems_tasks.devices.base import Devices, Horizon
from hems_tasks.devices.battery import Batteries
from hems_tasks.devices.car import Cars
from hems_tasks.devices.columns import columns
from hems_tasks.devices.curtailable_pv import CurtailablePv
from hems_tasks.devices.daily_heater import DailyHeaters
from hems_tasks.devices.heat_pump import HeatPumps
from hems_tasks.devices.mobility import Trips
from hems_tasks.devices.pool_pump import PoolPumps
from hems_tasks.errors import HemsError
from hems_tasks.layout import Array

_Kind = TypeVar("_Kind", bound=Devices)


class Trip(NamedTuple):
    """Hours count from 1. The car leaves full, and can charge again in the hour of its arrival."""

    departure_hour: int
    arrival_hour: int
    arrival_kwh: float


@dataclass(frozen=True)
class Store:
    power_kw: list[Any]
    discharge_kw: list[Any]


@dataclass(frozen=True)
class LivedDay:
    export_kw: list[Any]
    spilled_kw: list[Any]
    unserved_water_kwh: Any


class House:
    def __init__(
        self,
        study: Study,
        inputs: Inputs,
        has_pump: bool = False,
        has_ramps: bool = False,
        may_shed_water: bool = False,
    ) -> None:
        self._study, self._inputs, self._horizon = study, inputs, Horizon(study.hours, 1.0)
        self._has_ramps, self._may_shed_water = has_ramps, may_shed_water
        self.line_kw, always = inputs.number("line_limit_kw"), np.ones(len(study.hours))
        self._heater = self._space_heater()
        # Not made `plannable`, which would lower the minimum of a battery that starts below it.
        self._battery = _one(Batteries, **self._store_parameters("battery")).unit(0)
        self._car = cache(self._car_on)
        daily_kwh, power_kw = inputs.number("water_daily_kwh"), inputs.number("water_max_kw")
        self._water = self._unit(_one(DailyHeaters, power_kw=power_kw, daily_kwh=daily_kwh, allowed=always))
        self._pump = None
        if has_pump:
            hours = inputs.number("pump_hours_h", Range(0, len(study.hours), whole=True))
            self._pump = self._unit(
                _one(PoolPumps, power_kw=inputs.number("pump_kw"), daily_hours=hours, allowed=always)
            )

    def on_the_line(self, power_kw: list[Any]) -> list[Any]:
        return self._study.within(self.line_kw, power_kw)

    def fixed_trip(self) -> Trip:
        hours = len(self._study.hours)
        leaves = self._inputs.number("ev_departure_hour", Range(1, hours, whole=True))
        returns = self._inputs.number("ev_arrival_hour", Range(leaves + 1, hours + 1, whole=True))
        return Trip(int(leaves), int(returns), self._inputs.number("ev_min_kwh"))

    def battery(self) -> Store:
        b = self._study.block()
        flows = self._study.take(self._battery.block(b, self._horizon))
        return Store(list(flows.power_kw), list(b.discharge_kw.values()))

    def car(self, trip: Trip) -> Store:
        b = self._study.block()
        flows = self._study.take(self._car(trip).block(b, self._horizon))
        self._study.promises["the car cannot be charged in time"].append(quicksum(b.short_kwh.values()))
        discharge_kw = dict.fromkeys(self._study.hours, 0.0) | dict(b.discharge_kw.items())
        return Store(list(flows.power_kw), list(discharge_kw.values()))

    def live(self, available_kw: Array, trip: Trip | None = None) -> LivedDay:
        """One scenario, with that much generation."""
        spill = _one(CurtailablePv, power_kw=np.inf, available_kw=available_kw, price_eur_kwh=0 * available_kw)
        spilled_kw = list(self._add(self._unit(spill)).power_kw)
        water = self._add(self._water, None if self._may_shed_water else "the water heater cannot take water_daily_kwh")
        parts = [spilled_kw, water.power_kw, self.battery().power_kw]
        parts.append(self._add(self._heater, "the heater cannot keep the house within indoor_band_degc").power_kw)
        if self._pump:
            parts.append(self._add(self._pump, "the pump cannot run for pump_hours_h").power_kw)
        if trip:
            parts.append(self.car(trip).power_kw)
        surplus_kw = (available_kw - self._inputs.hourly("must_run_kw")).tolist()
        export_kw = self.on_the_line([surplus_kw[t] - sum(part[t] for part in parts) for t in self._study.hours])
        return LivedDay(export_kw, spilled_kw, water.shortfall_kwh)

    def _add(self, unit: Devices, failure: str | None = None) -> Any:
        return self._study.take(unit.block(self._study.block(), self._horizon), failure)

    def _unit(self, devices: _Kind) -> _Kind:
        return devices.plannable(self._horizon).unit(0)

    def _space_heater(self) -> HeatPumps:
        number = self._inputs.number
        heater = _one(
            HeatPumps,
            power_kw=number("heater_max_kw"),
            cop=1,
            resistance_c_per_kw=number("thermal_resistance_degc_per_kw", POSITIVE),
            capacitance_kwh_per_c=number("thermal_capacity_kwh_per_degc", POSITIVE),
            desired_c=number("indoor_desired_degc", ANY),
            band_c=number("indoor_band_degc"),
            initial_c=number("indoor_initial_degc", ANY),
            outdoor_c=self._inputs.hourly("outdoor_degc"),
        ).plannable(self._horizon)
        # The pipeline lets warm weather lift a house above its band. The papers do not.
        ceiling_kwh = heater.floor_kwh + 2 * heater.band_c * heater.capacitance_kwh_per_c
        return replace(heater, ceiling_kwh=ceiling_kwh, limit_kw=np.full_like(ceiling_kwh, heater.power_kw[0])).unit(0)

    def _car_on(self, trip: Trip) -> Cars:
        own = self._store_parameters("ev")
        gain_kwh = min(own["power_kw"] * own["charge_efficiency"], own["ramp_kwh_per_h"]) * (trip.departure_hour - 1)
        if own["initial_kwh"] + gain_kwh < own["capacity_kwh"] - 1e-9:
            raise HemsError(
                f"the car cannot be full when it leaves in hour {trip.departure_hour}: from ev_initial_kwh it reaches "
                f"{own['initial_kwh'] + gain_kwh:g} of the {own['capacity_kwh']:g} in ev_max_kwh"
            )
        car = _one(Cars, **own, feed_back_kw=own["power_kw"], departure_kwh=own["capacity_kwh"])
        away, back = np.array([[trip.departure_hour - 1]]), np.array([[trip.arrival_hour - 1]])
        trips = Trips.once(away, back, np.array([[own["capacity_kwh"] - trip.arrival_kwh]]), len(self._study.hours))
        return self._unit(car.on_trips(trips, hours=1.0))

    def _store_parameters(self, name: str) -> dict[str, float]:
        def number(suffix: str, allowed: Range = NOT_NEGATIVE) -> float:
            return self._inputs.number(f"{name}_{suffix}", allowed)

        for suffix in ("min_kwh", "initial_kwh"):
            if number(suffix) > number("max_kwh"):
                raise HemsError(f"{name}_{suffix} {number(suffix):g} is above {name}_max_kwh {number('max_kwh'):g}")
        return {
            "capacity_kwh": number("max_kwh"),
            **{suffix: number(suffix) for suffix in ("min_kwh", "initial_kwh", "power_kw")},
            **{suffix: number(suffix, EFFICIENCY) for suffix in ("charge_efficiency", "discharge_efficiency")},
            "ramp_kwh_per_h": number("ramp_kwh_per_h") if self._has_ramps else np.inf,
        }


def _one(kind: type[_Kind], **given: Any) -> _Kind:
    """One device, from parameters and hourly drivers. Unlike a device table, a case may size a device to nothing."""
    values: dict[str, Any] = {
        name: np.reshape(given[name], (1, 1, -1)) for name in given.keys() & columns(kind, "driver")
    }
    for name, column in columns(kind, "parameter").items():
        values[name] = np.array([given.get(name, column.default)], str if column.text else float)
    for name, column in columns(kind, "state").items():
        values[name] = values[column.starts_at] if isinstance(column.starts_at, str) else np.array([column.starts_at])
    return kind(device_id=np.array([kind.__name__]), home_id=np.array(["house"]), members=np.ones(1, int), **values)
