"""Setting deaths or rates from one table beside exposures from another."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmort._text import assignments, counted, label, listed
from glmort.errors import DataError
from glmort.experience.ages import parse_age
from glmort.io.layout.names import RATES, Meaning, Names, named_role
from glmort.io.layout.pieces import Piece


def _called(piece: Piece, role: str) -> Piece:
    (old,) = piece.measures
    meanings = {"age": piece.meanings["age"], role: Meaning(role)}
    columns = [(name, read.replace(old, role, 1)) for name, read in piece.columns]
    return replace(
        piece, frame=piece.frame.rename(columns={old: role}), meanings=meanings, columns=columns
    )


def _looks_like_rates(piece: Piece) -> bool:
    values = piece.frame[piece.measures[0]].to_numpy()
    return bool((values > 0).any() and np.mean(values[values > 0] < 1) > 0.8)


def _is_hmd(piece: Piece) -> bool:
    return [name.casefold() for name, _ in piece.columns] == ["year", "age", "female, male"]


def _infer(piece: Piece, others: list[Piece], given: str | None) -> str:
    """Return the measure in a table that nothing names."""
    known = {measure for other in others for measure in other.measures} - {"value"}
    if _looks_like_rates(piece) and not known & set(RATES):
        if given or _is_hmd(piece):
            return given or "m"
    elif given and given not in known and (known or not others):
        return given
    elif "exposure" in known:
        return "deaths"
    elif "deaths" in known:
        return "exposure"
    elif others and not known and not _looks_like_rates(others[0]):
        smaller = piece.frame["value"].sum() < others[0].frame["value"].sum()
        return "deaths" if smaller else "exposure"
    elif others:
        # Beside rates, exposure is largest where the rates are low, and deaths are not.
        young = piece.frame["age"].map(lambda age: 5 <= parse_age(age)[0] < 40).to_numpy(dtype=bool)
        values = piece.frame["value"]
        fewer = (
            young.any() and not young.all() and values[young].mean() < 0.5 * values[~young].mean()
        )
        return "deaths" if fewer else "exposure"
    raise DataError(
        f"{piece.sheet.name}: nothing says what these figures are. Give the table a title, or name"
        ' them with columns={"m": "value"} (--column m=value); use q, deaths or exposure for'
        " those."
    )


def name_measures(pieces: list[Piece], names: Names) -> list[Piece]:
    """Settle what each untitled table holds, from the user, the other table or its size."""
    unnamed = [piece.measures == ["value"] for piece in pieces]
    given = (
        named_role(names.given(["value"], remember=any(unnamed)).get(0, ""))
        if any(unnamed)
        else None
    )
    named = []
    for piece, unknown in zip(pieces, unnamed, strict=True):
        if unknown:
            piece = _called(
                piece, role := _infer(piece, [p for p in pieces if p is not piece], given)
            )
            piece.notes.append(
                f"{piece.sheet.name} has no title, and was taken to hold the"
                f" {role if role not in RATES else 'rates'}."
            )
        named.append(piece)
    return named


def _check_titles(first: Piece, second: Piece) -> None:
    said: dict[str, list[str | None]] = {
        "sex": [None if "sex" in p.labels else p.hints.sex for p in (first, second)]
    }
    if first.hints.hmd and second.hints.hmd:
        said |= {
            part: [first.hints.hmd[part], second.hints.hmd[part]] for part in ("country", "layout")
        }
    for part, (one, other) in said.items():
        if one and other and one.replace(",", "").casefold() != other.replace(",", "").casefold():
            raise DataError(
                f"{first.sheet.name} is for {label(one)}, but {second.sheet.name} is for "
                f"{label(other)}. Give a pair for the same {part}."
            )


def _aligned_labels(first: Piece, second: Piece) -> pd.DataFrame:
    """Return the second frame with its column names and labels spelled as in the first."""
    names = {name.casefold(): name for name in first.labels}
    if "cohort" in names and "year" not in names:
        names["year"] = "cohort"
    frame = second.frame.rename(
        columns={
            n: names.get(n.casefold(), n)
            for n in second.labels
            if n.casefold() != "year" or "cohort" not in second.labels
        }
    )
    for name in set(first.labels) & set(frame):
        held = first.frame[name].unique()
        spelling = {value.casefold(): value for value in held} | {value: value for value in held}
        frame[name] = frame[name].map(
            {v: spelling.get(v, spelling.get(v.casefold(), v)) for v in frame[name].unique()}
        )
    return frame


def _check_unique(piece: Piece, frame: pd.DataFrame, keys: list[str]) -> None:
    if (repeated := frame.duplicated(keys).to_numpy()).any():
        row = frame.iloc[repeated.argmax()]
        extra = [name for name in frame if name not in keys and name not in piece.measures]
        why = f"; only this table has {listed(extra)}" if extra else ""
        raise DataError(
            f"{piece.sheet.place(row.name)}: {assignments(row[keys].to_dict())} appears twice, so "
            f"it cannot be matched with the other table{why}. Give both the same rows."
        )


def joined(first: Piece, second: Piece) -> Piece:
    """Match two pieces row by row. An age that only one has is missing in the other."""
    if "cohort" in second.labels and "cohort" not in first.labels:
        first, second = second, first
    pair = f"{first.sheet.name} and {second.sheet.name}"
    if both := [m for m in first.measures if m in second.measures]:
        raise DataError(
            f"{pair} both hold {listed(both)}. Give deaths or rates in one, and exposures in the"
            " other."
        )
    _check_titles(first, second)
    frames = [first.frame, _aligned_labels(first, second)]
    keys, notes = (
        [name for name in first.labels if name in frames[1]],
        [*first.notes, *second.notes],
    )
    for name in (key for key in keys if key != "age"):
        shared = [
            frame[name].isin(other[name].unique())
            for frame, other in zip(frames, frames[::-1], strict=True)
        ]
        if not shared[0].any():
            raise DataError(f"{pair} have no {label(name)} in common. Give a matching pair.")
        for piece, frame, rows in zip((first, second), frames, shared, strict=True):
            if not rows.all():
                notes.append(
                    f"Left out {counted(int((~rows).sum()), 'row')} that only {piece.sheet.name} "
                    f"has: {label(name)} {listed(frame[name][~rows].unique())}."
                )
        frames = [frame[rows] for frame, rows in zip(frames, shared, strict=True)]
    for piece, frame in zip((first, second), frames, strict=True):
        _check_unique(piece, frame, keys)
    ages = [set(frame["age"].unique()) for frame in frames]
    starts = {parse_age(age)[0]: age for age in ages[0] - ages[1]}
    clashes = sorted(
        (parse_age(age)[0], age) for age in ages[1] - ages[0] if parse_age(age)[0] in starts
    )
    if clashes or not ages[0] & ages[1]:
        example = f", as {starts[clashes[0][0]]} and {clashes[0][1]}" if clashes else ""
        raise DataError(f"{pair} have different ages{example}. Give both the same age bands.")
    frame = pd.concat([each[keys] for each in frames]).drop_duplicates()
    if unmatched := 2 * len(frame) - len(frames[0]) - len(frames[1]):
        notes.append(
            f"{counted(unmatched, 'row')} of {pair} had no match in the other, whose figure is"
            " missing."
        )
    for each in frames:
        frame = frame.merge(each, "left", keys)
    measures = {*first.measures, *second.measures}
    frame = frame.fillna({name: "" for name in frame if name not in measures})
    meanings = {**second.meanings, **first.meanings}
    return replace(
        first, frame=frame, meanings=meanings, columns=first.columns + second.columns, notes=notes
    )
