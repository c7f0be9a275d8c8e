"""Reading the rows of a long text file all at once, through pandas."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from glmort._types import Array
from glmort.errors import DataError
from glmort.reading.cells.categories import as_categories, as_column, categories, coded
from glmort.reading.cells.numbers import GAPS, MISSING, decimal_mark, readings
from glmort.reading.cells.sheet import Bulk, Row, Sheet

#: From this size, splitting a text file row by row takes noticeably longer than pandas does.
LONG_TEXT_BYTES = 2**20
PAGE_BYTES = 2**22
_MOST_THREADS = 4


class _Page(NamedTuple):
    """Whole rows, as columns. Lines count from 0 within the page."""

    columns: list[Any]
    line_count: int
    #: Each row's line and its count of cells, unless the rows are plainly one to a line and even.
    lines: Array | None
    widths: Array | None


def _rows_in(page: bytes, separator: str) -> tuple[Array, Array, Array]:
    """Return where each row starts and the last ends, and each row's line and count of cells."""
    characters = np.frombuffer(page, np.uint8)
    unquoted = ~np.logical_xor.accumulate(characters == ord('"'))
    every_end = np.flatnonzero(characters == ord("\n"))
    starts = np.append(0, every_end[unquoted[every_end]] + 1)
    gaps = np.flatnonzero((characters == ord(separator)) & unquoted)
    return (
        starts,
        np.searchsorted(every_end, starts[:-1]),
        np.diff(np.searchsorted(gaps, starts)) + 1,
    )


def _page_edges(content: bytes, start: int) -> Iterator[int]:
    yield start
    while start < len(content):
        start = content.find(b"\n", start + PAGE_BYTES) + 1 or len(content)
        yield start


def _read_page(content: bytes, width: int, options: dict[str, Any], start: int, end: int) -> _Page:
    page, separator = content[start:end], options["sep"]
    frame = pd.read_csv(io.BytesIO(page), names=range(width), usecols=range(width), **options)
    columns: list[Any] = [as_column(frame[at]) for at in frame]
    characters = np.frombuffer(page, np.uint8)
    count, gaps = (int(np.count_nonzero(characters == ord(each))) for each in ("\n", separator))
    # With no last cell empty, no row is short; so if the separators add up, none is long.
    last = columns[-1]
    filled = "" not in last.categories if last.dtype == "category" else not np.isnan(last).any()
    if len(frame) == count and gaps == count * (width - 1) and filled:
        return _Page(columns, count, None, None)
    starts, lines, widths = _rows_in(page, separator)
    if len(lines) != len(frame) or starts[-1] != len(page):
        raise ValueError("A quotation mark or a line end is out of place.")
    return _Page(columns, count, lines, widths)


def _as_written(figures: Array, mark: str) -> pd.Categorical:
    codes, cells = coded(as_categories(figures))
    return categories(codes, [cell.replace(".", mark) for cell in cells])


def _joined(parts: list[Any], mark: str) -> Any:
    if all(part.dtype.kind == "f" for part in parts):
        return np.concatenate(parts)
    return union_categoricals([p if p.dtype == "category" else _as_written(p, mark) for p in parts])


def _holds_figures(cells: list[str], mark: str, named: bool) -> bool:
    """Whether a column is plain numbers, and no label. Any other is kept as it is written."""
    plain = re.compile(rf"-?(?:0|[1-9]\d*)(?:[{mark}]\d+)?(?:[eE][-+]?\d+)?")
    figures = {cell for cell in cells if cell.casefold() not in MISSING}
    return (named or len(figures) > len(cells) / 3) and all(map(plain.fullmatch, figures))


def read_bulk(
    content: bytes, sheet: Sheet, sample: list[Row], named: Sequence[int], decimal: str | None
) -> Bulk | None:
    """Return the rows of UTF-8 text from the first of `sample`, or None if pandas would differ."""
    separator, width, start = str(sheet.separator), len(sample[0].cells), 0
    for _ in range(sample[0].line - 1):
        start = content.find(b"\n", start) + 1
    columns = [[row.cells[at] for row in sample if at < len(row.cells)] for at in range(width)]
    cells = [cell for at in named or range(width) if at < width for cell in columns[at]]
    try:
        mark = decimal or decimal_mark(cells, sheet, str)
    except DataError:
        return None
    figures = [at for at in range(width) if _holds_figures(columns[at], mark, at in named)]
    options = {
        "sep": separator,
        "index_col": False,
        "low_memory": False,
        "dtype": {at: "category" for at in range(width) if at not in figures},
        "decimal": mark,
        "skipinitialspace": True,
        "skip_blank_lines": False,
        "keep_default_na": False,
        "na_values": dict.fromkeys(figures, GAPS),
    }
    edges = list(_page_edges(content, start))
    try:
        with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
            pages = list(pool.map(partial(_read_page, content, width, options), edges, edges[1:]))
    except (ValueError, RuntimeError):
        return None  # Reading row by row will cope, or name the line at fault.
    body = {at: _joined([page.columns[at] for page in pages], mark) for at in range(width)}
    # Unless the sample shows the decimal mark, a 1.234 further down could be over a thousand.
    shown = decimal or separator == "," or any(sum(np.isnan(readings(c))) == 1 for c in set(cells))
    if not shown and any(c.dtype.kind == "f" and (c % 1 > 0).any() for c in body.values()):
        return None
    firsts = sample[0].line + np.cumsum([0, *(page.line_count for page in pages)])
    lines = [
        np.arange(first, first + page.line_count) if page.lines is None else first + page.lines
        for first, page in zip(firsts, pages, strict=False)
    ]
    uneven = [
        own[p.widths != width] for own, p in zip(lines, pages, strict=True) if p.widths is not None
    ]

    def rows_at(wanted: Iterable[int]) -> list[Row]:
        rows, every = [], np.fromiter(wanted, int)
        where = np.searchsorted(firsts, every, side="right") - 1
        for number in np.unique(where):
            page = content[edges[number] : edges[number + 1]]
            starts = _rows_in(page, separator)[0]
            for at in np.searchsorted(lines[number], every[where == number]):
                text = io.StringIO(page[starts[at] : starts[at + 1]].decode(), None)
                found = next(csv.reader(text, delimiter=separator, skipinitialspace=True))
                rows.append(Row(int(lines[number][at]), [cell.strip() for cell in found]))
        return [row for row in rows if any(row.cells)]

    frame = pd.DataFrame(body, np.concatenate(lines), copy=False)
    return Bulk(frame, np.concatenate([[], *uneven]).astype(int).tolist(), rows_at)
