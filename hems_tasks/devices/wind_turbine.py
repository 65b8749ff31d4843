"""A wind micro-turbine. The meters leave it out: its power is its output, and so is negative.

Between cut-in and rated speed, the power curve is Giorsetto and Utsurogi's parabola.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from pyomo.core import Block

from hems_tasks.devices import weather, windows
from hems_tasks.devices.base import Flows, Horizon, Leeway, Step
from hems_tasks.devices.columns import driver, parameter
from hems_tasks.devices.forgone import Forgoable
from hems_tasks.devices.surroundings import Outlook, Readings
from hems_tasks.layout import Array

_LEAST_SPILL_KW = 1e-4


@dataclass(frozen=True, kw_only=True)
class WindTurbines(Forgoable):
    needs_weather: ClassVar[str] = "wind_speed_ms"
    turn: ClassVar[int] = -3

    power_kw: Array = parameter("Its rated power.", above=0)
    cut_in_ms: Array = parameter("The wind speed at which it starts.", at_least=0, default=3)
    rated_ms: Array = parameter("The speed at which it reaches its rated power.", above=0, default=11)
    cut_out_ms: Array = parameter("The speed at which it stops.", above=0, default=25)
    wind_factor: Array = parameter("The wind at its hub, as a multiple of the weather's.", above=0, default=1)
    spill_eur_kwh: Array = parameter(
        "What spilling costs besides the lost sale. Without a price it is never turned down.", default=np.inf
    )
    output_kw: Array = driver("What the wind would give.")

    def faults(self) -> Iterator[tuple[Array, str, str]]:
        yield from super().faults()
        yield self.rated_ms <= self.cut_in_ms, "rated_ms", "must be above cut_in_ms"
        yield self.cut_out_ms < self.rated_ms, "cut_out_ms", "must not be below rated_ms"
        yield (
            np.isinf(self.spill_eur_kwh) & (self.hourly_eur_kwh != ""),
            "spill_eur_kwh",
            "is empty, but hourly_eur_kwh is given; fill in the price for the other hours",
        )

    def foresee(self, outlook: Outlook) -> Self:
        """Forecasts the output from wind scenarios that all turbines share. With no wind data, it is zero."""
        from hems_tasks.forecast.wind import wind_speed_scenarios  # loads statsmodels

        day = outlook.day
        past_ms, forecast_ms = weather.past(outlook, "wind_speed_ms"), outlook.weather(day.times)["wind_speed_ms"]
        speed_ms = np.zeros((1, len(day)))
        if past_ms.notna().any() or forecast_ms.notna().any():
            count = len(outlook.load_kw)
            speed_ms = wind_speed_scenarios(past_ms.to_numpy(), forecast_ms.to_numpy(), count, outlook.seed)
        usual_eur_kwh = np.where(np.isinf(self.spill_eur_kwh), 0, self.spill_eur_kwh)
        priced = replace(self, price_eur_kwh=windows.prices_by_step(self.hourly_eur_kwh, usual_eur_kwh, day))
        return priced.yielding(self.curve_kw(speed_ms))

    def observe(self, readings: Readings) -> Self:
        """Updates the output. Telemetry does not show spill, so measured output counts as all that was available."""
        speed_ms = readings.weather["wind_speed_ms"].to_numpy()
        output_kw = np.where(np.isnan(speed_ms), self.output_kw, self.curve_kw(np.nan_to_num(speed_ms)[None]))
        measured_kw = np.maximum(-readings.telemetry.of("power_kw", self.device_id), 0)[:, None]
        return self.yielding(np.where(np.isnan(measured_kw), output_kw, measured_kw))

    def yielding(self, output_kw: Array) -> Self:
        return replace(self, output_kw=output_kw, available_kw=output_kw * self._may_spill()[:, None, None])

    def curve_kw(self, speed_ms: Array) -> Array:
        """Applies the power curve, and returns [device, scenario, step].

        From cut-in to the rated speed, the curve is the parabola that meets the cube law half-way.
        """
        rated_kw, cut_in, rated, cut_out, factor = (
            values[:, None, None]
            for values in (self.power_kw, self.cut_in_ms, self.rated_ms, self.cut_out_ms, self.wind_factor)
        )
        hub_ms, half_way = factor * speed_ms, ((cut_in + rated) / (2 * rated)) ** 3
        along = np.clip((hub_ms - cut_in) / (rated - cut_in), 0, 1)
        share = (4 * half_way - 1) * along + (2 - 4 * half_way) * along**2
        return rated_kw * np.clip(share, 0, 1) * (hub_ms < cut_out)

    def block(self, b: Block, horizon: Horizon) -> Flows:
        """Adds the spill as `Forgoable` does, with power[t] = spill[t] - output[t]."""
        spill = super().block(b, horizon)
        power_kw = [kw - self.output_kw[t] for t, kw in zip(horizon.steps, spill.power_kw, strict=True)]
        return replace(spill, power_kw=power_kw)

    def step(self, t: int, setpoint_kw: Array, hours: float) -> tuple[Self, Step]:
        output_kw = self.output_kw[:, 0, t]
        spill = super().step(t, setpoint_kw + output_kw, hours)[1]
        return self, spill._replace(power_kw=spill.power_kw - output_kw)

    def setpoint_kw(self, power_kw: Array, steps: range) -> Array:
        """Returns the cap on the output. With no spill planned it is the rating, so that gusts are not spilled."""
        spills = power_kw + self.output_kw[:, 0, steps] > _LEAST_SPILL_KW
        return np.where(spills, power_kw, -self.power_kw[:, None])

    def leeway(self, t: int, hours: float) -> Leeway:
        output_kw, (low_kw, high_kw, level_kw, weight) = self.output_kw[:, 0, t], super().leeway(t, hours)
        return Leeway(low_kw - output_kw, high_kw - output_kw, level_kw - output_kw, weight)

    def reach_kw(self) -> tuple[Array, Array]:
        return -self.power_kw, np.zeros(len(self))

    def uncontrolled_kw(self, t: int, hours: float) -> Array:
        return -self.power_kw

    def size(self) -> Array:
        return self.power_kw * self._may_spill() + 1e-9

    def _may_spill(self) -> Array:
        return np.isfinite(self.spill_eur_kwh)
