"""From blocks to tidy pieces: a row for each age and set of labels, a column for each measure."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmort._text import label, listed
from glmort._types import Array
from glmort.io.cells.numbers import parse_numbers
from glmort.io.cells.sheet import Sheet
from glmort.io.layout.blocks import Layout
from glmort.io.layout.columns import Column, Plan, Preference, plan_columns
from glmort.io.layout.labels import SEXES, tidy_labels
from glmort.io.layout.names import MEASURES, RATES, Meaning, Names, meaning_of
from glmort.io.layout.rows import cells_of, check_unlabelled, join_pages, set_aside_flagged_totals
from glmort.io.layout.titles import Hints


@dataclass(frozen=True)
class Reading:
    """The user's choices about how figures are to be read."""

    names: Names
    prefer: Preference
    decimal: str | None
    exposure: str | None = None


@dataclass
class Piece:
    """Labels as text and measures as numbers, indexed by the line that each came from."""

    frame: pd.DataFrame
    #: What the name of each measure, and of the age, said about it.
    meanings: dict[str, Meaning]
    sheet: Sheet
    hints: Hints
    #: The nearest title, for telling blocks apart.
    title: str
    #: Each column as the file names it, and what it was read as.
    columns: list[tuple[str, str]]
    notes: list[str] = field(default_factory=list)

    @property
    def measures(self) -> list[str]:
        """The columns of figures."""
        return [name for name in self.frame if name in self.meanings and name != "age"]

    @property
    def labels(self) -> list[str]:
        """The age and the other columns that say what a row is."""
        return [name for name in self.frame if name not in self.measures]


def _melted(plan: Plan, grid: Array, values: Array, lines: list[int]) -> pd.DataFrame:
    """Stack the columns of figures, once for each set of labels that their headers give."""
    groups: dict[tuple[tuple[str, str], ...], int] = {}
    roles = list(dict.fromkeys(column.role for column in plan.figures))
    places = [groups.setdefault(tuple(sorted(c.keys.items())), len(groups)) for c in plan.figures]
    figures = np.full((len(roles), len(groups), len(grid)), np.nan)
    for column, group, numbers in zip(plan.figures, places, values.T, strict=True):
        scale = column.meaning.scale
        figures[roles.index(column.role), group] = (
            numbers * scale if scale > 1 else numbers / round(1 / scale)
        )
    data = {
        name: np.tile(grid[:, column.index], len(groups)) for name, column in plan.labels.items()
    }
    for key in dict.fromkeys(key for keys in groups for key, _ in keys):
        labels = np.array([dict(keys).get(key, "") for keys in groups], dtype=object)
        data[key if key not in data else f"column_{key}"] = labels.repeat(len(grid))
    frame = pd.DataFrame(data, index=np.tile(lines, len(groups)), dtype=object)
    frame = frame.assign(
        **{name: tidy_labels(name, frame[name]) for name in frame if name not in ("age", "self")}
    )
    return frame.assign(**{role: figures[i].ravel() for i, role in enumerate(roles)})


def _described(plan: Plan) -> list[tuple[str, str]]:
    described = [(column.shown, name) for name, column in plan.labels.items()]
    by_role: dict[str, list[Column]] = {}
    for column in plan.figures:
        by_role.setdefault(column.role, []).append(column)
    for role, columns in by_role.items():
        by = f" by {listed(columns[0].keys)}" if columns[0].keys else ""
        described.append((listed(dict.fromkeys(column.name for column in columns), 5), role + by))
    return described


def _column_notes(plan: Plan, hints: Hints) -> list[str]:
    notes = []
    for why, names in plan.left_out.items():
        names = list(dict.fromkeys(names))
        if len(names) == 1:
            why = why.replace("they are", "it is").replace("they total", "it totals")
            why = why.replace("they repeat", "it repeats").replace("they belong", "it belongs")
        notes.append(f"Left out the column{'s' * (len(names) > 1)} {listed(names)}, as {why}.")
    for column in {c.role: c for c in plan.figures}.values():
        name = label(hints.named_by if column.meaning is hints.measure else column.name)
        if column.meaning.scale != 1:
            notes.append(f"Multiplied {name} by {column.meaning.scale:g}, as its name says.")
        if column.role in ("deaths", "exposure") and column.meaning.rank == 2 and len(name) > 2:
            notes.append(f"Took {name} as the {column.role}.")
    return notes


def _name_the_values(plan: Plan, hints: Hints) -> None:
    for column in plan.figures:
        if column.role == "value" and hints.measure and hints.measure.role in MEASURES:
            column.meaning = hints.measure


def _measure_column(plan: Plan, grid: Array) -> str | None:
    """Return a column that says, row by row, which measure the figures are."""
    if all(column.role == "value" for column in plan.figures):
        for name, column in plan.labels.items():
            values = set(grid[:, column.index])
            if all(
                meaning_of(v).role in MEASURES[:5] and v.casefold() not in SEXES for v in values
            ):
                return name
    return None


def _split_by_measure(piece: Piece, name: str) -> Iterator[Piece]:
    for value, rows in piece.frame.groupby(name, sort=False):
        meaning = meaning_of(value)
        role = str(meaning.role)
        frame = rows.drop(columns=[name, "value"]).assign(**{role: rows["value"] * meaning.scale})
        meanings = {"age": piece.meanings["age"], role: meaning}
        yield Piece(
            frame, meanings, piece.sheet, piece.hints, piece.title, piece.columns, piece.notes
        )


def pieces_of(layout: Layout, reading: Reading) -> list[Piece]:
    """Return the pieces of a sheet's blocks, leaving out any that hold no wanted measure."""
    sheet, pieces = layout.sheet, list[Piece]()
    hints = Hints().after([sheet.file.rpartition(".")[0] or sheet.file, sheet.tab or ""])
    join_pages(layout)
    for block in layout.blocks:
        titles = [row.text for row in block.titles]
        hints = hints.after([*titles, block.header.row.cells[0] if block.header.key == 0 else ""])
        set_aside_flagged_totals(layout, block)
        grid, lines = cells_of(sheet, block), [row.line for row in block.rows]
        plan = plan_columns(sheet, block, grid, reading.names, reading.prefer, reading.exposure)
        if not (plan.figures and lines):
            continue
        if not (stacked_by := _measure_column(plan, grid)):
            _name_the_values(plan, hints)
        cells, names = grid[:, [c.index for c in plan.figures]], [c.name for c in plan.figures]
        values = parse_numbers(cells, sheet, lines, names, reading.decimal)
        counts = [i for i, column in enumerate(plan.figures) if column.role not in RATES]
        check_unlabelled(layout, block, [plan.figures[i].index for i in counts], values[:, counts])
        meanings = {column.role: column.meaning for column in plan.figures}
        meanings["age"] = plan.labels["age"].meaning if "age" in plan.labels else Meaning()
        title = titles[-1] if titles else sheet.tab or ""
        piece = Piece(
            _melted(plan, grid, values, lines),
            meanings,
            sheet,
            hints,
            title,
            _described(plan),
            _column_notes(plan, hints),
        )
        pieces += _split_by_measure(piece, stacked_by) if stacked_by else [piece]
    return pieces
