"""CSV in which text stays text when a spreadsheet opens it."""

import pandas as pd

FORMULA = r"^(?:\s*[=+\-@]|[\t\r\n])"
"""Text that a spreadsheet would run."""


def csv_text(table: pd.DataFrame, header: bool = True) -> str:
    """Times are ISO 8601 with an offset. Text that could be taken for a formula gets a leading apostrophe."""
    columns = {number: _cells(column) for number, (_, column) in enumerate(table.items())}
    names = _cells(pd.Series(table.columns, dtype="str")).tolist()
    return pd.DataFrame(columns).to_csv(index=False, header=header and names, lineterminator="\r\n")


def _cells(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        codes, times = column.factorize()
        return pd.Series(pd.Categorical.from_codes(codes, [time.isoformat() for time in times]), column.index)
    if column.dtype.kind in "biufmM":
        return column
    risky = column.map(lambda value: isinstance(value, str)).astype(bool) if column.dtype == object else column.notna()
    risky &= column.astype("str").str.contains(FORMULA, na=False)
    return column.astype(object).mask(risky, "'" + column[risky].astype("str"))
