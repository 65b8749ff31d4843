"""The columns that lead from a home's bill to its saving."""

import pandas as pd

from hems_tasks.report.blocks import Mark

WITHHELD = Mark("Withheld", "The home has no meter readings near the day, so its bill waits for them.", "bad")
_SAVING_EXPLAINED = (
    "A home's saving is its bill if left alone, less its bill, less the extra wear of its devices, plus the worth of "
    "the energy that they have stored. Left alone, each device behaves as it does out of the box."
)
_ADJUSTMENTS_EXPLAINED = "Adjustments correct days that are closed. They are in the bill, but not in the saving."


def money_columns(adjusted: bool) -> dict[str, str]:
    """Each column of the bills to show, with its heading."""
    return {
        "alone_eur": "Left alone",
        "total_eur": "Bill",
        **({"adjustment_eur": "Of which adjustments"} if adjusted else {}),
        "extra_wear_eur": "Extra wear",
        "stored_eur": "Stored energy",
        "saving_eur": "Saving",
    }


def explanation(adjusted: bool) -> str:
    return f"{_SAVING_EXPLAINED} {_ADJUSTMENTS_EXPLAINED}" if adjusted else _SAVING_EXPLAINED


def is_adjusted(bills: pd.DataFrame) -> bool:
    return "adjustment_eur" in bills and bool(bills["adjustment_eur"].fillna(0).any())
