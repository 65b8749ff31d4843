"""What a release offered is still there. Each list here was recorded with its release: never remake one."""

import importlib
import pkgutil
from pathlib import Path

import pytest

import hems_tasks.stages
from hems_tasks.stages._moved import MOVED
from tests.released.offered import offered

RELEASES = sorted(Path(__file__).parent.glob("*.txt"))


@pytest.mark.slow
def test_every_released_dag_task_form_field_route_and_sql_column_is_still_there(tmp_path):
    released = {line for path in RELEASES for line in path.read_text().splitlines()}
    assert {line.split()[0] for line in released} == {"dag", "task", "field", "route", "parameter", "column"}
    assert sorted(released - offered(tmp_path)) == []


@pytest.mark.parametrize(("old", "new"), MOVED.items())
def test_a_moved_module_is_the_same_object_under_its_old_name(old, new):
    assert importlib.import_module(old) is importlib.import_module(new)
    assert pkgutil.resolve_name(f"{old}:__name__") == new


def test_an_old_name_can_be_imported_from_the_package():
    from hems_tasks.stages import solve

    assert solve is hems_tasks.stages._2_bid.solve
