"""Gives a stage access to its run: the config that the run began with, its inputs, and earlier stages' results."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks import clock, devices
from hems_tasks.config import Config
from hems_tasks.devices._abilities import Storing
from hems_tasks.devices._hardware import is_meter_bound
from hems_tasks.devices.fleet import Fleet
from hems_tasks.devices.surroundings import HomeLoads, Readings
from hems_tasks.devices.table import from_table
from hems_tasks.forecast.net_load import NetLoad
from hems_tasks.forecast.values import Forecast
from hems_tasks.layout import Array
from hems_tasks.market.limits import unlimited
from hems_tasks.scenarios.values import Scenarios
from hems_tasks.stages._1_inputs.readings import home_readings
from hems_tasks.store.inputs import Inputs
from hems_tasks.store.runs import RECORDS, Run
from hems_tasks.store.shapes import wide
from hems_tasks.store.view import View


class Context:
    def __init__(self, run: Run, reproducing: bool = False) -> None:
        self.run, self.reproducing = run, reproducing
        """When reproducing, a stage takes the input revision and the device state that it had the first time."""
        self.begun: dict[str, Any] = run.manifest("begin")
        self.config = Config.model_validate(self.begun["config"] | {"store": run.key.store})
        self.day = self.config.day(run.date)
        self.inputs = Inputs(self.config.store, self.config.name, self.config.timezone, self.config.sources.delays)
        self.crashes = 0
        """How many earlier tries of the running stage died with their process."""
        self.damage: set[str] = set()
        """What is wrong with the input files that the running stage had to do without."""

    def seed(self, purpose: str) -> int:
        return clock.seed(self.config.name, self.day, purpose)

    @cached_property
    def at_decision(self) -> View:
        """The inputs as known at the decision time. A damaged file reads as a gap, so that it cannot stop the bid."""
        return self.inputs.view(pd.Timestamp(self.begun["known_at"]), self.begun["revision"], self.damage.add)

    def view(self, stage: str, cut: pd.Timestamp) -> View:
        """Returns the inputs up to `cut` for a stage after the bid: the latest, or when reproducing, those it had."""
        return self.inputs.view(cut, self.run.manifest(stage)["revision"] if self.reproducing else None)

    @cached_property
    def devices(self) -> Fleet:
        """The run's devices in their initial state, without drivers such as trips and hot-water draws."""
        tables = {name: self.run.table("begin", name) for name in self.begun["devices"]}
        return Fleet({name: from_table(devices.kind(name), table, name) for name, table in tables.items()})

    @cached_property
    def fleet(self) -> Fleet:
        """The run's devices in their initial state, with the drivers that the plan expected."""
        schedule_kw = self.by_device(self.run.table("solve", "schedule"), "power_kw")
        return self.devices.with_drivers(self.run.table("solve", "drivers")).committed(schedule_kw, self.day.step_hours)

    def _began_with(self, section: str, key: str) -> bool:
        """Whether the run's release had that setting. An older run goes on, and is reproduced, as it began."""
        return key in self.begun["config"].get(section, ())

    @property
    def _has_safeguards(self) -> bool:
        """Whether set-points get a last pass for limits and top-ups, and plans leave out devices out of service."""
        return self._began_with("grid", "home_load_management")

    @cached_property
    def plans_by_home(self) -> bool:
        """Whether the stores are planned home by home. A run that began before that was possible stays with pools."""
        config, tariff, grid = self.config, self.config.tariff, self.config.grid
        if not self._began_with("control", "by_home"):
            return False
        if not any(issubclass(devices.kind(name), Storing) for name in self.begun["devices"]):
            return False
        if config.control.by_home is not None:
            return config.control.by_home
        has_fees = any((tariff.import_fee_eur_kwh, tariff.import_tax_eur_kwh, tariff.vat_pct, tariff.peak_eur_kw_month))
        has_limits = (grid.home_max_import_kw, grid.home_max_export_kw, grid.home_limits) != (None, None, None)
        has_own_terms = has_fees or has_limits or tariff.minimise == "bills"
        has_own_terms |= any(map(is_meter_bound, self.devices))
        is_needed = config.control.follow_meter or config.market.follow_imbalance_price
        return is_needed or (has_own_terms and not config.sharing.enabled)

    @cached_property
    def device_homes(self) -> dict[str, str]:
        return dict(zip(self.devices.device_id.tolist(), self.devices.home_id.tolist(), strict=True))

    def forecast(self, series: str) -> Forecast:
        return Forecast.from_tables(self.run.tables(f"forecast_{series}"))

    @cached_property
    def price(self) -> Forecast:
        return self.forecast("price")

    @cached_property
    def net_load(self) -> NetLoad:
        tables = self.run.tables("scenarios")
        return NetLoad.from_tables({name.removeprefix("net_load_"): table for name, table in tables.items()})

    @cached_property
    def scenarios(self) -> Scenarios:
        table = self.run.table("scenarios", "scenarios").sort_values(["scenario", "time"])
        names = ("probability", "price_eur_mwh", "load_kw", "pv_kw")
        probability, *series = (table[name].to_numpy().reshape(-1, len(self.day)) for name in names)
        return Scenarios(probability[:, 0], *series)

    @cached_property
    def homes(self) -> HomeLoads:
        table = self.run.table("history", "home_profiles")
        home_id = pd.Index(table["home_id"].unique())
        return HomeLoads(
            home_id, *(wide(table, self.day.times, "home_id", home_id, name) for name in ("load_kw", "pv_kw"))
        )

    @cached_property
    def home_limits_kw(self) -> Array:
        """The homes' connection limits, as [import or export, home of `homes`], with infinity for no limit."""
        return self._limits_kw(self.homes.home_id)

    def _managed_limits_kw(self, home_id: pd.Index) -> Array | None:
        """Returns those homes' limits if load management holds simulated devices to them, and else None."""
        return self._limits_kw(home_id) if self._has_safeguards and self.config.grid.home_load_management else None

    def _limits_kw(self, home_id: pd.Index) -> Array:
        grid = self.config.grid
        usual_kw = np.array([[unlimited(grid.home_max_import_kw)], [unlimited(grid.home_max_export_kw)]])
        own_kw = np.full((2, len(home_id)), np.nan)
        if grid.home_limits:
            own_kw = self.run.table("begin", "home_limits").set_index("home_id").reindex(home_id).to_numpy(float).T
        return np.where(np.isnan(own_kw), usual_kw, own_kw)

    def by_device(self, table: pd.DataFrame, column: str) -> Array:
        """Returns a table's column as [device, step], with NaN where the table has no row."""
        return wide(table, self.day.times, "device_id", self.devices.device_id, column)

    @cached_property
    def is_record(self) -> bool:
        """Whether real devices may have followed this run, as opposed to a what-if or a backtest."""
        return self.run.key.shelf == RECORDS and self.run.manifest("publish")["kind"] != "what_if"

    @property
    def _watches_devices(self) -> bool:
        """Whether telemetry applies to this run's devices. Unlike `is_record`, it is known before `publish`."""
        if not self.config._has_telemetry:
            return False
        return self.run.key.shelf == RECORDS and not self.begun["what_if"]

    def readings(self, view: View) -> Readings:
        times = self.day.times
        # Telemetry shows what devices did under the record, not what they would have done under another plan.
        return Readings(
            day=self.day,
            seed=self.seed("simulator"),
            ended_steps=self.day.ended_steps(view.cut),
            meters=home_readings(view, times, self.device_homes),
            telemetry=view.panel("telemetry", times, None if self.is_record else ()),
            weather=view.frame("weather", times),
            panel=view.panel,
        )
