"""Opening a file as sheets, whatever its format, and choosing among them."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path

from glmort._text import label, listed
from glmort.errors import DataError, PublishedTableError
from glmort.io.cells.decoding import check_is_text, opening_text, text_lines
from glmort.io.cells.delimited import split_lines
from glmort.io.cells.sheet import Sheet
from glmort.io.cells.workbook import is_workbook, workbook_sheets
from glmort.io.files import MOST_BYTES, opened

SheetChoice = str | int


class Source:
    """An open input file."""

    def __init__(self, name: str, stream: io.BufferedIOBase) -> None:
        self.name, self._stream = name, stream
        head = stream.read(8192)
        stream.seek(0)
        check_is_text(head, name)
        self.is_workbook = is_workbook(head)
        self.is_xml = opening_text(head).startswith(("<?xml", "<XTbML", "<!"))

    def content(self) -> bytes:
        """Return all its bytes."""
        return _limited(self._stream, self.name)

    def checksum(self) -> str:
        """Return its SHA-256, whatever its size. Call this before reading its sheets."""
        digest = hashlib.file_digest(self._stream, "sha256").hexdigest()
        self._stream.seek(0)
        return digest

    def sheets(self, encoding: str | None) -> list[Sheet]:
        """Return a workbook's sheets, or a text file as one."""
        if self.is_xml:
            raise PublishedTableError(
                f"{self.name}: this is XML. Open an XTbML table with glmort.read_table, and save "
                "other data as CSV or xlsx."
            )
        if self.is_workbook:
            return workbook_sheets(self.content(), self.name)
        notes: list[str] = []
        lines = text_lines(self._stream, self.name, encoding, notes)  # type: ignore[arg-type]
        return [split_lines(lines, self.name, notes)]


def _too_large(name: str) -> DataError:
    return DataError(
        f"{name}: the file is over the limit of {MOST_BYTES // 2**20} MB for a table. "
        "Split it, or load it with pandas and pass the data frame."
    )


def _limited(stream: io.BufferedIOBase, name: str) -> bytes:
    content = bytearray()
    while piece := stream.read(2**20):
        content += piece
        if len(content) > MOST_BYTES:
            raise _too_large(name)
    return bytes(content)


@contextmanager
def open_source(path: Path, *, any_size: bool = False) -> Iterator[Source]:
    """Open a file. `any_size` is for a reader that keeps only a part in memory at a time."""
    name = label(path.name)
    with opened(path) as stream:
        if not path.is_file():  # A pipe cannot be read twice.
            stream = io.BytesIO(_limited(stream, name))
        elif path.stat().st_size > MOST_BYTES and not any_size:
            raise _too_large(name)
        yield Source(name, stream)


def choose_sheets(sheets: list[Sheet], wanted: Sequence[SheetChoice]) -> list[Sheet]:
    """Return the sheets with these names, or at these positions from 0."""
    tabs, chosen = [(sheet.tab or "").strip().casefold() for sheet in sheets], []
    for choice in wanted:
        if (key := str(choice).strip().casefold()) in tabs:
            chosen.append(sheets[tabs.index(key)])
        elif isinstance(choice, Integral) and 0 <= choice < len(sheets):
            chosen.append(sheets[choice])
        else:
            raise DataError(
                f"{sheets[0].file} has no sheet '{label(choice)}'. "
                f"Choose from: {listed((sheet.tab for sheet in sheets), 50)}."
            )
    if len({sheet.tab for sheet in chosen}) < len(chosen):
        raise DataError(f"A sheet of {sheets[0].file} is named twice. Name each once.")
    return chosen
