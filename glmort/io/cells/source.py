"""Opening a file as sheets, whatever its format, and choosing among them."""

import hashlib
import io
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Integral
from pathlib import Path
from typing import BinaryIO, cast

import pandas as pd

from glmort._text import label, listed
from glmort.errors import DataError, PublishedTableError
from glmort.io.cells.archives import is_workbook, limited, too_large, unpacked
from glmort.io.cells.decoding import check_is_text, opening_text, text_lines
from glmort.io.cells.delimited import split_lines
from glmort.io.cells.frames import frame_format, frame_sheet, long_text_frame, stored_frame
from glmort.io.cells.sheet import Sheet
from glmort.io.cells.workbook import workbook_sheets
from glmort.io.files import MOST_BYTES, opened

SheetChoice = str | int
#: From this size, splitting a text file row by row takes noticeably longer than pandas does.
LONG_TEXT_BYTES = 2 * 2**20


class Source:
    """An open input file. If it came packed, its name and content are those of the file inside."""

    def __init__(self, name: str, stream: BinaryIO, on_disk: BinaryIO) -> None:
        self.name, self._stream, self._on_disk = name, stream, on_disk
        head = self._rewound().read(8192)
        self._format = frame_format(head)
        if not self._format:
            check_is_text(head, name)
        self.is_workbook = is_workbook(head)
        self.is_xml = opening_text(head).startswith(("<?xml", "<XTbML", "<!"))

    def _rewound(self) -> BinaryIO:
        self._stream.seek(0)
        return self._stream

    def content(self) -> bytes:
        """Return all its bytes."""
        return limited(self._rewound(), io.BytesIO(), self.name, MOST_BYTES).getvalue()

    def checksum(self) -> str:
        """Return the SHA-256 of the file as it is saved. Call this before reading its sheets."""
        self._on_disk.seek(0)
        return hashlib.file_digest(self._on_disk, "sha256").hexdigest()  # type: ignore[arg-type]

    def stored_frame(self) -> pd.DataFrame | None:
        """Return the table in a Parquet or Stata file, with its rows counted from 1."""
        return stored_frame(self._rewound(), self._format, self.name) if self._format else None

    def frame(self, encoding: str | None, decimal: str | None) -> pd.DataFrame | None:
        """Return a Parquet or Stata file, or a large plain text table, as pandas reads it.

        The index holds the lines. None means that the file must be read by `sheets`.
        """
        if self._format or self.is_workbook or self.is_xml:
            return self.stored_frame()
        if self._stream.seek(0, io.SEEK_END) < LONG_TEXT_BYTES:
            return None
        return long_text_frame(self._rewound(), self.name, encoding, decimal)

    def sheets(self, encoding: str | None) -> list[Sheet]:
        """Return a workbook's sheets, or any other file as one."""
        if self.is_xml:
            raise PublishedTableError(
                f"{self.name}: this is XML. Open an XTbML table with glmort.read_table, and save "
                "other data as CSV or xlsx."
            )
        if self.is_workbook:
            return workbook_sheets(self.content(), self.name)
        if (frame := self.stored_frame()) is not None:
            return [frame_sheet(frame, self.name)]
        notes: list[str] = []
        lines = text_lines(self._rewound(), self.name, encoding, notes)
        return [split_lines(lines, self.name, notes)]


@contextmanager
def open_source(path: Path, *, any_size: bool = False) -> Iterator[Source]:
    """Open a file. `any_size` is for a reader that keeps only a part in memory at a time."""
    name = label(path.name)
    with ExitStack() as stack:
        stream = cast(BinaryIO, stack.enter_context(opened(path)))
        if not path.is_file():  # A pipe cannot be read twice.
            stream = limited(stream, io.BytesIO(), name, MOST_BYTES)
        elif path.stat().st_size > MOST_BYTES and not any_size:
            raise too_large(name, MOST_BYTES)
        yield Source(*unpacked(name, stream, stack, any_size=any_size), stream)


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
