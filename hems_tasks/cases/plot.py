"""A case's results as a page."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hems_tasks.cases.run import Point
from hems_tasks.cases.study import Solution
from hems_tasks.report import charts
from hems_tasks.report.blocks import Block, Chart, Page, Section, Table
from hems_tasks.report.palette import SERIES

_PARTS = {"total": "Total", "day_ahead": "Day-ahead", "real_time": "Real-time"}


def case_page(name: str, currency: str, points: Sequence[Point], swept: Sequence[str]) -> Page:
    rows = [
        [*(_short(point.settings[key]) for key in swept), *(f"{getattr(point.solution, p):.4f}" for p in _PARTS)]
        for point in points
    ]
    table = Table(
        f"Expected profit, {currency}",
        [*swept, *_PARTS.values()],
        rows,
        numeric=range(len(swept), len(rows[0])),
        note="A cost is negative. Equally good solutions may split the total differently.",
    )
    drawn = _sweep(currency, points, swept) if swept else _trade(currency, points[0].solution)
    fixed = _label(points[0], [key for key in points[0].settings if key not in swept])
    return Page(f"Case {name}", fixed, [Section("Sweep" if swept else "Optimum", [*drawn, table])])


def _sweep(currency: str, points: Sequence[Point], swept: Sequence[str]) -> list[Block]:
    """The first swept key runs along the axis, with a line for each combination of the others."""
    lines = defaultdict(list)
    for point in points:
        lines[_label(point, swept[1:]) or "Expected profit"].append(point)
    return [
        Chart(
            f"{title} profit",
            charts.axis(swept[0]),
            charts.axis(currency),
            [
                charts.line(
                    label,
                    [point.settings[swept[0]] for point in line],
                    [getattr(point.solution, part) for point in line],
                    SERIES[number % len(SERIES)],
                    mode="lines+markers",
                )
                for number, (label, line) in enumerate(lines.items())
            ],
        )
        for part, title in _PARTS.items()
    ]


def _trade(currency: str, found: Solution) -> list[Block]:
    hours, sale = np.arange(len(found.day_ahead_sale_kwh)) + 1, charts.axis("Net sale, kWh")
    bars = [
        charts.bars("Day-ahead", hours, found.day_ahead_sale_kwh, SERIES[0]),
        charts.bars("Real-time, expected", hours, found.probability @ found.real_time_sale_kwh, SERIES[1]),
    ]
    drawn: list[Block] = [Chart("Trade", charts.axis("Hour"), sale, bars)]
    if np.ptp(found.real_time_price, axis=0).any():
        curves = [
            (f"Hour {hour}", [charts.line("Scenarios", price, sale_kwh, SERIES[1], mode="lines+markers")])
            for hour, (price, sale_kwh) in enumerate(found.curves(), 1)
        ]
        drawn.append(Chart("Real-time offers and bids", charts.axis(f"Price, {currency}/kWh"), sale, choices=curves))
    return drawn


def _label(point: Point, keys: Sequence[str]) -> str:
    return ", ".join(f"{key}={_short(point.settings[key])}" for key in keys)


def _short(value: float | str) -> str:
    return value if isinstance(value, str) else f"{value:g}"
