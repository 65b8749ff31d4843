"""The routes of the pages that sum up many days: a month's bills, and backtests."""

import datetime as dt
from typing import Annotated

from fastapi import APIRouter, Query, Response

from hems_plugin.pages._frame import HEADERS, Asked
from hems_tasks.backtest._pages import kept_page, list_page
from hems_tasks.report._bills_page import bills_page
from hems_tasks.report._month_bills import MonthBills
from hems_tasks.report.advice import usual_day
from hems_tasks.report.run_data import NoSuchThing

routes = APIRouter()


@routes.get("/bills")
def _bills(
    asked: Asked, month: str = "", search: str = "", page: Annotated[int, Query(ge=1, le=10**6)] = 1
) -> Response:
    return asked.answer(bills_page(asked.config, _first_day(asked, month), search, page), "bills")


@routes.get("/bills.csv")
def _bills_file(asked: Asked, month: str = "") -> Response:
    bills = MonthBills(asked.config, _first_day(asked, month))
    headers = HEADERS | {"Content-Disposition": f'attachment; filename="{bills.file_name}"'}
    return Response(bills.csv(), media_type="text/csv", headers=headers)


@routes.get("/backtests")
def _backtests(asked: Asked, name: str = "") -> Response:
    return asked.answer(kept_page(asked.config, name) if name else list_page(asked.config), "backtests")


def _first_day(asked: Asked, month: str) -> dt.date:
    """Of that month, or else of the month of the latest past day with a run."""
    if not month:
        return usual_day(asked.config, ahead=-1).replace(day=1)
    try:
        return dt.date.fromisoformat(f"{month}-01")
    except ValueError:
        raise NoSuchThing(f"{month!r} is not a month; write it as YYYY-MM") from None
