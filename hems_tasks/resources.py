"""Where the folders that ship beside the code are."""

from pathlib import Path
from typing import Literal


def folder(name: Literal["dags", "sql"]) -> Path:
    """A wheel carries the folder inside the package; a checkout has it next to the package."""
    package = Path(__file__).parent
    return package / name if (package / name).is_dir() else package.parent / name
