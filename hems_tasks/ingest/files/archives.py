"""ZIP and gzip, unpacked in memory and within limits."""

import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import PurePath

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, NotImplementedError)
_NOT_DATA = re.compile(r"\.(pdf|md|png|jpe?g|docx?|ya?ml|log|tmp|bak|part|crdownload)", re.IGNORECASE)


def is_zip(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"PK\x05\x06"))


def is_gzip(data: bytes) -> bool:
    return data.startswith(b"\x1f\x8b")


def is_clutter(path: PurePath) -> bool:
    """Whether a path within a folder or archive is one that systems and people leave beside their data."""
    return (
        any(part.startswith((".", "~$", "__MACOSX", "_SUCCESS")) for part in path.parts)
        or _NOT_DATA.fullmatch(path.suffix) is not None
        or path.stem.lower() in {"readme", "license", "licence", "notes", "thumbs", "desktop"}
    )


@contextmanager
def opened(data: bytes) -> Iterator[zipfile.ZipFile]:
    """A ZIP archive that is within the limits."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            entries = archive.infolist()
            limits.check_count("files in one archive", len(entries), limits.ARCHIVE_FILES)
            limits.check_bytes("its unpacked size", sum(entry.file_size for entry in entries), limits.FILE_BYTES)
            if any(entry.flag_bits & 1 for entry in entries):
                raise HemsError("the archive has a password; unpack it first")
            if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
                raise HemsError("the archive uses an unusual compression; unpack it first")
            yield archive
    except _DAMAGE as error:
        raise HemsError(f"the archive is damaged or cut short ({error}); download it again") from None


def content(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    """No more than the entry's stated size, which is what the limit was checked on."""
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)


def unzip(data: bytes, members: Sequence[str] = ()) -> list[tuple[str, bytes]]:
    """The data files of an archive, or those that fit the names or patterns of `members`, in order of name."""
    with opened(data) as archive:
        entries = sorted(archive.infolist(), key=lambda entry: entry.filename)
        wanted = [entry for entry in entries if not entry.is_dir() and not is_clutter(PurePath(entry.filename))]
        if members:
            names = [entry.filename for entry in wanted]
            wanted = [entry for entry in entries if not entry.is_dir() and _fits(entry.filename, members)]
            if not wanted:
                raise HemsError(f"the archive has no member {' or '.join(members)}, only {', '.join(names[:12])}")
        files = [(entry.filename, content(archive, entry)) for entry in wanted]
    if not files:
        raise HemsError("the archive holds no data files")
    return files


def _fits(name: str, patterns: Sequence[str]) -> bool:
    own = not name.startswith("__MACOSX")
    return own and any(name == pattern or PurePath(name.lower()).match(pattern.lower() or "/") for pattern in patterns)


def gunzip(data: bytes) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limits.FILE_BYTES + 1)
    except _DAMAGE as error:
        raise HemsError(f"the archive is damaged or cut short ({error}); download it again") from None
    limits.check_bytes("its unpacked size", len(unpacked), limits.FILE_BYTES)
    return unpacked
