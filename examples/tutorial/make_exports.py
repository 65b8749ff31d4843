"""Writes the tutorial's SYNTHETIC meter exports and prices into the current folder, in the layouts of real exports."""

from pathlib import Path

import numpy as np
import pandas as pd

STEP = pd.Timedelta(minutes=15)
# The period holds no clock change, so plain local times will do.
TIMES = pd.date_range("2025-04-01", "2025-06-09", freq=STEP, inclusive="left")
HOUR = (TIMES.hour + TIMES.minute / 60).to_numpy()
DAY = (TIMES - TIMES[0]).days.to_numpy()
DAY_RATE = (TIMES.day_of_week < 5) & (HOUR >= 7) & (HOUR < 22)


def bump(hour, width):
    """A bell curve of height 1 around a time of day."""
    return np.exp(-(((HOUR - hour) / width) ** 2))


def by_day(random, low, high):
    """One random value for each day, repeated over its steps."""
    return random.uniform(low, high, DAY[-1] + 1)[DAY]


def load_kw(random, size):
    usual_kw = 0.22 + 0.5 * bump(7.5, 1.2) + 0.2 * bump(13, 2) + 1.1 * bump(19, 2)
    return size * usual_kw * by_day(random, 0.8, 1.2) * random.uniform(0.7, 1.3, len(TIMES))


def registers_kwh(net_kw):
    """A grid meter's four registers: import by day and by night, then export by day and by night."""
    import_kwh = np.maximum(net_kw, 0) / 4
    export_kwh = np.maximum(-net_kw, 0) / 4
    return [import_kwh * DAY_RATE, import_kwh * ~DAY_RATE, export_kwh * DAY_RATE, export_kwh * ~DAY_RATE]


def fluvius(net_kw):
    """The grid operator's portal: a row for each register, with semicolons and decimal commas."""
    rate = np.where(DAY_RATE, "Day", "Night")
    interval = {
        "From (date)": TIMES.strftime("%d/%m/%Y"),
        "From (time)": TIMES.strftime("%H:%M:%S"),
        "Until (date)": (TIMES + STEP).strftime("%d/%m/%Y"),
        "Until (time)": (TIMES + STEP).strftime("%H:%M:%S"),
        "EAN code": "541400000000000001",
    }
    directions = [
        pd.DataFrame({**interval, "Register": np.char.add(name, rate), "Volume": np.maximum(kw, 0) / 4})
        for name, kw in (("Offtake ", net_kw), ("Injection ", -net_kw))
    ]
    table = pd.concat(directions).sort_index(kind="stable").assign(Unit="kWh")
    return table.to_csv(index=False, sep=";", decimal=",", float_format="%.3f")


def homewizard(net_kw):
    """A dongle on the meter's P1 port: four running counters."""
    names = ["Import T1 kWh", "Import T2 kWh", "Export T1 kWh", "Export T2 kWh"]
    counters = {name: 1000 + np.cumsum([0, *kwh]) for name, kwh in zip(names, registers_kwh(net_kw), strict=True)}
    stamps = pd.date_range(TIMES[0], periods=len(TIMES) + 1, freq=STEP).strftime("%Y-%m-%d %H:%M")
    return pd.DataFrame({"time": stamps, **counters}).to_csv(index=False, float_format="%.3f")


def inverter_portal(load_kw, pv_kw):
    """An inverter's portal: load and PV apart, in watts."""
    stamps = TIMES.strftime("%d.%m.%Y %H:%M")
    table = pd.DataFrame({"Time": stamps, "Consumption (W)": 1000 * load_kw, "PV production (W)": 1000 * pv_kw})
    return table.to_csv(index=False, float_format="%.0f")


def entsoe(price_eur_mwh):
    """The Transparency Platform's download: hourly prices, each with its range of time."""
    starts = TIMES[::4]
    ends = starts + 4 * STEP
    table = pd.DataFrame(
        {
            "MTU (CET/CEST)": starts.strftime("%d.%m.%Y %H:%M - ") + ends.strftime("%d.%m.%Y %H:%M"),
            "Day-ahead Price [EUR/MWh]": price_eur_mwh[::4],
            "Currency": "EUR",
        }
    )
    return table.to_csv(index=False, float_format="%.2f")


def main():
    random = np.random.default_rng(1)
    sun = np.maximum(bump(13.7, 3.9) - 0.05, 0) * by_day(random, 0.5, 0.8)
    price_eur_mwh = 85 + 45 * bump(7.5, 1.5) + by_day(random, 60, 140) * bump(20.5, 1.7) - 150 * sun
    price_eur_mwh += by_day(random, -12, 12) + random.normal(0, 4, len(TIMES))
    files = {
        "meters/home-1/fluvius.csv": fluvius(load_kw(random, 1.0) - 5.0 * sun),
        "meters/home-2/homewizard.csv": homewizard(load_kw(random, 1.3) - 6.0 * sun),
        "meters/home-3/inverter.csv": inverter_portal(load_kw(random, 0.8), 3.5 * sun),
        "prices.csv": entsoe(price_eur_mwh),
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        print(f"wrote {name} (synthetic)")


if __name__ == "__main__":
    main()
