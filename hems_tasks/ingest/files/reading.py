"""What reading a file gives."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Reading:
    """One file in its source's layout. Going through `chunks` can still raise a HemsError."""

    chunks: Iterator[pd.DataFrame] = field(default_factory=lambda: iter(()))
    """Tables in no particular order, with the member as a categorical. No interval comes twice."""
    notes: list[str] = field(default_factory=list)
    """How the file was understood."""
    duplicates: int = 0
    """Rows dropped because a later row gives the same interval; complete once `chunks` is used up."""
