"""The sums on the pages, as a reader would check them from the text."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from hems_tasks.report import _bills_page
from hems_tasks.report._margin import margin_table
from hems_tasks.report._rounding import adding_up
from tests.community import DAY, LEAN, day, hems, write_community
from tests.report.shown import client_for, show
from tests.report.town import HOME, LONG_DAY, NOW, SETTLED, at


@pytest.fixture(autouse=True)
def _now():
    with at(NOW):
        yield


def amounts(shown, title):
    return {name: cells[0] for name, cells in shown.table(title).items()}


def download(community, month):
    response = client_for(community).get("/bills.csv", params={"month": month})
    return response.headers["content-disposition"], pd.read_csv(io.BytesIO(response.content), index_col="home_id")


def test_rounded_parts_keep_their_total_and_stay_within_a_cent():
    assert adding_up({"a": 0.334, "b": 0.0, "c": 0.333, "d": 0.333}, 1) == {"a": 0.34, "b": 0, "c": 0.33, "d": 0.33}
    for parts in np.random.default_rng(1).normal(0, 5, (300, 5)):
        rounded = np.array(list(adding_up(dict(zip("abcde", parts, strict=True)), parts.sum()).values()))
        assert f"{rounded.sum():.2f}" == f"{parts.sum():.2f}"
        assert np.abs(rounded - parts).max() < 0.01


@pytest.mark.parametrize(("date", "version"), [(SETTLED, 1), (LONG_DAY, 1), (LONG_DAY, 2)], ids=str)
def test_a_days_cost_saving_and_margin_add_up(town, date, version):
    shown = show(town, "day", day=date, version=version)
    parts, gains, books = (amounts(shown, title) for title in ("Cost of the day", "Saving by source", "The aggregator"))
    cost, alone, saving = (parts.pop(name) for name in ("Cost", "Left alone", "Saving"))
    stored = parts.pop("Stored energy gained", 0)
    assert sum(parts.values()) == cost
    assert alone - cost + stored == saving == gains.pop("Saving") == sum(gains.values())
    billed, paid, before, wear, after = books.values()
    assert (billed + paid, before + wear, billed - cost) == (before, after, after)
    assert -wear == parts.get("Wear", 0)
    settled = town.archive.runs(date)[version - 1].manifest("settle")
    assert (cost, saving, before) == tuple(round(100 * settled[f"{name}_eur"]) for name in ("cost", "saving", "margin"))
    assert alone == pytest.approx(100 * settled["alone_cost_eur"], abs=1.5)


def test_the_margin_shows_wear_and_late_corrections_as_lines():
    books = {"bills_eur": 11, "settlement_eur": 8.5, "margin_eur": 2.5}
    books |= {"adjustment_eur": 1, "settlement_adjustment_eur": 0.5}
    shown = [text.replace("\u2212", "-") for _, text in margin_table(pd.Series(books), 0.75, []).rows]
    assert shown == ["€10.00", "-€8.00", "€1.00", "-€0.50", "€2.50", "-€0.75", "€1.75"]


@pytest.mark.parametrize("name", ["", "history"])
def test_the_saving_of_many_days_follows_from_the_words_beside_it(town, name):
    text = show(town, name).text
    sums = r"Saving (?:in October )?(-?)€([\d.]+) [^€]*€([\d.]+) if left alone, less €([\d.]+) of cost, (\w+) €([\d.]+)"
    sign, saving, alone, cost, word, stored = re.search(sums, text).groups()
    assert float(sign + saving) == pytest.approx(float(alone) - float(cost) + float(stored) * (word == "plus" or -1))


def test_a_comparisons_differences_are_those_of_the_figures_beside_them(town):
    rows = show(town, "compare", day=LONG_DAY).table("Results")
    for cells in rows.values():
        a, b, difference = (float(str(cell).split()[0]) for cell in cells)
        assert b - a == pytest.approx(difference)
    names = list(rows)
    parts = [rows[name] for name in names[1 : names.index("Cost if left alone")]]
    assert np.sum(parts, axis=0).tolist() == rows["Cost"]


def test_each_homes_saving_follows_from_its_row(town):
    rows = show(town, "homes", day=LONG_DAY).table("Homes 1 to")
    bills = town.archive.record(LONG_DAY).table("settle", "bills").set_index("home_id")
    assert set(rows) == {HOME, "h2", "h3"}
    for home, (_, alone, bill, wear, stored, saving, *_) in rows.items():
        assert alone - bill - wear + stored == saving == round(100 * bills["saving_eur"][home])


def test_a_months_bills_are_the_sums_of_its_records_on_the_page_and_in_the_file(town, monkeypatch):
    days = pd.concat(town.archive.record(date).table("settle", "bills") for date in (SETTLED, LONG_DAY))
    expected = days.groupby("home_id")[["alone_eur", "total_eur", "extra_wear_eur", "stored_eur", "saving_eur"]].sum()
    shown = show(town, "bills")
    rows = {name: cells[1:6] for name, cells in shown.table("Homes 1 to 3 of 3").items()}
    assert rows.pop("All homes") == np.sum(list(rows.values()), axis=0).tolist()
    assert rows == {home: (100 * row).round().tolist() for home, row in expected.iterrows()}
    assert amounts(shown, "The aggregator")["Billed to the homes"] == round(100 * expected["total_eur"].sum())
    assert "Not settled: Tue 1 Oct, Wed 2 Oct, Thu 3 Oct and 22 more." in shown.text
    assert "adjustments" not in shown.text

    name, table = download(town, "2024-10")
    assert name == 'attachment; filename="b-O-Neil-b-sons-2024-10-bills.csv"'
    pd.testing.assert_frame_equal(table[list(expected)], expected)
    assert table[["days", "unsettled_days"]].to_numpy().tolist() == [[2, 25]] * 3

    assert list(show(town, "bills", search="%_").table("Homes 1 to")) == [HOME, "2 other homes", "All homes"]
    monkeypatch.setattr(_bills_page, "_PER_PAGE", 2)
    assert re.search("Homes 3 to 3 of 3 .* h3 .* Previous", show(town, "bills", page=2).text)


def test_a_month_that_has_no_bills_says_so(town):
    assert "No day of this month is settled" in show(town, "bills", month="2024-09").text
    assert "has no bills" in show(town, "bills.csv", 404, month="2024-09").text
    assert "write it as YYYY-MM" in show(town, "bills", 404, month="2024-13").text


def test_withheld_and_provisional_bills_are_marked_and_a_formula_stays_text(tmp_path):
    community = write_community(tmp_path, homes=4, **LEAN)
    noon = pd.Timestamp("2024-06-10T10:00Z")
    community.change("meters", lambda rows: rows[(rows["home_id"] != "h2") & (rows["time"] != noon)])
    community.change("meters", lambda rows: rows.replace({"home_id": {"h4": "=1+1"}}))
    community.run_anyhow(DAY)
    community.run_anyhow(day(1))
    shown = show(community, "bills")
    rows = shown.table("Homes 1 to 4")
    assert (next(iter(rows)), rows["h2"][0], rows["h2"][2]) == ("h2", "2 days withheld", "\N{EN DASH}")
    assert "provisional" in rows["h1"][0]
    assert "Provisional: Mon 10 Jun" in shown.text
    table = download(community, "2024-06")[1]
    assert table["withheld_days"].to_dict() == {"'=1+1": 0, "h1": 0, "h2": 2, "h3": 0}
    assert table["provisional_days"]["h1"] > 0
    assert show(community, "homes", day=DAY).table("Homes 1 to")["h2"][0] == "Withheld"


@pytest.mark.slow
def test_a_late_correction_shows_as_an_adjustment_and_is_no_part_of_a_saving(tmp_path):
    community = write_community(tmp_path, history_days=10, tariff={"buy": 0.25, "sell": 0.25}, **LEAN)
    community.run(DAY)
    community.run(day(1))
    assert hems("close", community.path, "--to", DAY)[0] == 0
    meters = community.read("meters")
    meters.loc[(meters["time"] == pd.Timestamp("2024-06-10T18:00Z")) & (meters["home_id"] == "h3"), "load_kw"] += 2
    community.write("meters", meters)
    assert hems("settle", community.path, "--day", day(1))[0] == 0
    for name in ("homes", "bills"):
        _, alone, bill, adjusted, wear, stored, saving, *_ = show(community, name).table("Homes 1 to")["h3"]
        assert (adjusted, alone - (bill - adjusted) - wear + stored) == (50, saving)
    assert show(community, "home", day=day(1), home="h3").table("Bill ")["Adjustment"] == [50, 50]
    *lines, before, _, _ = amounts(show(community, "day", day=day(1)), "The aggregator").values()
    assert (lines[2], sum(lines)) == (50, before)
    assert download(community, "2024-06")[1]["adjustment_eur"].tolist() == [0, 0, 0.5]
