"""Open-Meteo's replies."""

import json
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files.text import decode
from hems_tasks.ingest.files.units import quantities, unit_named
from hems_tasks.layout import Array

# Each column's variable, under its present and former name, and the unit that the service uses unless asked otherwise.
_VARIABLES = {
    "temperature_c": ("temperature_2m", "°C"),
    "cloud_cover_pct": ("cloud_?cover(?!_(low|mid|high))", "%"),
    "ghi_w_m2": ("shortwave_radiation", "W/m²"),
    "wind_speed_ms": ("wind_?speed_10m", "km/h"),
}
_BLOCK_MINUTES = {"hourly": 60, "minutely_15": 15}


def load_json(data: bytes) -> Any:
    limits.check_bytes("the JSON", len(data), limits.DOCUMENT_BYTES)
    try:
        return json.loads(decode(data)[0])
    except RecursionError:
        raise HemsError("its JSON is nested too deeply") from None
    except ValueError as error:
        raise HemsError(f"it is not valid JSON, or is cut short ({error})") from None


def is_open_meteo(reply: Any) -> bool:
    first = reply[0] if isinstance(reply, list) and reply else reply
    return isinstance(first, dict) and not first.keys().isdisjoint({*_BLOCK_MINUTES, "utc_offset_seconds", "reason"})


def parse_open_meteo(data: bytes) -> pd.DataFrame:
    """A JSON reply as a table in the weather layout. The last row has no irradiance: that comes a stamp later."""
    return weather_table(load_json(data))


def weather_table(reply: Any, note: Callable[[str], None] = lambda text: None) -> pd.DataFrame:
    if isinstance(reply, list) and len(reply) > 1:
        raise HemsError(f"it holds {len(reply)} locations; ask Open-Meteo for one")
    reply = reply[0] if isinstance(reply, list) and reply else reply
    if isinstance(reply, dict) and reply.get("error"):
        raise HemsError(f"Open-Meteo sent no weather: {reply.get('reason', 'no reason given')}")
    block = next((name for name in _BLOCK_MINUTES if isinstance(reply, dict) and isinstance(reply.get(name), dict)), "")
    if not block or not isinstance(reply[block].get("time"), list) or not reply[block]["time"]:
        raise HemsError("it has no `hourly` or `minutely_15` times, as an Open-Meteo reply does")
    times = _times(reply[block]["time"], reply.get("utc_offset_seconds"))
    step = times.diff().min() if len(times) > 1 else pd.Timedelta(minutes=_BLOCK_MINUTES[block])
    note(f"Open-Meteo reply; its times are {reply.get('utc_offset_seconds') or 0} s ahead of UTC throughout")
    table = pd.DataFrame({"time": times, "minutes": step // pd.Timedelta(minutes=1)})
    for column, (pattern, usual_unit) in _VARIABLES.items():
        # A suffix names a model or an earlier run; the bare variable is the shortest.
        names = sorted((name for name in reply[block] if re.match(pattern, name)), key=lambda name: (len(name), name))
        if not names:
            continue
        units = reply.get(f"{block}_units")
        spelled = str(units.get(names[0], usual_unit)) if isinstance(units, dict) else usual_unit
        unit = unit_named(usual_unit if spelled == "undefined" else spelled)
        if unit is None or unit.quantity != quantities(column)[0]:
            raise HemsError(f"{names[0]} is in {spelled!r}, which is not a unit of {column}")
        values = _values(names[0], reply[block][names[0]], len(times)) * unit.scale + unit.shift
        lags = column == "ghi_w_m2" and "instant" not in names[0]
        table[column] = pd.Series(values, times).reindex(times + step).to_numpy() if lags else values
        note(f"{column} is {names[0]} in {unit.name}" + (", the mean of the step before its stamp" if lags else ""))
    if len(table.columns) == 2:
        raise HemsError("it has none of temperature_2m, cloud_cover, shortwave_radiation and wind_speed_10m")
    return table


def _times(stamps: list[Any], offset_s: Any) -> pd.DatetimeIndex:
    try:
        if str(stamps[0]).isdigit():
            times = pd.to_datetime(np.array(stamps, np.int64), unit="s", utc=True)
        elif (times := pd.to_datetime(stamps, format="ISO8601")).tz is None:
            if offset_s is None:
                raise HemsError("it has no utc_offset_seconds, so the zone of its times is unknown")
            # The service applies one offset to the whole reply, even across a clock change.
            times = times.tz_localize("UTC") - pd.Timedelta(seconds=float(offset_s))
        times = pd.DatetimeIndex(times).tz_convert("UTC").as_unit("ns")
    except (ValueError, TypeError, OverflowError):
        raise HemsError(f"its times, from {stamps[0]!r}, are not all dates such as 2024-06-01T13:00") from None
    if times.hasnans or (times.diff()[1:] < pd.Timedelta(minutes=1)).any():
        raise HemsError("its times are not all given and in rising order")
    return times


def _values(name: str, values: Any, count: int) -> Array:
    try:
        numbers = np.array(values, float)
    except (ValueError, TypeError, OverflowError):
        raise HemsError(f"{name} has a value that is not a number") from None
    if numbers.shape != (count,):
        raise HemsError(f"{name} has {numbers.size} values for {count} times")
    return np.where(np.isfinite(numbers), numbers, np.nan)
