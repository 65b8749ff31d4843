import datetime as dt

import numpy as np
import pandas as pd
import pytest
from pydantic import ValidationError

from hems_tasks.clock import Day
from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.market.limits import grid_limits, planning_limits
from hems_tasks.market.request_settings import GridRequest
from hems_tasks.market.requests import asked, request_table
from hems_tasks.market.settings import GridSettings

DAY = Day(dt.date(2024, 6, 10), "Europe/Amsterdam", 60)
INF = np.inf


def table(*requests):
    return request_table([GridRequest(**request) for request in requests], [DAY.shifted(n) for n in (-1, 0, 1)])


def span(start, end, **more):
    return {"start": start, "end": end, **more}


def test_caps_hold_together_in_every_step_that_they_touch():
    found = asked(table(span("17:00", "19:00", max_import_kw=10), span("18:45", "19:15", max_import_kw=4)), DAY)
    assert found.high_kw[16:21].tolist() == [INF, 10, 4, 4, INF]
    assert found.requested.sum() == 3


def test_a_daily_request_past_midnight_covers_both_ends_of_the_day():
    assert asked(table(span("23:00", "01:00", max_export_kw=2)), DAY).low_kw.tolist() == [-2] + [-INF] * 22 + [-2]


def test_a_trajectory_is_spread_over_its_time_and_averaged_within_a_step():
    found = asked(table(span("10:00", "12:00", power_kw=[0, 2, -4, -6], tolerance_kw=0.5, payment_eur=8)), DAY)
    assert (found.low_kw[10:12].tolist(), found.high_kw[10:12].tolist()) == ([0.5, -5.5], [1.5, -4.5])
    assert found.payment_eur[9:13] == pytest.approx([0, 4, 4, 0])


def test_the_later_of_two_required_powers_counts_and_a_cap_beats_both():
    later, earlier = (
        span("10:00", "12:00", power_kw=kw, issued_at=f"2024-06-09T{at}") for kw, at in ((7, "09:00"), (3, "08:00"))
    )
    found = asked(table(later, earlier, span("11:00", "12:00", max_import_kw=5)), DAY)
    assert found.low_kw[10:12].tolist() == found.high_kw[10:12].tolist() == [7, 5]


def test_cancel_withdraws_only_earlier_issues_and_nothing_reaches_back_before_its_issue():
    first = span("10:00", "14:00", max_import_kw=1, issued_at="2024-06-09T08:00")
    lifted = span("10:00", "13:00", cancel=True, issued_at="2024-06-10T11:00")
    beside = span("12:00", "13:00", max_import_kw=9, issued_at="2024-06-10T11:00")
    assert asked(table(beside, lifted, first), DAY).high_kw[10:14].tolist() == [1, INF, 9, 1]


def test_a_request_that_arrives_twice_is_paid_once_and_a_cancelled_step_not_at_all():
    request = span("10:00", "12:00", max_import_kw=1, payment_eur=6)
    other, lifted = request | {"max_import_kw": 2}, span("11:00", "12:00", cancel=True, issued_at="2024-06-10T09:00")
    found = asked(table(request, request | {"issued_at": "2024-06-09T08:00"}, other, lifted), DAY)
    assert found.payment_eur[10:12] == pytest.approx([6, 0])


def test_a_request_beyond_the_connection_is_planned_at_its_limit_and_counted_as_missed():
    settings, requests = GridSettings(max_import_kw=10), table(span("00:00", "01:00", power_kw=14))
    planned = planning_limits(settings, DAY, requests)
    assert (planned.low_kw[0], planned.high_kw[0]) == (10, 10)
    assert grid_limits(settings, DAY, requests).excess_kw(np.array([10.0])).tolist() == [4]


def test_the_day_ends_within_a_ramp_of_tomorrows_request():
    requests = table(span("2024-06-11T01:00", "2024-06-11T02:00", power_kw=20))
    planned = planning_limits(GridSettings(max_ramp_kw_per_h=3), DAY, requests)
    assert (planned.low_kw[-2:].tolist(), planned.high_kw[-2:].tolist()) == ([-INF, 14], [INF, 26])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (span("17:00", "18:00"), "asks nothing"),
        (span("17", "18:00", power_kw=1), "not a time of day"),
        (span("17:00", "2024-06-10T18:00", power_kw=1), "both with a date"),
        (span("2024-06-10T18:00", "2024-06-10T17:00", power_kw=1), "end must be after"),
        (span("17:00", "18:00", max_export_kw=-5), "greater than or equal to 0"),
        (span("17:00", "18:00", max_export_kw=5, tolerance_kw=1), "needs a power_kw"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(given, message):
    with pytest.raises(ValidationError, match=message):
        GridRequest(**given)


def read(tmp_path, text, encoding="utf-8", **settings):
    path = tmp_path / "requests.csv"
    path.write_bytes(text.encode(encoding))
    return list(read_file("requests", path, FileSource(path=path, **settings), "Europe/Amsterdam").chunks)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("time,end,issued_at,max_import_kw\n2024-06-10T15:00Z,2024-06-10T19:00+02:00,2024-06-09T06:00Z,2.5\n", "utf-8"),
        (
            "Start;End;Issued at;Max import kW\r\n10.06.2024 17:00;10.06.2024 19:00;09.06.2024 08:00;2,5\r\n",
            "utf-8-sig",
        ),
        (
            "time\tend\tissued_at\tmax_import_kw\tcancel\n2024-06-10 17:00\t2024-06-10 19:00\t2024-06-09 8:00\t2.5\t\n",
            "utf-16",
        ),
    ],
)
def test_a_file_of_requests_reads_however_it_was_saved(tmp_path, text, encoding):
    [row] = read(tmp_path, text, encoding)[0].itertuples()
    assert (row.time, row.minutes, row.max_import_kw) == (pd.Timestamp("2024-06-10T15:00Z"), 120, 2.5)
    assert row.issued_at == pd.Timestamp("2024-06-09T06:00Z")


def test_two_rows_for_one_interval_keep_the_tighter_cap_and_a_header_alone_is_no_request(tmp_path):
    header, times = "time,end,max_import_kw\n", "2024-06-10 17:00,2024-06-10 19:00"
    assert read(tmp_path, f"{header}{times},3\n{times},8\n")[0]["max_import_kw"].tolist() == [3]
    assert read(tmp_path, header) == []


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2024-06-10 17:00,soon,3,", "line 2: end is not a date"),
        ("2024-06-10 17:00,2024-06-10 17:00,3,", "line 2: end must be after"),
        ("2024-06-10 17:00,2024-06-10 18:00,,", "line 2: it asks nothing"),
        ("2024-06-10 17:00,2024-06-10 18:00,-3,", "line 2: max_import_kw must not be negative"),
        ("2024-06-10 17:00,2024-06-10 18:00,,yes", "line 2: cancel .* needs issued_at"),
        ("06/10/2024 17:00,06/10/2024 18:00,3,", "date_order"),
    ],
)
def test_a_bad_row_is_named(tmp_path, row, message):
    with pytest.raises(HemsError, match=message):
        read(tmp_path, f"time,end,max_import_kw,cancel\n{row}\n")


def test_an_issue_time_in_the_repeated_autumn_hour_is_the_later_of_the_two():
    request = {"start": "2024-10-27T05:00", "end": "2024-10-27T06:00", "issued_at": "2024-10-27T02:30", "power_kw": 1}
    assert table(request)["issued_at"].tolist() == [pd.Timestamp("2024-10-27T01:30Z")]
