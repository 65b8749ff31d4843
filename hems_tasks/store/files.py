"""Writes that readers see whole or not at all, and names that are safe as folders."""

import hashlib
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import quote

from hems_tasks.errors import HemsError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a hidden name to write to, which takes the place of `path` once it is safely on disk."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    with writing_to(path):
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            yield draft
            flush(draft)
            draft.replace(path)
            flush_folder(path.parent)
        finally:
            if draft.exists():
                draft.unlink()


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turns a full disk or a read-only folder into a message."""
    try:
        yield
    except OSError as error:
        raise HemsError(f"cannot write {path}: {error.strerror or error}") from error


def write_text(path: Path, text: str) -> None:
    with replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")


def flush(path: Path) -> None:
    with path.open("rb") as file:
        os.fsync(file.fileno())


def flush_folder(folder: Path) -> None:
    """A name that is new in it could otherwise be lost in a power cut. Some network file systems refuse this."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def partition(key: str, value: object) -> str:
    """A Hive-style folder name. Percent-encoding keeps any text inside one folder, and DuckDB decodes it."""
    return f"{key}={quote(str(value), safe='')}"
