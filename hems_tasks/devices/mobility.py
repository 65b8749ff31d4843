"""Models when cars are at home: from records, from a daily routine, and from learned habits."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d
from scipy.special import gammainc, ndtr

from hems_tasks import clock
from hems_tasks.clock import Day
from hems_tasks.devices.surroundings import Outlook
from hems_tasks.layout import Array, Panel

_HISTORY_DAYS = 56
_OTHER_DAY_TYPE = 0.2
"""The weight of a weekday's records in the habits of a weekend day, and the reverse."""
_BLUR_HOURS = 0.75
_CARS_AT_ONCE = 500  # bounds the memory of a large fleet
_DISTANCE_SHAPE = (5.83 / 3.26) ** 2
"""The gamma shape of the daily distance, from the wind-and-EV paper's mean and standard deviation in miles."""


class Trips(NamedTuple):
    """The cars' trips, as [car, scenario, step]. A car can charge in the steps that it spends wholly at home."""

    plugged: Array
    leaving: Array
    trip_kwh: Array
    """Taken from the battery in the step in which the car comes back."""

    @classmethod
    def of(cls, at_home: Array, trip_kwh: Array) -> "Trips":
        """Builds trips from `at_home`, which is given at each step's start and at the day's end."""
        before, after = at_home[..., :-1], at_home[..., 1:]
        return cls((before & after).astype(float), (before & ~after).astype(float), trip_kwh)

    @classmethod
    def once(cls, first_away: Array, first_back: Array, trip_kwh: Array, steps: int) -> "Trips":
        """Builds one trip for each [car, scenario]."""
        t, leaves, back = np.arange(steps), first_away[..., None], first_back[..., None]
        return cls(1.0 * ((t < leaves) | (t >= back)), 1.0 * (t == leaves), trip_kwh[..., None] * (t == back - 1))


class Routine(NamedTuple):
    """One trip a day, [car]: departure and distance are scaled chi-square, and the return is normal."""

    leaves_hour: Array
    leaves_spread_hours: Array
    returns_hour: Array
    returns_spread_hours: Array
    trip_kwh: Array

    def drawn(self, day: Day, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws one day: which cars are at home at each step's start and the day's end, and each trip's energy."""
        shape, ends = self._leaves_shape(), _step_end_hours(day)
        leaves = np.searchsorted(ends, rng.gamma(shape, self.leaves_hour / shape)).clip(0, len(day) - 2)
        returns = np.searchsorted(ends, rng.normal(self.returns_hour, self.returns_spread_hours))
        returns, edge = returns.clip(leaves + 1, len(day) - 1)[:, None], np.arange(len(day) + 1)
        trip_kwh = self.trip_kwh * _distance_factor(rng, len(leaves))
        return (edge <= leaves[:, None]) | (edge > returns), trip_kwh[:, None] * (edge[:-1] == returns)

    def tallies(self, day: Day) -> Array:
        """Returns what `_tallies` would count on an average day of this routine."""
        shape, ends = self._leaves_shape()[:, None], np.append(_step_end_hours(day)[:-1], np.inf)
        left = gammainc(shape, ends * shape / self.leaves_hour[:, None])
        back = np.minimum(ndtr((ends - self.returns_hour[:, None]) / self.returns_spread_hours[:, None]), left)
        leaves, returns = np.diff(left, prepend=0), np.diff(back, prepend=0)
        away = left - leaves - back + returns
        return np.array([1 - away, away, leaves, returns, returns * self.trip_kwh[:, None]])

    def _leaves_shape(self) -> Array:
        return (self.leaves_hour / self.leaves_spread_hours) ** 2


class Habits(NamedTuple):
    """A Markov chain between home and away, whose probabilities follow the time of day. Arrays are [car, step]."""

    leave_chance: Array
    return_chance: Array
    trip_kwh: Array

    def continued(self, at_home: Array, trip_kwh: Array, rng: np.random.Generator) -> Trips:
        """Draws the rest of the day. The arguments are [car, scenario, step] so far, and `at_home` ends with now."""
        known, steps = trip_kwh.shape[2], self.trip_kwh.shape[1]
        # Drawn for the whole day, so that one re-solve meets the same chances as the one before.
        luck, factor = rng.random((steps, *at_home.shape[:2])), _distance_factor(rng, (*at_home.shape[:2], 1))
        stays, comes = luck >= self.leave_chance.T[..., None], luck < self.return_chance.T[..., None]
        path = [at_home[..., -1]]
        for t in range(known, steps):
            path.append(np.where(path[-1], stays[t], comes[t]))
        ahead = np.stack(path, axis=2)
        ahead_kwh = (~ahead[..., :-1] & ahead[..., 1:]) * self.trip_kwh[:, None, known:] * factor
        return Trips.of(np.dstack([at_home[..., :-1], ahead]), np.dstack([trip_kwh, ahead_kwh]))


class Learned(NamedTuple):
    habits: Habits
    home_at_midnight: Array
    """[car]: the probability that it is at home at midnight."""
    may_leave: Array
    """[car, step]: the steps to be ready for."""
    first_leaves_hours: Array
    """[car]: the start of the first such step of the day after."""
    last_seen: Array
    """[car]: 1 at home, 0 away, NaN for a car without records."""


def learn(outlook: Outlook, car_id: Array, routine: Routine, efficiency: Array) -> Learned:
    """Learns the cars' habits from the last eight weeks of records.

    The routine counts as one more day, so it also serves a car without records.
    """
    day, cover = outlook.day, outlook.comfort.car_cover
    times = clock.steps(day.shifted(-_HISTORY_DAYS).start, day.start, day.step_minutes)
    records, same_time = outlook.panel("charging", times), day.same_times_in(times, _HISTORY_DAYS)
    weekend = np.array([day.shifted(-back).date.weekday() >= 5 for back in range(-1, _HISTORY_DAYS + 1)])
    weight = np.where(weekend[2:] == weekend[[1, 0], None], 1, _OTHER_DAY_TYPE)
    weight[:, 0] = 0  # the day of the decision is not over
    tallies, last_seen = np.zeros((2, 5, len(car_id), len(day))), np.zeros(len(car_id))
    for rows in np.array_split(np.arange(len(car_id)), -(-len(car_id) // _CARS_AT_ONCE)):
        found = _tallies(records, car_id[rows], efficiency[rows])
        tallies[:, :, rows] = np.einsum("kndt,wd->wknt", found[:, :, same_time], weight)
        last_seen[rows] = held(records.of("plugged", car_id[rows]))[:, -1]
    tallies = gaussian_filter1d(tallies, _BLUR_HOURS / day.step_hours, axis=3, mode="wrap") + routine.tallies(day)
    (home, away, leaves, returns, energy_kwh), tomorrow = tallies
    trip_kwh = (energy_kwh + 1e-6 * routine.trip_kwh[:, None]) / (returns + 1e-6)
    habits = Habits(leaves / np.maximum(home, 1e-9), returns / np.maximum(away, 1e-9), trip_kwh)
    next_may_leave = _riskiest(tomorrow[2], tomorrow[0], cover)
    first_hours = np.where(next_may_leave.any(axis=1), next_may_leave.argmax(axis=1), len(day)) * day.step_hours
    return Learned(habits, (home / (home + away))[:, 0], _riskiest(leaves, home, cover), first_hours, last_seen)


def held(plugged: Array) -> Array:
    """Fills gaps in the records: a car stays as it was last seen."""
    return pd.DataFrame(plugged.T).ffill().to_numpy().T


def _tallies(records: Panel, car_id: Array, efficiency: Array) -> Array:
    """Counts, by [car, step]: at home, away, departures, returns and trip energy, stacked in that order."""
    after = held(records.of("plugged", car_id))
    before = np.roll(after, 1, axis=1)
    before[:, 0] = np.nan
    home, away = (before == 1) & ~np.isnan(after), (before == 0) & ~np.isnan(after)
    hours = (records.times[1] - records.times[0]) / pd.Timedelta(hours=1)
    energy_kwh = np.nan_to_num(records.of("arrival_kw", car_id)) * hours * efficiency[:, None]
    return np.array([home, away, home & (after == 0), away & (after == 1), energy_kwh], np.float32)


def _riskiest(leaves: Array, home: Array, cover: float) -> Array:
    """Picks the steps with the highest chance of leaving, until they hold the fraction `cover` of departures."""
    order = np.argsort(-leaves / np.maximum(home, 1e-9), axis=1, kind="stable")
    ranked = np.take_along_axis(leaves, order, axis=1)
    chosen = np.zeros(leaves.shape, bool)
    wanted = (ranked.cumsum(axis=1) - ranked < cover * ranked.sum(axis=1, keepdims=True)) | (cover == 1)
    np.put_along_axis(chosen, order, wanted, axis=1)
    return chosen


def _step_end_hours(day: Day) -> Array:
    """Returns each step's end in hours on the wall clock, which stands still here through a repeated hour."""
    local = day.times.tz_convert(day.timezone)
    return np.maximum.accumulate(np.asarray(local.hour + local.minute / 60)) + day.step_hours


def _distance_factor(rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
    return rng.gamma(_DISTANCE_SHAPE, 1 / _DISTANCE_SHAPE, shape)
