"""A space heater or heat pump, in a building of one thermal resistance and one capacitance.

It only heats, so warm weather may lift a house above its comfort band. A measured temperature overrides the simulated
one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from pyomo.core import Block, NonNegativeReals, Var, quicksum

from hems_tasks.devices import storage, weather
from hems_tasks.devices._abilities import LinearStore
from hems_tasks.devices._closing import worked_back
from hems_tasks.devices._hardware import NOTHING_KW, OnOff, Switched, raised_to_least_kw
from hems_tasks.devices.base import Devices, Flows, Horizon, Leeway, Step, Trace
from hems_tasks.devices.columns import _extra, driver, parameter, planned, state
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

_RATED_AT_C = 7.0
_USUAL_LEAST_SHARE = 0.25
"""A compressor's minimum power as a fraction of its rating, if the table gives only a minimum run time."""
_WITHOUT_WEATHER_C = 10.0
_KEPT_OVERNIGHT = 0.9
"""The fraction of the heat stored at midnight that saves power later. The rest leaks before it is needed."""

_CELSIUS: dict[str, Any] = {"above": -50, "at_most": 40}


@dataclass(frozen=True, kw_only=True)
class HeatPumps(Devices, Switched):
    """Heat pumps and space heaters, each in a building with a first-order RC model.

        T[t] = kept * T[t - 1] + (1 - kept) * (outdoor[t] + R * (gains + COP[t] * power[t])),  kept = exp(-h / (R C))

    Temperatures do not add up over a pool, so the block counts warmth in kWh: C * (T - a base) / rated COP.
    """

    needs_weather: ClassVar[str] = "temperature_c"

    power_kw: Array = parameter("The most electric power it takes.", at_least=0)
    cop: Array = parameter("Heat for each unit of power, at 7 °C outdoors. 1 for a heater.", above=0, default=1)
    cop_per_c: Array = parameter("What the COP gains for each degree outdoors.", at_least=0, default=0)
    resistance_c_per_kw: Array = parameter("R: degrees above outdoors that 1 kW of heat keeps up.", above=0)
    capacitance_kwh_per_c: Array = parameter("C: heat that warms the building by one degree.", above=0)
    gains_kw: Array = parameter("Heat from people, appliances and the sun.", at_least=0, default=0)
    desired_c: Array = parameter("The middle of the comfort band.", default=21, **_CELSIUS)
    band_c: Array = parameter("How far from `desired_c` the temperature may go.", at_least=0, default=1)
    initial_c: Array = parameter("The temperature when there is no earlier state.", default=21, **_CELSIUS)
    min_power_kw: Array = _extra("Its least power while on.", at_least=0, default=0)
    min_run_minutes: Array = _extra("How long it runs at least, once started.", at_least=0, at_most=720, default=0)
    temperature_c: Array = state("The indoor temperature.", starts_at="initial_c")
    on_hours: Array = state("How long it has been on.", is_extra=True, only_with="min_run_minutes")
    outdoor_c: Array = driver("The outdoor temperature.")
    kept: Array = planned("The share of its warmth that a step keeps: exp(-hours / (R C)).", pooling="mean", best="max")
    gain_hours: Array = planned("Warmth at a step's end from 1 kW.", pooling="mean", best="max")
    weather_kwh: Array = planned("Warmth at a step's end from outdoors and the gains.")
    limit_kw: Array = planned("The power that it may take.")
    start_kwh: Array = planned("Warmth now.")
    initial_kwh: Array = planned("Warmth at `initial_c`.")
    floor_kwh: Array = planned("Warmth at the band's bottom, or as near as full power comes.")
    ceiling_kwh: Array = planned("Warmth at the band's top, or what the weather may take it to.")
    unreachable_kwh: Array = planned("Heat that will be missed even at full power.")
    worth: Array = planned("The share of warmth left at midnight that saves power later.", pooling="first")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield self.min_power_kw > self.power_kw, "min_power_kw", "is above power_kw"

    def foresee(self, outlook: Outlook) -> Self:
        outdoor_c = np.nan_to_num(weather.expected(outlook, "temperature_c"), nan=_WITHOUT_WEATHER_C)
        return replace(self, outdoor_c=np.tile(outdoor_c, (len(self), 1, 1)))

    def observe(self, readings: Readings) -> Self:
        return replace(self, outdoor_c=weather.latest(readings, "temperature_c", self.outdoor_c))

    def plannable(self, horizon: Horizon) -> Self:
        resistance, capacitance = self.resistance_c_per_kw[:, None, None], self.capacitance_kwh_per_c[:, None, None]
        kept = np.exp(-horizon.step_hours / (resistance * capacitance))
        unheated_c = self.outdoor_c + resistance * self.gains_kw[:, None, None]
        warming_c_per_kw = (1 - kept) * resistance * self._cop(self.outdoor_c.T).T
        floor_c, ceiling_c, limit_kw = self._band(horizon, kept[..., 0], unheated_c, warming_c_per_kw)
        kwh_per_c, low_c = self.capacitance_kwh_per_c / self.cop, self.desired_c - self.band_c
        # Warmth is never negative above this base, so the member that keeps the most bounds its pool. The higher the
        # base, the less that member's advantage counts: it is as low as the building could cool within the horizon.
        coldest_c = np.minimum(unheated_c.min(axis=(1, 2)), self.temperature_c)
        base_c = coldest_c + (self.temperature_c - coldest_c) * kept[:, 0, 0] ** len(horizon.steps)

        def warmth_kwh(celsius: Array) -> Array:
            return (kwh_per_c * (celsius.T - base_c)).T

        return replace(
            self,
            kept=kept[:, 0, 0],
            gain_hours=kwh_per_c[:, None, None] * warming_c_per_kw,
            weather_kwh=(1 - kept) * warmth_kwh(unheated_c),
            limit_kw=limit_kw,
            start_kwh=warmth_kwh(self.temperature_c),
            initial_kwh=warmth_kwh(np.clip(self.initial_c, low_c, self.desired_c + self.band_c)),
            floor_kwh=warmth_kwh(floor_c),
            ceiling_kwh=warmth_kwh(ceiling_c),
            unreachable_kwh=(low_c[:, None, None] - floor_c) / resistance * horizon.step_hours,
            worth=np.full(len(self), _KEPT_OVERNIGHT * (unheated_c.mean() < low_c.mean())),
        )

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the building's heat balance and comfort band, in terms of warmth.

        warmth[t] = kept * warmth[t - 1] + gain_hours[t] * heat[t] + weather[t],  0 <= heat[t] <= limit[t]
        floor[t] <= warmth[t] + too_cold[t] <= ceiling[t]
        cost = shortfall_eur_kwh * h * sum(too_cold[t]) + terminal cost
        """
        steps = horizon.steps
        heat = b.heat_kw = Var(steps, bounds=lambda _, t: (0, self.limit_kw[t]))
        in_band = b.in_band_kwh = Var(steps, bounds=lambda _, t: (self.floor_kwh[t], self.ceiling_kwh[t]))
        cold = b.too_cold_kwh = Var(steps, domain=NonNegativeReals)
        warmth = {t: in_band[t] - cold[t] for t in steps}

        def warmth_after(unit: Self, before: Any, t: int) -> Any:
            return unit.kept * before + unit.gain_hours[t] * heat[t] + self.weather_kwh[t]

        storage.keep_balance(b, self, horizon, warmth, self.start_kwh, warmth_after)
        cold_kwh = quicksum(cold.values())
        return Flows(
            power_kw=list(heat.values()),
            cost_eur=horizon.shortfall_eur_kwh * horizon.step_hours * cold_kwh
            + storage.close_day(b, self._valuing(horizon, self.worth), warmth, self.start_kwh, self.initial_kwh),
            shortfall_kwh=(1 - self.kept) * cold_kwh + sum(self.unreachable_kwh[t] for t in steps),
        )

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        """Simulates one step. Stored energy is the heat above the comfort band's bottom, and negative below it."""
        coasting_c, c_per_kw = self._response(t, hours)
        power_kw = np.minimum(np.maximum(setpoint_kw, 0), self._to_reach_kw(self.desired_c + self.band_c, t, hours))
        on_hours = np.where(power_kw > self._least_kw() / 2, self.on_hours + hours, 0)
        after = replace(self, temperature_c=coasting_c + c_per_kw * power_kw, on_hours=on_hours)
        return after, after.as_measured(Step(power_kw), hours)

    def as_measured(self, step: Step, hours: float) -> Step:
        above_c = self.temperature_c - (self.desired_c - self.band_c)
        unserved_kwh = np.where(above_c < -1e-6, -above_c, 0) / self.resistance_c_per_kw * hours
        return step._replace(stored_kwh=above_c * self.capacitance_kwh_per_c, unserved_kwh=unserved_kwh)

    def as_store(self, hours: float) -> LinearStore:
        """Returns a store whose level is the heat above the comfort band's bottom, divided by the rated COP."""
        low_c, kwh_per_c = self.desired_c - self.band_c, self.capacitance_kwh_per_c / self.cop
        settled = -np.expm1(-hours / (self.resistance_c_per_kw * self.capacitance_kwh_per_c))
        outdoor_c = self.outdoor_c[:, 0].T
        unheated_c = outdoor_c + self.resistance_c_per_kw * self.gains_kw
        is_heating_season = unheated_c.mean(axis=0) < low_c
        return LinearStore(
            level_kwh=kwh_per_c * (self.temperature_c - low_c),
            initial_kwh=kwh_per_c * np.clip(self.initial_c - low_c, 0, 2 * self.band_c),
            kept=1 - settled,
            empty_kwh=-np.inf,
            worth=_KEPT_OVERNIGHT * is_heating_season,
            replaces=1.0 * is_heating_season,
            least_share=self._least_kw() / (self.power_kw + 1e-9),
            drift_kwh=(settled * kwh_per_c * (unheated_c - low_c)).T,
            in_hours=(settled * kwh_per_c * self.resistance_c_per_kw * self._cop(outdoor_c)).T,
            most_in_kw=self.power_kw[:, None],
            need_kwh=0.0,
            ceiling_kwh=(2 * self.band_c * kwh_per_c)[:, None],
        )

    def leeway(self, t: int, hours: float) -> Leeway:
        coasting_c, c_per_kw = self._response(t, hours)
        low_c, high_c = self.desired_c - self.band_c, self.desired_c + self.band_c
        low_kw, high_kw = self._to_reach_kw(low_c, t, hours), self._to_reach_kw(high_c, t, hours)
        kwh_per_c = hours / c_per_kw
        return storage.levelling(low_kw, high_kw, (coasting_c - low_c) * kwh_per_c, (high_c - low_c) * kwh_per_c, hours)

    def closing_kwh(self, horizon: Horizon, power_share: float) -> Array:
        resistance, low_c = self.resistance_c_per_kw, self.desired_c - self.band_c
        kept = np.exp(-horizon.step_hours / (resistance * self.capacitance_kwh_per_c))
        outdoor_c = self.outdoor_c[:, 0, horizon.steps].T
        towards_c = outdoor_c + resistance * (self.gains_kw + power_share * self.power_kw * self._cop(outdoor_c))
        end_c = np.clip(self.initial_c, low_c, self.desired_c + self.band_c)
        needed_c = worked_back(end_c, ((1 - kept) * towards_c).T, kept)
        return (needed_c - low_c[:, None]) * self.capacitance_kwh_per_c[:, None]

    def reach_kw(self) -> tuple[Array, Array]:
        return np.zeros(len(self)), self.power_kw

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        return self._to_reach_kw(self.desired_c, t, hours)

    def by_rule_kw(self, t: int, hours: float, surplus_kw: Array) -> Array:
        heating_season = self.outdoor_c[:, 0].mean(axis=1) < self.desired_c - self.band_c
        return np.maximum(self.uncontrolled_kw(t, hours), surplus_kw * heating_season)

    def setpoint_kw(self, power_kw: Array, steps: range) -> Array:
        return raised_to_least_kw(power_kw, self._least_kw())

    def likeness(self) -> Array:
        time_constant_hours = self.resistance_c_per_kw * self.capacitance_kwh_per_c
        hours_to_cross = self.capacitance_kwh_per_c * (self.band_c + 0.1) / (self.cop * self.power_kw + 1e-6)
        return np.column_stack(
            [2 * np.log(time_constant_hours), np.log(hours_to_cross), 10 * self.cop_per_c / self.cop]
        )

    def plan_cost_eur(self, trace: Trace, horizon: Horizon) -> float:
        bottom_kwh = self.start_kwh + (self.desired_c - self.band_c - self.temperature_c) * (
            self.capacitance_kwh_per_c / self.cop
        )
        warmth_kwh = bottom_kwh[:, None] + trace.stored_kwh / self.cop[:, None]
        cold_kwh = np.maximum(self.floor_kwh[:, 0, horizon.steps] - warmth_kwh, 0).sum()
        closing_eur = storage.closing_cost_eur(
            self._valuing(horizon, self.worth[0]), warmth_kwh[:, -1], self.start_kwh, self.initial_kwh
        )
        return float(horizon.shortfall_eur_kwh * horizon.step_hours * cold_kwh + closing_eur)

    def _least_kw(self) -> Array:
        usual_kw = _USUAL_LEAST_SHARE * self.power_kw * (self.min_run_minutes > 0)
        return np.where(self.min_power_kw > 0, self.min_power_kw, usual_kw)

    def _on_off(self, t: int, hours: float) -> OnOff:
        """Returns the on-off rules. A run leaves room below the comfort band's top for its minimum run time.

        Otherwise the thermostat would end the run early.
        """
        least_kw, high_c = self._least_kw(), self.desired_c + self.band_c
        steps_left = np.maximum(np.ceil((self.min_run_minutes / 60 - self.on_hours) / hours - 1e-9), 0)
        coasting_c, c_per_kw = self._response(t, hours)
        outdoor_c = self.outdoor_c[:, 0, t]
        holding_kw = ((high_c - outdoor_c) / self.resistance_c_per_kw - self.gains_kw) / self._cop(outdoor_c)
        most_kw = (high_c - coasting_c) / c_per_kw - np.maximum(least_kw - holding_kw, 0) * (steps_left - 1).clip(min=0)
        needed_kw = self._to_reach_kw(self.desired_c - self.band_c, t, hours)
        must_run = (self.on_hours > 0) & (steps_left > 0)
        may_run = (needed_kw > NOTHING_KW) | (most_kw >= least_kw - NOTHING_KW)
        return OnOff(least_kw, np.maximum(most_kw, needed_kw), must_run, may_run, needed_kw)

    def _without_rules(self) -> Self:
        return replace(self, min_power_kw=np.zeros(len(self)), min_run_minutes=np.zeros(len(self)))

    @staticmethod
    def _valuing(horizon: Horizon, worth: Any) -> Horizon:
        return replace(horizon, leftover_eur_kwh=horizon.leftover_eur_kwh * worth)

    def _band(self, horizon: Horizon, kept: Array, unheated_c: Array, c_per_kw: Array) -> tuple[Array, Array, Array]:
        """Returns the lowest and highest temperatures that a plan can keep to, and the power that it may use."""
        low_c, high_c = (self.desired_c - self.band_c)[:, None], (self.desired_c + self.band_c)[:, None]
        floor_c, ceiling_c, limit_kw = np.zeros((3, *unheated_c.shape))
        coasting_c = warmest_c = self.temperature_c[:, None]
        top_c = np.maximum(coasting_c, high_c)
        for t in horizon.steps:
            drift_c = (1 - kept) * unheated_c[..., t]
            coasting_c, warmest_c = kept * coasting_c + drift_c, kept * warmest_c + drift_c
            top_c = np.maximum(kept * top_c + drift_c, high_c)
            # Room above the band is for the weather, and a plan must not fill it by heating.
            limit_kw[..., t] = self.power_kw[:, None] * ((top_c <= high_c) | (coasting_c < low_c))
            warmest_c = np.maximum(warmest_c, np.minimum(warmest_c + c_per_kw[..., t] * limit_kw[..., t], high_c))
            floor_c[..., t], ceiling_c[..., t] = np.minimum(warmest_c, low_c), top_c
        return floor_c, ceiling_c, limit_kw

    def _cop(self, outdoor_c: Array) -> Array:
        """Returns the COP at outdoor temperatures of [..., device]. In deep frost it is still that of a heater."""
        return np.maximum(self.cop + self.cop_per_c * (outdoor_c - _RATED_AT_C), np.minimum(self.cop, 1))

    def _response(self, t: int, hours: float) -> tuple[Array, Array]:
        """Returns the temperature at the step's end without heating, and what each kW adds to it."""
        outdoor_c = self.outdoor_c[:, 0, t]
        settled = -np.expm1(-hours / (self.resistance_c_per_kw * self.capacitance_kwh_per_c))
        towards_c = outdoor_c + self.resistance_c_per_kw * self.gains_kw
        coasting_c = self.temperature_c + settled * (towards_c - self.temperature_c)
        return coasting_c, settled * self.resistance_c_per_kw * self._cop(outdoor_c)

    def _to_reach_kw(self, target_c: Array, t: int, hours: float) -> Array:
        coasting_c, c_per_kw = self._response(t, hours)
        return np.minimum(np.maximum((target_c - coasting_c) / c_per_kw, 0), self.power_kw)
