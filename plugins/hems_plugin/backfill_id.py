"""The id of a backfill's run. A task cannot query Airflow for the other runs of its backfill, so the id names them."""

import datetime as dt
import re
from dataclasses import dataclass, replace

_DATE = r"(\d{4}-\d\d-\d\d)"
_PATTERN = re.compile(rf"backfill__{_DATE}__from_{_DATE}__(\w+)")


@dataclass(frozen=True)
class BackfillId:
    day: dt.date
    first_day: dt.date
    token: str
    """Tells two backfills of the same days apart."""

    @classmethod
    def parse(cls, run_id: str) -> "BackfillId | None":
        match = _PATTERN.fullmatch(run_id)
        return cls(dt.date.fromisoformat(match[1]), dt.date.fromisoformat(match[2]), match[3]) if match else None

    def earlier(self) -> list["BackfillId"]:
        """The backfill's days before this one, latest first. A day that it left out has no run under its id."""
        days_before = range(1, (self.day - self.first_day).days + 1)
        return [replace(self, day=self.day - dt.timedelta(days=count)) for count in days_before]

    def __str__(self) -> str:
        return f"backfill__{self.day}__from_{self.first_day}__{self.token}"
