import io

import pandas as pd
import pytest

from hems_tasks.backtest.comparison import Comparison
from hems_tasks.errors import HemsError
from hems_tasks.report.database import Scope
from hems_tasks.store.files import sha256
from tests.community import DAY, hems, write_community

QUICK = {"planning": {"method": "deterministic"}, "control": {"method": "schedule"}}
NOON_PEAK = {"eur_kwh": 0.2, "periods": [{"start": "11:00", "end": "13:00", "eur_kwh": 0.9}]}


def compared(community, *arguments):
    code, out, err = hems("tariffs", community.path, "--day", DAY, "--jobs", 1, *arguments)
    assert code == 0 and "warning" not in err, err
    return pd.read_csv(io.StringIO(out), index_col="tariff")


def real_files(community):
    store = community.config().store
    return {path: sha256(path) for top in ("runs", "published") for path in (store / top).rglob("*") if path.is_file()}


@pytest.mark.slow
def test_each_tariff_is_optimised_for_and_the_records_stay_as_they_are(tmp_path):
    rivals = {"optimised": {}, "dearer": {"minimise": "community", "buy": 5}}
    tariff = {"buy": NOON_PEAK, "sell": NOON_PEAK, "alternatives": rivals}
    community = write_community(tmp_path, tariff=tariff, **QUICK)
    record, before = community.run(), real_files(community)
    table = compared(community)
    assert table.index.tolist() == ["optimised", "current", "dearer"]
    assert table.loc["current", "total_eur"] == record.manifest("settle")["bills_eur"]
    assert table.loc["optimised", "total_eur"] < table.loc["current", "total_eur"] - 5
    assert table.loc["dearer", "energy_eur"] == pytest.approx(5 * table.loc["dearer", "import_kwh"], abs=0.02)
    assert real_files(community) == before


@pytest.mark.slow
def test_one_home_is_compared_on_the_papers_four_tariffs(tmp_path):
    community = write_community(tmp_path, **QUICK)
    table = compared(community, "--home", "h2")
    assert set(table.index) == {"current", "flat", "time_of_use", "critical_peak", "dynamic"}
    home = community.read("meters").query("home_id == 'h2'").set_index("time")["2024-06-09T22:00Z":"2024-06-10T21:00Z"]
    drawn_kwh = table["import_kwh"] - table["export_kwh"]
    # Its battery holds 5 kWh and loses a little; the other homes' devices would show as much more.
    assert (drawn_kwh - (home["load_kw"] - home["pv_kw"]).sum()).between(-2, 5).all()
    assert table.loc["time_of_use", "total_eur"] < table.loc["flat", "total_eur"]
    assert table.loc["dynamic", "total_eur"] == table.loc["current", "total_eur"]
    assert community.archive.days() == []


@pytest.mark.slow
@pytest.mark.parametrize(("options", "current"), [((), "community"), (("--home", "h2"), "bills")])
def test_a_community_that_follows_the_imbalance_price_can_compare_tariffs(tmp_path, options, current):
    market = {"zone": "NL", "follow_imbalance_price": True}
    community = write_community(tmp_path, market=market, tariff={"alternatives": {"fixed": {"buy": 0.2}}}, **QUICK)
    prices = community.read("day_ahead_prices")
    community.write("imbalance_prices", prices[["time"]].assign(long_eur_mwh=50.0, short_eur_mwh=150.0))
    table = compared(community, "--set", "sources.imbalance_prices.path=imbalance_prices.parquet", *options)
    assert table["minimised"].to_dict() == {"current": current, "fixed": "bills"}


def test_an_unknown_home_is_named(tmp_path):
    code, _, err = hems("tariffs", write_community(tmp_path).path, "--day", DAY, "--home", "nobody")
    assert (code, "'nobody'" in err) == (1, True)


@pytest.mark.slow
def test_a_home_has_the_same_bill_in_a_shard_as_by_itself(tmp_path):
    community = write_community(tmp_path, homes=12, tariff={"import_fee_eur_kwh": 0.1}, **QUICK)
    alone = compared(community, "--home", "h2", "--set", "tariff.alternatives={same: {}}").loc["current"]
    comparison = Comparison(community.config(), "all")
    comparison.ask([DAY], ["current"], homes=[])
    assert comparison.parts() == ["current, from h1", "current, from h4"]
    comparison.price(0)
    with pytest.raises(HemsError, match="1 of 2 parts have not been priced"):
        comparison.finish()
    comparison.price(1)
    assert comparison.finish()[1] == []
    archived = Scope(community.config().store).query("FROM tariff_comparisons")
    assert archived["comparison"].nunique() == 2
    homes = archived[archived["comparison"] == "all"].set_index("home_id")
    assert len(homes) == 12
    assert homes.loc["h2", "total_eur"] == pytest.approx(alone["total_eur"], abs=0.02)
    meters = community.read("meters").query("home_id == 'h7'").set_index("time")
    net_kw = (meters["load_kw"] - meters["pv_kw"])["2024-06-09T22:00Z":"2024-06-10T21:00Z"]
    assert homes.loc["h7", "fee_eur"] == pytest.approx(0.1 * net_kw.clip(lower=0).sum(), abs=0.006)


def test_an_unknown_tariff_is_refused_with_the_names_to_choose_from(tmp_path):
    config = write_community(tmp_path, tariff={"alternatives": {"night": {}}}).config()
    with pytest.raises(HemsError, match="no tariff named 'nite'; choose from current, night, flat"):
        Comparison(config, "typo").ask([DAY], ["nite"])
