"""Reading the rows of a long text file all at once, through pandas."""

import csv
import io
import re
import warnings
from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmort._types import Array
from glmort.errors import DataError
from glmort.reading.cells.frames import as_column
from glmort.reading.cells.numbers import MISSING, decimal_mark, readings
from glmort.reading.cells.sheet import Bulk, Row, Sheet

#: From this size, splitting a text file row by row takes noticeably longer than pandas does.
LONG_TEXT_BYTES = 2**20
_GAPS = [spelling for word in MISSING for spelling in (word, word.upper(), word.title())]


def _records(content: bytes, separator: str) -> tuple[Array, Array, Array]:
    """Return where each row starts and the last ends, and each row's line and count of cells."""
    characters = np.frombuffer(content, np.uint8)
    is_end, is_gap = characters == ord("\n"), characters == ord(separator)
    ends = every_end = np.flatnonzero(is_end)
    if b'"' in content:
        unquoted = ~np.logical_xor.accumulate(characters == ord('"'))
        is_gap &= unquoted
        ends = ends[unquoted[ends]]
    starts = np.append(0, ends + 1)
    widths = np.diff(np.searchsorted(np.flatnonzero(is_gap), starts)) + 1
    before = np.arange(len(ends)) if ends is every_end else np.searchsorted(every_end, starts[:-1])
    return starts, before + 1, widths


def _holds_figures(cells: list[str], mark: str, sheet: Sheet) -> bool:
    """Whether a column has many different plain numbers. Any other is kept as it is written."""
    plain = re.compile(rf"-?(?:0|[1-9]\d*)(?:[{mark}]\d+)?(?:[eE][-+]?\d+)?")
    figures = {cell for cell in cells if cell.casefold() not in MISSING}
    # Further down, 1.234 could be a thousand and more, unless the column shows its decimal mark.
    sure = sheet.separator == "," or any(np.isnan(readings(cell)).any() for cell in figures)
    return len(figures) > len(cells) / 2 and all(map(plain.fullmatch, figures)) and sure


def read_bulk(content: bytes, sheet: Sheet, sample: list[Row], decimal: str | None) -> Bulk | None:
    """Return the rows of UTF-8 text from the first of `sample`, or None if pandas would differ."""
    separator, width = str(sheet.separator), len(sample[0].cells)
    starts, lines, widths = _records(content, separator)
    first = int(np.searchsorted(lines, sample[0].line))
    columns = [[row.cells[at] for row in sample if at < len(row.cells)] for at in range(width)]
    try:
        mark = decimal or decimal_mark([cell for cells in columns for cell in cells], sheet, str)
    except DataError:
        return None
    figures = [at for at, cells in enumerate(columns) if _holds_figures(cells, mark, sheet)]
    every_digit = any(len(cell) > 15 for at in figures for cell in columns[at])
    stream = io.BytesIO(content)
    stream.seek(starts[first])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                stream,
                sep=separator,
                names=range(width),
                usecols=range(width),
                index_col=False,
                dtype={at: "category" for at in range(width) if at not in figures},
                decimal=mark,
                float_precision="round_trip" if every_digit else None,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=dict.fromkeys(figures, _GAPS),
            )
    except ValueError:
        return None  # Reading row by row will cope, or name the line at fault.
    if len(frame) != len(lines) - first:
        return None

    def rows_at(wanted: Iterable[int]) -> list[Row]:
        rows = []
        for at in np.searchsorted(lines, list(wanted)):
            text = io.StringIO(content[starts[at] : starts[at + 1]].decode(), None)
            cells = next(csv.reader(text, delimiter=separator, skipinitialspace=True))
            rows.append(Row(int(lines[at]), [cell.strip() for cell in cells]))
        return [row for row in rows if any(row.cells)]

    body = pd.DataFrame({at: as_column(frame[at]) for at in frame}, lines[first:], copy=False)
    return Bulk(body, lines[first:][widths[first:] != width].tolist(), rows_at)
