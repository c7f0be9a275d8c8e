"""Deaths and exposures from the Human Mortality Database."""

import re
from dataclasses import dataclass

import pandas as pd

from glmort._text import counted, listed
from glmort.errors import DataError
from glmort.io.long import body, covariate, header_row, numbers_in
from glmort.io.sheet import Sheet

_HEADER = ["year", "age", "female", "male", "total"]
_TITLE = re.compile(
    r"(?P<country>.+?),\s*(?P<content>Deaths|Exposure to risk|Death rates|Population size|"
    r"Life tables)\s*\((?P<layout>[^)]*)\)",
    re.IGNORECASE,
)
_MEASURES = {"deaths": "deaths", "exposure to risk": "exposure"}
_KEYS = ["year", "age", "sex"]


@dataclass(frozen=True)
class _File:
    name: str
    title: re.Match[str] | None
    measure: str | None
    frame: pd.DataFrame


def is_hmd(sheet: Sheet) -> bool:
    """Whether a sheet has the HMD's columns."""
    return [name.casefold() for name in sheet.rows[header_row(sheet)] if name] == _HEADER


def _file(sheet: Sheet) -> _File:
    header = header_row(sheet)
    title = _TITLE.match(" ".join(cell for row in sheet.rows[:header] for cell in row)[:500])
    measure = _MEASURES.get(title["content"].casefold()) if title else None
    if (title and not measure) or not is_hmd(sheet):
        holds = f"holds {title['content'].lower()}" if title else "is not an HMD file"
        raise DataError(f"{sheet.name}: this {holds}. Give the HMD's Deaths and Exposures files.")
    cells = body(sheet, header).rename(columns=str.casefold)
    counts = numbers_in(sheet, cells[["female", "male"]])
    sexes = [
        cells[["year", "age"]].assign(sex=sex, count=count)
        for sex, count in zip(("female", "male"), counts.T, strict=True)
    ]
    frame = pd.concat(sexes)
    if (repeated := frame.duplicated(_KEYS)).any():
        raise DataError(
            f"{sheet.name}, line {repeated.idxmax()}: this year and age appear twice. "
            "Download the file again."
        )
    return _File(sheet.name, title, measure, frame)


def _deaths_first(first: _File, second: _File) -> tuple[_File, _File]:
    if first.title and second.title:
        for part in ("country", "layout"):
            if first.title[part].casefold() != second.title[part].casefold():
                raise DataError(
                    f"{first.name} is for {first.title[part]}, but {second.name} is for "
                    f"{second.title[part]}. Give deaths and exposures for the same {part}."
                )
    if first.measure and first.measure == second.measure:
        raise DataError(
            f"{first.name} and {second.name} both hold {first.measure}. "
            "Give one file of deaths and one of exposures."
        )
    if first.measure or second.measure:
        swapped = first.measure == "exposure" or second.measure == "deaths"
    else:
        swapped = first.frame["count"].sum() > second.frame["count"].sum()
    return (second, first) if swapped else (first, second)


def read_pair(first: Sheet, second: Sheet) -> tuple[pd.DataFrame, list[str]]:
    """Return deaths beside exposures by year, age and sex, and notes on what was left out."""
    deaths, exposure = _deaths_first(_file(first), _file(second))
    notes = ["Left out the Total column, which is the sum of the sexes."]
    for file, other, measure in ((deaths, exposure, "deaths"), (exposure, deaths, "exposure")):
        if not file.title:
            notes.append(f"{file.name} has no title, and was taken to hold the {measure}.")
        alone = file.frame["year"][~file.frame["year"].isin(other.frame["year"])]
        if len(alone) == len(file.frame):
            raise DataError(f"{file.name} and {other.name} share no year. Give a matching pair.")
        if len(alone):
            notes.append(
                f"Left out {counted(len(alone), 'row')} for years that only {file.name} has: "
                f"{listed(alone.unique())}."
            )
    left, right = (
        file.frame[file.frame["year"].isin(other.frame["year"])].rename(columns={"count": measure})
        for file, other, measure in ((deaths, exposure, "deaths"), (exposure, deaths, "exposure"))
    )
    keys = pd.concat([left[_KEYS], right[_KEYS]]).drop_duplicates()
    frame = keys.merge(left, "left", _KEYS).merge(right, "left", _KEYS)
    frame = frame.assign(year=covariate("year", frame["year"]), sex=frame["sex"].infer_objects())
    title = deaths.title or exposure.title
    if title and "cohort" in title["layout"].casefold():
        frame = frame.rename(columns={"year": "cohort"})
    return frame, notes
