"""Addresses of the pages. All are relative, so that they hold under any prefix, and names travel only in the query."""

import datetime as dt
from urllib.parse import urlencode

from hems_tasks.report.blocks import Field, Form, Link


def address(page: str, community: str, /, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"./{page}?{urlencode({'community': community} | given)}"


def day_picker(page: str, community: str, date: dt.date, **query: object) -> list[Link | Form]:
    one = dt.timedelta(days=1)
    return [
        Link(
            "\N{SINGLE LEFT-POINTING ANGLE QUOTATION MARK} Earlier", address(page, community, day=date - one, **query)
        ),
        Form(page, [Field("day", "Delivery day", str(date), "date")], {"community": community, **query}),
        Link("Later \N{SINGLE RIGHT-POINTING ANGLE QUOTATION MARK}", address(page, community, day=date + one, **query)),
    ]
