import duckdb
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from hems_tasks.errors import HemsError
from hems_tasks.store import input_spool
from hems_tasks.store.input_merge import Counts
from tests.tables import LATER, at, inputs_in, put, span, table

START = "2024-06-01 22:00"


@pytest.fixture
def inputs(tmp_path):
    return inputs_in(tmp_path)


def load(inputs, revision=None, count=3, minutes=60):
    return inputs.view(LATER, revision).panel("meters", span(START, count, minutes)).of("load_kw", ["a"])[0]


def test_a_repeat_adds_nothing(inputs):
    rows = table(START, home_id="a", load_kw=[1, 2, 3])
    assert put(inputs, "meters", rows) == Counts(added=3)
    assert put(inputs, "meters", rows[::-1]) == Counts(unchanged=3)
    assert inputs.revision == 1


def test_a_correction_leaves_the_old_revision_readable(inputs):
    put(inputs, "meters", table(START, home_id="a", load_kw=[1, 2]))
    opened_before, hashes = inputs.view(LATER), inputs.view(LATER).hashes()
    counts = put(inputs, "meters", table(START, home_id="a", load_kw=[1, 5, 3]))
    assert counts == Counts(added=1, corrected=1, unchanged=1)
    assert_array_equal(load(inputs), [1, 5, 3])
    assert_array_equal(load(inputs, revision=1), [1, 2, nan])
    assert_array_equal(opened_before.panel("meters", span(START, 3)).columns["load_kw"], [[1, 2, nan]])
    assert inputs.view(LATER, 1).hashes() == hashes != inputs.view(LATER).hashes()


def test_hashes_depend_on_content_and_not_on_how_it_came(tmp_path):
    one, other = inputs_in(tmp_path, "one"), inputs_in(tmp_path, "other")
    put(one, "meters", table(START, home_id="a", load_kw=[1, 2], pv_kw=0.0))
    put(other, "meters", table(START, home_id="a", load_kw=[9, 2]))
    put(other, "meters", table(START, home_id="a", load_kw=[1, nan], pv_kw=0.0))
    assert one.view(LATER).hashes() == other.view(LATER).hashes()


@pytest.mark.parametrize("together", [True, False])
def test_load_and_pv_from_different_files_merge_even_on_different_steps(inputs, together):
    parts = [
        table(START, home_id="a", load_kw=[1, 2]),
        table(START, home_id="a", hot_water_kw=[7, 8]),
        table(START, 30, home_id="a", pv_kw=[1, 2, 3, 4]),
    ]
    counts = put(inputs, "meters", *parts) if together else sum((put(inputs, "meters", p) for p in parts), Counts())
    columns = inputs.view(LATER).panel("meters", span(START, 2)).columns
    assert {name: column.tolist() for name, column in columns.items()} == {
        "load_kw": [[1, 2]],
        "hot_water_kw": [[7, 8]],
        "pv_kw": [[1.5, 3.5]],
    }
    assert counts.duplicates == counts.corrected == 0


def test_of_duplicates_the_last_counts(inputs):
    counts = put(inputs, "meters", table(START, home_id="a", load_kw=[1, 2]), table(START, home_id="a", load_kw=[4]))
    assert counts == Counts(added=2, duplicates=1)
    assert_array_equal(load(inputs), [4, 2, nan])


def test_a_correction_on_another_step_replaces_what_it_covers(inputs):
    hourly = table(START, home_id="a", load_kw=[1])
    put(inputs, "meters", hourly)
    put(inputs, "meters", table(START, 15, home_id="a", load_kw=[5]))
    assert_array_equal(load(inputs, count=4, minutes=15), [5, 1, 1, 1])
    assert_array_equal(load(inputs, count=1), [2])
    put(inputs, "meters", hourly)
    assert_array_equal(load(inputs, count=4, minutes=15), [1, 1, 1, 1])
    assert put(inputs, "meters", hourly) == Counts(unchanged=1)


@pytest.mark.parametrize("buffer_rows", [1, 1000])
def test_a_failing_origin_is_left_out_of_its_batch(inputs, monkeypatch, buffer_rows):
    monkeypatch.setattr(input_spool, "_BUFFER_ROWS", buffer_rows)

    def breaks_off():
        yield table(START, home_id="b", load_kw=[9, 9, 9])
        raise HemsError("cut short")

    with inputs.batch("meters") as batch:
        batch.add([table(START, home_id="a", load_kw=[1, 2, 3])])
        with pytest.raises(HemsError):
            batch.add(breaks_off())
        batch.add([table(START, home_id="c", load_kw=[4, 5, 6])])
    panel = inputs.view(LATER).panel("meters", span(START, 3))
    assert list(panel.members) == ["a", "c"]
    assert panel.columns["load_kw"].tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [({"load_kw": np.inf}, "infinite"), ({"home_id": None}, "no home_id"), ({"minutes": 0}, "no length")],
)
def test_a_refused_table_leaves_the_store_untouched(inputs, tmp_path, change, cause):
    good = table(START, home_id="a", load_kw=[1, 2, 3])
    put(inputs, "meters", good)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    with pytest.raises(HemsError, match=cause):
        put(inputs, "meters", good.assign(load_kw=7), good.assign(**change))
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_duckdb_reads_the_partitions_whatever_the_community_is_called(tmp_path):
    inputs = inputs_in(tmp_path, "../Zon & Wind")
    put(inputs, "meters", table(START, home_id="007", load_kw=[1, 2, 3]))
    put(inputs, "meters", table(START, home_id="007", load_kw=[4]))
    rows = duckdb.execute(
        """select community, day::text, home_id, load_kw, pv_kw from read_parquet(?, hive_partitioning = true)
        qualify revision = max(revision) over (partition by community, home_id, time, minutes) order by time""",
        [str(tmp_path / "inputs/meters/*/*/data.parquet")],
    ).fetchall()
    days = ["2024-06-01", "2024-06-01", "2024-06-02"]
    assert rows == [("../Zon & Wind", day, "007", kw, None) for day, kw in zip(days, [4, 2, 3], strict=True)]


def test_a_revision_that_the_store_lacks_is_refused(inputs):
    with pytest.raises(HemsError, match="revision 3"):
        inputs.view(LATER, 3)


_READING = st.tuples(
    st.sampled_from("abc"), st.integers(0, 3), st.sampled_from(["load_kw", "pv_kw"]), st.integers(0, 2)
)


@given(st.lists(st.lists(_READING, min_size=1, max_size=8), min_size=1, max_size=4))
def test_every_revision_reads_like_a_dictionary_of_its_day(tmp_path_factory, ingests):
    inputs, times, known, history = inputs_in(tmp_path_factory.mktemp("store")), span(START, 4), {}, {}
    for readings in ingests:
        rows = [{"time": times[step], "minutes": 60, "home_id": home, name: kw} for home, step, name, kw in readings]
        put(inputs, "meters", pd.DataFrame(rows))
        known = known | {reading[:3]: reading[3] for reading in readings}
        history[inputs.revision] = known
    for revision, expected in history.items():
        panel = inputs.view(at("2025"), revision).panel("meters", times)
        found = {
            (panel.members[row], step, name): column[row, step]
            for name, column in panel.columns.items()
            for row, step in np.argwhere(~np.isnan(column))
        }
        assert found == expected
