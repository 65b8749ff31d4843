"""Ordinary files whose meaning lies in a sheet's name, a neighbouring column or the values around a list."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import pytest

from tests.ingest.files.made_up import DAILY, DAYS, ENDS, HOURS, KWH, OTHER, has, table

AUTUMN = pd.date_range("2025-10-24 22:00", periods=73, freq="h", tz="UTC")
LOCAL = AUTUMN.tz_convert("Europe/Madrid")
PRICES = np.r_[KWH, OTHER][:73] * 200


def archive(files):
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as opened:
        for name, content in files.items():
            opened.writestr(name, content)
    return packed.getvalue()


def workbook(sheets):
    packed = io.BytesIO()
    with pd.ExcelWriter(packed) as writer:
        for name, values in sheets.items():
            pd.DataFrame({"Start": HOURS.strftime("%FT%RZ"), "kWh": values}).to_excel(
                writer, sheet_name=name, index=False
            )
    return packed.getvalue()


def files(named):
    return archive({f"meter_{name}_2025.csv": table("Start;kWh", HOURS, values) for name, values in named.items()})


@pytest.mark.parametrize("container", [workbook, files])
@pytest.mark.parametrize(("drawn", "fed"), [("Bezug", "Einspeisung"), ("import", "export"), ("Verbruik", "Productie")])
def test_the_names_of_sheets_and_members_tell_import_from_export(read, container, drawn, fed):
    found = read(container({fed: OTHER, drawn: KWH}))
    assert has(found)
    assert has(found, "export_kw", OTHER)
    assert set(found["home_id"]) == {"home"}


@pytest.mark.parametrize("container", [workbook, files])
def test_a_sheet_or_member_of_gas_is_left_out(read, container):
    found = read(container({"Strom": KWH, "Gas": OTHER * 9}))
    assert has(found)
    assert "not electricity" in found.warnings


def test_members_named_after_homes_stay_apart(read):
    found = read(archive({f"{name}.csv": table("Start;Import kWh", HOURS, KWH) for name in ("pv1", "pv2", "Gaspar")}))
    assert set(found["home_id"]) == {"pv1", "pv2", "Gaspar"}


def test_hourly_and_daily_members_are_one_home_and_count_once(read):
    members = {"hourly.csv": table("Start;Import kWh", HOURS, KWH), "daily.csv": table("Start;Import kWh", DAYS, DAILY)}
    assert has(read(archive(members), decimal="."))


@pytest.mark.parametrize(
    "content",
    [
        table("Start;Import;Unit;Export;Unit", HOURS, KWH * 1000, "Wh", OTHER, "kWh"),
        table("Start;Unit;Import;Unit;Export", HOURS, "Wh", KWH * 1000, "kWh", OTHER),
        table("Start;Energie consumată (kWh);Energie livrată (kWh)", HOURS, KWH, OTHER),
        json.dumps(
            [
                {"start": str(time), "import": {"value": drawn, "unit": "Wh"}, "export": {"value": fed, "unit": "kWh"}}
                for time, drawn, fed in zip(HOURS, KWH * 1000, OTHER, strict=True)
            ]
        ),
    ],
    ids=["units after", "units before", "Romanian", "JSON"],
)
def test_each_flow_has_the_unit_beside_it(read, content):
    found = read(content)
    assert has(found)
    assert has(found, "export_kw", OTHER)


def period(first):
    points = [{"position": str(at + 1), "quantity": str(KWH[first + at])} for at in reversed(range(24))]
    span = {"start": HOURS[first].isoformat(), "end": ENDS[first + 23].isoformat()}
    return {"resolution": "PT1H", "timeInterval": span, "Point": points}


@pytest.mark.parametrize(
    "document",
    [
        {"start": "2025-01-14T01:00+01:00", "resolution": "PT60M", "unit": "kWh", "consumption": list(KWH)},
        {"from": "2025-01-14T00:00Z", "interval_minutes": 60, "import_kwh": list(KWH)},
        {"unit": "kWh", "Period": [period(0), period(24)]},
    ],
    ids=["duration", "minutes", "positions"],
)
def test_json_may_give_a_start_and_an_interval_in_place_of_times(read, document):
    assert has(read(json.dumps(document)))


@pytest.mark.parametrize(
    "hours",
    [
        np.r_[1:25, 1:26, 1:25],
        [f"{hour}.0" for hour in np.r_[1:25, 1:26, 1:25]],
        [f"{hour}:00" for hour in [*range(24), 0, 1, "2A", "2B", *range(3, 24), *range(24)]],
    ],
    ids=["1 to 25", "as floats", "2A and 2B"],
)
def test_the_day_of_25_hours_may_lie_among_other_days(read, hours):
    content = table("Fecha;Hora;Precio (€/MWh)", LOCAL.strftime("%d/%m/%Y"), hours, PRICES)
    found = read(content, "day_ahead_prices", timezone="Europe/Madrid")
    assert has(found, "price_eur_mwh", PRICES, AUTUMN)
    assert not found.warnings


def test_a_row_of_totals_may_sum_the_numbers_of_the_hours(read):
    content = table("Date;Hour;Import kWh", HOURS.strftime("%F"), HOURS.hour + 1, KWH) + f"Total;600;{KWH.sum()}"
    assert has(read(content, timezone="UTC"))


def test_a_row_whose_unit_is_unreadable_is_a_reported_gap(read):
    found = read(table("Start;Import;Unit", HOURS, KWH, ["?!", *["kWh"] * 47]))
    assert has(found, values=KWH[1:], times=HOURS[1:])
    assert "no fitting unit" in found.warnings


def test_the_price_without_tax_is_read(read):
    content = table("Start;Preis brutto ct/kWh;Preis netto ct/kWh", AUTUMN, PRICES * 0.119, PRICES / 10)
    assert has(read(content, "day_ahead_prices"), "price_eur_mwh", PRICES, AUTUMN)


@pytest.mark.parametrize(
    "header",
    [
        "Taupunkttemperatur °C",
        "Température du point de rosée (°C)",
        "Bodentemperatur °C",
        "Diffusstrahlung W/m²",
        "Longwave radiation W/m2",
        "Windböe m/s",
        "Windrichtung",
    ],
)
def test_related_quantities_are_not_taken_for_the_weather(read, header):
    found = read(table(f"Start;{header};Cloud %", HOURS, OTHER * 20, KWH * 100), "weather")
    assert has(found, "cloud_cover_pct", KWH * 100)
    assert list(found.table) == ["time", "minutes", "cloud_cover_pct"]
