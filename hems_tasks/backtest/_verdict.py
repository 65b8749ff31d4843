"""What a backtest shows, in a few sentences: which policy saved most, and whether that could be chance."""

import pandas as pd

from hems_tasks.backtest.figures import BLOCK_DAYS, Figures, block_interval
from hems_tasks.backtest.policies import PERFECT
from hems_tasks.report import words
from hems_tasks.report._rounding import rounded_eur

_SAVING = "saving_over_alone_eur"
_NOTABLE_KWH = 0.1


def verdict(found: Figures) -> list[str]:
    """The first sentence names the best policy that could be run, so perfect foresight does not compete."""
    ranked, days = _ranked(found), words.count(found.daily["day"].nunique(), "day")
    best = ranked.iloc[0]
    if rounded_eur(best[_SAVING]) > 0:
        saved = words.eur(best[_SAVING])
        first = f"The policy {best.name} did best: over {days} it saved {saved} against the homes left alone."
    else:
        first = (
            f"No policy beat the homes left alone over {days}. "
            f"The closest was {best.name}, which lost {words.eur(-best[_SAVING])}."
        )
    ceiling_eur = found.summary.set_index("policy")[_SAVING][PERFECT.name]
    ceiling = f"With perfect forecasts the saving would have been {words.eur(ceiling_eur)}."
    return [first, *_how_sure(found), *_reservations(best), ceiling]


def leads(found: Figures) -> pd.DataFrame:
    """How much more the best policy saved than each other one. The intervals are NaN if the days are too few."""
    saving_eur = _ranked(found)[_SAVING].map(rounded_eur)
    daily_eur = found.daily.pivot(index="day", columns="policy", values=_SAVING)
    best, *others = saving_eur.index
    rows = []
    for other in others:
        interval = block_interval((daily_eur[best] - daily_eur[other]).to_numpy())
        rows.append((best, other, saving_eur[best] - saving_eur[other], *interval))
    return pd.DataFrame(rows, columns=["policy", "against", "saving_eur", "low_eur", "high_eur"])


def _ranked(found: Figures) -> pd.DataFrame:
    return found.summary.set_index("policy").drop(PERFECT.name).sort_values(_SAVING, ascending=False, kind="stable")


def _how_sure(found: Figures) -> list[str]:
    if (table := leads(found)).empty:
        return []
    second = table.iloc[0]
    if not rounded_eur(second["saving_eur"]):
        return [f"It is level with {second['against']}."]
    lead = f"It is {words.eur(second['saving_eur'])} ahead of the next, {second['against']}."
    if pd.isna(second["low_eur"]):
        return [lead, f"It takes at least {2 * BLOCK_DAYS} days to tell whether that is chance."]
    interval = f"its 95% interval is {words.eur(second['low_eur'])} to {words.eur(second['high_eur'])}"
    return [lead, f"That lead {'is unlikely to' if second['low_eur'] > 0 else 'could'} be chance: {interval}."]


def _reservations(best: pd.Series) -> list[str]:
    found = []
    if best["unserved_kwh"] > _NOTABLE_KWH:
        found.append(f"It fell short of comfort by {words.number(best['unserved_kwh'], 'kWh')}.")
    if best["grid_excess_kwh"] > _NOTABLE_KWH:
        found.append(f"It went over the grid limits by {words.number(best['grid_excess_kwh'], 'kWh')}.")
    if best["fallback_days"]:
        found.append(f"It used a fallback on {words.count(int(best['fallback_days']), 'day')}.")
    return found
