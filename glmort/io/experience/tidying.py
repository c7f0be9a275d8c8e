"""Making a piece's labels mean one thing each, so that no life counts twice."""

import re

import numpy as np
import pandas as pd

from glmort._text import counted, label, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.ages import age_label, parse_ages
from glmort.io.cells.numbers import parse_numbers
from glmort.io.layout.labels import holds_numbers, is_margin
from glmort.io.layout.names import KEYS, RATES, meaning_of
from glmort.io.layout.pieces import Piece

_TERRITORIAL = re.compile(r"\d{4}[-+]")


def _covariates(piece: Piece) -> list[str]:
    return [name for name in piece.labels if name not in ("age", "width")]


def _keys(piece: Piece) -> list[str]:
    """Return the labels that identify a row, as against other figures carried beside it."""
    return [name for name in piece.labels if name in KEYS or not holds_numbers(piece.frame[name])]


def _leave_out(piece: Piece, rows: Array, why: str) -> None:
    if rows.any():
        piece.frame = piece.frame[~rows]
        piece.notes.append(f"Left out {counted(int(rows.sum()), 'row')} {why}.")


def fill_outline(piece: Piece) -> None:
    """Fill down labels that are written only where the ages start again, as in a pivot table."""
    frame = piece.frame
    starts = (frame["age"] == frame["age"].iloc[0]).to_numpy()
    for name in _covariates(piece):
        written = (frame[name] != "").to_numpy()
        if written[0] and written.mean() <= 0.5 and starts[written].all():
            frame[name] = frame[name].to_numpy()[np.flatnonzero(written)[written.cumsum() - 1]]
            piece.notes.append(f"Filled each {label(name)} down over the empty cells below it.")


def _unify_case(piece: Piece) -> None:
    for name in _covariates(piece):
        first: dict[str, str] = {}
        values = piece.frame[name].unique()
        spelling = {v: first.setdefault(v.casefold() if len(v) > 1 else v, v) for v in values}
        if changed := [value for value in values if spelling[value] != value]:
            piece.frame[name] = piece.frame[name].map(spelling).astype(object)
            piece.notes.append(
                f"In {label(name)}, took labels that differ only in case as one: {listed(changed)}."
            )


def _territorial_years(piece: Piece) -> None:
    """Keep 1925+ as 1925: 1925- is the same people before their borders changed."""
    years = piece.frame["year"]
    marked = [year for year in years.unique() if _TERRITORIAL.fullmatch(year)]
    if marked:
        held = set(years.unique())
        old = [year for year in marked if year[4] == "-" and held & {year[:4], year[:4] + "+"}]
        _leave_out(
            piece, years.isin(old).to_numpy(), f"for the territory before a change ({listed(old)})"
        )
        piece.frame = piece.frame.assign(
            year=piece.frame["year"].replace({y: y[:4] for y in marked})
        )
        piece.notes.append(
            f"Took {listed(year for year in marked if year not in old)} as plain years."
        )


def _other_decrements(piece: Piece) -> None:
    """Where a column calls some rows qx, the others are not deaths."""
    for name in _covariates(piece) if set(piece.measures) & set(RATES) else []:
        values = list(piece.frame[name].unique())
        mortal = [value for value in values if value.casefold() in ("qx", "mx", "death", "deaths")]
        if len(mortal) == 1 < len(values) and meaning_of(mortal[0]).role:
            others = listed(value for value in values if value not in mortal)
            _leave_out(
                piece,
                (piece.frame[name] != mortal[0]).to_numpy(),
                f"with {label(name)}={others}, which are not {mortal[0]}",
            )


def _combined_sexes(piece: Piece) -> list[str]:
    """Return any label, such as u, whose figures are the sum of the sexes' at every age."""
    frame, counts = piece.frame, [m for m in ("exposure", "deaths") if m in piece.measures]
    sexes = set(frame["sex"].unique()) if "sex" in frame and counts else set()
    if not sexes > {"female", "male"} or len(sexes) > 6:
        return []
    sums = frame.groupby(["age", "sex"])[counts[0]].sum().unstack(fill_value=0)
    both = sums["female"] + sums["male"]
    return [
        sex
        for sex in sexes - {"female", "male"}
        if np.allclose(sums[sex], both, rtol=1e-3, atol=0.02)
    ]


def _margins(piece: Piece) -> None:
    """Leave out rows that total others. A total whose parts are not there is kept."""
    frame, totals = piece.frame, {}
    for name in _covariates(piece):
        values = [value for value in frame[name].unique() if is_margin(value)]
        values += _combined_sexes(piece) if name == "sex" else []
        if values and not frame[name].isin(values).all():
            totals[name] = sorted(set(values))
    if not totals:
        return
    keys, frame = _keys(piece), frame.reset_index(drop=True)
    marks = pd.DataFrame({name: frame[name].isin(values) for name, values in totals.items()})
    parts, doubled = frame[~marks.any(axis=1)], np.zeros(len(frame), dtype=bool)
    for pattern, rows in marks[marks.any(axis=1)].groupby(list(totals)):
        rest = [key for key in keys if not dict(zip(totals, pattern, strict=True)).get(key)]
        known = pd.MultiIndex.from_frame(parts[rest])
        doubled[rows.index] = pd.MultiIndex.from_frame(frame.loc[rows.index, rest]).isin(known)
    which = "; ".join(f"{label(name)}={listed(values)}" for name, values in totals.items())
    _leave_out(piece, doubled, f"that total other rows ({which})")


def standard_ages(piece: Piece, decimal: str | None) -> None:
    """Write every age one way, and give first ages their bands where the file implies them."""
    frame = piece.frame
    codes, labels = pd.factorize(frame["age"])
    age, width = parse_ages(labels)
    if "width" in frame:
        cells = frame[["width"]].replace({"inf": "1e999", "Inf": "1e999"}).to_numpy(dtype=object)
        stated = parse_numbers(cells, piece.sheet, frame.index, ["width"], decimal)[:, 0]
        if (bad := ~(stated > 0) | ((width[codes] != 1) & (width[codes] != stated))).any():
            raise DataError(
                f"{piece.sheet.place(frame.index[bad.argmax()])}: the width does not suit the age. "
                "Give the years that the row covers."
            )
        codes, pairs = pd.factorize(pd.MultiIndex.from_arrays([age[codes], stated]))
        age, width = np.array(list(pairs)).T
    elif (width[np.isfinite(width)] == 1).all() and len(starts := np.unique(age)) > 3:
        steps = np.diff(starts)
        abridged = list(starts[:4]) == [0, 1, 5, 10]
        if abridged or (piece.meanings["age"].banded and (steps > 1).all()):
            width = np.append(steps, np.inf)[np.searchsorted(starts, age)]
            piece.notes.append(
                f"Took each age as the start of a band, and {label(starts[-1])} as open."
            )
        elif (steps == 5).all():
            piece.notes.append(
                "The ages step by 5, and each was read as one year. Write bands as 60-64."
            )
    spelled = np.array([age_label(*band) for band in zip(age, width, strict=True)], dtype=object)
    piece.frame = frame.drop(columns="width", errors="ignore").assign(age=spelled[codes])


def tidy(piece: Piece, decimal: str | None) -> None:
    """Tidy a piece in place, noting every change."""
    fill_outline(piece)
    standard_ages(piece, decimal)
    _unify_case(piece)
    if "year" in piece.labels:
        _territorial_years(piece)
    _other_decrements(piece)
    _margins(piece)
    if piece.hints.hmd and "cohort" in piece.hints.hmd["layout"].casefold():
        piece.frame = piece.frame.rename(columns={"year": "cohort"})
        piece.columns = [(name, role.replace("year", "cohort")) for name, role in piece.columns]
