"""hems query"""

import sys
from typing import Annotated

import typer

from hems_tasks.cli import options
from hems_tasks.cli.options import ConfigFile, LastDay, OptionalDay, Overrides, StoreDir
from hems_tasks.errors import HemsError


def query(
    config_file: ConfigFile,
    sql: Annotated[str, typer.Argument(metavar="SQL", help='DuckDB SQL over the views. "SHOW TABLES" lists them.')],
    day: OptionalDay = None,
    to: LastDay = None,
    store: StoreDir = None,
    overrides: Overrides = None,
) -> None:
    """Query the archive in SQL. Prints a table on a terminal, and CSV otherwise. --day and --to limit the days read."""
    import duckdb
    import pandas as pd

    from hems_tasks.config import load_config
    from hems_tasks.report.database import _connect_to
    from hems_tasks.spreadsheet import csv_text

    config, days = load_config(config_file, store, overrides or ()), options.optional_days(day, to)
    with _connect_to(config, tuple(days) or None) as connection:
        try:
            found = connection.sql(sql)
            if found is not None and sys.stdout.isatty():
                found.show(max_rows=100)
            elif found is not None:
                batches = found.to_arrow_reader(100_000)
                sys.stdout.write(csv_text(pd.DataFrame(columns=found.columns)))
                for batch in batches:
                    sys.stdout.write(csv_text(batch.to_pandas(integer_object_nulls=True), header=False))
        except duckdb.Error as error:
            raise HemsError(str(error)) from error
