"""From a file's bytes to its text."""

import codecs
import re
import unicodedata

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
    b"PK\x03\x04": "a zip archive or a workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Office document. Save the sheet as CSV",
    b"\x1f\x8b": "a compressed file. Unpack it first",
}
_WEB_PAGE = re.compile(r"\s*<.{0,2000}?(doctype html|html|head|body)\b", re.IGNORECASE | re.DOTALL)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    head = content[:4096]
    for first, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[first::2].count(0) > len(head) / 4 > head[1 - first :: 2].count(0):
            return encoding
    return "utf-8"


def decode(content: bytes, name: str) -> tuple[str, list[str]]:
    """Return the text with plain line ends, and a note if its encoding had to be assumed."""
    for start, kind in _NOT_TEXT.items():
        if content.startswith(start):
            raise DataError(f"{name}: this is {kind}.")
    encoding, notes = _encoding(content), []
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding != "utf-8":
            raise DataError(f"{name}: the {encoding} text is cut short. Save it again.") from error
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="backslashreplace")
        notes.append(f"{name} is not UTF-8, and was read as Windows-1252; check accented labels.")
    text = _INVISIBLE.sub("", text).rstrip("\x00\x1a")
    if "\x00" in text:
        raise DataError(f"{name}: this is not a text file. Save the table as CSV.")
    if not text.strip():
        raise DataError(f"{name}: the file is empty. Download or save it again.")
    if _WEB_PAGE.match(text):
        raise DataError(
            f"{name}: this is a web page, not a table; a login page is often saved in place of "
            "a download. Log in, and download the file again."
        )
    return unicodedata.normalize("NFC", text.replace("\r\n", "\n").replace("\r", "\n")), notes
