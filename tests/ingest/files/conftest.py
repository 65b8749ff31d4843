import re

import pandas as pd
import pytest
import yaml

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.read import read_file
from hems_tasks.ingest.files.settings import FileSource


class Understood:
    """A file's whole table in order, with its notes."""

    def __init__(self, reading):
        table = pd.concat(list(reading.chunks))
        table = table.astype({name: "str" for name in ("home_id", "device_id") if name in table})
        order = [name for name in ("home_id", "device_id", "issued_at", "time") if name in table]
        self.table = table.sort_values(order, ignore_index=True)
        self.times = self.table["time"].dt.strftime("%Y-%m-%d %H:%M").tolist()
        self.warnings, self.duplicates = "\n".join(reading.warnings), reading.duplicates

    def __getitem__(self, column):
        values = self.table[column]
        return values.round(6).tolist() if values.dtype == float else values.tolist()


@pytest.fixture
def read(tmp_path):
    def read(content, kind="meters", name="home.csv", default_timezone=None, **settings):
        path = tmp_path / name
        if isinstance(content, pd.DataFrame):
            content.to_parquet(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Understood(read_file(kind, path, FileSource(path=path, **settings), default_timezone))

    return read


def printed_advice(message, blanks):
    """Parses the settings that a message advises, with its blanks, such as RATE, filled in."""
    printed = re.findall(r"[;,] set (`.*?`) on the source \(hems read", message)
    assert printed, message
    settings = "\n".join(re.findall("`(.*?)`", printed[0]))
    for blank, value in blanks.items():
        assert blank in settings
        settings = settings.replace(blank, value)
    return yaml.safe_load(settings)


@pytest.fixture
def advised(read):
    """Expects a refusal, and reads the file again with the settings that it advises, as they are printed."""

    def follow(content, kind="meters", blanks=None, **settings):
        with pytest.raises(HemsError) as refusal:
            read(content, kind, **settings)
        advice = printed_advice(str(refusal.value), blanks or {})
        found = read(content, kind, **settings | advice)
        found.advice, found.refusal = advice, str(refusal.value)
        return found

    return follow


@pytest.fixture
def warned(read):
    """Expects a warning with advice, and reads the file again with that."""

    def follow(content, kind="meters", **settings):
        return read(content, kind, **settings | printed_advice(read(content, kind, **settings).warnings, {}))

    return follow
