"""The `hems` command. Each command lives in a module of its own and imports heavy code only when it runs."""

import sys

import typer

from hems_tasks.cli import (
    _gateway,
    _records,
    backtest,
    case,
    check,
    days,
    export,
    ingest,
    init,
    offers,
    query,
    read,
    report,
    share,
    tariffs,
    up,
    verify,
)
from hems_tasks.errors import HemsError

app = typer.Typer(
    help="Bid, steer and settle a fleet of homes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
app.command()(up.up)
app.command()(init.init)
app.command()(check.check)
app.command()(ingest.ingest)
app.command()(read.read)
app.command()(days.plan)
app.command()(days.step)
app.command()(days.run)
app.command()(days.settle)
app.command()(_records.what_if)
app.command()(_records.rerun)
app.command()(_records.restore)
app.command()(_records.close)
app.command()(_gateway.gateway)
app.command()(_gateway.release)
app.command()(_gateway.credentials)
app.command()(_gateway.simulate)
app.command()(export.export)
app.command()(case.case)
app.command()(backtest.backtest)
app.command()(verify.verify)
app.command()(verify.reproduce)
app.command()(share.share)
app.command()(report.report)
app.command()(query.query)
app.command()(offers.offers)
app.command()(tariffs.bills)
app.command()(tariffs.tariffs)


def main() -> None:
    try:
        app()
    except HemsError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(1) from None
