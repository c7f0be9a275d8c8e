"""Improvement scales in plain columns, beside those in the Society of Actuaries' layouts."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from glmort._text import label, listed
from glmort.errors import DataError
from glmort.io.cells.numbers import is_figure, parse_numbers
from glmort.io.cells.sheet import Row, Sheet
from glmort.io.cells.source import open_source
from glmort.io.layout.names import meaning_of
from glmort.io.tables import soa_rows
from glmort.io.tables.reader import read_table
from glmort.tables import ImprovementScale

_YEAR = re.compile(r"\d{4}(\.0*)?")
_PERCENT = re.compile(r"%|per ?cent", re.IGNORECASE)
_FOR_RATES = re.compile(r"improve|reduction|scale", re.IGNORECASE)
_MORTALITY = {"q", "m", "l", "deaths", "exposure"}


def _columns(header: Row, age: int, which: int | str | None, place: str) -> list[int]:
    """Return the columns of calendar years, or else the one column of rates."""
    names = {i: cell for i, cell in enumerate(header.cells) if cell and i != age}
    if which is not None:
        found = [i for i, name in names.items() if name.casefold() == str(which).casefold()]
    elif years := [i for i, name in names.items() if _YEAR.fullmatch(name)]:
        return years
    else:
        found = [i for i, name in names.items() if _FOR_RATES.search(name)]
        found = found or [i for i in names if meaning_of(names[i]).role not in _MORTALITY]
    if len(found) != 1:
        raise DataError(
            f"{place}: name the column of improvements with --scale-table. The columns are:"
            f" {listed(names.values())}."
        )
    if "hazard" in names[found[0]].casefold():
        raise DataError(f"{place}: '{label(names[found[0]])}' is on the hazard. Give rates on q.")
    return found


def _plain(sheet: Sheet, rows: list[Row], which: int | str | None) -> ImprovementScale | None:
    for number, header in enumerate(rows[:-1]):
        ages = [i for i, cell in enumerate(header.cells) if meaning_of(cell).role == "age"]
        first = rows[number + 1].cells
        if ages and sum(map(bool, header.cells)) > 1 and any(map(is_figure, first)):
            break
    else:
        return None
    chosen = [ages[0], *_columns(header, ages[0], which, sheet.place(header.line))]
    # A line of words alone is a title or a footnote.
    body = [row for row in rows[number + 1 :] if any(map(is_figure, row.cells))]
    body = [row for row in body if row.cells != header.cells]
    if wide := [row for row in body if any(row.cells[len(header.cells) :])]:
        raise DataError(f"{sheet.place(wide[0].line)}: more cells than columns. Correct the row.")
    padded = [[*row.cells, *[""] * len(header.cells)] for row in body]
    cells = np.array([[row[i] for i in chosen] for row in padded], dtype=object)
    names = [header.cells[i] for i in chosen]
    figures = parse_numbers(cells, sheet, [row.line for row in body], names, None)
    rates = pd.DataFrame(figures[:, 1:], figures[:, 0], names[1:])
    by_year = which is None and _YEAR.fullmatch(names[1])
    if _PERCENT.search(names[1]) and not any("%" in cell for cell in cells[:, 1]):
        rates /= 100
    try:
        return ImprovementScale(rates if by_year else rates.iloc[:, 0], name=sheet.file)
    except DataError as error:
        raise DataError(f"{sheet.name}: {error}") from error


def read_scale(path: Path, which: int | str | None = None) -> ImprovementScale:
    """Read the SOA's XTbML or CSV, or ages beside a column of rates or a column for each year."""
    found = []
    with open_source(path) as source:
        published = source.is_xml
        for sheet in [] if source.is_xml else source.sheets(None):
            rows = list(sheet.rows)
            if soa_rows.is_soa(rows):
                published = True
            elif scale := _plain(sheet, rows, which):
                found.append(scale)
    if not (found or published):
        raise DataError(
            f"{label(path.name)}: there is no scale. Give a header row, with age and either the"
            " improvement or calendar years, directly above the figures."
        )
    if len(found) > 1:
        raise DataError(f"{label(path.name)}: several sheets hold a scale. Save one on its own.")
    chosen = found[0] if found else read_table(path, which)
    if not isinstance(chosen, ImprovementScale):
        raise DataError(f"{label(path.name)} is a life table. Give a scale of improvement.")
    chosen._files = (str(path.resolve()),)
    return chosen
