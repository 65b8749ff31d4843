import os
import time

import pandas as pd
import pytest
from typer.testing import CliRunner

from hems_tasks.cli import app
from hems_tasks.config import load_config
from hems_tasks.demo import community
from hems_tasks.errors import HemsError
from hems_tasks.stages._1_inputs import ingest as stage
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.stages._2_bid.begin import read_devices
from hems_tasks.store.input_merge import Counts
from hems_tasks.store.inputs import Inputs
from tests.tables import LATER, at, span

CONFIG = "name: c\nstep_minutes: 60\nsources:\n  meters: {path: homes}\n  day_ahead_prices: {path: prices.csv}\n"
TIMES = span("2024-06-01", 2)


def write_home(folder, home, *kw, column="load_kw"):
    path = folder / "homes" / f"{home}-{column}.csv"
    path.parent.mkdir(exist_ok=True)
    pd.DataFrame({"time": TIMES, "home_id": home, column: kw}).to_csv(path, index=False)
    return path


@pytest.fixture
def config(tmp_path):
    (tmp_path / "c.yaml").write_text(CONFIG)
    pd.DataFrame({"time": TIMES, "price_eur_mwh": [50, 60]}).to_csv(tmp_path / "prices.csv", index=False)
    write_home(tmp_path, "a", 1, 2)
    return load_config(tmp_path / "c.yaml")


def view(config):
    return Inputs(config.store, config.name, config.timezone).view(LATER)


def stored(config, column="load_kw"):
    panel = view(config).panel("meters", TIMES)
    return dict(zip(panel.members, panel.columns[column].tolist(), strict=True))


def test_unchanged_files_are_not_read_again_even_if_touched(config, tmp_path):
    assert ingest(config).counts == {"meters": Counts(added=2), "day_ahead_prices": Counts(added=2)}
    write_home(tmp_path, "a", 1, 2)
    again = ingest(config)
    assert (again.counts, again.revision) == ({"meters": Counts(), "day_ahead_prices": Counts()}, 2)
    assert "meters: nothing new" in str(again)


def test_a_file_that_changes_and_changes_back_is_corrected_twice_even_with_its_old_times(config, tmp_path, monkeypatch):
    monkeypatch.setattr(stage, "_SETTLED_NS", 0)
    ingest(config)
    for kw in (7, 2):
        before = (tmp_path / "homes/a-load_kw.csv").stat()
        time.sleep(0.02)
        os.utime(write_home(tmp_path, "a", 1, kw), ns=(before.st_atime_ns, before.st_mtime_ns))
        assert ingest(config).counts["meters"] == Counts(corrected=1, unchanged=1)
        assert stored(config) == {"a": [1, kw]}


def test_a_changed_setting_reads_the_file_again(config, tmp_path):
    ingest(config)
    ingest(load_config(tmp_path / "c.yaml", overrides=["sources.meters.unit=W"]))
    assert stored(config) == {"a": [0.001, 0.002]}


def test_a_folder_becomes_one_revision_and_files_of_one_home_merge(config, tmp_path):
    write_home(tmp_path, "a", 3, 4, column="pv_kw")
    write_home(tmp_path, "b", 5, 6)
    assert ingest(config).revision == 2
    assert stored(config) == {"a": [1, 2], "b": [5, 6]}
    assert stored(config, "pv_kw")["a"] == [3, 4]


def test_one_bad_file_is_an_alert_until_it_is_mended_and_the_others_are_stored(config, tmp_path):
    write_home(tmp_path, "b", 5, 6).write_text("<html>Session expired</html>")
    for _ in range(2):
        (alert,) = ingest(config).alerts
        assert "b-load_kw.csv" in alert
    assert stored(config) == {"a": [1, 2]}
    write_home(tmp_path, "b", 5, 6)
    assert ingest(config).alerts == ()
    assert stored(config)["b"] == [5, 6]


def test_duplicates_are_listed_by_every_ingest_until_the_file_is_mended(config, tmp_path):
    with (tmp_path / "homes/a-load_kw.csv").open("a") as file:
        file.write(f"{TIMES[1]},a,9\n")
    assert ingest(config).counts["meters"] == Counts(added=2, duplicates=1)
    assert "a-load_kw.csv: duplicate rows: 1" in str(ingest(config))
    assert stored(config) == {"a": [1, 9]}
    write_home(tmp_path, "a", 1, 9)
    assert ingest(config).notes == ()


def test_the_command_fails_on_a_missing_source_but_stores_the_rest(config, tmp_path):
    command = ["ingest", str(tmp_path / "c.yaml")]
    (tmp_path / "prices.csv").rename(tmp_path / "later.csv")
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 1
    assert "prices.csv" in result.stderr and "meters: rows 2 added" in result.stdout
    (tmp_path / "later.csv").rename(tmp_path / "prices.csv")
    assert CliRunner().invoke(app, command).exit_code == 0


@pytest.mark.parametrize("synthetic_first", [True, False])
def test_synthetic_and_real_data_never_share_a_name(config, tmp_path, synthetic_first):
    demo = load_config(tmp_path / "c.yaml", overrides=["sources.meters={synthetic: {homes: 1}}", "history_days=1"])
    first, second = (demo, config) if synthetic_first else (config, demo)
    revision = ingest(first).revision
    with pytest.raises(HemsError, match="change `name`"):
        ingest(second)
    assert view(config).revision == revision


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("sources.meters={}", "say where it comes from"),
        ("sources.meters.synthetic={}", "remove `synthetic`"),
        ("sources.meters={entsoe: {}}", "cannot give meters"),
        ("sources.telemetry={synthetic: {}}", "cannot give telemetry"),
    ],
)
def test_a_source_needs_an_origin_that_offers_it(config, tmp_path, override, cause):
    with pytest.raises(HemsError, match=cause):
        load_config(tmp_path / "c.yaml", overrides=[override])


def test_the_demo_fills_the_store_up_to_now_and_goes_on_as_if_in_one_go(tmp_path, monkeypatch):
    path = community.write(tmp_path, homes=3)
    live, at_once = (load_config(path, tmp_path / name, ["history_days=2"]) for name in ("live", "at once"))
    for now in ("2031-03-30T00:20Z", "2031-03-30T11:50Z"):
        monkeypatch.setenv("HEMS_NOW", now)
        summary = ingest(live)
    assert summary.counts["meters"].added == 3 * 46 and not summary.counts["meters"].corrected
    load = view(live).panel("meters", span("2031-03-30 11:30", 2, 15)).columns["load_kw"]
    assert pd.notna(load).tolist() == [[True, False]] * 3
    assert view(live).first_time("meters") <= at("2031-03-27")
    ingest(at_once)
    assert view(live).hashes() == view(at_once).hashes()
    assert ingest(live).revision == summary.revision


@pytest.mark.parametrize("homes", [1, 25, 10_000])
def test_init_writes_a_synthetic_community_that_loads(tmp_path, homes):
    assert CliRunner().invoke(app, ["init", str(tmp_path / "new"), "--homes", str(homes)]).exit_code == 0
    config = load_config(tmp_path / "new/community.yaml")
    assert config.synthetic and config.sources.meters.synthetic.homes == homes
    assert {"batteries", "water_heaters"} <= set(read_devices(config).kinds)


def test_init_overwrites_nothing(tmp_path):
    (tmp_path / "batteries.csv").write_text("mine")
    with pytest.raises(HemsError, match=r"already holds batteries\.csv"):
        community.write(tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"batteries.csv": "mine"}


def test_the_commented_sources_of_init_are_valid_settings(tmp_path):
    path = community.write(tmp_path)
    text = path.read_text()
    for line in ("synthetic:", "path: meters/", "path: weather", "path: prices"):
        text = "".join(kept for kept in text.splitlines(True) if line not in kept)
    for key in ("path", "open_meteo", "entsoe", "imbalance_prices", "telemetry"):
        text = text.replace(f"  # {key}: ", f"  {key}: ")
    path.write_text(text)
    sources = load_config(path).sources
    assert len(sources.given()) == 5 and sources.weather.open_meteo and not sources.synthetic
