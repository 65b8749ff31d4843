"""Holds all of a community's devices, and converts their state and drivers to and from tables."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hems_tasks.devices.base import Devices, Horizon, Trace
from hems_tasks.devices.columns import columns
from hems_tasks.layout import Array


@dataclass(frozen=True)
class Fleet:
    """All devices, by kind. Arrays over the whole fleet list one kind after another, as `device_id` does."""

    kinds: Mapping[str, Devices] = field(default_factory=dict)

    def __iter__(self) -> Iterator[Devices]:
        return iter(self.kinds.values())

    def __len__(self) -> int:
        return sum(map(len, self))

    def map(self, change: Callable[[Devices], Devices]) -> "Fleet":
        return Fleet({name: change(devices) for name, devices in self.kinds.items()})

    def with_rows(self) -> Iterator[tuple[str, Devices, slice]]:
        """Yields each kind's name, its devices, and its rows in arrays over the whole fleet."""
        first = 0
        for name, devices in self.kinds.items():
            yield name, devices, slice(first, first + len(devices))
            first += len(devices)

    @property
    def device_id(self) -> Array:
        return np.concatenate([np.empty(0, str), *(devices.device_id for devices in self)])

    @property
    def home_id(self) -> Array:
        return np.concatenate([np.empty(0, str), *(devices.home_id for devices in self)])

    @property
    def kind(self) -> Array:
        return (
            np.repeat(np.array(list(self.kinds), str), [len(devices) for devices in self]) if self else np.empty(0, str)
        )

    def _only(self, wanted: Array) -> "Fleet":
        """Returns the devices that a mask over the whole fleet picks. Kinds with none left are dropped."""
        picked = {name: (devices, np.flatnonzero(wanted[rows])) for name, devices, rows in self.with_rows()}
        return Fleet({name: devices.take(rows) for name, (devices, rows) in picked.items() if len(rows)})

    def reach_kw(self) -> tuple[float, float]:
        """Returns the fleet's rated power range: the lowest and the highest power of all devices together."""
        reach = [devices.reach_kw() for devices in self]
        return float(sum(low.sum() for low, _ in reach)), float(sum(high.sum() for _, high in reach))

    def in_turn(self) -> list[tuple[str, Devices]]:
        return sorted(self.kinds.items(), key=lambda kind: kind[1].turn)

    def plannable(self, horizon: Horizon) -> "Fleet":
        return self.map(lambda devices: devices.plannable(horizon))

    def committed(self, schedule_kw: Array, hours: float) -> "Fleet":
        return Fleet({name: devices.committed(schedule_kw[rows], hours) for name, devices, rows in self.with_rows()})

    @property
    def trades_energy(self) -> Array:
        """[device]: whether it is of a kind whose stored energy the next day's bid counts on."""
        return np.isin(self.kind, [name for name, devices in self.kinds.items() if devices.trades_energy])

    def setpoint_kw(self, power_kw: Array, steps: range) -> Array:
        parts = [devices.setpoint_kw(power_kw[rows], steps) for _, devices, rows in self.with_rows()]
        return np.concatenate([power_kw[:0], *parts])

    def state_table(self) -> pd.DataFrame:
        """Returns the states as a table with one row for each device and state: `device_id, name, value`."""
        parts = []
        for devices in self:
            for name, column in columns(type(devices), "state").items():
                rows: Array | slice = slice(None)
                if column.only_with:
                    rows = getattr(devices, column.only_with) != columns(type(devices))[column.only_with].default
                if len(values := getattr(devices, name)[rows].astype(float)):
                    parts.append(pd.DataFrame({"device_id": devices.device_id[rows], "name": name, "value": values}))
        empty = pd.DataFrame({"device_id": [], "name": [], "value": []}).astype({"device_id": "str", "name": "str"})
        return pd.concat([empty, *parts], ignore_index=True)

    def with_state(self, table: pd.DataFrame) -> "Fleet":
        """Restores the states from a `state_table`. A new device that the table lacks keeps the state it has."""

        keys = zip(table["name"].tolist(), table["device_id"].tolist(), strict=True)
        saved = dict(zip(keys, table["value"].tolist(), strict=True))

        def restore(devices: Devices) -> Devices:
            states: dict[str, Any] = {}
            for name in columns(type(devices), "state"):
                present = zip(devices.device_id.tolist(), getattr(devices, name).tolist(), strict=True)
                states[name] = np.array([saved.get((name, device_id), value) for device_id, value in present])
            if "stored_kwh" in states:  # the store may have been swapped for a smaller one
                most_kwh = getattr(devices, "capacity_kwh", np.inf)
                states["stored_kwh"] = np.where(states["stored_kwh"] > most_kwh + 1e-6, most_kwh, states["stored_kwh"])
            return replace(devices, **states)

        return self.map(restore)

    def driver_table(self, all_scenarios: bool = False) -> pd.DataFrame:
        """Returns a table of the first scenario's drivers: `device_id, name, values`, with `values` by step.

        With `all_scenarios`, `values` holds one scenario after another, and the column `scenarios` counts them.
        """
        parts = []
        for devices in self:
            for name, values in devices._drivers().items():
                rows = values.reshape(len(values), -1) if all_scenarios else values[:, 0]
                part = pd.DataFrame({"device_id": devices.device_id, "name": name, "values": list(rows)})
                parts.append(part.assign(scenarios=values.shape[1]) if all_scenarios else part)
        schema = pa.schema({"device_id": pa.string(), "name": pa.string(), "values": pa.list_(pa.float64())})
        return pd.concat(parts, ignore_index=True) if parts else schema.empty_table().to_pandas()

    def with_drivers(self, table: pd.DataFrame) -> "Fleet":
        def restore(devices: Devices) -> Devices:
            drivers: dict[str, Any] = {}
            for name, column in columns(type(devices), "driver").items():
                saved = table[table["name"] == name].set_index("device_id")
                if column.is_extra and not saved.index.isin(devices.device_id).any():
                    continue
                saved = saved.loc[devices.device_id]
                scenarios = saved["scenarios"].iloc[0] if "scenarios" in saved else 1
                drivers[name] = np.stack(saved["values"].to_numpy()).reshape(len(saved), scenarios, -1)
            return replace(devices, **drivers)

        return self.map(restore)


@dataclass(frozen=True)
class Dispatch:
    """What the whole fleet did or will do: the traces of all kinds joined, as [device of the fleet, step]."""

    end: Fleet
    power_kw: Array
    stored_kwh: Array
    unserved_kwh: Array
    cost_eur: Array
    measured: Array

    @classmethod
    def of(cls, traces: Mapping[str, Trace], steps: int) -> "Dispatch":
        joined = {
            part.name: np.concatenate(
                [np.empty((0, steps), bool), *(getattr(one, part.name) for one in traces.values())]
            )
            for part in fields(cls)[1:]
        }
        joined = {name: values if name == "measured" else values.astype(float) for name, values in joined.items()}
        return cls(Fleet({name: trace.end for name, trace in traces.items()}), **joined)

    def costs_eur(self, column: str) -> Array:
        """Returns each step's cost of the devices that are settled under that column."""
        parts = [self.cost_eur[rows] for _, devices, rows in self.end.with_rows() if devices.cost_column == column]
        return np.concatenate([self.cost_eur[:0], *parts]).sum(axis=0)


def sum_by(label: Array, values: Array, count: int | None = None) -> Array:
    """Sums the rows of `values` that share a label."""
    total = np.zeros((label.max(initial=-1) + 1 if count is None else count, *values.shape[1:]))
    if len(label):
        order = np.argsort(label, kind="stable")
        present, first = np.unique(label[order], return_index=True)
        total[present] = np.add.reduceat(values[order], first)
    return total
