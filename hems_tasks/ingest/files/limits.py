"""How large a file may be. Each limit is far above real use and is checked before the work that it bounds."""

from hems_tasks.errors import HemsError

MB = 2**20
FILE_BYTES = 256 * MB
"""A file that is read into memory, and everything that an archive or workbook unpacks to."""
DOCUMENT_BYTES = 64 * MB
"""XML, JSON, the config and device tables."""
STREAMED_BYTES = 32_768 * MB
"""A plain-layout file, which is read piece by piece."""
STREAMED_ROWS = 500_000_000
CELLS = 50_000_000
COLUMNS = 20_000
ARCHIVE_FILES = 10_000
XML_DEPTH = 32
XML_ELEMENTS = 2_000_000
INTERVALS = 5_000_000
"""Intervals that a file implies without listing them."""


def check_bytes(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise HemsError(f"{what} is over the limit of {limit // MB:,} MB; split it into smaller files")


def check_count(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise HemsError(f"it has more than the limit of {limit:,} {what}")
