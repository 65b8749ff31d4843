"""Bills late corrections of closed days as adjustments on an open day.

A closed day keeps its settlement. If its readings or prices change, the corrected settlement is archived beside it as
the stage `correction`. The first open day after the last closed one bills the difference, less what closed bills have
carried already. So each correction is billed once, however often the open days are run again.
"""

from dataclasses import replace

import pandas as pd

from hems_tasks.market.bills import cents
from hems_tasks.stages.context import Context
from hems_tasks.stages.stage import Result
from hems_tasks.store.runs import Run

COMMUNITY = ""
"""The `home_id` of a change in what the community paid the market, the grid and the state."""
_KEYS = ["for_day", "home_id"]


def due(run: Run) -> pd.Series:
    """Returns the adjustments that this day must bill, in cents, by the closed day that they correct and by home."""
    archive, corrected = run.archive, run.archive._corrected()
    if not corrected:
        return _summed([])
    before = next((one for one in archive.records_before(run.date) if one.done("settle")), None)
    if before is None or not before._is_closed or any(one._is_closed for one in archive.records_after(run.date)):
        return _summed([])
    billed = [carried(one) for one in archive.records_after(corrected[0].date) if one._is_closed]
    return _summed([*map(changes, corrected), *(-amounts for amounts in billed)])


def carried(run: Run) -> pd.Series:
    """Returns the adjustments that a settled run has billed, in the same form as `due`."""
    if not run._has("settle", "adjustments"):
        return _summed([])
    table = run.table("settle", "adjustments")
    return _summed([pd.Series(cents(table["adjustment_eur"].to_numpy()), pd.MultiIndex.from_frame(table[_KEYS]))])


def changes(closed: Run) -> pd.Series:
    """Returns by how many cents a closed day's corrected settlement differs from the closed one."""
    return _summed([_own_cents(closed, closed._latest_settlement), -_own_cents(closed, "settle")])


def to_bill(context: Context) -> pd.Series:
    """The adjustments for this run's bills. A what-if takes the record's, so that the two can be compared."""
    run = context.run
    if context.reproducing:
        return carried(run)
    if context.is_record:
        return due(run)
    record = run.archive.record(run.date)
    return carried(record) if record else _summed([])


def added_to(result: Result, amounts: pd.Series) -> Result:
    """Adds those adjustments to a settlement's bills and books."""
    if amounts.empty:
        return result
    by_home = amounts.groupby("home_id").sum()
    settled_cents = int(by_home.get(COMMUNITY, 0))
    by_home = by_home.drop(COMMUNITY, errors="ignore")
    billed_cents = int(by_home.sum())
    books = result.tables["books"].assign(
        adjustment_eur=billed_cents / 100, settlement_adjustment_eur=settled_cents / 100
    )
    added = {"bills_eur": billed_cents, "settlement_eur": settled_cents, "margin_eur": billed_cents - settled_cents}
    for name, amount in added.items():
        books[name] = (cents(books[name].to_numpy()) + amount) / 100
    tables = {
        "bills": _bills_with(result.tables["bills"], by_home),
        "books": books,
        "adjustments": (amounts / 100).rename("adjustment_eur").reset_index(),
    }
    facts = {name: float(books[name].iloc[0]) for name in ("bills_eur", "margin_eur")}
    return replace(result, tables={**result.tables, **tables}, facts={**result.facts, **facts})


def _bills_with(bills: pd.DataFrame, by_home: pd.Series) -> pd.DataFrame:
    """Adds the adjustments to the bills. A home with no bill that day gets one with only its adjustment."""
    bills = bills.set_index("home_id")
    bills = bills.reindex(bills.index.union(by_home.index, sort=False), fill_value=0.0)
    amount = by_home.reindex(bills.index, fill_value=0).to_numpy()
    bills.insert(list(bills).index("total_eur"), "adjustment_eur", amount / 100)
    bills["total_eur"] = (cents(bills["total_eur"].to_numpy()) + amount) / 100
    return bills.rename_axis("home_id").reset_index()


def _own_cents(run: Run, stage: str) -> pd.Series:
    """Returns what the day itself cost each home and the community, without the adjustments that it carries."""
    bills, books = run.table(stage, "bills"), run.table(stage, "books").iloc[0]
    own_eur = bills["total_eur"] - bills.get("adjustment_eur", 0.0)
    settled_eur = books["settlement_eur"] - books.get("settlement_adjustment_eur", 0.0)
    index = pd.MultiIndex.from_product([[run.key.day], [*bills["home_id"], COMMUNITY]], names=_KEYS)
    return pd.Series([*cents(own_eur.to_numpy()), cents(settled_eur).item()], index)


def _summed(parts: list[pd.Series]) -> pd.Series:
    """Adds up the amounts of each day and home, and drops those that come to zero."""
    if not (parts := [part for part in parts if len(part)]):
        return pd.Series([], pd.MultiIndex.from_tuples([], names=_KEYS), dtype="int64")
    total = pd.concat(parts).groupby(_KEYS).sum()
    return total[total != 0]
