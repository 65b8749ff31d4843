"""Each fault really happens, in a process of its own."""

import itertools
import multiprocessing
import os
import resource
import shutil
import signal
import sys

import numpy as np
import pytest

from hems_tasks.errors import HemsError
from hems_tasks.store import input_spool
from tests.tables import LATER, inputs_in, put, span, table

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
FORK = multiprocessing.get_context("fork")
START, HOURS = "2024-06-01", 72


def write(folder, kw, home="a", hours=HOURS):
    return put(inputs_in(folder), "meters", table(START, home_id=home, load_kw=np.full(hours, kw)))


def load(folder, home="a"):
    found = inputs_in(folder).view(LATER).panel("meters", span(START, HOURS)).of("load_kw", [home])
    return np.nan_to_num(found[0], nan=-1).tolist()


def in_child(work, *arguments):
    child = FORK.Process(target=work, args=arguments)
    child.start()
    child.join(60)
    return child.exitcode


def write_until_killed(folder, point):
    """Dies just before its nth operation on the file system."""
    count = itertools.count()

    def watch(event, _):
        if event in ("open", "os.rename", "os.mkdir", "os.remove", "os.rmdir") and next(count) == point:
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(watch)
    write(folder, 2)


@pytest.mark.slow
@pytest.mark.parametrize("stored_hours", [0, 48])
def test_a_kill_at_any_point_shows_all_or_nothing_and_a_rerun_ends_as_if_undisturbed(tmp_path, stored_hours):
    first, undisturbed = tmp_path / "first", tmp_path / "undisturbed"
    write(first, 1, hours=stored_hours) if stored_hours else first.mkdir()
    shutil.copytree(first, undisturbed)
    write(undisturbed, 2)
    before, after, seen = load(first), [2] * HOURS, set()
    for point in itertools.count():
        folder = shutil.copytree(first, tmp_path / str(point))
        if (code := in_child(write_until_killed, folder, point)) == 0:
            break
        assert code == -signal.SIGKILL
        assert load(folder) in (before, after)
        assert inputs_in(folder).damaged() == []
        seen.add(load(folder) == after)
        other = shutil.copytree(folder, tmp_path / f"other{point}")
        write(other, 5, home="b", hours=1)
        assert load(other) in (before, after)
        write(folder, 2)
        for path in [*undisturbed.rglob("*.parquet"), *undisturbed.rglob("head.json")]:
            assert (folder / path.relative_to(undisturbed)).read_bytes() == path.read_bytes()
    assert seen == {False, True}


def write_without_room(folder, room_bytes, buffer_rows):
    input_spool._BUFFER_ROWS = buffer_rows
    resource.setrlimit(resource.RLIMIT_FSIZE, (room_bytes, room_bytes))
    try:
        write(folder, np.random.default_rng(0).random(HOURS * 10), hours=HOURS * 10)
    except HemsError as error:
        os._exit(3 if "cannot write" in str(error) else 4)


@pytest.mark.parametrize(
    ("room_bytes", "buffer_rows"),
    [(0, 10**6), (500, 10**6), (4000, 10**6), (500, 1)],
    ids=["none", "data", "head", "spool"],
)
def test_a_write_that_the_system_refuses_is_a_message_and_changes_nothing(tmp_path, room_bytes, buffer_rows):
    write(tmp_path, 1)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    assert in_child(write_without_room, tmp_path, room_bytes, buffer_rows) == 3
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before
    write(tmp_path, 2)
    assert (load(tmp_path), inputs_in(tmp_path).revision) == ([2] * HOURS, 2)


def write_repeatedly(folder, home):
    for kw in range(1, 6):
        write(folder, kw, home)


def test_ingests_at_the_same_time_lose_nothing_and_readers_see_whole_revisions(tmp_path):
    children = [FORK.Process(target=write_repeatedly, args=(tmp_path, home)) for home in "abc"]
    for child in children:
        child.start()
    while any(child.is_alive() for child in children):
        assert len(set(load(tmp_path))) == 1
        assert inputs_in(tmp_path).damaged() == []
    assert [child.exitcode for child in children] == [0, 0, 0]
    assert [load(tmp_path, home) for home in "abc"] == [[5] * HOURS] * 3
    assert inputs_in(tmp_path).revision == 15


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[60] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: path.write_bytes(b""), lambda path: path.unlink()])
def test_a_damaged_partition_is_named_and_neither_read_nor_built_on(tmp_path, damage):
    write(tmp_path, 1)
    path = next(tmp_path.rglob("day=2024-06-02/data.parquet"))
    damage(path)
    assert inputs_in(tmp_path).damaged() == [path]
    for use in (load, lambda folder: write(folder, 2)):
        with pytest.raises(HemsError, match=r"2024-06-02.*damaged"):
            use(tmp_path)


@pytest.mark.parametrize("damage", [lambda path: path.write_text("{"), lambda path: path.unlink()])
def test_without_its_head_a_store_is_not_overwritten(tmp_path, damage):
    write(tmp_path, 1)
    head = next(tmp_path.rglob("head.json"))
    damage(head)
    assert inputs_in(tmp_path).damaged() == [head]
    with pytest.raises(HemsError, match=r"head\.json"):
        write(tmp_path, 2)
