import pandas as pd
import pytest

from hems_tasks.errors import HemsError

ZONE = "Europe/Amsterdam"
CHANGES = {"spring": ("2024-03-31", "2024-04-01"), "autumn": ("2024-10-27", "2024-10-28")}


def csv(header, rows):
    return "\n".join([header, *(";".join(map(str, row)) for row in rows)])


def power(index):
    """Values that differ from row to row without rising like a counter."""
    return [at * 7 % 11 + at / 100 for at in range(len(index))]


@pytest.mark.parametrize(
    "stamp",
    [
        "2024-03-25T14:30:00+01:00",
        "2024-03-25 13:30:00.000 UTC",
        "2024-03-25T19:00+0530",
        "2024-03-25 08:30:00-05",
        "2024/03/25 14:30",
        "25.03.2024 14:30 Uhr",
        "25.3.2024 klo 14.30",
        "25-03-24 14:30",
        "3/25/2024 2:30 PM",
        "25/03/2024 14h30",
        "25 mrt 2024 14:30",
        "Montag, 25. März 2024 14:30",
        "25 de marzo de 2024 14:30",
        "March 25th, 2024 at 2:30 pm",
        "25-Mar-2024 14:30:00 (CET)",
        "14:30 25/03/2024",
        "202403251430",
        "20240325T133000Z",
        "1711373400",
        "1711373400000",
        "45376.6041666667",
    ],
)
def test_a_time_reads_the_same_however_it_is_spelled(read, stamp):
    order = {"date_order": "dmy"} if stamp.startswith("25-03-24") else {}
    assert read(f"Start time;Import kW\n{stamp};1\n", timezone=ZONE, **order).times == ["2024-03-25 13:30"]


def test_day_and_month_are_not_guessed(read):
    content = "Start;Import kW\n01/02/2024 00:00;1\n01/02/2024 01:00;2\n"
    with pytest.raises(HemsError, match=r"home\.csv: the date '01/02/2024' .*`date_order"):
        read(content, timezone="UTC")
    assert read(content, timezone="UTC", date_order="mdy").times[0] == "2024-01-02 00:00"


@pytest.mark.parametrize("spelling", ["%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M", "%d-%m-%y %H:%M"])
def test_days_that_follow_each_other_tell_the_order(read, spelling):
    times = pd.date_range("2024-02-03", periods=72, freq="h", tz="UTC")
    found = read(csv("Start;Import kW", zip(times.strftime(spelling), power(times), strict=True)), timezone="UTC")
    assert found["time"] == list(times)


def test_the_zone_comes_from_the_header_then_the_setting_then_the_community(read):
    content = "Start;Import kW\n2024-07-01 12:00;1\n"
    with pytest.raises(HemsError, match=r"home\.csv: .*`timezone"):
        read(content)
    assumed = read(content, default_timezone=ZONE)
    assert assumed.times == ["2024-07-01 10:00"]
    assert ZONE in assumed.warnings
    assert read(content, default_timezone=ZONE, timezone="Europe/Lisbon").times == ["2024-07-01 11:00"]
    for stated, time in {"UTC": "12:00", "EET/EEST": "09:00", "UTC+1": "11:00", "Europe/Athens": "09:00"}.items():
        assert read(content.replace("Start", f"Start ({stated})"), timezone=ZONE).times == [f"2024-07-01 {time}"]


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("step", ["15min", "60min"])
@pytest.mark.parametrize("order", ["oldest first", "newest first", "sorted by the clock"])
@pytest.mark.parametrize("form", ["start", "end", "end by the old clock", "range", "date and two times"])
def test_local_time_holds_across_a_clock_change(read, change, step, order, form):
    starts = pd.date_range(*CHANGES[change], freq=step, tz=ZONE, inclusive="left")
    wall, wall_end = starts.tz_localize(None), (starts + pd.Timedelta(step)).tz_localize(None)
    full = "%d.%m.%Y %H:%M"
    header, stamps = {
        "start": ("Zeit", wall.strftime(full)),
        "end": ("Zeit", wall_end.strftime(full)),
        "end by the old clock": ("Zeit", (wall + pd.Timedelta(step)).strftime(full)),
        "range": ("Zeit", wall.strftime(full) + " - " + wall_end.strftime(full)),
        "date and two times": ("Datum;von;bis", wall.strftime("%d.%m.%Y;%H:%M;") + wall_end.strftime("%H:%M")),
    }[form]
    kwh = [f"{kw * pd.Timedelta(step).seconds / 3600:.4f}" for kw in power(starts)]
    rows = list(zip(stamps, kwh, strict=True))
    rows = {"newest first": rows[::-1], "oldest first": rows}.get(order) or sorted(rows, key=lambda row: row[0][:16])
    found = read(csv(f"{header};Bezug kWh", rows), timezone=ZONE)
    assert found["time"] == list(starts)
    assert found["import_kw"] == pytest.approx(power(starts))


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize(("header", "step"), [("Hora", "60min"), ("Period", "30min"), ("ISP", "15min")])
def test_numbered_periods_count_from_local_midnight(read, change, header, step):
    starts = pd.date_range(*CHANGES[change], freq=step, tz=ZONE, inclusive="left")
    rows = [(CHANGES[change][0], number, kw) for number, kw in enumerate(power(starts), 1)]
    assert read(csv(f"Fecha;{header};Consumo kW", rows), timezone=ZONE)["time"] == list(starts)


@pytest.mark.parametrize("change", CHANGES)
def test_hours_numbered_by_the_clock_skip_and_repeat_with_it(read, change):
    starts = pd.date_range(*CHANGES[change], freq="h", tz=ZONE, inclusive="left")
    rows = [(CHANGES[change][0], start.hour, kw) for start, kw in zip(starts, power(starts), strict=True)]
    assert read(csv("Date;Hour;Import kW", rows), timezone=ZONE)["time"] == list(starts)


def test_a_reading_in_the_skipped_hour_shows_that_the_zone_is_wrong(read):
    rows = [(f"2024-03-31 0{hour}:00", 1) for hour in range(6)]
    with pytest.raises(HemsError, match=r"line 4, Time: .* does not exist in Europe/Amsterdam.*`timezone"):
        read(csv("Time;Import kW", rows), timezone=ZONE)
    rows[2] = (rows[2][0], 0)
    assert len(read(csv("Time;Import kW", rows), timezone=ZONE).times) == 5


def test_24_00_marks_an_end(read):
    found = read("Date;Time;Import kWh\n2024-01-13;23:30;1\n2024-01-13;24:00;2\n", timezone="UTC")
    assert (found.times, found["import_kw"]) == (["2024-01-13 23:00", "2024-01-13 23:30"], [2, 4])


def test_a_label_that_nothing_shows_is_reported_and_can_be_set(read):
    content = "Time;Import kW\n2024-01-13T10:00Z;1\n2024-01-13T10:15Z;2\n"
    assert read(content).times[0] == "2024-01-13 10:00"
    assert "`label: end`" in read(content).warnings
    assert read(content, label="end").times[0] == "2024-01-13 09:45"


@pytest.mark.parametrize("label", ["start", "end"])
def test_each_interval_keeps_its_length_through_gaps_and_a_changing_step(read, label):
    minutes = pd.Series([60] * 8 + [15] * 20 + [30] * 10)
    ends = pd.Timestamp("2024-01-13", tz="UTC") + pd.to_timedelta(minutes.cumsum(), unit="min")
    starts = ends - pd.to_timedelta(minutes, unit="min")
    kept = minutes.index.difference([15, 17, 19, 20])
    stamps = {"start": starts, "end": ends}[label][kept]
    found = read(csv(f"{label};Import Wh", zip(stamps, minutes[kept] * 10, strict=True)))
    assert (found["time"], found["minutes"]) == (list(starts[kept]), list(minutes[kept]))
    assert set(found["import_kw"]) == {0.6}


def test_readings_days_apart_are_not_stretched_over_those_days(read):
    assert (
        read("time,price_eur_mwh\n2024-01-01T00:00Z,1\n2024-01-11T00:00Z,2", "day_ahead_prices")["minutes"] == [60] * 2
    )


def test_a_day_of_23_hours_gets_its_own_length(read):
    found = read("Date;Import kWh\n2024-03-30;24\n2024-03-31;23\n2024-04-01;24\n2024-04-02;24", timezone=ZONE)
    assert found["import_kw"] == [1] * 4


def test_a_loggers_delay_is_rounded_away_and_fast_readings_are_averaged(read):
    late = read("Start;Import kWh\n2024-01-13T00:00:03Z;1\n2024-01-13T00:14:58Z;3\n2024-01-13T00:30:07Z;2")
    assert (late["minutes"], late["import_kw"]) == ([15] * 3, [4, 12, 8])
    times = pd.date_range("2024-01-13", periods=60, freq="10s", tz="UTC")
    fast = read(csv("Start;Import W", zip(times, [1000, 3000] * 15 + [500] * 30, strict=True)))
    assert (fast.times, fast["import_kw"]) == (["2024-01-13 00:00", "2024-01-13 00:05"], [2, 0.5])


def test_year_month_day_hour_and_minute_may_each_have_a_column(read):
    found = read("Jahr;Monat;Tag;Stunde;Minute;Bezug kW\n2024;2;1;0;0;1\n2024;2;1;0;5;2", timezone="UTC")
    assert (found.times, found["import_kw"]) == (["2024-02-01 00:00", "2024-02-01 00:05"], [1, 2])


def test_a_portuguese_export_is_taken_to_keep_lisbons_time_unless_a_zone_is_set(read):
    content = "Data;Hora;Consumo registado (kW)\n2024/07/13;12:15;1\n2024/07/13;12:30;2"
    assumed = read(content, default_timezone=ZONE)
    assert (assumed.times[0], "Europe/Lisbon" in assumed.warnings) == ("2024-07-13 11:00", True)
    assert read(content, default_timezone=ZONE, timezone="UTC").times[0] == "2024-07-13 12:00"
