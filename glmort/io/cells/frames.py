"""Tables that pandas reads whole: Parquet, Stata, and large plain text."""

import re
import warnings
from collections.abc import Iterator
from itertools import islice
from typing import BinaryIO

import numpy as np
import pandas as pd

from glmort._text import label
from glmort.errors import DataError
from glmort.io.cells.decoding import text_lines
from glmort.io.cells.delimited import split_lines
from glmort.io.cells.numbers import decimal_mark, is_figure
from glmort.io.cells.sheet import MOST_CELLS, Row, Sheet
from glmort.io.cells.workbook import as_cell

_FORMATS = {"Parquet": rb"PAR1", "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00"}
#: Parquet can pack any number of cells into a small file.
_MOST_STORED_CELLS = 4 * MOST_CELLS
_SAMPLE_ROWS = 400


def frame_format(head: bytes) -> str | None:
    """Return "Parquet" or "Stata" for a file that starts as one."""
    return next((name for name, start in _FORMATS.items() if re.match(start, head)), None)


def _parquet(stream: BinaryIO, name: str) -> pd.DataFrame:
    try:
        from pyarrow import parquet
    except ImportError:
        raise DataError(
            f"{name}: this is a Parquet file, which needs pyarrow. Run: pip install pyarrow"
        ) from None
    shape = parquet.read_metadata(stream)
    if shape.num_rows * shape.num_columns > _MOST_STORED_CELLS:
        raise DataError(
            f"{name}: the table has more than the limit of {_MOST_STORED_CELLS:,} cells. "
            "Load the columns that you need with pandas, and pass the data frame."
        )
    return pd.read_parquet(stream)


def stored_frame(stream: BinaryIO, kind: str, name: str) -> pd.DataFrame:
    """Return the table in a Parquet or Stata file, with its rows counted from 1."""
    try:
        frame = _parquet(stream, name) if kind == "Parquet" else pd.read_stata(stream)
    except DataError:
        raise
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise DataError(
            f"{name}: this cannot be read as a {kind} file ({label(error)[:200]}). "
            "Save it again, or as CSV."
        ) from error
    return with_index_as_columns(frame).set_axis(pd.RangeIndex(1, len(frame) + 1))


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame with each named level of its index as a column too. The index stays."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if not named:
        return frame
    levels = frame.index.to_frame(index=False, allow_duplicates=True)[named]
    return pd.concat([levels, frame.reset_index(drop=True)], axis=1).set_axis(frame.index)


def frame_sheet(frame: pd.DataFrame, name: str) -> Sheet:
    """Return a data frame as rows of cells.

    A row's line is its index, if that holds rising whole numbers, and otherwise its position.
    Each level of the columns' names is a row of headings, on the lines before the first.
    """
    frame, index = with_index_as_columns(frame), frame.index
    counted = index.dtype.kind == "i" and index.is_monotonic_increasing and index.is_unique
    lines = index.tolist() if counted and index.name is None else list(range(len(frame)))
    levels = max((len(each) for each in frame.columns if isinstance(each, tuple)), default=1)
    names = [each if isinstance(each, tuple) else (*[""] * (levels - 1), each) for each in frame]

    def rows() -> Iterator[Row]:
        for level in range(levels):
            line = (lines[0] if lines else 0) - levels + level
            yield Row(line, [as_cell(str(name[level])) for name in names])
        values = frame.astype(object).where(frame.notna(), "").itertuples(index=False, name=None)
        for line, row in zip(lines, values, strict=True):
            if any(cells := [as_cell(value) for value in row]):
                yield Row(line, cells)

    return Sheet(name, rows())


def _header(sample: list[Row]) -> int | None:
    """Return which row names the columns, if only titles come before it and figures after."""
    top = next((at for at, row in enumerate(sample) if sum(map(bool, row.cells)) > 1), 0)
    (_, names), *body = sample[top:]
    plain = len(set(names)) == len(names) and not any(map(is_figure, names))
    even = all(len(row.cells) == len(names) and any(map(is_figure, row.cells)) for row in body)
    return top if plain and even and body else None


def long_text_frame(
    stream: BinaryIO, name: str, encoding: str | None, decimal: str | None
) -> pd.DataFrame | None:
    """Return one rectangle of text under one header, indexed by line, or else None.

    A column that pandas cannot read as numbers stays text. The frame's ``attrs`` hold the
    ``titles`` above the header and the ``decimal`` mark.
    """
    lines = text_lines(stream, name, encoding, [])
    sheet = split_lines(lines, name, [])
    sample = list(islice(sheet.rows, _SAMPLE_ROWS))
    if (top := _header(sample)) is None or sheet.separator == "  ":
        return None
    header, cells = sample[top], [cell for row in sample[top + 1 :] for cell in row.cells]
    stream.seek(0)
    try:
        mark = decimal or decimal_mark(cells, sheet, str)
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            frame = pd.read_csv(
                stream,
                sep=r"\s+" if sheet.separator == " " else sheet.separator,
                names=header.cells,
                skiprows=header.line,
                index_col=False,
                encoding=encoding or "utf-8",
                decimal=mark,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
            )
    except (ValueError, pd.errors.ParserWarning):
        return None  # Reading row by row will cope, or name the line at fault.
    frame.index += header.line + 1
    if (gaps := frame.iloc[:, 0].isna().to_numpy()).any():
        frame = frame.drop(frame.index[np.flatnonzero(gaps)[frame[gaps].isna().all(axis=1)]])
    frame.attrs = {"titles": [row.text for row in sample[:top]], "decimal": mark}
    return frame
