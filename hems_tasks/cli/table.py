"""A command's result as a table on a terminal, and as CSV otherwise."""

import sys
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def show(table: "pd.DataFrame") -> None:
    from hems_tasks.spreadsheet import csv_text

    if sys.stdout.isatty():
        unused = [name for name in table if name.endswith("_eur") and name != "total_eur" and not table[name].any()]
        print(table.drop(columns=unused).to_string(index=False, float_format="{:.2f}".format))
    else:
        sys.stdout.write(csv_text(table.round(dict.fromkeys(table.select_dtypes(float), 4))))
