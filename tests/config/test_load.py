import datetime as dt

import pandas as pd
import pytest

from hems_tasks.config import load_config
from hems_tasks.errors import HemsError
from tests.shared import SHARED, needs_shared

LEAST = "name: x\nsources:\n  meters: {path: m.csv}\n  day_ahead_prices: {path: p.csv}\n"


def load(tmp_path, more="", *overrides, encoding="utf-8"):
    (tmp_path / "c.yaml").write_bytes((LEAST + more).encode(encoding))
    return load_config(tmp_path / "c.yaml", overrides=overrides)


@needs_shared
def test_the_benchmark_configs_load_as_they_are():
    config = load_config(SHARED / "data/denver25/community.yaml")
    assert (config.grid.max_ramp_kw_per_h, config.step_minutes) == (60, 60)
    assert config.devices["batteries"].is_file()


def test_paths_are_relative_to_the_file(tmp_path):
    config = load(tmp_path)
    assert (config.sources.meters.path, config.store) == (tmp_path / "m.csv", tmp_path / "hems-store")


def test_yaml_does_not_turn_norway_into_false_or_a_time_into_a_number(tmp_path):
    market = load(tmp_path, "market: {zone: NO, decision_time: 09:30}").market
    assert (market.zone, market.decision_time) == ("NO", dt.time(9, 30))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_on_windows_with_tabs_reads_the_same(tmp_path, encoding):
    assert load(tmp_path, "grid:\r\n\tmax_import_kw: 5\t\r\nplanning:\r\n", encoding=encoding).grid.max_import_kw == 5


def test_overrides_set_nested_keys_and_can_unset_them(tmp_path):
    config = load(
        tmp_path, "grid: {max_import_kw: 5}", "grid.max_import_kw=null", "planning.recourse=false", "name=007"
    )
    assert (config.grid.max_import_kw, config.planning.recourse, config.name) == (None, False, "007")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grid: {max_imprt_kw: 5}", "grid.max_imprt_kw is not a setting; did you mean max_import_kw"),
        ("gamma: 1", "did you mean planning.gamma"),
        ("planning:\n  gamma: 0,5", "planning.gamma: .*decimal point"),
        ("planning: {method: best}", "planning.method: should be 'stochastic'"),
        ("planning: robust", "planning needs settings under it"),
        ("timezone: Europe/Amsterdm", "write one such as Europe/Amsterdam"),
        ("step_minutes: 20", "must be 5, 15, 30 or 60"),
        ("devices: {battery: b.csv}", "did you mean batteries"),
        ("name: y", "line 5: .*name is given twice"),
        ("grid: [", "not valid YAML"),
    ],
)
def test_a_mistake_names_the_key_and_the_fix(tmp_path, text, message):
    with pytest.raises(HemsError, match=message):
        load(tmp_path, text)


@pytest.mark.parametrize(
    ("zone", "decision"), [("Europe/Lisbon", "09:00"), ("Europe/Helsinki", "07:00"), ("America/Denver", "09:00")]
)
def test_the_gate_is_central_european_and_the_decision_comes_before_it(tmp_path, zone, decision):
    config = load(tmp_path, f"timezone: {zone}")
    day = config.day(dt.date(2024, 6, 2))
    assert config.gate(day) == pd.Timestamp("2024-06-01T10:00Z")
    assert config.decision_time(day) == pd.Timestamp(f"2024-06-01T{decision}Z")


@pytest.mark.parametrize("nested", ["[*a{0}, *a{0}]", "{{<<: [*a{0}, *a{0}]}}"])
def test_aliases_that_multiply_are_refused_with_the_limit(tmp_path, nested):
    text = "a0: &a0 {x: 1}\n" + "".join(f"a{i + 1}: &a{i + 1} {nested.format(i)}\n" for i in range(40))
    with pytest.raises(HemsError, match="more than the limit of 200,000 values"):
        load(tmp_path, text)


def test_a_tab_that_spoils_the_indentation_is_named(tmp_path):
    with pytest.raises(HemsError, match=r"line \d+ is indented with a tab"):
        load(tmp_path, "grid:\n  max_import_kw: 5\n\tmax_export_kw: 5\n")
