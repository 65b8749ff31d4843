"""Lays a fleet's stores out as the kernel's records: home by home, and within a home in turn.

A home's battery comes last. The earlier stores pay for PV surplus what it is worth to the last.
"""

from dataclasses import dataclass

import numpy as np

from hems_tasks.devices._abilities import LinearStore, Storing, can_follow
from hems_tasks.devices.base import Horizon
from hems_tasks.devices.fleet import Fleet
from hems_tasks.layout import Array
from hems_tasks.optimize._by_home import kernel
from hems_tasks.optimize._by_home.outlook import HomeOutlook

_BY_STEP = ("drift_kwh", "in_hours", "most_in_kw", "most_out_kw", "need_kwh", "reserve_kwh", "ceiling_kwh")


@dataclass(frozen=True)
class Stores:
    """The kernel's STORE records and STORE_STEP rows, with each store's device and home."""

    records: Array
    rows: Array
    device: Array
    """[store]: its row in arrays over the whole fleet."""
    home: Array
    """[store]: its place in `home_id`, rising."""

    @classmethod
    def of(cls, fleet: Fleet, outlook: HomeOutlook, horizon: Horizon, day_steps: int, count: int) -> "Stores":
        """Lays the stores out for `count` steps from the horizon's first. Homes outside the outlook are left out."""
        home_id, cycles = outlook.home_id, outlook.cycles
        tomorrow = outlook.tomorrow.fleet if outlook.tomorrow and horizon.end_of_day == "value" else None
        fleet_rows = {name: rows for name, _, rows in fleet.with_rows()}
        records, rows, device, home, first_row = [], [], [], [], 0
        for name, devices in fleet.in_turn():
            if not isinstance(devices, Storing):
                continue
            place = home_id.get_indexer(devices.home_id)
            wanted = np.flatnonzero(place >= 0)
            days = [devices, *([tomorrow.kinds[name]] if tomorrow else [])]
            today, *later = (
                (day if len(wanted) == len(day) else day.take(wanted)).as_store(horizon.step_hours)  # type: ignore[attr-defined]
                for day in days
            )
            own, own_device = _records(today, horizon), fleet_rows[name].start + wanted
            own_rows = _rows([today, *later], horizon, day_steps, count)
            if cycles is not None and np.isfinite(cycles.left_kwh[own_device]).any():
                own_rows = np.array(np.broadcast_to(own_rows, (len(own), count)), order="C")
                most_kw = own_rows["most_out_kw"][:, : len(horizon.steps)]
                np.minimum(most_kw, (cycles.left_kwh[own_device] / own["out_hours"])[:, None], out=most_kw)
                own["wear_eur_kwh"] += cycles.worth_eur_kwh[own_device]
            own["follows"] = can_follow(devices)[wanted]
            own["first_row"] = first_row + own_rows.shape[1] * np.arange(len(own))
            own["row_stride"] = own_rows.shape[1] > 1
            first_row += own_rows.size
            records.append(own)
            rows.append(own_rows.ravel())
            device.append(own_device)
            home.append(place[wanted])
        order = np.argsort(np.concatenate(home), kind="stable")
        in_order = (_joined(parts)[order] for parts in (device, home))
        return cls(_joined(records)[order], _joined(rows), *in_order)


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _records(store: LinearStore, horizon: Horizon) -> Array:
    records = np.zeros(len(store.level_kwh), kernel.STORE)
    for name in ("level_kwh", "kept", "out_hours", "wear_eur_kwh", "bottom_kwh", "empty_kwh"):
        records[name] = getattr(store, name)
    for name in ("least_share", "sun_only", "home_only"):
        records[name] = getattr(store, name)
    records["end_eur_kwh"] = store.worth * horizon.leftover_eur_kwh if horizon.end_of_day == "value" else 0.0
    return records


def _rows(days: list[LinearStore], horizon: Horizon, day_steps: int, count: int) -> Array:
    """Builds the STORE_STEP rows as [store, step], or as [store, 1] for a kind whose steps are all alike."""
    today = days[0]
    is_steady = horizon.end_of_day == "value" and all(
        np.shape(getattr(today, name))[1:] in ((), (1,)) for name in _BY_STEP
    )
    shape, first = (len(today.level_kwh), day_steps), horizon.steps[0]
    rows = np.zeros((shape[0], 1 if is_steady else count), kernel.STORE_STEP)
    for name in _BY_STEP:
        values = getattr(today, name)
        if not is_steady:
            values = np.hstack([np.broadcast_to(getattr(day, name), shape) for day in days])[:, first : first + count]
        rows["floor_kwh" if name == "reserve_kwh" else name] = values
    if horizon.end_of_day == "initial":
        rows["floor_kwh"][:, -1] = np.maximum(rows["floor_kwh"][:, -1], today.initial_kwh)
    rows["floor_kwh"] = np.maximum(rows["floor_kwh"], rows["need_kwh"])
    kernel.raise_floors(rows, np.broadcast_to(today.kept, shape[:1]).astype(float))
    return rows
