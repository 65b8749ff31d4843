"""hems case"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hems_tasks.cli.options import AsJson, pairs
from hems_tasks.cli.terminal import progress, warn
from hems_tasks.errors import HemsError

if TYPE_CHECKING:
    from hems_tasks.cases.run import Point

_Name = Annotated[str, typer.Argument(metavar="NAME", help="The case study: interstoch, offering or wind_ev.")]
_Data = Annotated[Path | None, typer.Option("--data", metavar="DIR", help="Input files, in place of the shipped ones.")]
_Set = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Choose the variant, or change a parameter.")
]
_Sweep = Annotated[
    list[str] | None,
    typer.Option("--sweep", metavar="KEY=VALUES", help="Solve for each value: A,B,C or FIRST:LAST:COUNT."),
]
_Plot = Annotated[Path | None, typer.Option("--plot", metavar="FILE", help="Also draw the result in this HTML file.")]
_PROFITS = ("total", "day_ahead", "real_time")


def case(
    name: _Name,
    data: _Data = None,
    overrides: _Set = None,
    sweep: _Sweep = None,
    plot: _Plot = None,
    as_json: AsJson = False,
) -> None:
    """Solve a case study from one of the research papers that hems builds on."""
    from hems_tasks.cases.run import case_named, solve_case, sweep_settings

    currency, sweeps, points = case_named(name).currency, dict(pairs("--sweep", sweep, "KEY=VALUES")), []
    if "variant" in sweeps:
        raise HemsError("--sweep takes a setting such as gamma_ev; `variant` goes with --set")
    wanted = sweep_settings(dict(pairs("--set", overrides, "KEY=VALUE")), sweeps)
    with progress(len(wanted)) as bar:
        for settings in wanted:
            points.append(solve_case(name, settings, data))
            bar.advance()
    warn(f"{key} plays no part in this variant" for key in points[0].unused if all(key in p.unused for p in points))
    if plot:
        _draw(plot, name, currency, points, list(sweeps))
    if as_json:
        found = {"sweep": [_profits(point) for point in points]} if sweeps else _in_full(points[0])
        print(json.dumps({"case": name, "currency": currency, **found}))
    else:
        _print_table(name, currency, points)


def _profits(point: "Point") -> dict[str, Any]:
    return {"settings": point.settings, **{part: round(getattr(point.solution, part), 6) for part in _PROFITS}}


def _in_full(point: "Point") -> dict[str, Any]:
    found = _profits(point) | {"day_ahead_sale_kwh": point.solution.day_ahead_sale_kwh.round(6).tolist()}
    if point.settings.get("method") == "curves":
        found["real_time_curves"] = [
            {"hour": hour, "price_per_kwh": price.tolist(), "sale_kwh": sale_kwh.round(6).tolist()}
            for hour, (price, sale_kwh) in enumerate(point.solution.curves(), 1)
        ]
    return found


def _print_table(name: str, currency: str, points: list["Point"]) -> None:
    import pandas as pd

    rows = [{**p.settings, **{part: f"{getattr(p.solution, part):.4f}" for part in _PROFITS}} for p in points]
    print(f"{name}: expected profit in {currency}; a cost is negative")
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:g}".format))


def _draw(path: Path, name: str, currency: str, points: list["Point"], swept: list[str]) -> None:
    from hems_tasks.cases.plot import case_page
    from hems_tasks.report.render import write_report

    write_report(case_page(name, currency, points, swept), path)
