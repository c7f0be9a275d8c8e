"""Improvement scales in plain columns: ages beside a column of rates, or one for each year."""

import re
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from glmort._text import label
from glmort.errors import DataError
from glmort.io.cells.numbers import is_figure, parse_numbers
from glmort.io.cells.sheet import Row, Sheet
from glmort.io.layout.names import Meaning, meaning_of
from glmort.io.layout.pieces import Reading
from glmort.io.tables.offer import Offer
from glmort.tables import ImprovementScale

#: The last year is often written 2037+.
_YEAR = re.compile(r"(\d{4})(?:\.0*| ?\+)?")
_PERCENT = re.compile(r"%|per ?cent(?!ile)", re.IGNORECASE)
_PERCENT_TITLE = re.compile(r"(\(|\bin )(%|per ?cent\b)", re.IGNORECASE)
_SCALE_COLUMN = re.compile(r"improvement|reduction|^(projection )?scale|scale$", re.IGNORECASE)
_SCALE_TITLE = re.compile(r"improvement|(?<![a-z])(scale|mp[-_ ]?20\d\d)", re.IGNORECASE)
_OF_LIVES = {"q", "m", "l", "deaths", "exposure"}


@dataclass(frozen=True)
class _Grid:
    """A header with a column of ages, and the rows of figures under it."""

    sheet: Sheet
    title: str
    header: Row
    meanings: list[Meaning]
    body: list[Row]
    decimal: str | None

    def cells(self, columns: list[int]) -> np.ndarray:
        """Return the ages, and then these columns."""
        chosen = [[each.role for each in self.meanings].index("age"), *columns]
        padded = [[*row.cells, *[""] * len(self.header.cells)] for row in self.body]
        return np.array([[row[i] for i in chosen] for row in padded], dtype=object)

    def _rates(self, columns: list[int], heading: str) -> pd.DataFrame:
        if wide := [row for row in self.body if any(row.cells[len(self.header.cells) :])]:
            raise DataError(f"{self.sheet.place(wide[0].line)}: more cells than columns. Mend it.")
        cells, names = self.cells(columns), [self.header.cells[i] for i in columns]
        lines = [row.line for row in self.body]
        figures = parse_numbers(cells, self.sheet, lines, ["age", *names], self.decimal)
        rates = figures[:, 1:]
        if _PERCENT.search(heading) or _PERCENT_TITLE.search(self.title):
            # A figure with its own percent sign has been divided already.
            bare = np.array([["%" not in cell for cell in row[1:]] for row in cells])
            if 0 < np.abs(rates[bare]).max(initial=0) < 0.1:
                raise DataError(
                    "The figures are headed as percentages, but are all below 0.1. If 0.01 means"
                    " 1%, take the % out of the heading; if not, write it after each figure."
                )
            rates = np.where(bare, rates / 100, rates)
        return pd.DataFrame(rates, figures[:, 0], names)

    def by_age(self, column: int) -> ImprovementScale:
        """Return the scale in one column."""
        name = self.header.cells[column]
        if "hazard" in name.casefold():
            raise DataError(f"'{label(name)}' is on the hazard. Give rates on q.")
        rates = self._rates([column], name).iloc[:, 0]
        return ImprovementScale(rates, name=f"{self.sheet.file}, {name}")

    def by_year(self, years: dict[int, str]) -> ImprovementScale:
        """Return the scale in the columns of calendar years."""
        for index in range(max(years) + 1, len(self.header.cells)):
            if any(map(is_figure, self.cells([index])[:, 1])):
                raise DataError(
                    f"The column '{label(self.header.cells[index])}' comes after the years. Head"
                    " it with a year, or remove it."
                )
        rates = self._rates(list(years), "").set_axis(list(years.values()), axis=1)
        return ImprovementScale(rates, name=self.sheet.file)


def _grid(sheet: Sheet, rows: list[Row], reading: Reading) -> _Grid | None:
    for number, header in enumerate(rows[:-1]):
        if sum(map(bool, header.cells)) < 2 or not any(map(is_figure, rows[number + 1].cells)):
            continue
        meanings = reading.names.meanings(header.cells)
        if any(each.role == "age" for each in meanings):
            title = " ".join([sheet.name, *(row.text for row in rows[:number])])
            # A line of words alone is a title or a footnote.
            body = [row for row in rows[number + 1 :] if any(map(is_figure, row.cells))]
            body = [row for row in body if row.cells != header.cells]
            return _Grid(sheet, title, header, meanings, body, reading.decimal) if body else None
    return None


def _columns(grid: _Grid, is_scale: bool) -> list[int]:
    """Return the columns that are headed as improvements; in a scale, failing those, any rates."""
    names = grid.header.cells
    if found := [i for i, name in enumerate(names) if _SCALE_COLUMN.search(name)]:
        return [i for i in found if "hazard" not in names[i].casefold()] or found
    roles = [each.role for each in grid.meanings]
    if not is_scale or _OF_LIVES.intersection(roles):
        return []
    return [i for i, role in enumerate(roles) if names[i] and role in (None, "rate", "value")]


def offers(sheet: Sheet, rows: list[Row], reading: Reading, expected: bool) -> list[Offer]:
    """Return a sheet's scales. Unless one is `expected`, a heading or the title must say so."""
    grid = _grid(sheet, rows, reading)
    if grid is None:
        return []
    names, ages = grid.header.cells, grid.cells([])[:, 0]
    span, where = f"{ages[0]} to {ages[-1]}", {"sheet": sheet.tab} if sheet.tab else {}
    lead = f"improvement, {sheet.tab}" if sheet.tab else "improvement"
    is_scale = expected or bool(_SCALE_TITLE.search(grid.title))
    years = {i: match[1] for i, name in enumerate(names) if (match := _YEAR.fullmatch(name))}
    if years:
        return [Offer(f"{lead}, by year", span, partial(grid.by_year, years), where)] * is_scale
    found = []
    for column in _columns(grid, is_scale):
        name = f"{lead}, {names[column]}"
        sex = meaning_of(_SCALE_COLUMN.sub("", names[column]).strip(" _")).sex
        labels = {"sex": sex} if sex else {}
        found.append(Offer(name, span, partial(grid.by_age, column), labels | where))
    return found
