"""Checking that a block's rows are whole, and that none is a total of others."""

from bisect import bisect_left

import numpy as np

from glmort._text import counted
from glmort._types import Array
from glmort.errors import DataError
from glmort.io.cells.numbers import is_figure, readings
from glmort.io.cells.sheet import MOST_CELLS, Sheet
from glmort.io.layout.blocks import Block, Layout
from glmort.io.layout.header import Header
from glmort.io.layout.labels import is_margin


def _shifted(cells: list[str], named: int, sheet: Sheet, header: Header) -> bool:
    """Whether cells past the last name show a stray separator, and are not a remark beside."""
    spare = cells[named:]
    if sheet.separator not in (",", " "):  # No other separator occurs inside a figure.
        return any(map(is_figure, cells[len(header.row.cells) :]))
    after_label = named - 1 not in header.figures
    return bool(spare[0]) and (sheet.separator == " " or after_label or is_figure(spare[0]))


def cells_of(sheet: Sheet, block: Block) -> Array:
    """Return the cells, refusing a row whose cells cannot be matched to the header's."""
    header = block.header
    width = len(header.row.cells)
    named = max([header.key, *(i for i, cell in enumerate(header.row.cells) if cell)]) + 1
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


def join_pages(layout: Layout) -> None:
    """Join blocks that only a repeat of the header parts, as at the top of each printed page."""
    blocks: list[Block] = []
    for block in layout.blocks:
        repeat = (
            blocks and not block.titles and block.header.row.cells == blocks[-1].header.row.cells
        )
        if repeat and not any(meaning.role == "value" for meaning in block.header.meanings):
            blocks[-1].rows += block.rows
            blocks[-1].unlabelled += block.unlabelled
        else:
            blocks.append(block)
    layout.blocks = blocks


def set_aside_flagged_totals(layout: Layout, block: Block) -> None:
    """Take out rows that a column of notes calls totals, as CDC WONDER's does."""
    for index, meaning in enumerate(block.header.meanings):
        if meaning.role == "remarks":
            flagged = [any(map(is_margin, row.cells[index : index + 1])) for row in block.rows]
            layout.totals += [row for row, total in zip(block.rows, flagged, strict=True) if total]
            block.rows = [row for row, total in zip(block.rows, flagged, strict=True) if not total]


def check_unlabelled(layout: Layout, block: Block, columns: list[int], values: Array) -> None:
    """Refuse a row with no age unless it sums `values`: all, those above, or since a total."""
    if not block.unlabelled:
        return
    lines = np.array([row.line for row in block.rows])
    breaks = sorted([0, *(row.line for row in [*layout.totals, *block.unlabelled])])
    running = np.vstack([np.zeros(len(columns)), np.nancumsum(values, axis=0)])
    for line, cells in block.unlabelled:
        start, end = np.searchsorted(lines, [breaks[bisect_left(breaks, line) - 1], line])
        # One row may not prove its decimal mark, so either will do.
        given = np.array([readings("".join(cells[index : index + 1])) for index in columns]).T
        sums = np.array([running[end] - running[start], running[end], running[-1]])[:, None]
        agrees = (
            np.isclose(given, sums, rtol=1e-3).any(axis=1) | np.isnan(given).all(axis=0)
            if columns
            else np.zeros((1, 1))
        )
        if not agrees.all(axis=1).any():
            raise DataError(
                f"{layout.sheet.place(line)}: the age is missing, and the row is not the total of"
                " those above it. Give its age, or label it Total."
            )
