import pytest

from tests.report.town import write_town


@pytest.fixture(scope="session")
def town(tmp_path_factory):
    """Shared, so not to be changed."""
    return write_town(tmp_path_factory.mktemp("town"))
