"""One day: the page in Airflow, and the file that `hems report` writes."""

import datetime as dt
from dataclasses import replace

from hems_tasks.config import Config
from hems_tasks.report import checks, costs, device_charts, downloads, market_charts, words
from hems_tasks.report._alone import saving_sum
from hems_tasks.report._details import Details
from hems_tasks.report._real_time import real_time
from hems_tasks.report.advice import no_run
from hems_tasks.report.blocks import Block, Empty, Field, Form, Link, Links, Page, Section, Tile, Tiles, saving_tone
from hems_tasks.report.links import address, day_picker
from hems_tasks.report.palette import colour
from hems_tasks.report.run_data import RunData, choose, versions


def day_page(config: Config, date: dt.date, version: int | None = None) -> Page:
    runs, tools = versions(config, date), day_picker("day", config.name, date)
    if (run := choose(runs, version)) is None:
        return Page(words.long_date(date), config.name, [Section("", [no_run(config, date)])], tools=tools)
    if len(runs) > 1:
        options = [(str(other.version), other.title) for other in runs]
        field = Field("version", "Version", str(run.version), options=options)
        tools.append(Form("day", [field], {"community": config.name, "day": date}))
        against = None if run.facts["is_shown"] else run.version
        tools.append(Link("Compare", address("compare", config.name, day=date, b=against)))
    tools.append(Link("Homes", address("homes", config.name, day=date, version=version)))
    return replace(_view(run, Links(downloads.links(run))), tools=tools)


def day_report(run: RunData) -> Page:
    return _view(run, downloads.embedded(run))


def _view(run: RunData, files: Links) -> Page:
    head: list[Block] = [*checks.notices(run), *([Tiles(_tiles(run))] if run.curves else [])]
    fans = [chart for series in market_charts.UNITS for chart in market_charts.fan(run, series)]
    sections = [
        Section("", [*head, *([files] if files.links or files.note else [])]),
        Section("Bid and position", _market(run)),
        Section("Forecasts", fans, f"As they stood on {words.moment(run.facts['known_at'], run.day.timezone)}."),
        Section("Scenarios", market_charts.scenarios(run), _scenario_text(run)),
    ]
    if run.curves:
        no_devices = Empty("No devices", "Name their tables in the config's devices section to have them steered.")
        sections += [
            Section("Real time", real_time(run)),
            Section("Devices", device_charts.fleet_charts(run) or [no_devices]),
            Section("Cost", costs.breakdown(run)),
            Section("Flexibility offers", market_charts.offers(run), _offer_text(run)),
            Section("Sharing between homes", _sharing(run)),
        ]
    sections.append(Details("Details: solver, data quality and stages", checks.details(run)))
    subtitle = f"{run.community} · version {run.version} · {len(run.day)} steps of {run.day.step_minutes} minutes"
    return Page(words.long_date(run.date), subtitle, sections, run.marks)


def _market(run: RunData) -> list[Block]:
    if not run.curves:
        return []
    curves = market_charts.bid_curves((run, "Bid", colour("position")))
    return [market_charts.position(run, "Position in the market"), curves]


def _scenario_text(run: RunData) -> str:
    if not (found := run.manifest("scenarios")):
        return ""
    return (
        f"The plan was made for these {found['kept']} possible days, chosen to stand for {found['sampled']:,}. "
        "Likelier ones are drawn bolder."
    )


def _offer_text(run: RunData) -> str:
    if not (made := run.manifest("offers")):
        return ""
    text = f"From what was known on {words.moment(made['known_at'], run.day.timezone)}."
    if "request_cost_eur" in made:
        held, rebid = words.eur(made["request_cost_eur"]), words.eur(made["request_cost_if_rebid_eur"])
        text += (
            f" The grid operator's requests cost {held} extra with the bid as it is, and {rebid} with a new bid that "
            "allows for them."
        )
    return text


def _sharing(run: RunData) -> list[Block]:
    if "shared_eur" not in (shared := run.manifest("share")):
        return []
    done, rounds = shared["converged"], f"after {words.count(shared['rounds'], 'round')}"
    tiles = [
        Tile("Homes expect to pay", words.eur(shared["shared_eur"]), f"{words.eur(shared['alone_eur'])} alone"),
        Tile("Planned to be shared", words.number(shared["shared_kwh"], "kWh"), "on the internal market"),
        Tile("Extra cost", words.eur(shared["gap_eur"]), "at most, against one plan for all homes"),
        Tile("Internal prices", "Agreed" if done else "Not agreed", rounds, "plain" if done else "warning"),
    ]
    return [Tiles(tiles)]


def _tiles(run: RunData) -> list[Tile]:
    facts, zone = run.facts, run.day.timezone
    kwh = run.position_kwh
    sold = f"and {words.number(-kwh.clip(upper=0).sum(), 'kWh', 0)} sold"
    bought = words.number(kwh.clip(lower=0).sum(), "kWh", 0)
    traded = (
        Tile("Bought", bought, sold) if len(run.cleared) else Tile("Would buy", bought, f"{sold}, at median prices")
    )
    if facts["settled"]:
        imbalance = words.number((run.metered_kwh - kwh).abs().sum(), "kWh")
        return [
            Tile("Cost", words.eur(facts["cost_eur"]), "energy, imbalance, fees, tax and wear"),
            Tile("Saving", words.eur(facts["saving_eur"]), saving_sum(facts), saving_tone(facts["saving_eur"])),
            traded,
            Tile("Imbalance", imbalance, "the gaps between position and meter, added up"),
            Tile("Comfort shortfall", "Not known", "until this stale day is run again")
            if facts["stale"]
            else Tile("Comfort shortfall", words.number(facts["unserved_kwh"], "kWh", 2), "missing heat or charge"),
        ]
    price = run.cleared["price_eur_mwh"] if len(run.cleared) else run.quantiles("price")[0.5]
    known = "Day-ahead cost" if len(run.cleared) else "Cost at median prices"
    span = f"{words.number(price.min(), digits=0)} to {words.number(price.max(), digits=0)}"
    early = facts["gate"] - facts["published_at"] if facts["kind"] else None
    margin = "not yet, for" if early is None else f"{words.duration(early)} {'after' if early.days < 0 else 'before'}"
    published = words.time_of_day(facts["published_at"], zone) if facts["kind"] else words.UNKNOWN
    return [
        Tile("Published", published, f"{margin} the gate of {words.moment(facts['gate'], zone)}"),
        traded,
        Tile(known, words.eur((kwh * price).sum() / 1000), "before imbalance, wear and fees"),
        Tile(
            "Mean price" if len(run.cleared) else "Mean price forecast",
            words.number(price.mean()),
            f"EUR/MWh, from {span}",
        ),
    ]
