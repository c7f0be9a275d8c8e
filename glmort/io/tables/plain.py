"""Life tables in ordinary columns, as the HMD and statistical offices publish them."""

from functools import partial

import numpy as np
import pandas as pd

from glmort._text import assignments, listed
from glmort.errors import DataError
from glmort.experience.ages import parse_age
from glmort.io.experience.joining import name_measures
from glmort.io.experience.tidying import fill_outline, standard_ages
from glmort.io.layout.labels import typed
from glmort.io.layout.pieces import Piece, Reading
from glmort.io.tables.offer import Offer
from glmort.tables import LifeTable
from glmort.tables.rows import by_age


def needed_measures(present: set[str]) -> set[str]:
    """Keep q, with m for an open group; or else the next best."""
    return present & {"q", "m"} or next(
        ({each} for each in ("l", "rate", "value") if each in present), set()
    )


def _table(rows: pd.DataFrame, name: str) -> LifeTable:
    rows = rows.set_index("age")
    measure = next(each for each in ("q", "m", "l") if each in rows)
    known = np.flatnonzero(rows[measure].notna())
    if not known.size:
        raise DataError("The table has no figures. Choose another.")
    rows = rows.iloc[known[0] : known[-1] + 1]
    if measure != "q":
        return (LifeTable.from_m if measure == "m" else LifeTable.from_l)(rows[measure], name=name)
    table = LifeTable.from_q(rows["q"], name=name)
    if "m" not in rows:
        return table
    edges, rate = by_age(rows["m"], "m", False)
    if np.isinf(edges[-1]) and table.closed and rate[-1] > 0:
        table = LifeTable(edges, table._q, rate[-1], name)
    # Rates that give every q to the last digit under uniform deaths show that assumption.
    uniform = LifeTable(table._edges, table._q, table._open_rate, name, "uniform")
    return (
        uniform if np.array_equal(uniform.m, rate) and not np.array_equal(table.m, rate) else table
    )


def _piece_offers(piece: Piece, reading: Reading) -> list[Offer]:
    fill_outline(piece)
    standard_ages(piece, reading.decimal)
    frame = piece.frame
    labels = {name: typed(frame[name]) for name in piece.labels if name != "age"}
    # A column that changes with age holds other figures, and does not tell tables apart.
    ages = frame["age"].nunique()
    labels = {
        name: values
        for name, values in labels.items()
        if values.dtype.kind != "f" and values.nunique() * ages <= 2 * len(frame)
    }
    hmd = piece.hints.hmd
    if hmd and "cohort" in hmd["layout"].casefold() and "year" in labels:
        labels["cohort"] = labels.pop("year")
    said = {"year": None if "cohort" in labels else piece.hints.year, "sex": piece.hints.sex}
    said = {
        name: typed(pd.Series([value])).tolist()[0]
        for name, value in said.items()
        if value and name not in labels
    }
    title = hmd["country"] if hmd else piece.sheet.file.rpartition(".")[0] or piece.sheet.file
    groups = (
        frame.groupby([values.to_numpy() for values in labels.values()], sort=False, dropna=False)
        if labels
        else [((), frame)]
    )
    found = []
    for values, rows in groups:
        named = {
            **said,
            **dict(
                zip(
                    labels,
                    pd.Series(values, dtype=object).map(lambda v: getattr(v, "item", lambda: v)()),
                    strict=True,
                )
            ),
        }
        name = f"{title}, {assignments(named)}" if named else title
        span = sorted(rows["age"], key=parse_age)
        where = {"sheet": piece.sheet.tab} if piece.sheet.tab else {}
        found.append(
            Offer(
                name,
                f"{span[0]} to {span[-1]}",
                partial(_table, rows[["age", *piece.measures]], name),
                {**named, **where},
            )
        )
    return found


def offers(pieces: list[Piece], reading: Reading) -> list[Offer]:
    """Return a table for each set of labels in each piece."""
    found = []
    for piece in pieces:
        if piece.measures == ["value"]:
            (piece,) = name_measures([piece], reading.names)
        if piece.measures == ["rate"]:
            column = listed(name for name, role in piece.columns if role.startswith("rate"))
            raise DataError(
                f"{piece.sheet.name}: {column} could be central rates or probabilities. Say which, "
                f'with columns={{"q": "{column}"}} or "m" (--column).'
            )
        if not {"q", "m", "l"}.isdisjoint(piece.measures):
            found += _piece_offers(piece, reading)
    return found
