import io
import json
import zipfile

import pytest

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.entsoe import Acknowledgement, parse_entsoe
from hems_tasks.ingest.files.open_meteo import parse_open_meteo

PRICES = "day_ahead_prices"
SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"


def series(points, resolution="PT60M", day="2024-06-01", hours=4, category=None, **tags):
    amount = "imbalance_Price.amount" if category is not None else "price.amount"
    kind = f"<imbalance_Price.category>{category}</imbalance_Price.category>" if category else ""
    listed = "".join(
        f"<Point><position>{at}</position><{amount}>{v}</{amount}>{kind}</Point>" for at, v in points.items()
    )
    about = "".join(f"<{tag}>{text}</{tag}>" for tag, text in ({"curveType": "A03"} | tags).items())
    interval = f"<timeInterval><start>{day}T00:00Z</start><end>{day}T{hours:02}:00Z</end></timeInterval>"
    return f"<TimeSeries>{about}<Period>{interval}<resolution>{resolution}</resolution>{listed}</Period></TimeSeries>"


def document(*parts, kind="A44"):
    return f'<?xml version="1.0"?><Document xmlns="urn:x:7:3"><type>{kind}</type>{"".join(parts)}</Document>'.encode()


def test_omitted_points_repeat_to_the_end_only_in_curve_type_a03():
    assert parse_entsoe(PRICES, document(series({1: 10, 3: -5})))["price_eur_mwh"].tolist() == [10, 10, -5, -5]
    assert parse_entsoe(PRICES, document(series({1: 10, 3: -5}, curveType="A01")))["time"].dt.hour.tolist() == [0, 2]


@pytest.mark.parametrize("other", [{SEQUENCE: 2}, {"contract_MarketAgreement.type": "A07", SEQUENCE: 1}])
def test_only_the_coupled_auction_is_read(other):
    both = document(series({1: 10}, **{SEQUENCE: 1}), series({1: 99}, **other))
    assert set(parse_entsoe(PRICES, both)["price_eur_mwh"]) == {10}
    with pytest.raises(HemsError, match="not the coupled"):
        parse_entsoe(PRICES, document(series({1: 99}, **other)))


def test_overlapping_resolutions_give_hours_before_the_change_and_quarter_hours_after():
    days = ("2025-09-29", "2025-10-02")
    parts = [series({1: minutes}, f"PT{minutes}M", day, hours=1) for day in days for minutes in (15, 60)]
    table = parse_entsoe(PRICES, document(*parts))
    assert table["minutes"].tolist() == table["price_eur_mwh"].tolist() == [60, 15, 15, 15, 15]


def test_imbalance_prices_come_plain_or_zipped_and_single_or_dual():
    dual = document(series({1: 10}, hours=1, category="A04"), series({1: 30}, hours=1, category="A05"), kind="A85")
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr("1.xml", dual)
        archive.writestr("2.xml", document(series({1: 7}, day="2024-06-02", hours=1, category=""), kind="A85"))
    columns = ["long_eur_mwh", "short_eur_mwh"]
    assert parse_entsoe("imbalance_prices", dual)[columns].to_numpy().tolist() == [[10, 30]]
    assert parse_entsoe("imbalance_prices", packed.getvalue())[columns].to_numpy().tolist() == [[10, 30], [7, 7]]


def test_an_acknowledgement_gives_its_reason():
    reply = b"<Acknowledgement_MarketDocument><Reason><text>Too early</text></Reason></Acknowledgement_MarketDocument>"
    with pytest.raises(Acknowledgement, match="Too early"):
        parse_entsoe(PRICES, reply)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (document(series({1: 1}, **{"currency_Unit.name": "PLN"})), "PLN"),
        (document(*(series({1: 1}, **{"in_Domain.mRID": zone}) for zone in "AB")), "mixes the zones"),
        (document(series({5: 1})), "position"),
        (document(series({1: "NaN"})), "not a number"),
        (document(series({1: 1}), kind="A85"), "holds imbalance_prices"),
        (document(series({1: 1}))[:-30], "cut short"),
        (document(), "no prices"),
    ],
)
def test_a_document_that_is_not_one_zones_prices_in_euros_is_refused(data, cause):
    with pytest.raises(HemsError, match=cause):
        parse_entsoe(PRICES, data)


def test_a_web_export_marks_the_repeated_hour_and_the_auction(read):
    spans = ["02:45:00 (CEST) - 26/10/2025 02:00:00 (CET)", "02:00:00 (CET) - 26/10/2025 02:15:00 (CET)"]
    rows = [f'"26/10/2025 {span}","Sequence {n}","{n}{at}.5",""' for at, span in enumerate(spans) for n in (1, 2)]
    header = '"MTU (CET/CEST)","Sequence","Day-ahead Price (EUR/MWh)","Intraday Price (EUR/MWh)"'
    found = read("\n".join([header, *rows]), PRICES)
    assert (found.times, found["minutes"]) == (["2025-10-26 00:45", "2025-10-26 01:00"], [15, 15])
    assert found["price_eur_mwh"] == [10.5, 11.5]


def test_a_web_export_of_imbalance_prices_has_a_sign_in_each_header(read):
    header = (
        "Imbalance settlement period (UTC),+ Imbalance Price [EUR/MWh] - SCA|NL,- Imbalance Price [EUR/MWh] - SCA|NL"
    )
    found = read(f"{header}\n01.02.2024 00:00 - 01.02.2024 00:15,10,30", "imbalance_prices")
    assert (found.times, found["long_eur_mwh"], found["short_eur_mwh"]) == (["2024-02-01 00:00"], [10], [30])


@pytest.mark.parametrize(
    ("header", "cell"), [("Prijs (€/kWh)", "0,085"), ("Preis ct/kWh", "8,5"), ("NL [€/MWh]", "85")]
)
def test_prices_become_euros_per_megawatt_hour(read, header, cell):
    assert read(f"Start;{header}\n2024-06-01T00:00Z;{cell}", PRICES)["price_eur_mwh"] == [85]


@pytest.mark.parametrize(("header", "cause"), [("Price", "`unit"), ("Price (GBP/MWh)", "GBP")])
def test_a_price_without_a_unit_in_euros_is_refused(read, header, cause):
    with pytest.raises(HemsError, match=cause):
        read(f"Start;{header}\n2024-06-01T00:00Z;85", PRICES)


def test_a_file_of_several_zones_needs_where(read):
    rows = [f"2024-06-01 0{h}:00;2024-06-01 0{h + 2}:00;DK{z};{7 * z};{z}" for h in range(3) for z in (1, 2)]
    content = "\n".join(["HourUTC;HourDK;PriceArea;SpotPriceDKK;SpotPriceEUR", *rows])
    with pytest.raises(HemsError, match=r"`where: \{PriceArea: DK1\}`"):
        read(content, PRICES, unit="EUR/MWh")
    found = read(content, PRICES, unit="EUR/MWh", where={"PriceArea": "DK2"})
    assert (found.times[0], found["price_eur_mwh"]) == ("2024-06-01 00:00", [2, 2, 2])


def test_a_json_list_of_readings_is_a_table(read):
    record = {"start_timestamp": 1717200000000, "end_timestamp": 1717200900000, "marketprice": 85.5, "unit": "Eur/MWh"}
    found = read(json.dumps({"data": [record]}), PRICES)
    assert (found.times, found["minutes"], found["price_eur_mwh"]) == (["2024-06-01 00:00"], [15], [85.5])


REPLY = {
    "utc_offset_seconds": 3600,
    "hourly_units": {"temperature_2m": "°F"},
    "hourly": {
        "time": ["2024-03-31T01:00", "2024-03-31T02:00", "2024-03-31T03:00"],
        "temperature_2m": [32, 50, None],
        "shortwave_radiation_previous_day2": [0, 100, 200],
        "windspeed_10m": [36, 18, 0],
    },
}
AS_CSV = """latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation
52.1,5.2,3.0,3600,Europe/Amsterdam,GMT+1

time,temperature_2m (°F),shortwave_radiation (W/m²),wind_speed_10m (km/h)
2024-03-31T01:00,32,0,36
2024-03-31T02:00,50,100,18
2024-03-31T03:00,,200,0
"""


@pytest.mark.parametrize("content", [json.dumps(REPLY), AS_CSV])
def test_open_meteo_has_one_offset_and_radiation_of_the_hour_before(read, content):
    found = read(content, "weather")
    assert found.times == ["2024-03-31 00:00", "2024-03-31 01:00", "2024-03-31 02:00"]
    assert (found["temperature_c"][:2], found["ghi_w_m2"][:2], found["wind_speed_ms"]) == (
        [0, 10],
        [100, 200],
        [10, 5, 0],
    )


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ({"error": True, "reason": "No such run"}, "No such run"),
        ([REPLY, REPLY], "2 locations"),
        (REPLY | {"hourly": REPLY["hourly"] | {"windspeed_10m": [1]}}, "1 values for 3 times"),
        ({"hourly": REPLY["hourly"]}, "utc_offset_seconds"),
        ({}, "no `hourly`"),
    ],
)
def test_an_open_meteo_reply_without_usable_weather_is_refused(reply, cause):
    with pytest.raises(HemsError, match=cause):
        parse_open_meteo(json.dumps(reply).encode())


def test_each_weather_issue_keeps_its_own_rows(read):
    issues = ("", "2024-06-01T00:00Z", "2024-06-01T06:00Z")
    rows = [f"2024-06-02T0{hour}:00Z,{at},{issue}" for at, issue in enumerate(issues) for hour in (0, 1)]
    found = read("\n".join(["time,temperature_c,issued_at", *rows]), "weather")
    assert (found["temperature_c"], set(found["minutes"]), found.duplicates) == ([1, 1, 2, 2, 0, 0], {60}, 0)


def test_a_stations_weather_is_converted_column_by_column(read):
    content = "Beginn;Lufttemperatur (K);Bedeckungsgrad;Wind (km/h);Windrichtung\n2024-06-01T00:00Z;283,15;4;36;270"
    found = read(content, "weather", unit={"cloud_cover_pct": "okta"})
    assert (found["temperature_c"], found["cloud_cover_pct"], found["wind_speed_ms"]) == ([10], [50], [10])


def test_telemetry_keeps_stored_energy_as_energy(read):
    found = read("Start;Device;Power (W);Stored energy (Wh)\n2024-06-01T00:00Z;b1;-1500;4200", "telemetry")
    assert (found["device_id"], found["power_kw"], found["stored_kwh"]) == (["b1"], [-1.5], [4.2])


def test_an_imbalance_prices_sign_may_follow_its_name(read):
    content = "Start,Price + (EUR/MWh),Price - (EUR/MWh)\n2024-06-01T00:00Z,10,30"
    assert read(content, "imbalance_prices")["short_eur_mwh"] == [30]
    assert "short_eur_mwh" in read(content.replace("Price - ", "Other "), "imbalance_prices").warnings
