"""The cells of a block by column, once its rows have proved to be whole."""

from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from glmort._text import counted
from glmort._types import Array
from glmort.errors import DataError
from glmort.reading.cells.categories import as_categories, coded, first_of_each
from glmort.reading.cells.numbers import is_figure, is_missing, is_share, parse_numbers, readings
from glmort.reading.cells.sheet import MOST_CELLS, Repeated, Sheet
from glmort.reading.layout.blocks import Block, Layout
from glmort.reading.layout.header import Header

#: A column of numbers is judged by about this many, and is no label if so many of those differ.
_SAMPLE, _MOST_LABELS = 2000, 500


def _shifted(cells: list[str], named: int, sheet: Sheet, header: Header) -> bool:
    """Whether cells past the last name show a stray separator, and are not a remark beside."""
    spare = cells[named:]
    if sheet.separator not in (",", " "):  # No other separator occurs inside a figure.
        return any(map(is_figure, cells[len(header.row.cells) :]))
    after_label = named - 1 not in header.figures
    return bool(spare[0]) and (sheet.separator == " " or after_label or is_figure(spare[0]))


def _cells_of(sheet: Sheet, block: Block) -> Array:
    """Return the cells, refusing a row whose cells cannot be matched to the header's."""
    header = block.header
    width = len(header.row.cells)
    headings = [row.cells for row in (header.row, *header.above[:1]) if len(row.cells) == width]
    named = max([header.key, *(i for row in headings for i, cell in enumerate(row) if cell)]) + 1
    if width * len(block.rows) > MOST_CELLS:
        raise DataError(f"{sheet.name}: the table has over {MOST_CELLS:,} cells. Split it.")
    grid = np.full((len(block.rows), width), "", dtype=object)
    for position, (line, cells) in enumerate(block.rows):
        if len(cells) < named or (len(cells) > named and _shifted(cells, named, sheet, header)):
            raise DataError(
                f"{sheet.place(line)}: the row has {counted(len(cells), 'cell')} where the header "
                f"has {named}. Look for a missing cell, or a separator inside a figure or label."
            )
        grid[position, : len(cells)] = cells[:width]
    return grid


def _blank_unless_figure(cell: str) -> str:
    return cell if is_figure(cell) and not isinstance(cell, Repeated) else ""


class Grid:
    """A block's columns. Each is an array of text, or in a long table categories or numbers."""

    def __init__(self, sheet: Sheet, block: Block) -> None:
        self._sheet, self._distinct = sheet, dict[int, set[str]]()
        self._columns = list(_cells_of(sheet, block).T)
        self.lines = np.array([row.line for row in block.rows])
        if (body := block.body) is not None:
            blank = pd.Categorical.from_codes(np.zeros(len(body), np.int8), [""])
            self.lines = body.index.to_numpy()
            self._columns = [
                body[i].values if i in body else blank for i in range(len(self._columns))
            ]

    def _is_numeric(self, index: int) -> bool:
        return self._columns[index].dtype.kind == "f"

    def distinct(self, index: int) -> set[str]:
        """Return a column's different cells, except the empty one. Of numbers, it gives some."""
        if index not in self._distinct:
            column = self._columns[index]
            if self._is_numeric(index):
                column = as_categories(column[:: len(column) // _SAMPLE | 1])
            self._distinct[index] = set(coded(column)[1]) - {""}
        return self._distinct[index]

    def has_figures(self, index: int) -> bool:
        """Whether most of a column's different cells, gaps aside, are numbers."""
        if self._is_numeric(index):
            return not np.isnan(self._columns[index]).all()
        filled = [is_figure(cell) for cell in self.distinct(index) if not is_missing(cell)]
        return 2 * sum(filled) > len(filled)

    def labels(self, index: int) -> pd.Categorical | Array:
        """Return a column as categories of text, or as numbers if it has very many."""
        column = self._columns[index]
        if self._is_numeric(index) and len(self.distinct(index)) > _MOST_LABELS:
            return column
        return as_categories(column)

    def same(self, first: int, second: int) -> bool:
        """Whether the second column says nothing that the first does not."""
        one, other = (np.asarray(self.labels(index), dtype=object) for index in (first, second))
        return bool(((one == other) | (other == "")).all())

    def _parsed(
        self, names: dict[int, str], loose: Sequence[int], decimal: str | None
    ) -> dict[int, tuple[Array, Array]]:
        found, written = {}, dict[int, tuple[Array, Array, Any]]()
        for index in names:
            column = self._columns[index]
            if self._is_numeric(index):
                found[index] = column, np.zeros(1, dtype=bool)
            elif isinstance(column, pd.Categorical):
                codes = pd.factorize(column.codes)[0]
                first = first_of_each(codes)
                written[index] = np.asarray(column[first], dtype=object), self.lines[first], codes
            else:
                written[index] = column, self.lines, slice(None)
        if not written:
            return found
        parts = [
            np.array([_blank_unless_figure(c) for c in cells], object) if index in loose else cells
            for index, (cells, _, _) in written.items()
        ]
        sizes, cells = [len(part) for part in parts], np.concatenate(parts)
        lines = np.concatenate([lines for _, lines, _ in written.values()])
        headings = np.repeat(np.array([names[index] for index in written], dtype=object), sizes)
        # Faults are found, and the decimal mark is proved, in the order of the file.
        order, values = np.argsort(lines, kind="stable"), np.empty(len(cells))
        values[order] = parse_numbers(
            cells[order, None], self._sheet, lines[order], headings[order, None], decimal
        )[:, 0]
        for (index, (_, _, codes)), part, numbers in zip(
            written.items(), parts, np.split(values, np.cumsum(sizes[:-1])), strict=True
        ):
            found[index] = numbers[codes], np.fromiter(map(is_share, part), bool)[codes]
        return found

    def numbers(
        self, needed: dict[int, str], optional: dict[int, str], decimal: str | None
    ) -> dict[int, tuple[Array, Array]]:
        """Return each column's numbers, and which had their own percent sign.

        Columns are given by position and name. Nothing in an `optional` one is a fault.
        """
        if optional:
            with suppress(DataError):
                return self._parsed(needed | optional, list(optional), decimal)
        nothing = np.full(len(self.lines), np.nan), np.zeros(1, dtype=bool)
        return self._parsed(needed, [], decimal) | dict.fromkeys(optional, nothing)


def check_unlabelled(layout: Layout, block: Block, lines: Array, counts: dict[int, Array]) -> None:
    """Refuse a row with no age unless it sums `counts`: all, those above, or since a total."""
    if not block.unlabelled:
        return
    breaks = sorted([0, *(row.line for row in [*layout.totals, *block.unlabelled])])
    values = np.column_stack(list(counts.values()) or [np.zeros(len(lines))])
    running = np.vstack([np.zeros(values.shape[1]), np.nancumsum(values, axis=0)])
    for line, cells in block.unlabelled:
        start, end = np.searchsorted(lines, [breaks[bisect_left(breaks, line) - 1], line])
        # One row may not prove its decimal mark, so either will do.
        given = np.array([readings("".join(cells[index : index + 1])) for index in counts]).T
        sums = np.array([running[end] - running[start], running[end], running[-1]])[:, None]
        agrees = counts and (
            (np.isclose(given, sums, rtol=1e-3).any(axis=1) | np.isnan(given).all(axis=0))
            .all(axis=1)
            .any()
        )
        if not agrees:
            raise DataError(
                f"{layout.sheet.place(line)}: the age is missing, and the row is not the total of"
                " those above it. Give its age, label it Total, or leave it out with cells="
                " (--cells)."
            )
