"""`read_records`: from records of single lives to an experience."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from glmort._text import counted, label, listed, progress
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience import Experience
from glmort.experience.columns import STANDARD
from glmort.experience.experience import check_conventions
from glmort.experience.lives import Spells, number_rows, split
from glmort.experience.origin import Origin, call
from glmort.io.cells.dates import Dates
from glmort.io.cells.numbers import check_decimal
from glmort.io.cells.source import SheetChoice
from glmort.io.cells.workbook import as_cell
from glmort.io.files import FilePath, as_path
from glmort.io.layout.labels import tidy_labels, typed
from glmort.io.layout.names import meaning_of
from glmort.io.records.chunks import Chunk, Records, open_records
from glmort.io.records.fields import find_column, find_fields
from glmort.io.records.study import AGE_UNITS, Study

_CLOCKS = ("year", "duration")
_SPARE_CELLS = 200_000


def _window(start: Any, end: Any, dayfirst: bool | None) -> tuple[float, float]:
    days = []
    for name, given, default in (("start", start, -math.inf), ("end", end, math.inf)):
        text, dates = as_cell(given), Dates(dayfirst)
        dates.settle_order([text], lambda _: "The study window")
        days.append(default if given is None else dates.day(text, lambda _: "The study window"))
        if given is not None and not math.isfinite(days[-1]):
            raise DataError(f"{name} is '{label(given)}'. Give a date, as 2020-12-31.")
    if days[0] > days[1]:
        raise DataError("The study ends before it starts. Check start and end.")
    return days[0], days[1] + 1


class _Tally:
    """Adds up chunks of records."""

    def __init__(self, study: Study, by: list[str], amounts: str | None, source: str) -> None:
        self.study, self.clocks = study, [name for name in _CLOCKS if name in by]
        self.covariates = {
            name: find_column(name, study.names, source)
            for name in by
            if name not in ("age", *_CLOCKS)
        }
        self.amounts = None if amounts is None else find_column(amounts, study.names, source)
        self.groups: dict[tuple[str, ...], int] = {}
        #: The cells added up so far, and then those of later chunks.
        self.cells: list[pd.DataFrame] = []
        self.rejected: list[pd.DataFrame] = []
        self.counts: Counter[str] = Counter()

    def _group_numbers(self, chunk: Chunk) -> Array:
        columns = [chunk.distinct(column) for column in self.covariates.values()]
        if not columns:
            return np.full(len(chunk), self.groups.setdefault((), 0))
        numbers, examples = number_rows([column.codes for column in columns])
        labels = [[cells[code] for code in codes[examples].tolist()] for codes, cells in columns]
        known = [self.groups.setdefault(key, len(self.groups)) for key in zip(*labels, strict=True)]
        return np.array(known)[numbers]

    def _add_up(self) -> None:
        keys = ["group", *self.clocks, "age"]
        grouped = pd.concat(self.cells).groupby(keys, sort=False, as_index=False)
        self.cells = [grouped[["deaths", "exposure"]].sum()]

    def add(self, chunk: Chunk) -> None:
        seen, weight = self.study.observe(chunk), np.ones(len(chunk))
        if self.amounts is not None:
            weight = self.study.numbers(chunk, self.amounts)
            seen.faults["the amount is missing or negative"] = ~(
                np.isfinite(weight) & (weight >= 0)
            )
        reason = np.select(list(seen.faults.values()), range(len(seen.faults)), -1)
        if (faulty := reason >= 0).any():
            records = chunk.chosen(faulty).set_axis(self.study.names, axis=1)
            records.insert(
                0, "reason", np.array(list(seen.faults))[reason[faulty]], allow_duplicates=True
            )
            self.rejected.append(records)
        used = ~faulty & ((seen.stop > seen.start) | seen.died)
        self.counts.update(
            records=len(used), used=int(used.sum()), unexposed=int((~faulty & ~used).sum())
        )
        if used.any():
            kind = np.int64 if self.study.dated else float
            start, stop, birth, issue = (
                times[used].astype(kind)
                for times in (seen.start, seen.stop, seen.birth, seen.issue)
            )
            spells = Spells(
                start, stop, seen.died[used], weight[used], self._group_numbers(chunk)[used]
            )
            calendar, origins = self.study.calendar, {"age": self.study.age_origin(birth)}
            if "duration" in self.clocks:
                origins["duration"] = calendar.moment(issue)
            self.cells.append(split(spells, origins, calendar))
            # Waiting until there is as much again keeps the work in proportion to the records.
            if sum(map(len, self.cells)) > 2 * len(self.cells[0]) + _SPARE_CELLS:
                self._add_up()

    def frame(self) -> pd.DataFrame:
        self._add_up()
        (cells,) = self.cells
        labels = pd.DataFrame(list(self.groups), columns=list(self.covariates), dtype=object)
        for name in self.covariates:
            cells[name] = typed(tidy_labels(name, labels[name])).to_numpy()[cells["group"]]
        keys = [*self.covariates, *self.clocks, "age"]
        return cells.groupby(keys, dropna=False)[["deaths", "exposure"]].sum().reset_index()


def _notes(tally: _Tally, records: Records, rejected: pd.DataFrame) -> list[str]:
    study, counts = tally.study, tally.counts
    weighted = "" if tally.amounts is None else f", weighted by {label(study.names[tally.amounts])}"
    notes = [
        *records.sheet.notes,
        (
            f"Worked out central exposure from {counts['used']:,} of"
            f" {counted(counts['records'], 'record')}{weighted}."
        ),
    ]
    if deadly := [cell for cell, died in study.statuses.items() if died]:
        notes.append(
            f"Took {label(study.names[study.fields['died']])} = {listed(deadly)} to mean death."
        )
    if counts["unexposed"]:
        notes.append(
            f"Left out {counted(counts['unexposed'], 'record')} with no time in the study."
        )
    for reason, rows in rejected.groupby(rejected.iloc[:, 0], sort=False):
        notes.append(
            f"Left out {counted(len(rows), 'impossible record')} where {reason}"
            f" ({records.sheet.row_noun} {listed(rows.index)})."
        )
    return notes


def _check(study: Study, by: list[str], source: str) -> None:
    if study.age_unit not in AGE_UNITS:
        raise DataError(f"Unknown age unit {study.age_unit!r}. Choose from: {listed(AGE_UNITS)}.")
    if clash := [name for name in by if name in (*STANDARD[1:], "group")]:
        raise DataError(
            f"The result has its own column named {clash[0]}. Rename the records' column."
        )
    if not study.dated and ("year" in by or np.isfinite(study.window).any()):
        raise DataError(
            f"{source}: calendar years and a study window need dates of birth, entry and exit. "
            'Name the first with columns={"birth": ...}, or leave those options out.'
        )
    if "exit" not in study.fields and not (study.dated and np.isfinite(study.window[1])):
        raise DataError(
            f"{source}: no column is known to say when observation ends; the columns are "
            f'{listed(study.names, 30)}. Name it with columns={{"exit": ...}} (--column exit=...),'
            " or give end=."
        )


def read_records(
    source: FilePath | pd.DataFrame,
    *,
    by: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    amounts: str | None = None,
    columns: Mapping[str, str] | None = None,
    died: Any = None,
    dayfirst: bool | None = None,
    age_unit: str = "years",
    age_basis: str = "last",
    sheet: SheetChoice | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Experience:
    """Turn records of single lives or policies into deaths and central exposure by age.

    Parameters
    ----------
    source : path or DataFrame
        Columns birth, entry, exit and died, and perhaps issue. With no birth, the others
        are exact ages. died holds a status, or the date of death.
    by : str or list of str, optional
        What else to split by: "year", "duration" (whole years from issue, or else from entry)
        and any of the records' columns. By default sex, if there is such a column.
    start, end : date or str, optional
        The study's first and last day. A life that has not left is observed until the last.
    amounts : str, optional
        A column by which to weight each life.
    columns : mapping, optional
        Names that are not recognised, as ``{"died": "cens"}``.
    died : value or list, optional
        The statuses that mean death, if they are not 1, yes, true, death or the like.
    dayfirst : bool, optional
        The order in dates such as 01/02/2020, where no day past 12 proves it.
    age_unit : {"years", "months", "days"}
        The unit of exact ages.
    age_basis : {"last", "nearest", "next"}
        The birthday by which to class ages.
    sheet, decimal, encoding
        As in `read`.

    Returns
    -------
    Experience
        Its ``rejected`` lists every impossible record with the reason, and its notes count them.

    Examples
    --------
    >>> import pandas as pd
    >>> lives = pd.DataFrame({"entry": [60.5, 61.0], "exit": [62.0, 61.25], "died": [0, 1]})
    >>> read_records(lives).to_frame()
       age  deaths  exposure
    0   60     0.0      0.50
    1   61     1.0      1.25
    """
    check_conventions("central", age_basis)
    check_decimal(decimal)
    deadly = (
        None
        if died is None
        else {as_cell(each).casefold() for each in (died if is_list_like(died) else [died])}
    )
    window = _window(start, end, dayfirst)
    with open_records(source, sheet, columns or {}, encoding) as records:
        name = records.sheet.name
        fields = find_fields(records.names, columns or {}, name)
        study = Study(
            records.names, fields, Dates(dayfirst), window, age_unit, age_basis, deadly, decimal
        )
        if by is None:
            by = ["sex"] * any(meaning_of(column).role == "sex" for column in records.names)
        by = [by] if isinstance(by, str) else list(dict.fromkeys(by))
        _check(study, by, name)
        tally = _Tally(study, by, amounts, name)
        with progress(unit="records", desc="Reading") as bar:
            for chunk in records.chunks:
                tally.add(chunk)
                bar.update(len(chunk))
    rejected = pd.concat(tally.rejected or [pd.DataFrame({"reason": []})]).rename_axis(
        records.sheet.row_noun
    )
    notes = _notes(tally, records, rejected)
    if not tally.cells:
        raise DataError(
            f"{name}: no record has any time in the study."
            f" {' '.join(notes[1:]) or 'Check the file.'}"
        )
    if deadly and not any(study.statuses.values()):
        raise DataError(
            f"{name}: no status is {listed(sorted(deadly))}. Choose from: {listed(study.statuses)}."
        )
    read_as = tuple((records.names[column], field) for field, column in fields.items())
    origin = Origin(name, row_noun=None, notes=tuple(notes), columns=read_as)
    if records.checksum:
        options = {
            "by": by,
            "start": None if start is None else str(as_cell(start)),
            "end": None if end is None else str(as_cell(end)),
            "amounts": amounts,
            "columns": columns,
            "died": None if deadly is None else sorted(deadly),
            "dayfirst": dayfirst,
            "age_unit": None if age_unit == "years" else age_unit,
            "age_basis": None if age_basis == "last" else age_basis,
            "sheet": sheet,
            "decimal": decimal,
            "encoding": encoding,
        }
        path = as_path(source)
        again = call("glmort.read_records", path.name, **options)
        files = (str(path.resolve()),)
        origin = replace(origin, files=files, checksums=(records.checksum,), calls=(again,))
    experience = Experience(tally.frame(), age_basis=age_basis, _origin=origin)
    experience.rejected = rejected
    return experience
