import pytest

from tests.community import write_community


@pytest.fixture
def community(tmp_path):
    return write_community(tmp_path / "community")


@pytest.fixture
def at(monkeypatch):
    """Sets the clock."""
    return lambda time: monkeypatch.setenv("HEMS_NOW", str(time))
