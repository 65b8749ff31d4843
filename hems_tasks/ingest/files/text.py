"""The one place where bytes become text."""

import codecs
from pathlib import Path

from hems_tasks.errors import HemsError


def read_text(path: Path) -> str:
    """A text file's content, however it was encoded, with every line ending in a line feed."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise HemsError(f"{path}: {error.strerror}") from None
    try:
        text = data.decode("utf-16" if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")
