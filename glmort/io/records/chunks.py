"""Records a chunk at a time, so that memory does not grow with the file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from glmort._text import counted, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.io.cells.sheet import Row, Sheet
from glmort.io.cells.source import SheetChoice, choose_sheets, open_source
from glmort.io.cells.text_rows import TextRows
from glmort.io.cells.workbook import as_cell
from glmort.io.files import as_path
from glmort.io.records.fields import names_records
from glmort.io.records.packed import Batch, Cells, Distinct, pack_rows, pack_text
from glmort.io.records.sifting import records_in

CHUNK_RECORDS = 100_000
_TITLE_ROWS = 30


@dataclass
class Chunk:
    """Some records of a file: their cells by row and column, and their lines."""

    sheet: Sheet
    cells: Any
    lines: Any

    def __len__(self) -> int:
        return len(self.lines)

    def distinct(self, column: int) -> Distinct:
        """Return a code for each record, and the cell that each code stands for."""
        return self.cells.column(column)

    def chosen(self, records: Array) -> pd.DataFrame:
        """Return the records that a mask picks, indexed by line."""
        cells = np.array(self.cells[records].texts(), dtype=object)
        return pd.DataFrame(cells.reshape(records.sum(), -1), self.lines[records], dtype=object)

    def place(self, record: int) -> str:
        """Return "policies.csv, line 7" for a position in the chunk."""
        return self.sheet.place(self.lines[record])


class FrameChunk(Chunk):
    """Some rows of a data frame, whose values are not yet text."""

    def distinct(self, column: int) -> Distinct:
        """Return a code for each record, and the cell that each code stands for."""
        codes, values = pd.factorize(self.cells.iloc[:, column], use_na_sentinel=False)
        return Distinct(codes, ["" if pd.isna(each) else as_cell(each) for each in values.tolist()])

    def chosen(self, records: Array) -> pd.DataFrame:
        """Return the records that a mask picks, with their index."""
        return self.cells[records]


@dataclass
class Records:
    """The names of the columns, and the records under them."""

    sheet: Sheet
    names: list[str]
    chunks: Iterator[Chunk]
    #: The file's SHA-256, unless the records are a data frame.
    checksum: str | None = None


def _next_batch(sheet: Sheet, head: Iterator[Row], rest: Iterator[Row], size: int) -> Batch | None:
    """Return up to `size` more rows: first those read in finding the header, and then the rest."""
    if rows := list(islice(head, size)):
        return pack_rows(rows)
    if isinstance(sheet.rows, TextRows):
        first_line, joined = sheet.rows.take(size)
        return pack_text(first_line, joined) if joined else None
    return pack_rows(rows) if (rows := list(islice(rest, size))) else None


def _chunks(
    sheet: Sheet, head: Iterator[Row], rest: Iterator[Row], header: list[str]
) -> Iterator[Chunk]:
    """Yield the records, the same number in each chunk whatever lies between them."""
    text = 0
    while True:
        parts, lines, wanted = [], [], CHUNK_RECORDS
        while wanted and (batch := _next_batch(sheet, head, rest, wanted)):
            records, numbers, left_out = records_in(batch, header, sheet)
            parts.append(records)
            lines.append(numbers)
            wanted, text = wanted - len(records), text + left_out
        if wanted == CHUNK_RECORDS:
            break
        yield Chunk(sheet, Cells.stacked(parts), np.concatenate(lines))
    if text:
        sheet.notes.append(f"Left out {counted(text, sheet.row_noun)} of text or totals.")


def _from_sheet(sheet: Sheet, columns: Mapping[str, str]) -> tuple[Records, bool]:
    """Return a sheet's records, and whether its header was recognised."""
    rows, named = iter(sheet.rows), {name.casefold() for pair in columns.items() for name in pair}
    head = list(islice(rows, _TITLE_ROWS))
    wide = [i for i, row in enumerate(head) if sum(map(bool, row.cells)) > 2]
    known = [
        i
        for i in wide
        if names_records(head[i].cells) or named & {c.casefold() for c in head[i].cells}
    ]
    top = next(iter(known or wide), None)
    if top is None:
        return Records(sheet, [], iter(())), False
    header = head[top].cells
    return Records(sheet, header, _chunks(sheet, iter(head[top + 1 :]), rows, header)), bool(known)


@contextmanager
def open_records(
    source: Any, sheet: SheetChoice | None, columns: Mapping[str, str], encoding: str | None
) -> Iterator[Records]:
    """Open a file or a data frame of records."""
    if isinstance(source, pd.DataFrame):
        blank, starts = Sheet("the data frame", []), range(0, len(source), CHUNK_RECORDS)
        parts = (source.iloc[first : first + CHUNK_RECORDS] for first in starts)
        chunks = (FrameChunk(blank, part, part.index) for part in parts)
        yield Records(blank, [str(name) for name in source.columns], chunks)
        return
    with open_source(as_path(source), any_size=True) as file:
        checksum = file.checksum()
        sheets = file.sheets(encoding)
        found = [
            _from_sheet(each, columns)
            for each in (sheets if sheet is None else choose_sheets(sheets, [sheet]))
        ]
        likely = [records for records, known in found if known] or [
            records for records, _ in found if records.names
        ]
        if len(likely) > 1:
            tabs = listed(records.sheet.tab for records in likely)
            raise DataError(
                f"{file.name}: several sheets hold records. Choose with sheet= (--sheet) from:"
                f" {tabs}."
            )
        if not likely:
            raise DataError(
                f"{file.name}: there are no records. They need entry, exit and who died."
            )
        yield replace(likely[0], checksum=checksum)
