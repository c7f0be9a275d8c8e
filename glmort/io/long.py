"""A table with a row for each cell: age, deaths, exposure and any covariates."""

import numpy as np
import pandas as pd

from glmort._text import counted, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.columns import STANDARD
from glmort.io.numbers import MISSING, parse_numbers
from glmort.io.sheet import Sheet

_SEXES = {"f": "female", "female": "female", "m": "male", "male": "male"}


def header_row(sheet: Sheet) -> int:
    """Return the position of the row that names the columns."""
    for position, row in enumerate(sheet.rows):
        if "age" in map(str.casefold, row) and sum(map(bool, row)) > 2:
            return position
    raise DataError(
        f"{sheet.name}: no row names the columns age, deaths and exposure; the first row has "
        f"{listed(sheet.rows[0])}. Add or correct the header."
    )


def body(sheet: Sheet, header: int) -> pd.DataFrame:
    """Return the cells under the named columns, indexed by line."""
    names = sheet.rows[header]
    width = max(index for index, name in enumerate(names) if name) + 1
    for position, row in enumerate(sheet.rows[header + 1 :], header + 1):
        if len(row) < width or any(row[width:]):
            raise DataError(
                f"{sheet.place(position)}: the row has {counted(len(row), 'cell')} where the "
                f"header has {width}. Correct the row or remove it."
            )
    rows = [row[:width] for row in sheet.rows[header + 1 :]]
    return pd.DataFrame(rows, sheet.lines[header + 1 :], names[:width], dtype=object)


def numbers_in(sheet: Sheet, cells: pd.DataFrame) -> Array:
    """Read columns of `body` as numbers."""
    return parse_numbers(
        cells.to_numpy(), sheet.separator, lambda row: f"{sheet.name}, line {cells.index[row]}"
    )


def covariate(name: str, cells: pd.Series) -> pd.Series:
    """Return a column as numbers if it holds only numbers, with sexes spelled one way."""
    if name == "sex":
        cells = cells.map(lambda cell: _SEXES.get(cell.casefold(), cell))
    blank = cells.str.casefold().isin(MISSING)
    numbers = pd.to_numeric(cells.mask(blank), errors="coerce")
    if (np.isfinite(numbers) | blank).all() and not cells.str.match(r"0\d").any():
        return numbers
    return cells.mask(cells == "").infer_objects()


def read_long(sheet: Sheet) -> pd.DataFrame:
    """Return a sheet's table with its columns typed, indexed by line."""
    cells = body(sheet, header_row(sheet))
    cells = cells.loc[:, cells.columns != ""]
    known = (*STANDARD, "year", "sex")
    cells.columns = [key if (key := name.casefold()) in known else name for name in cells]
    if cells.columns.has_duplicates or cells.empty:
        return cells
    counts = [name for name in cells if name in ("deaths", "exposure")]
    typed = {name: covariate(name, cells[name]) for name in cells if name not in STANDARD}
    typed |= zip(counts, numbers_in(sheet, cells[counts]).T, strict=True)
    return pd.DataFrame({name: typed.get(name, cells[name]) for name in cells})
