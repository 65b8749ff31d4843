"""One colour for each thing, on every page. All are middle tones, which read on light and on dark."""

import zlib

INK = "ink"
"""The theme's text colour, put in by the browser. It stands for what really happened."""

SERIES = ("#3b82f6", "#f97316", "#10b981", "#a855f7", "#ec4899", "#ca8a04", "#06b6d4", "#64748b")
"""For things that have no colour of their own, such as policies, in order."""

_COLOURS = {
    "actual": INK,
    "price": "#8b5cf6",
    "net_load": "#0891b2",
    "load": "#b08968",
    "pv": "#e0a800",
    "position": "#3b82f6",
    "limit": "#ef4444",
    "baseline": "#94a3b8",
    "saving": "#16a34a",
    "day_ahead": "#3b82f6",
    "imbalance": "#f43f5e",
    "wear": "#10b981",
    "fee": "#a16207",
    "spill": "#a39a3c",
    "shedding": "#78716c",
    "up": "#818cf8",
    "down": "#14b8a6",
    "version_a": "#0ea5e9",
    "version_b": "#d946ef",
    "batteries": "#10b981",
    "water_heaters": "#f97316",
    "daily_water_heaters": "#c2410c",
    "cars": "#ec4899",
    "heat_pumps": "#4f6bed",
    "pool_pumps": "#38bdf8",
    "appliances": "#c084fc",
    "wind_turbines": "#84cc16",
    "curtailable_pv": "#a39a3c",
    "sheddable_loads": "#78716c",
}


def colour(thing: str) -> str:
    """A thing that is not listed, such as a new kind of device, still gets the same colour every time."""
    return _COLOURS.get(thing) or SERIES[zlib.crc32(thing.encode()) % len(SERIES)]


def faint(hex_colour: str, opacity: float) -> str:
    red, green, blue = bytes.fromhex(hex_colour.removeprefix("#"))
    return f"rgba({red},{green},{blue},{opacity})"
