import datetime as dt
import json
import re

import pandas as pd
import pytest

from hems_tasks.clock import Day
from hems_tasks.report import charts, words
from hems_tasks.report.blocks import Calendar, Chart, Link, Mark, Notice, Page, Section, Table
from hems_tasks.report.render import served, standalone

TEXT = "</script><img src=x>\"&'"


def figures(html):
    return [json.loads(text) for text in re.findall(r'<script type="application/json">(.*?)</script>', html)]


def test_text_stays_text_in_html_and_in_plot_labels():
    trace = charts.bars(TEXT, [TEXT, "b"], [1.0, float("nan")], "#000000")
    blocks = [
        Chart(TEXT, charts.axis(TEXT), charts.axis("kW"), [trace], TEXT, marks=[Mark(TEXT, TEXT)]),
        Table(TEXT, [TEXT], [[TEXT], [Link(TEXT, "day?x=" + TEXT)]]),
        Notice(TEXT, TEXT),
    ]
    html = served(Page(TEXT, TEXT, [Section(TEXT, blocks, TEXT)]))
    assert "<img" not in html
    (figure,) = figures(html)
    escaped = "&lt;/script&gt;&lt;img src=x&gt;\"&amp;'"
    assert (
        figure["data"][0]["name"] == figure["data"][0]["x"][0] == figure["layout"]["xaxis"]["title"]["text"] == escaped
    )
    assert figure["data"][0]["y"] == [1.0, None]


def test_a_file_refers_to_no_other():
    html = standalone(Page("t", sections=[Section("", [Chart("c", charts.axis("x"), charts.axis("y"))])]))
    assert "plotly.js v" in html
    markup = re.sub(r"<script>.*?</script>", "", html, flags=re.DOTALL)
    assert all(address.startswith("data:") for address in re.findall(r'(?:src|href)="([^"]*)"', markup))


@pytest.mark.parametrize(
    ("date", "labels", "three_o_clock"),
    [
        (dt.date(2024, 3, 31), ["00:00", "01:00", "03:00", "04:00", "05:00"], 120),
        (dt.date(2024, 10, 27), ["00:00", "01:00", "02:00 CEST", "02:00 CET", "03:00"], 240),
    ],
)
def test_the_time_axis_follows_a_clock_change(date, labels, three_o_clock):
    axis = charts.DayAxis(Day(date, "Europe/Amsterdam", 60))
    assert axis.labels[:5] == labels
    assert axis.spec["tickvals"][:2] == [0, three_o_clock]


def test_a_value_is_drawn_through_the_whole_of_its_step():
    day = Day(dt.date(2024, 6, 1), "UTC", 60)
    (trace,) = charts.DayAxis(day).steps("n", pd.Series([1.0, 2.0], day.times[:2]), "#000000")
    assert (trace["x"][:4], trace["y"][:4]) == ([0, 60, 120, 180], [1.0, 2.0, 2.0, None])


def test_a_calendar_holds_every_day_of_each_month():
    days = {dt.date(2023, 12, 20) + dt.timedelta(days=n): (Mark("Settled"), "day") for n in range(72)}
    html = served(Page("t", sections=[Section("", [Calendar(days, ())])]))
    assert re.findall(r'title="(.*?): Settled"', html) == list(map(str, days))
    assert [len(month) for _, month in Calendar(days, ()).months()] == [31, 31, 29]


def test_money_has_no_negative_zero():
    assert [words.eur(value) for value in (-0.001, -1234.5, None)] == ["€0.00", "\u2212€1,234.50", "\u2013"]
