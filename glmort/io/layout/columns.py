"""Deciding what each column of a block is: a label, figures, or something to leave out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import accumulate

import numpy as np

from glmort._text import label, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.ages import is_age
from glmort.io.cells.numbers import is_figure
from glmort.io.cells.sheet import Sheet
from glmort.io.layout.blocks import Block
from glmort.io.layout.labels import SEXES, is_margin, unguarded, year_label
from glmort.io.layout.names import KEYS, MEASURES, RATES, Meaning, Names, meaning_of, words_in

#: Given the measures that a block has, returns those to keep.
Preference = Callable[[set[str]], set[str]]


@dataclass
class Column:
    """A column, with any labels that its header gives to every figure in it."""

    index: int
    name: str
    meaning: Meaning
    keys: dict[str, str] = field(default_factory=dict)

    @property
    def shown(self) -> str:
        """Its name, or its position if it has none."""
        return self.name or f"(unnamed {self.index + 1})"

    @property
    def role(self) -> str:
        """The measure or key that it holds, or "" for any other."""
        return self.meaning.role or ""


@dataclass
class Plan:
    """A block's columns of labels (by their new names) and of figures, and the rest."""

    labels: dict[str, Column] = field(default_factory=dict)
    figures: list[Column] = field(default_factory=list)
    left_out: dict[str, list[str]] = field(default_factory=dict)

    def leave_out(self, columns: list[Column], why: str) -> None:
        """Record columns as unused, and take them from the figures."""
        for column in columns:
            self.left_out.setdefault(why, []).append(column.shown)
        gone = {column.index for column in columns}
        self.figures = [column for column in self.figures if column.index not in gone]


def _has_repeats(columns: list[Column]) -> bool:
    return len({(column.name, column.role, *column.keys.items()) for column in columns}) < len(
        columns
    )


def _carry(span: str, cell: str) -> str:
    return cell or span


def _spread_headers(block: Block, figures: list[Column], spaced: bool) -> None:
    """Give columns the labels that span them, as Males and Females do over repeated names."""
    width = len(block.header.row.cells)
    for row in block.header.above:
        repeated = _has_repeats(figures)
        if not repeated and all(column.role != "value" for column in figures):
            return
        filled = list(accumulate(row.cells + [""] * width, _carry))
        spans = [filled[column.index] for column in figures]
        measures = all(meaning_of(span).role in MEASURES[:5] for span in spans)
        if (
            len(set(spans)) < 2
            or not (repeated or measures)
            or (spaced and len(row.cells) != width)
        ):
            continue
        for column, span in zip(figures, spans, strict=True):
            over = meaning_of(span)
            column.keys |= _keys_of(over)
            if measures and column.role == "value":
                column.meaning = over
            elif not _keys_of(over):
                column.keys["margin" if is_margin(span) else "group"] = span


def _keys_of(meaning: Meaning) -> dict[str, str]:
    return {key: value for key, value in (("sex", meaning.sex), ("year", meaning.year)) if value}


def _life_table_columns(figures: list[Column], cells: Array) -> list[Column]:
    """Return the dx and ex of a life table, which are not real deaths and exposures."""
    roles, spellings = {column.role for column in figures}, {column.name for column in figures}
    if roles.isdisjoint(RATES) and "l" not in roles:
        return []
    symbols = [
        c for c in figures if c.meaning.rank and "".join(words_in(c.name))[-2:] in ("dx", "ex")
    ]
    if "l" in roles:
        real = {"Dx", "Ex"} if {"Dx", "Ex"} <= spellings else set()
        return [column for column in symbols if column.name not in real]
    # Beside rates alone, an ex that is never large is the expectation of life.
    return [
        column
        for column in symbols
        if column.name == "ex"
        and ("Ex" in spellings or "deaths" not in roles)
        and all(
            len(cell.replace(",", ".").partition(".")[0]) < 3 for cell in cells[:, column.index]
        )
    ]


def _best_of_each(plan: Plan, place: str, exposure: str | None) -> None:
    """Keep one column for each measure and set of labels."""

    def standing(column: Column) -> tuple[bool, bool, int, bool]:
        other_kind = column.role == "exposure" and column.meaning.convention not in (
            None,
            exposure or "central",
        )
        return column.meaning.rank > 0, other_kind, column.meaning.rank, column.name == "Lx"

    rivals: dict[tuple[object, ...], list[Column]] = {}
    for column in sorted(plan.figures, key=standing):
        rivals.setdefault((column.role, *sorted(column.keys.items())), []).append(column)
    losers = []
    for best, *others in rivals.values():
        if others and standing(others[0]) == standing(best):
            if others[0].name == best.name:
                raise DataError(
                    f"{place}: there are two columns named '{label(best.name)}'. Rename or remove"
                    " one."
                )
            raise DataError(
                f"{place}: both '{label(best.name)}' and '{label(others[0].name)}' could be the "
                f'{best.role}. Choose with columns={{"{best.role}": "{label(best.name)}"}}'
                " (--column)."
            )
        losers += others
    plan.leave_out(losers, "another column gives the same measure")


def _choose_figures(
    plan: Plan, cells: Array, place: str, prefer: Preference, exposure: str | None
) -> None:
    plan.leave_out(_life_table_columns(plan.figures, cells), "they belong to a life table")
    given = {column.role for column in plan.figures if column.meaning.rank == 0}
    roles = {column.role for column in plan.figures}
    if not given.isdisjoint((*RATES, "l")):
        roles -= {*RATES, "l", "deaths"} - given
    kept = prefer(roles)
    plan.leave_out([c for c in plan.figures if c.role not in kept], "they are not needed")
    most = {role: max(len(c.keys) for c in plan.figures if c.role == role) for role in kept}
    totals = [c for c in plan.figures if "margin" in c.keys or len(c.keys) < most[c.role]]
    plan.leave_out(totals, "they total other columns")
    _best_of_each(plan, place, exposure)


def _unnamed(values: set[str], index: int) -> str | None:
    """Return a name for a column that has none, if it tells rows apart."""
    if all(value.casefold() in SEXES for value in values) and len(values) > 1:
        return "sex"
    if values and all(map(year_label, values)):
        return "year"
    return f"column_{index + 1}" if len(values) > 1 and not any(map(is_figure, values)) else None


def _add_label(plan: Plan, column: Column, name: str, cells: Array, place: str) -> None:
    rival = plan.labels.setdefault(name, column)
    if rival is not column and not np.array_equal(cells[:, rival.index], cells[:, column.index]):
        which = f"there are two columns named '{label(column.name)}'"
        if rival.name != column.name:
            which = f"both '{label(rival.name)}' and '{label(column.name)}' could be the {name}"
        raise DataError(f"{place}: {which}. Rename one, or choose with columns= (--column).")


def _choose_labels(
    plan: Plan, columns: list[Column], cells: Array, given: dict[int, str], place: str
) -> None:
    matrix = min((column.index for column in plan.figures if column.keys), default=None)
    spellings = {column.name.casefold() for column in [*columns, *plan.labels.values()]}
    for column in sorted(
        columns, key=lambda column: (column.meaning.rank, column.name.casefold() != column.role)
    ):
        values = set(cells[:, column.index]) - {""}
        name: str | None = given.get(column.index, unguarded(column.name))
        rival = plan.labels.get(column.role)
        yields = rival and (
            rival.meaning.rank < column.meaning.rank
            or rival.name.casefold() == column.role != column.name.casefold()
        )
        if (
            column.role in KEYS
            and not yields
            and (column.meaning.rank < 2 or all(map(year_label, values)))
        ):
            name = column.role
        elif not column.name:
            name = _unnamed(values, column.index)
        if column.index in given and name:
            _add_label(plan, column, name, cells, place)
        elif column.role in ("derived", "remarks") or name is None:
            plan.leave_out([column] if values else [], "they are not needed")
        elif column.name.casefold().endswith(" code") and column.name[:-5].casefold() in spellings:
            plan.leave_out([column], "they repeat another column")
        elif matrix is not None and column.index > matrix and is_margin(column.name):
            plan.leave_out([column], "they total other columns")
        elif (
            matrix is not None
            and column.index > matrix
            and name not in KEYS
            and all(map(is_figure, values))
        ):
            plan.leave_out([column], "they are not needed")
        else:
            _add_label(plan, column, name, cells, place)
    plan.labels = dict(sorted(plan.labels.items(), key=lambda item: item[1].index))


def _check_ages(plan: Plan, key: Column, block: Block, cells: Array, place: str) -> None:
    """Refuse to take a column for the ages when another reading is as likely."""
    titled = any(
        meaning_of(row.cells[key.index]).role == "age"
        for row in block.titles[-1:]
        if len(row.cells) > key.index
    )
    if key.role == "age" or titled:
        return
    corner = key.role == "" and any(column.keys for column in plan.figures)
    rivals = [
        c
        for c in plan.labels.values()
        if c is not key and not c.role and all(map(is_age, cells[:, c.index]))
    ]
    if rivals or (key.name and not corner):
        names = [name for name in block.header.row.cells if name]
        raise DataError(
            f"{place}: there is no column named age; the columns are {listed(names)}. "
            'Name it with columns={"age": ...} (--column age=...).'
        )


def plan_columns(
    sheet: Sheet, block: Block, cells: Array, names: Names, prefer: Preference, exposure: str | None
) -> Plan:
    """Sort a block's columns."""
    header, place = block.header, sheet.place(block.header.row.line)
    given = names.given(header.row.cells, remember=True)
    columns = [
        Column(i, header.row.cells[i], m, _keys_of(m)) for i, m in enumerate(header.meanings)
    ]
    key = columns.pop(header.key)
    if any(column.role in MEASURES[:5] for column in columns):
        # Beside real measures, a column named male or 2001 is a covariate.
        for column in columns:
            column.meaning = Meaning() if column.role == "value" else column.meaning
    plan = Plan(figures=[column for column in columns if column.role in MEASURES])
    if header.transposed:
        for column in plan.figures:
            column.keys["age"] = column.name
    _spread_headers(block, plan.figures, sheet.separator == " ")
    _choose_figures(plan, cells, place, prefer, exposure)
    plan.labels[key.role if header.transposed else "age"] = key
    _choose_labels(plan, [c for c in columns if c.role not in MEASURES], cells, given, place)
    if not header.transposed:
        _check_ages(plan, key, block, cells, place)
    return plan
