import threading

import pytest

from tests.community import write_community


@pytest.fixture
def community(tmp_path):
    return write_community(tmp_path / "community", scenarios={"count": 30, "keep": 3})


@pytest.fixture
def hang():
    """A function that does not return until the test is over."""
    released = threading.Event()
    yield lambda *_: released.wait(600) and 1 / 0
    released.set()


@pytest.fixture
def at(monkeypatch):
    """Sets the clock."""
    return lambda time: monkeypatch.setenv("HEMS_NOW", str(time))
