"""Charging sessions and requests, under the settings of their source."""

import pytest

from hems_tasks.errors import HemsError

ZONE = "Europe/Amsterdam"


def test_a_chargers_own_export_is_read_with_settings(read):
    content = (
        "Site;Машина;Day;From (UTC);Until (UTC);Charged (Wh)\n"
        "home;Лада;13.06.2024;18:10;13.06.2024 18:40;2.500\nwork;Лада;13.06.2024;09:00;13.06.2024 12:00;9.000\n"
    ).encode("cp1251")
    columns = {
        "car": "Машина",
        "plug_in": ["Day", "From (UTC)"],
        "plug_out": "Until (UTC)",
        "energy_kwh": "Charged (Wh)",
    }
    found = read(content, "charging", columns=columns, where={"site": "Home"}, decimal=",", encoding="cp1251")
    assert (found.times[0], found["device_id"][0], found["arrival_kw"]) == ("2024-06-13 18:00", "Лада", [10, 0, 0])


def test_the_unit_setting_converts_a_requests_power_and_leaves_its_payment(read):
    content = "time,end,Limit,payment_eur\n2024-06-13T17:00Z,2024-06-13T19:00Z,0.02,15"
    found = read(content, "requests", columns={"max_import_kw": "Limit"}, unit="MW", label="end")
    assert (found["max_import_kw"], found["payment_eur"], found["minutes"]) == ([20], [15], [120])
    assert "`label` plays no part" in found.warnings


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"limit": "a"}, "names 'limit'"),
        ({"end": "Until"}, "no column 'Until'"),
        ({"power_kw": ["a", "b"]}, "give one"),
    ],
)
def test_a_wrong_columns_setting_is_explained(read, columns, cause):
    with pytest.raises(HemsError, match=cause):
        read("time,a,b\n2024-06-13T17:00Z,1,2", "requests", columns=columns)


def test_a_request_in_the_repeated_hour_lasts_forward_and_is_never_known_too_early(read):
    content = "time,end,issued_at,max_import_kw\n2024-10-27 02:30,2024-10-27 02:15,2024-10-27 02:05,20"
    found = read(content, "requests", timezone=ZONE)
    assert (found.times, found["minutes"]) == (["2024-10-27 00:30"], [45])
    assert str(found["issued_at"][0]) == "2024-10-27 01:05:00+00:00"
