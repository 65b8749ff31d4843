"""The `forecast` section of the config, and the list of forecasters."""

from collections.abc import Mapping

from pydantic import ValidationInfo, field_validator

from hems_tasks.settings import Section

SERIES = ("price", "load", "pv")
PRICE_HISTORY_DAYS = 400
"""How far back the price forecast learns, and so how far back a service is asked for prices."""

METHODS: Mapping[str, tuple[str, ...]] = {
    "blend": SERIES,
    "kde": ("price",),
    "spline": ("load",),
    "kernel": ("pv",),
    "pattern": SERIES,
    "naive": SERIES,
}
"""Each module of hems_tasks.forecast.methods, with the series that it can forecast."""


def methods_for(series: str) -> list[str]:
    return [method for method, served in METHODS.items() if series in served]


class ForecastSettings(Section):
    """The day-ahead forecasters."""

    price: str = "blend"
    """The price forecaster: `blend`, `kde`, `pattern` or `naive`."""
    load: str = "blend"
    """The load forecaster: `blend`, `spline`, `pattern` or `naive`."""
    pv: str = "blend"
    """The PV forecaster: `blend`, `kernel`, `pattern` or `naive`."""

    @field_validator(*SERIES)
    @classmethod
    def _registered(cls, method: str, info: ValidationInfo) -> str:
        known = methods_for(str(info.field_name))
        if method not in known:
            raise ValueError(f"{method!r} does not forecast {info.field_name}; choose from {', '.join(known)}")
        return method
