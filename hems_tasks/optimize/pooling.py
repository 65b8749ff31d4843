"""Aggregates similar devices into a few pools, so that the model's size does not grow with the fleet.

With `solver.pools: 4`, a kind of device gets at most this many pools:

- In a bid with scenarios and recourse: 4. With over four scenarios, 2 if its inputs are the same in all of them.
- When refining, or in a bid with one scenario or no recourse: 16, or one for every 200 devices up to 64.
- In a re-solve: 4, or 16 if it has over 64 devices.

Whole homes get about `solver.home_groups` pools divided by the number of scenarios, and up to twice as many to separate
homes with different kinds of device.

Beyond a few devices, only the two kinds with the most power get these numbers. The others get fewer, in proportion to
their power. Pumps and appliances always get `solver.pools`.
"""

import warnings
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from hems_tasks.devices.base import Devices
from hems_tasks.devices.columns import Column, Pooling, columns
from hems_tasks.devices.fleet import Fleet, sum_by
from hems_tasks.layout import Array
from hems_tasks.optimize.problem import Problem
from hems_tasks.optimize.settings import SolverSettings
from hems_tasks.optimize.traders import varies_by_scenario

_MANY_SCENARIOS = 4
_MANY_DEVICES = 64
_FINER = 4
_DEVICES_IN_A_FINE_POOL = 200


@dataclass(frozen=True)
class Grouping:
    """Which pool each device is in. If homes have a tariff or limits, also which site each home and pool is in."""

    pool: dict[str, Array]
    """Each device's pool, by kind. Pools are numbered from 0 within a kind."""
    home_site: Array | None = None
    pool_site: dict[str, Array] | None = None

    @property
    def pools_anything(self) -> bool:
        labels = [*self.pool.values(), *(() if self.home_site is None else (self.home_site,))]
        return any(len(label) > label.max(initial=-1) + 1 for label in labels)


def group(problem: Problem, settings: SolverSettings) -> Grouping:
    """Assigns devices to pools, and homes to sites if they have a tariff or limits of their own."""
    kinds = problem.fleet.kinds
    if problem.homes is None:
        # Scenarios multiply the model, and `refine` makes up for their fewer pools.
        most = _pools_by_kind(problem.fleet, settings.pools)
        if len(problem.probability) > _MANY_SCENARIOS:
            most |= {
                name: -(-most[name] // 2) for name in kinds if refinable(kinds[name]) and len(kinds[name]) > most[name]
            }
        return Grouping({name: cluster(devices.likeness(), most[name]) for name, devices in kinds.items()})
    home_id = problem.homes.loads.home_id
    homes = {name: home_id.get_indexer(devices.home_id) for name, devices in kinds.items()}
    count = settings.pools and max(settings.pools, settings.home_groups // len(problem.probability))
    site = _sites(problem, homes, count)
    alone = np.bincount(site) == 1
    labels, pool_site = {}, {}
    for name, home in homes.items():
        # A home by itself keeps its devices apart; in a group of homes each kind is one pool.
        apart = np.where(alone[site[home]], np.arange(len(home)), -1)
        found, labels[name] = np.unique(np.column_stack([site[home], apart]), axis=0, return_inverse=True)
        pool_site[name] = found[:, 0]
    return Grouping(labels, site, pool_site)


def group_for_plan(problem: Problem, settings: SolverSettings) -> Grouping:
    """Groups as `group` does, but into smaller pools if each device has only one schedule to solve for.

    A re-solve runs at every step, so it uses smaller pools only for kinds with enough devices to repay the time.
    """
    grouping = group(problem, settings)
    if problem.homes is not None or (problem.recourse and len(problem.probability) > 1):
        return grouping
    small = {}
    for name, devices in problem.fleet.kinds.items():
        label = grouping.pool[name]
        many = len(devices) > _MANY_DEVICES
        if devices.fixed_day_ahead or not (many or problem.position_kw is None) or are_alike(devices, label):
            continue
        count = small_pools(devices, settings) if problem.position_kw is None else _FINER * (label.max() + 1)
        small[name] = cluster(devices.likeness(), count)
    return Grouping(grouping.pool | small)


def _pools_by_kind(fleet: Fleet, most: int) -> dict[str, int]:
    """Returns how many pools each kind may have.

    Solving time grows faster than the model. Beyond a few devices, only the two largest kinds get `most` pools. So do
    the kinds with one schedule for all scenarios, which cost little time.
    """
    own = {name: devices.size().sum() for name, devices in fleet.kinds.items() if not devices.fixed_day_ahead}
    few = sum(len(fleet.kinds[name]) for name in own) <= 3 * most
    lesser = [] if few else sorted(own, key=own.__getitem__)[:-2]
    shares = {name: own[name] / sorted(own.values())[-2] for name in lesser}
    return {name: most and max(1, int(most * shares.get(name, 1))) for name in fleet.kinds}


def refinable(devices: Devices) -> bool:
    """Whether one linear model of these devices serves every scenario in turn."""
    return not (devices.fixed_day_ahead or varies_by_scenario(devices))


def finer(devices: Devices, settings: SolverSettings) -> Array:
    """Assigns devices to the small pools that are solved one scenario at a time. In a small fleet each is alone."""
    return cluster(devices.likeness(), small_pools(devices, settings))


def small_pools(devices: Devices, settings: SolverSettings) -> int:
    least = _FINER * settings.pools
    return min(max(least, len(devices) // _DEVICES_IN_A_FINE_POOL), _FINER * least)


def cluster(features: Array, most: int) -> Array:
    """Labels similar rows alike by k-means, from 0. With `most` 0, or no more rows than `most`, each row is alone."""
    if not most or len(features) <= most:
        return np.arange(len(features))
    distinct, label = np.unique(features.round(9), axis=0, return_inverse=True)
    if len(distinct) > most:
        with warnings.catch_warnings(action="ignore"):  # an empty cluster only means fewer pools
            label = kmeans2(features, most, minit="++", rng=np.random.default_rng(0))[1]
    return np.unique(label, return_inverse=True)[1]


def pooled(fleet: Fleet, grouping: Grouping) -> Fleet:
    return Fleet({name: pool(devices, grouping.pool[name]) for name, devices in fleet.kinds.items()})


def bounding(devices: Devices, label: Array) -> Devices | None:
    """Returns pools that can do whatever their members can do together, or None if this kind has no such pool."""
    if members_agree(devices, label, ["mean", "first"]):
        return pool(devices, label)
    means = [column for column in columns(type(devices)).values() if column.pooling == "mean"]
    if not members_agree(devices, label, ["first"]) or not all(column.best for column in means):
        return None
    return replace(pool(devices, label, "best"), worst=pool(devices, label, "worst"))


def are_alike(devices: Devices, label: Array) -> bool:
    """Whether each pool's members are equal in everything, so that pooling them loses nothing."""
    return members_agree(devices, label, ["sum", "mean", "first"])


def members_agree(devices: Devices, label: Array, on: Collection[Pooling]) -> bool:
    """Whether each pool's members are equal in the columns that are pooled in those ways."""
    first = _firsts(label)[label]
    arrays = (getattr(devices, name) for name, column in columns(type(devices)).items() if column.pooling in on)
    return all(
        np.allclose(values, values[first], equal_nan=True)
        if values.dtype.kind == "f"
        else (values == values[first]).all()
        for values in arrays
        if len(values)
    )


def _firsts(label: Array) -> Array:
    return np.unique(label, return_index=True)[1]


def pool(devices: Devices, label: Array, quality: Literal["mean", "best", "worst"] = "mean") -> Devices:
    """Merges each pool into one device, with its members' summed sizes and their mean, best or worst qualities."""
    first, size = _firsts(label), devices.size()
    if len(first) == len(label):
        return devices.take(first)

    def merged(values: Array, column: Column) -> Array:
        if not len(values):
            return values
        if column.pooling == "sum":
            return sum_by(label, values)
        if column.pooling == "first":
            return values[first]
        if quality == "mean":
            weight = (size / sum_by(label, size)[label]).reshape(-1, *[1] * (values.ndim - 1))
            return sum_by(label, values * weight)
        extreme = values[first].copy()
        (np.maximum if (column.best == "max") == (quality == "best") else np.minimum).at(extreme, label, values)
        return extreme

    pools: dict[str, Any] = {n: merged(getattr(devices, n), column) for n, column in columns(type(devices)).items()}
    members = np.bincount(label, devices.members).astype(int)
    return replace(
        devices, device_id=devices.device_id[first], home_id=devices.home_id[first], members=members, **pools
    )


def _sites(problem: Problem, homes: dict[str, Array], most: int) -> Array:
    """Groups homes that have the same kinds of device, similar devices and a similar net load."""
    assert problem.homes is not None
    loads = problem.homes.loads
    count = len(loads.home_id)
    if not most or count <= most:
        return np.arange(count)
    owned, features, size_kw = np.zeros(count, int), [], np.ones(count)
    for name, home in sorted(homes.items(), key=lambda kind: -problem.fleet.kinds[kind[0]].size().sum()):
        devices = problem.fleet.kinds[name]
        # Ten kinds come in hundreds of combinations, so only the largest ones set homes apart.
        if len(np.unique(apart := 2 * owned + np.isin(np.arange(count), home))) <= 2 * most:
            owned = apart
        features.append(sum_by(home, devices.likeness() / np.bincount(home)[home, None], count))
        size_kw += sum_by(home, devices.size(), count)
    net_kw = loads.load_kw - loads.pv_kw
    features += [3 * part.mean(axis=1) / size_kw for part in np.array_split(net_kw, min(4, net_kw.shape[1]), axis=1)]
    table, site = np.column_stack(features), np.zeros(count, int)
    for kinds, rows in pd.Series(owned).groupby(owned).indices.items():
        share = max(1, round(most * len(rows) / max((owned > 0).sum(), 1))) if kinds else 1
        site[rows] = site.max() + 1 + cluster(table[rows], share)
    return np.unique(site, return_inverse=True)[1]
