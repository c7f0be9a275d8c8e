"""Records a chunk at a time, so that memory does not grow with the file."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from glmort._text import counted, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.io.cells.dates import is_date
from glmort.io.cells.sheet import Row, Sheet
from glmort.io.cells.source import SheetChoice, choose_sheets, open_source
from glmort.io.cells.workbook import as_cell
from glmort.io.files import as_path
from glmort.io.layout.labels import is_margin
from glmort.io.records.fields import names_records

CHUNK_RECORDS = 100_000
_TITLE_ROWS = 30


@dataclass
class Chunk:
    """Some records, by position of column, indexed by line."""

    sheet: Sheet
    frame: pd.DataFrame
    #: Whether the values are already cells of text, as a file's are.
    is_text: bool = True

    def distinct(self, column: int) -> tuple[Array, list[str]]:
        """Return a code for each record, and the cell that each code stands for."""
        codes, values = pd.factorize(self.frame[column], use_na_sentinel=False)
        if self.is_text:
            return codes, list(values)
        return codes, ["" if pd.isna(value) else as_cell(value) for value in values.tolist()]

    def place(self, record: int) -> str:
        """Return "policies.csv, line 7" for a position in the chunk."""
        return self.sheet.place(self.frame.index[record])


@dataclass
class Records:
    """The names of the columns, and the records under them."""

    sheet: Sheet
    names: list[str]
    chunks: Iterator[Chunk]


def _records(sheet: Sheet, rows: Iterator[Row], header: list[str]) -> Iterator[Row]:
    """Yield the rows that are records, each as wide as the header."""
    width, text = len(header), 0
    for row in rows:
        cells = row.cells
        if len(cells) != width or not all(cells):
            if not any(cells[1:]) or (is_margin(cells[0]) and not any(map(is_date, cells))):
                text += 1
                continue
            if any(cells[width:]):
                raise DataError(
                    f"{sheet.place(row.line)}: the row has {len(cells)} cells where the header "
                    f"has {width}. Look for a separator inside a figure or label."
                )
            cells[:] = (cells + [""] * width)[:width]
        if cells != header:
            yield row
    if text:
        sheet.notes.append(f"Left out {counted(text, sheet.row_noun)} of text or totals.")


def _chunks(sheet: Sheet, rows: Iterator[Row], header: list[str]) -> Iterator[Chunk]:
    records = _records(sheet, rows, header)
    while True:
        # One flat list, since a list for each record would keep the garbage collector busy.
        lines, cells = [], []
        for row in islice(records, CHUNK_RECORDS):
            lines.append(row.line)
            cells += row.cells
        if not lines:
            return
        grid = np.array(cells, dtype=object).reshape(len(lines), -1)
        yield Chunk(sheet, pd.DataFrame(grid, lines, dtype=object))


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
    return Records(sheet, header, _chunks(sheet, chain(head[top + 1 :], rows), header)), bool(known)


@contextmanager
def open_records(
    source: Any, sheet: SheetChoice | None, columns: Mapping[str, str], encoding: str | None
) -> Iterator[Records]:
    """Open a file or a data frame of records."""
    if isinstance(source, pd.DataFrame):
        frame, blank = source.set_axis(range(source.shape[1]), axis=1), Sheet("the data frame", [])
        starts = range(0, len(frame), CHUNK_RECORDS)
        chunks = (
            Chunk(blank, frame.iloc[first : first + CHUNK_RECORDS], False) for first in starts
        )
        yield Records(blank, [str(name) for name in source.columns], chunks)
        return
    with open_source(as_path(source), any_size=True) as file:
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
        yield likely[0]
