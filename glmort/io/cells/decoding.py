"""From a file's bytes to its lines of text."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from typing import BinaryIO

from glmort.errors import DataError

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_TEXT = {
    b"%PDF": "a PDF. Copy its table into a spreadsheet",
    b"{\\rtf": "rich text. Save it as plain text",
    b"\x1f\x8b": "a compressed file. Unpack it first",
    b"PAR1": "a Parquet file. Load it with pandas and pass the data frame",
}
_WEB_PAGE = re.compile(
    r"\s*<(?:.{0,2000}?<)?(!doctype html|html|head|body|table[\s>].*<tr)\b", re.I | re.S
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060"))
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
# Western text has neither so many accented letters in a row, nor these bytes.
_OTHER_ALPHABET = re.compile("[^\x00-\x7f]{4}|[\udc81\udc83\udc8d\udc8f\udc90\udc9d]")
_LONGEST_LINE = 2**22


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    for first, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[first::2].count(0) > len(head) / 4 > head[1 - first :: 2].count(0):
            return encoding
    return None


def opening_text(head: bytes) -> str:
    """Return the start of a file as text, good enough to tell what kind of file it is."""
    return head.decode(_marked_encoding(head) or "utf-8", "ignore").lstrip("\ufeff \t\r\n")


def check_is_text(head: bytes, name: str) -> None:
    """Refuse a file whose start shows that it is no table."""
    for start, kind in _NOT_TEXT.items():
        if head.startswith(start):
            raise DataError(f"{name}: this is {kind}.")
    if _WEB_PAGE.match(opening_text(head)):
        raise DataError(
            f"{name}: this is a web page, not a table; a login page is often saved in place of "
            "a download. Log in and download the file again, or save its table as CSV."
        )


def _as_western(line: str, place: str) -> str:
    if _OTHER_ALPHABET.search(line):
        raise DataError(
            f"{place}: the text is neither UTF-8 nor Windows-1252. Save it as UTF-8, or name "
            "its code page with encoding= (--encoding), such as cp1251, gbk or mac_roman."
        )
    return line.translate(_AS_WINDOWS_1252)


def text_lines(
    stream: BinaryIO, name: str, encoding: str | None, notes: list[str]
) -> Iterator[str]:
    """Yield each line, and add to `notes` if the encoding has to be assumed."""
    marked = _marked_encoding(stream.read(4096))
    stream.seek(0)
    chosen = marked or encoding or "utf-8"
    errors = "surrogateescape" if chosen == "utf-8" and not encoding else "strict"
    try:
        text = io.TextIOWrapper(stream, chosen, errors)
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or cp1251.") from None
    try:
        for number, line in enumerate(iter(lambda: text.readline(_LONGEST_LINE), ""), 1):
            if len(line) == _LONGEST_LINE:
                raise DataError(
                    f"{name}, line {number}: no table has a line of over 4 MB. Check the file."
                )
            if not line.isascii():
                if _UNDECODED.search(line):
                    line = _as_western(line, f"{name}, line {number}")
                    notes[:] = [
                        f"{name} is not UTF-8, and was read as Windows-1252; check accented labels."
                    ]
                line = unicodedata.normalize("NFC", line.translate(_INVISIBLE))
            if "\x00" in line or line[-1:] == "\x1a":
                line = line.rstrip("\x00\x1a")
                if "\x00" in line:
                    raise DataError(
                        f"{name}, line {number}: there is a NUL byte, so the file is damaged or "
                        "is not text. Save the table again as CSV."
                    )
            yield line
    except UnicodeError as error:
        raise DataError(
            f"{name}: this is not whole {chosen} text. Save it again, or give another encoding."
        ) from error
    finally:
        if not stream.closed:
            text.detach()
