"""Small tables with named columns, such as those of devices."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files.text import read_text


def read_table(path: Path, expected: Sequence[str], text: Sequence[str]) -> pd.DataFrame:
    """A table indexed by line number: `text` columns as strings ("" if blank), other expected ones as floats.

    Headers match `expected` whatever their case and spacing. Other columns keep their header and their text.
    """
    if path.suffix == ".parquet":
        table = pd.read_parquet(path).astype("str").fillna("")
    else:
        table = pd.read_csv(io.StringIO(read_text(path)), dtype="str", keep_default_na=False, skip_blank_lines=False)
    table.index += 2
    names = {_squeezed(name): name for name in expected}
    table = table.rename(columns=lambda header: names.get(_squeezed(header), header)).fillna("")
    table = table[(table != "").any(axis=1)]
    for name in set(expected).intersection(table.columns).difference(text):
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        for line, cell in table[name][numbers.isna() & (table[name] != "")].items():
            raise HemsError(f"{path}, line {line}, {name}: {cell!r} is not a number; write it as 1234.5")
        table[name] = numbers
    return table


def _squeezed(header: str) -> str:
    return re.sub(r"[\W_]", "", header).casefold()
