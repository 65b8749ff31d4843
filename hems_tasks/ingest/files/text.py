"""The one place where bytes become text."""

import codecs
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hems_tasks.errors import HemsError
from hems_tasks.ingest.files import limits
from hems_tasks.ingest.files._advice import NoReadings, Refusal
from hems_tasks.ingest.files.units import unit_in
from hems_tasks.ingest.files.vocabulary import known_words

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1257", "cp1251", "cp1253", "mac_roman", "cp850")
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
    logging.getLogger(__name__).warning(
        "%s is not UTF-8 and was read as %s, so accented letters may be wrong", path, encoding
    )


def decode(data: bytes, encoding: str | None = None, remedy: str = "") -> tuple[str, str | None]:
    """Returns the text, and the code page if that had to be guessed.

    `encoding` applies to what is not Unicode. `remedy` is added to the error if the code page cannot be told.
    """
    guess = None
    wide = _wide_encoding(data)
    if not wide and len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > 8:
        raise NoReadings("it is not text, a workbook, parquet or a ZIP archive")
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
        raise NoReadings("it is a web page or XML that holds a table; open it in a spreadsheet, and save it as xlsx")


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
            pages = sorted(_CODE_PAGES, key=lambda name: -_sense(data[:_SAMPLE_BYTES], name))
            raise Refusal(f"it is not {encoding} text", [{"encoding": pages[0]}]) from None
    start = max(0, first_bad - _SAMPLE_BYTES // 2)
    sample = data[start : start + _SAMPLE_BYTES]
    as_utf8 = sample.decode("utf-8", "replace")
    if len(re.findall("[\x80-\ufffc]", as_utf8)) >= as_utf8.count("\ufffd") or not re.search(rb"[\x80-\xff]", sample):
        return data.decode("utf-8", "surrogateescape").translate(_ESCAPED), "UTF-8 with stray cp1252 letters"
    page = max(_CODE_PAGES, key=lambda name: _sense(sample, name))
    if page in ("cp1252", "mac_roman", "cp850") and re.search(rb"[\x80-\xff]{4}", sample):
        line = data.count(b"\n", 0, first_bad) + 1
        cause = f"line {line} is not UTF-8, and its encoding cannot be told"
        raise Refusal(f"{cause}; {remedy}" if remedy else cause, [{"encoding": "cp1251"}, {"encoding": "cp1253"}])
    return data.decode(page, "replace"), page


def _sense(sample: bytes, page: str) -> int:
    """Code pages cannot be told apart by their bytes, but only the right one spells known words and units.

    A wrong one also puts letters among digits, and capitals or signs within words.
    """
    pieces = dict.fromkeys(re.findall(rb"[^\n\r\t ,;|\"]+", re.sub(rb"[0-9]+", b"0", sample)))
    accented = [piece.decode(page, "replace") for piece in pieces if not piece.isascii()][:200]
    known = sum(known_words(text) + (unit_in(text) is not None) for text in accented)
    odd = 0
    for text in accented:
        for before, own, after in zip(f" {text}", text, f"{text[1:]} ", strict=False):
            if own.isascii() or own in "\xa0µºª\xb4\u2019\u2013·°²³€":
                continue
            among_digits = "0" in (before, after) and not (before.isalpha() or after.isalpha())
            misplaced = before.islower() and (own.isupper() or (not own.isalpha() and after.islower()))
            odd += among_digits or misplaced or own == "\ufffd"
    return known - odd


def _unfenced(text: str) -> str:
    """Without the code fence that comes along when text is copied from a page. Line numbers stay."""
    if text.startswith("```") and text.rstrip().endswith("\n```"):
        return text[text.index("\n") : text.rindex("```")]
    return text
