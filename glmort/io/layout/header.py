"""Recognising a row of column names."""

from dataclasses import dataclass, field
from itertools import pairwise

from glmort.experience.ages import is_age, parse_age
from glmort.io.cells.numbers import MISSING, is_figure
from glmort.io.cells.sheet import Row
from glmort.io.layout.labels import is_margin, is_total, year_label
from glmort.io.layout.names import MEASURES, Meaning, Names


@dataclass
class Header:
    """A row of column names. Data rows have an age under `key`, or a year if `transposed`."""

    row: Row
    meanings: list[Meaning]
    key: int
    #: Rows of text just above, the nearest first, whose labels may span several columns.
    above: list[Row] = field(default_factory=list)
    transposed: bool = False
    age_named_above: bool = False

    def __post_init__(self) -> None:
        self.figures = [i for i, meaning in enumerate(self.meanings) if meaning.role in MEASURES]

    def holds(self, cells: list[str], *, first: bool = False) -> bool:
        """Whether a row is data: it has a key, and is no footnote that starts with a number."""
        if len(cells) <= self.key:
            return False
        if not (year_label(cells[self.key]) if self.transposed else is_age(cells[self.key])):
            return False
        values = [cells[i] for i in self.figures if i < len(cells)]
        values = values if self.figures else cells[: self.key] + cells[self.key + 1 :]
        if any(is_figure(cell) or (cell and cell.casefold() in MISSING) for cell in values):
            return True
        if first or len(values) < len(self.figures):
            return False
        return not any(values) or (len(values) > 1 and all(values))

    def outranks(self, earlier: "Header") -> bool:
        """Whether this row, rather than one above it with no data between, names the columns."""
        names_age = self.meanings[self.key].role == "age" and not self.age_named_above
        if self.transposed or names_age or any(m.year or m.sex for m in self.meanings):
            return True
        named = [i for i in earlier.figures if earlier.meanings[i].role != "value"]
        gives_units = len(self.meanings) == len(earlier.meanings) and set(self.figures) <= set(
            named
        )
        return not gives_units and self._sure_names() >= earlier._sure_names()

    def _sure_names(self) -> int:
        return sum(meaning.role is not None and meaning.rank < 2 for meaning in self.meanings)


def _with_corner(row: Row, following: list[Row], spaced: bool) -> Row:
    """Restore the empty corner cell, which R omits and spaces cannot show."""
    below = [each.cells for each in following[:2]]
    if not (below and all(len(cells) == len(row.cells) + 1 and cells[-1] for cells in below)):
        return row
    matrix = all(map(year_label, row.cells)) or all(map(is_age, row.cells))
    numbered = spaced and [cells[0] for cells in below] == ["1", "2"]
    return Row(row.line, ["", *row.cells]) if matrix or numbered else row


def _ages_across(row: Row, following: list[Row], names: Names) -> Header | None:
    """Recognise rising ages along a row, over rows that start with a year."""
    cells = row.cells
    start = next((i for i, cell in enumerate(cells) if is_age(cell)), 0)
    ages = [parse_age(cell)[0] for cell in cells[start:] if cell and not is_margin(cell)]
    rising = len(ages) > 1 and all(young < old for young, old in pairwise(ages))
    if not (rising and following) or any(map(year_label, cells[:start])):
        return None
    years = [i for i, cell in enumerate(following[0].cells[:start]) if year_label(cell)]
    if not years:
        return None
    meanings = names.meanings(cells[:start]) + [
        Meaning("value" if is_age(c) else None) for c in cells[start:]
    ]
    meanings[years[0]] = Meaning("cohort" if meanings[years[0]].role == "cohort" else "year")
    return Header(row, meanings, years[0], transposed=True)


def _age_column(meanings: list[Meaning]) -> int | None:
    ages = [(meaning.rank, i) for i, meaning in enumerate(meanings) if meaning.role == "age"]
    return min(ages)[1] if ages else None


def as_header(
    row: Row, above: list[Row], following: list[Row], names: Names, spaced: bool
) -> Header | None:
    """Return the header that a row would make, if it reads like one."""
    if sum(map(bool, row.cells)) < 2 or is_total(row.cells[0]):
        return None
    row = _with_corner(row, following, spaced)
    if header := _ages_across(row, following, names):
        return header
    cells, meanings = row.cells, names.meanings(row.cells)
    if (key := _age_column(meanings)) is not None:
        return Header(row, meanings, key, above)
    if any(
        is_figure(cell) and not meaning.year for cell, meaning in zip(cells, meanings, strict=True)
    ):
        return None
    measures = [meaning for meaning in meanings[1:] if meaning.role in MEASURES]
    of_sexes, of_years = (
        any(getattr(m, part) for m in measures if m.role == "value") for part in ("sex", "year")
    )
    if not measures or (of_sexes and of_years) or meanings[0].year:
        return None
    if meanings[0].role in MEASURES:
        if not (of_sexes or of_years):
            return None
        meanings[0] = Meaning()  # The corner of a matrix says what it holds.
    for higher in above:
        if (
            len(higher.cells) == len(cells)
            and (key := _age_column(names.meanings(higher.cells))) is not None
        ):
            meanings[key] = names.meanings(higher.cells)[key]
            return Header(row, meanings, key, above, age_named_above=True)
    if len(measures) == 1 and cells[0] and not (following and is_age(following[0].cells[0])):
        return None
    first = next(i for i, meaning in enumerate(meanings) if meaning.role in MEASURES)
    aged = [
        i
        for i in range(first)
        if not cells[i] and any(is_age((r.cells[i:] or [""])[0]) for r in following)
    ]
    return Header(row, meanings, aged[-1] if aged else 0, above)
