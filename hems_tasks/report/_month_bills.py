"""A month's bills for all homes, as a table and as a CSV file."""

import calendar
import datetime as dt
from functools import cached_property

import pandas as pd

from hems_tasks import clock
from hems_tasks.config import Config
from hems_tasks.report.database import Row
from hems_tasks.report.downloads import _file_safe
from hems_tasks.report.run_data import NoSuchThing, scope_of
from hems_tasks.spreadsheet import csv_text

_SAVING_COLUMNS = ["alone_eur", "extra_wear_eur", "stored_eur", "saving_eur"]
# A home that has devices on a settled day, and no bill, has had that bill withheld.
_HOMES = """
WITH
    due AS (
        SELECT day, home_id FROM devices WHERE home_id IS NOT NULL AND list_contains($1::DATE[], day)
        UNION SELECT day, home_id FROM bills
    )
SELECT
    home_id,
    count(total_eur) AS days,
    count(*) - count(total_eur) AS withheld_days,
    count(total_eur) FILTER (list_contains($2::DATE[], day)) AS provisional_days,
    count(saving_eur) AS days_with_saving,
    round(sum(COLUMNS('_kwh$')), 3),
    round(max(peak_kw), 3) AS peak_kw,
    sum(COLUMNS('_eur$')::DECIMAL(18, 2))::DOUBLE
FROM due LEFT JOIN bills USING (day, home_id)
GROUP BY home_id ORDER BY home_id
"""


class MonthBills:
    """Only the days' records count."""

    def __init__(self, config: Config, month: dt.date) -> None:
        self.config = config
        self.first = month.replace(day=1)
        length = calendar.monthrange(month.year, month.month)[1]
        self._dates = [month.replace(day=n + 1) for n in range(length)]
        self._scope = scope_of(config).on(*self._dates)

    @cached_property
    def settled(self) -> list[Row]:
        return self._scope.rows("SELECT * EXCLUDE (config) FROM days WHERE status = 'settled' ORDER BY day")

    @property
    def provisional(self) -> list[dt.date]:
        return [row["day"] for row in self.settled if row["provisional"]]

    @property
    def unsettled(self) -> list[dt.date]:
        """The days that are over, and have no bills."""
        today = self.config.day_at(clock.now()).date
        settled = {row["day"] for row in self.settled}
        return [date for date in self._dates if date < today and date not in settled]

    @cached_property
    def homes(self) -> pd.DataFrame:
        """A row for each home. Its saving is blank if a day's bill has none, as those of release 0.2.0 do."""
        table = self._scope.query(_HOMES, [[row["day"] for row in self.settled], self.provisional])
        table.loc[table.pop("days_with_saving") < table["days"], _SAVING_COLUMNS] = float("nan")
        return table

    @cached_property
    def books(self) -> pd.Series:
        return self._scope.query("SELECT COLUMNS('_eur$') FROM books").sum()

    @property
    def file_name(self) -> str:
        return f"{_file_safe(self.config.name)}-{self.first:%Y-%m}-bills.csv"

    def csv(self) -> bytes:
        if not self.settled:
            raise NoSuchThing(f"no day of {self.first:%B %Y} is settled, so it has no bills")
        table = self.homes.copy()
        table.insert(0, "month", f"{self.first:%Y-%m}")
        table.insert(5, "unsettled_days", len(self.unsettled))
        return csv_text(table).encode()
