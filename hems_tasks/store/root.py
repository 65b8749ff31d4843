"""The store's folder and its format version."""

import json
from pathlib import Path

from hems_tasks.errors import HemsError
from hems_tasks.store.files import write_text

FORMAT_VERSION = 1
_MARKER = "hems-store.json"


def check_format(root: Path) -> bool:
    """Whether a store exists there. Raises if it is one that this release cannot read."""
    marker = root / _MARKER
    if not marker.is_file():
        return False
    try:
        version = int(json.loads(marker.read_text())["format_version"])
    except (ValueError, KeyError, TypeError):
        raise HemsError(f"{marker} is damaged; restore it from a backup") from None
    if version > FORMAT_VERSION:
        raise HemsError(
            f"the store {root} has format version {version}, and this hems reads up to {FORMAT_VERSION}; upgrade hems"
        )
    return True


def create(root: Path) -> None:
    """Makes the store unless it is there. Call before the first write."""
    if not check_format(root):
        try:
            write_text(root / _MARKER, json.dumps({"format_version": FORMAT_VERSION}) + "\n")
        except HemsError as error:
            raise HemsError(f"{error}; choose another folder with --store or the `store` setting") from error
