"""Files as their services deliver them, against readings that were worked out apart from hems."""

import pytest

from hems_tasks.errors import HemsError
from tests.shared import SHARED, needs_shared

pytestmark = needs_shared


def real(name):
    return (SHARED / "data" / "formats" / name).read_bytes()


@pytest.mark.parametrize(
    ("name", "zone", "first", "kwh"),
    [
        ("meter_fluvius.csv", "Europe/Brussels", "2023-10-21 22:15", [1462.321, 124.93]),
        ("meter_homewizard.csv", "Europe/Amsterdam", "2022-08-31 22:00", [1356.427, 861.118]),
        ("meter_dsmr_reader.csv", None, "2023-12-31 23:00", [3743.131, 2128.383]),
        ("meter_e_redes.xlsx", "Europe/Lisbon", "2024-09-12 23:00", [12632.109]),
    ],
)
def test_a_utilitys_export_adds_up_to_its_known_energy(read, name, zone, first, kwh):
    found = read(real(name), timezone=zone)
    energy = found.table.filter(like="_kw").mul(found.table["minutes"] / 60, axis=0).sum()
    assert energy.tolist() == pytest.approx(kwh, abs=0.001)
    assert (found.times[0], found.duplicates) == (first, 0)


def test_enedis_changes_its_step_and_lacks_one_day_and_one_value(read):
    table = read(real("meter_enedis.csv")).table
    assert (str(table["time"][0]), table["import_kw"][0]) == ("2022-10-23 22:00:00+00:00", 0.252)
    holes = table["time"].diff().dt.total_seconds() / 60 - table["minutes"].shift()
    assert (set(table["minutes"]), holes[holes.abs() > 0].tolist()) == ({30, 60}, [24 * 60, 60])


@pytest.mark.parametrize(
    ("name", "count", "mean"),
    [
        ("entsoe_a44_nl.xml", 24, 115.2608),
        ("entsoe_a44_de_two_auctions.xml", 48, (54.8979 + 83.72) / 2),
        ("entsoe_export_old_fr.csv", 8760, 275.8784),
        ("entsoe_export_new_it.csv", 10172, 133.5667),
    ],
)
def test_entsoe_prices_have_their_known_mean_and_no_holes(read, name, count, mean):
    table = read(real(name), "day_ahead_prices").table
    assert (len(table), table["time"].diff().nunique()) == (count, 1)
    assert table["price_eur_mwh"].mean() == pytest.approx(mean, abs=0.0001)


def test_the_other_replies_of_the_services_are_understood(read):
    prices = read(real("entsoe_a85_imbalance.zip"), "imbalance_prices").table
    assert prices[["long_eur_mwh", "short_eur_mwh", "intermediate"]].count().tolist() == [4 * 96] * 3
    assert read(real("open_meteo_forecast.json"), "weather").times[0] == "2026-03-01 23:00"
    with pytest.raises(HemsError, match="No matching data found"):
        read(real("entsoe_acknowledgement.xml"), "day_ahead_prices")
