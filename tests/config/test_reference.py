from pathlib import Path

from hems_tasks.config.load import section_of
from hems_tasks.config.reference import reference
from hems_tasks.config.schema import Config

PAGE = Path(__file__).parents[2] / "docs/reference/configuration.md"


def settings(section=Config):
    for name, field in section.model_fields.items():
        inner = section_of(field.annotation)
        yield from [(name, field)] if inner is None else settings(inner)


def test_the_page_is_as_the_schema_would_write_it():
    assert PAGE.read_text() == reference(), "run `make reference`"


def test_every_setting_is_explained():
    assert [name for name, field in settings() if not field.description] == []


def test_every_setting_is_on_the_page():
    page = reference()
    assert [name for name, field in settings() if " ".join(field.description.split()) not in page] == []


def test_keys_that_two_sections_share_are_listed_once():
    assert reference().count("`peak_free_kw`") == 1
