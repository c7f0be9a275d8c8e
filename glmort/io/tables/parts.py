"""Splitting a piece into the rows of single tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glmort._ages import age_label
from glmort._text import assignments
from glmort.reading.counts.bands import bands_of, standard_ages
from glmort.reading.counts.tidying import fill_outline
from glmort.reading.layout.labels import typed
from glmort.reading.layout.ledger import Ledger
from glmort.reading.layout.pieces import Piece
from glmort.reading.layout.titles import Hints


@dataclass
class Part:
    """The rows of one table, by rising `age` and `width`, with its figures."""

    piece: Piece
    labels: dict[str, Any]
    heading: str
    rows: pd.DataFrame

    @property
    def span(self) -> str:
        """Its ages, from the first that has a figure to the last."""
        known = self.rows[self.rows.drop(columns=["age", "width"]).notna().any(axis=1)]
        bands = (known if len(known) else self.rows)[["age", "width"]].to_numpy()
        return f"{age_label(*bands[0])} to {age_label(*bands[-1])}"

    @property
    def name(self) -> str:
        """The country or file, and its labels."""
        hmd, file = self.piece.hints.hmd, self.piece.sheet.file
        title = hmd["country"] if hmd else file.rpartition(".")[0] or file
        labels = {name: value for name, value in self.labels.items() if name != "sheet"}
        return f"{title}, {assignments(labels)}" if labels else title

    @property
    def words(self) -> str:
        """Its other words, by which it can be chosen."""
        return " ".join([self.heading, self.piece.title, self.piece.sheet.tab or ""])


def labels_from_titles(hints: Hints, tab: str | None, held: Any = ()) -> dict[str, Any]:
    """Return what titles say of a table, except where it `held` labels of its own."""
    year = None if "cohort" in held or not hints.year else typed(pd.Series([hints.year])).item()
    said = {"cohort" if hints.by_birth else "year": year, "sex": hints.sex, "sheet": tab}
    return {name: value for name, value in said.items() if value and name not in held}


def _table_labels(piece: Piece, along: tuple[str, ...]) -> dict[str, pd.Series]:
    """Return the labels that tell tables apart. A column that changes with age does not."""
    frame, ages = piece.frame, piece.frame["age"].nunique()
    labels = {name: typed(frame[name]) for name in piece.labels if name not in ("age", *along)}
    figures = [name for name, values in labels.items() if values.dtype.kind == "f"]
    varied = [name for name, values in labels.items() if values.nunique() * ages > 2 * len(frame)]
    unused = [name for name in labels if name in (*figures, *varied) and name != "heading"]
    if frame.duplicated([name for name in piece.labels if name not in unused]).any():
        unused = [name for name in figures if name in varied]
    ledger = Ledger()
    ledger.columns(unused, "they are not needed")
    piece.notes += ledger.notes()
    return {name: values for name, values in labels.items() if name not in unused}


def parts_of(piece: Piece, decimal: str | None, along: tuple[str, ...] = ()) -> Iterator[Part]:
    """Yield a part for each set of labels, other than those that run `along` one table."""
    fill_outline(piece)
    standard_ages(piece, decimal, imply=False)
    along = tuple(name for name in along if name in piece.labels)
    labels = _table_labels(piece, along)
    age, width = bands_of(piece.frame["age"])
    frame = piece.frame[[*along, *piece.measures, *piece.checks]].assign(age=age, width=width)
    keys = [values.to_numpy() for values in labels.values()] or [np.zeros(len(frame))]
    for values, rows in frame.groupby(keys, sort=False, dropna=False):
        plain = [value.item() if isinstance(value, np.generic) else value for value in values]
        own = {n: v for n, v in zip(labels, plain, strict=False) if not pd.isna(v)}
        heading = str(own.pop("heading", ""))
        said = labels_from_titles(piece.hints, piece.sheet.tab, [*labels, *along])
        where = {"sheet": said.pop("sheet")} if "sheet" in said else {}
        rows = rows.sort_values(["age", "width"], kind="stable")
        yield Part(piece, said | own | where, heading, rows)


def empty_ends(rows: pd.DataFrame, measure: str) -> list[str]:
    """Return a note on the ages before the first figure and after the last."""
    age, known = rows["age"], rows["age"][rows[measure].notna()]
    ends = [end for end in (age[age < known.min()], age[age > known.max()]) if len(end)]
    spans = [" to ".join(dict.fromkeys([f"{end.min():g}", f"{end.max():g}"])) for end in ends]
    return [f"Left out the ages that have no figure: {', '.join(spans)}."] if spans else []
