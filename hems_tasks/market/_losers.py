"""Names the homes that steering has left worse off than they would have been alone."""

import numpy as np
import pandas as pd

from hems_tasks.market.bills import cents

_NAMED = 5


def losers_line(bills: pd.DataFrame, period: str) -> list[str]:
    """One line about the daily `bills` of that period, or none. A loss within the bills' rounding does not count."""
    if "saving_eur" not in bills:
        return []
    bills = bills.dropna(subset="saving_eur")
    by_home = pd.Series(cents(bills["saving_eur"].to_numpy()), bills["home_id"]).groupby(level=0)
    lost = by_home.sum()[by_home.sum() < -np.sqrt(by_home.size())].sort_values(kind="stable")
    if lost.empty:
        return []
    named = ", ".join(f"{home!r} by EUR {-amount / 100:.2f}" for home, amount in lost.iloc[:_NAMED].items())
    more = f", and {len(lost) - _NAMED} more" if len(lost) > _NAMED else ""
    who = "1 home is" if len(lost) == 1 else f"{len(lost)} homes are"
    return [f"{period}, {who} worse off than if left alone: {named}{more}"]
