"""The one place where bytes become text."""

import codecs
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files.vocabulary import known_words

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1257", "cp1251", "cp1253")
_SAMPLE_BYTES = 65_536
_ESCAPED = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(0x80, 0x100)}


@contextmanager
def naming(name: object) -> Iterator[None]:
    """Puts a file's name before whatever goes wrong with it."""
    try:
        yield
    except HemsError as error:
        error.args = (f"{name}: {error}",)
        raise
    except OSError as error:
        raise HemsError(f"{name}: {error.strerror or error}") from None


def read_bytes(path: Path, limit: int) -> bytes:
    limits.check_bytes("its size", path.stat().st_size, limit)
    with path.open("rb") as file:
        data = file.read(limit + 1)  # a pipe has no size
    limits.check_bytes("its size", len(data), limit)
    return data


def read_text(path: Path) -> str:
    """A text file's content, however it was encoded, with every line ending in a line feed."""
    with naming(path):
        text, guess = decode(read_bytes(path, limits.DOCUMENT_BYTES))
    if guess:
        warn_of_guess(path, guess)
    return text


def warn_of_guess(path: Path, encoding: str) -> None:
    logging.getLogger(__name__).warning("%s is not UTF-8 and was read as %s; save it as UTF-8", path, encoding)


def decode(data: bytes, encoding: str | None = None, remedy: str = "save it as UTF-8") -> tuple[str, str | None]:
    """The text, and the code page if that had to be guessed. `encoding` applies to what is not Unicode."""
    guess = None
    wide = _wide_encoding(data)
    if not wide and len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 8:
        raise HemsError("it is not text, a workbook, parquet or a ZIP archive")
    try:
        text = data.decode(wide or "utf-8")
    except UnicodeDecodeError as error:
        if wide:
            raise HemsError(f"it starts as {wide} but is cut short or damaged at byte {error.start}") from None
        text, guess = _legacy(data.removeprefix(codecs.BOM_UTF8), encoding, error.start, remedy)
    for stray in "\ufeff\x00\x1a":  # marks of joined files, padding, and DOS's end of file
        text = text.replace(stray, "")
    return _unfenced(text.replace("\r\n", "\n").replace("\r", "\n")), guess


def refuse_markup_table(text: str) -> None:
    """Some portals' "Excel" downloads are an HTML table or Excel 2003's XML, which only a spreadsheet opens."""
    start = text[:_SAMPLE_BYTES].lstrip()
    if start.startswith("<") and re.search(r"<table\b|schemas-microsoft-com:office", start, re.IGNORECASE):
        raise HemsError("it is a web page or XML that holds a table; open it in a spreadsheet, and save it as xlsx")


def _wide_encoding(data: bytes) -> str | None:
    if marked := next((name for mark, name in _MARKS if data.startswith(mark)), None):
        return marked
    even, odd = data[0:200:2], data[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _legacy(data: bytes, encoding: str | None, first_bad: int, remedy: str) -> tuple[str, str | None]:
    declared = re.match(rb"""\s*<\?xml[^>]*encoding=["'](?!(?i:utf))([\w-]+)""", data)
    if encoding := encoding or (declared[1].decode() if declared else None):
        try:
            return data.decode(encoding), None
        except (UnicodeError, LookupError):
            raise HemsError(f"it is not {encoding} text; {remedy}") from None
    start = max(0, first_bad - _SAMPLE_BYTES // 2)
    sample = data[start : start + _SAMPLE_BYTES]
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall("[\x80-\ufffc]", as_utf8)) >= as_utf8.count("\ufffd") or not re.search(rb"[\x80-\xff]", sample):
        return data.decode("utf-8", "surrogateescape").translate(_ESCAPED), "UTF-8 with stray cp1252 letters"
    # Code pages cannot be told apart by their bytes, but only the right one spells words that we know.
    words = b" ".join(list(dict.fromkeys(re.findall(rb"[A-Za-z\x80-\xff]+", sample)))[:200]).split()
    accented = [word for word in words if not word.isascii()]
    page = max(_CODE_PAGES, key=lambda name: sum(known_words(word.decode(name, "replace")) for word in accented))
    if page == "cp1252" and re.search(rb"[\x80-\xff]{4}", sample):
        line = data.count(b"\n", 0, first_bad) + 1
        raise HemsError(f"line {line} is not UTF-8, and its encoding cannot be told; {remedy}")
    return data.decode(page, "replace"), page


def _unfenced(text: str) -> str:
    """Without the code fence that comes along when text is copied from a page. Line numbers stay."""
    if text.startswith("```") and text.rstrip().endswith("\n```"):
        return text[text.index("\n") : text.rindex("```")]
    return text
