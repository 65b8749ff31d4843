from pathlib import Path

from hems_tasks.config.reference import reference

PAGE = Path(__file__).parents[2] / "docs/reference/configuration.md"


def test_the_page_is_as_the_schema_would_write_it():
    assert PAGE.read_text() == reference(), "run `make reference`"


def test_every_setting_is_explained():
    assert [row for row in reference().splitlines() if row.endswith("|  |")] == []
