"""Counters that go on from one export to the next."""

import io

import pandas as pd
import pytest

from hems_tasks.config import load_config
from hems_tasks.ingest.files._seams import close_seams
from hems_tasks.ingest.files.plain_csv import write_plain_csv
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource
from hems_tasks.layout import LAYOUTS
from hems_tasks.stages._1_inputs.ingest import ingest
from hems_tasks.store.inputs import Inputs
from tests.ingest.files.test_containers import workbook, zipped


def rows(first, stop, start_kwh=8000):
    """Hourly counters. In hour h the two tariffs together take h + 1 kWh, and 0.5 kWh is exported."""
    readings = [
        [f"2024-01-13T{h:02}:00Z", "anna", start_kwh + h * (h - 1) / 2, 5000 + h, 900 + h / 2]
        for h in range(first, stop)
    ]
    return [["time", "home_id", "Import T1 kWh", "Import T2 kWh", "Export kWh"], *readings]


def export(*span):
    return "\n".join(",".join(map(str, row)) for row in rows(*span))


def spans(tmp_path, *span):
    (path := tmp_path / "export.csv").write_text(export(*span))
    return read_file("meters", path, FileSource(path=path), None).counters


def seams(new, known=()):
    tables, joined = close_seams(LAYOUTS["meters"], new, known)
    return {row.time.hour: row.import_kw for table in tables for row in table.fillna(-1).itertuples()}, joined


@pytest.mark.parametrize("second", [4, 3, 1], ids=["adjoining", "sharing a reading", "overlapping"])
def test_no_energy_is_lost_or_doubled_between_an_archives_files(read, second):
    found = read(zipped({"b.csv": export(0, 4), "a.csv": export(second, 8)}))
    assert (found["import_kw"], found["export_kw"], found["minutes"]) == ([1, 2, 3, 4, 5, 6, 7], [0.5] * 7, [60] * 7)


def test_no_energy_is_lost_between_a_workbooks_sheets(read):
    assert read(workbook(First=rows(0, 4), Second=rows(4, 8)))["import_kw"] == [1, 2, 3, 4, 5, 6, 7]


def test_a_folder_is_printed_with_the_intervals_between_its_files(tmp_path):
    for name, span in {"jan": (0, 4), "feb": (4, 8)}.items():
        (tmp_path / f"{name}.csv").write_text(export(*span))
    out, said = io.BytesIO(), []
    write_plain_csv("meters", FileSource(path=tmp_path), out, said.append)
    table = pd.read_csv(io.BytesIO(out.getvalue())).sort_values("time")
    assert table["import_kw"].tolist() == [1, 2, 3, 4, 5, 6, 7]
    assert "import 4.000 kWh" in said[-1]


def test_a_missing_export_stays_a_gap_until_it_comes(tmp_path):
    found, known = seams(spans(tmp_path, 0, 4) + spans(tmp_path, 8, 12))
    assert found == {}
    found, known = seams(spans(tmp_path, 4, 8), known)
    assert found == {3: 4, 7: 8}
    assert [(span.column, span.last_s - span.first_s) for span in known] == [
        ("export_kw", 39_600),
        ("import_kw", 39_600),
    ]


def test_a_meter_that_was_replaced_between_exports_leaves_a_gap(read):
    found = read(zipped({"a.csv": export(0, 4), "b.csv": export(4, 8, 0)}))
    assert found.table["import_kw"].fillna(-1).tolist() == [1, 2, 3, -1, 5, 6, 7]


def test_the_next_export_goes_on_from_a_corrected_last_reading(tmp_path):
    known = seams(spans(tmp_path, 0, 4) + spans(tmp_path, 4, 8))[1]
    known = seams(spans(tmp_path, 4, 8, 8001), known)[1]
    assert seams(spans(tmp_path, 8, 12, 8001), known)[0] == {7: 8}


@pytest.mark.parametrize("arrivals", [[[0, 4, 8]], [[0], [4], [8]], [[8], [0], [4]]], ids=str)
def test_an_ingest_stores_the_intervals_between_exports_whenever_they_arrive(tmp_path, arrivals):
    (tmp_path / "homes").mkdir()
    (tmp_path / "prices.csv").write_text("time,price_eur_mwh\n2024-01-13T00:00Z,50")
    (tmp_path / "c.yaml").write_text("name: c\nsources: {meters: {path: homes}, day_ahead_prices: {path: prices.csv}}")
    config = load_config(tmp_path / "c.yaml")
    for firsts in arrivals:
        for first in firsts:
            (tmp_path / "homes" / f"{first}.csv").write_text(export(first, first + 4))
        summary = ingest(config)
        assert (summary.alerts, summary.counts["meters"].duplicates) == ((), 0)
    hours = pd.date_range("2024-01-13", periods=11, freq="h", tz="UTC", unit="ns")
    stored = Inputs(config.store, "c", "UTC").view(hours[-1] + hours.freq).panel("meters", hours).columns
    assert (stored["import_kw"].tolist(), stored["export_kw"].tolist()) == ([list(range(1, 12))], [[0.5] * 11])
    assert ingest(config).revision == summary.revision
