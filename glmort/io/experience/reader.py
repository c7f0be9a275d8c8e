"""`read`: from files to an experience."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from glmort._text import counted, label, listed
from glmort.errors import DataError
from glmort.experience import Experience
from glmort.experience.experience import check_conventions
from glmort.experience.origin import Origin, call
from glmort.io.cells.numbers import check_decimal
from glmort.io.cells.source import SheetChoice, open_source
from glmort.io.experience.finding import needed_measures, pieces_in
from glmort.io.experience.joining import joined, name_measures
from glmort.io.experience.measures import completed, convention
from glmort.io.experience.stacking import stacked
from glmort.io.experience.tidying import tidy
from glmort.io.files import FilePath, as_path
from glmort.io.layout.labels import typed
from glmort.io.layout.names import Names
from glmort.io.layout.pieces import Piece, Reading


def _pieces(
    paths: list[Path], wanted: list[SheetChoice], encoding: str | None, reading: Reading
) -> tuple[list[Piece], list[str], list[str]]:
    """Return the tables, the names of all columns, and each file's checksum."""
    pieces, columns, checksums, workbooks = [], [], [], 0
    for number, path in enumerate(paths):
        with open_source(path) as source:
            checksums.append(hashlib.sha256(source.content()).hexdigest())
            source._stream.seek(0)
            workbooks += source.is_workbook
            chosen = [wanted[number]] if len(wanted) == len(paths) else wanted
            found, names = pieces_in(source.sheets(encoding), chosen * source.is_workbook, reading)
        pieces += stacked(found)
        columns += names
    if wanted and not workbooks:
        raise DataError(
            f"{label(paths[0].name)} is not a workbook, so it has no sheets. Leave the sheet out."
        )
    return pieces, list(dict.fromkeys(columns)), checksums


def _as_one(pieces: list[Piece], source: str) -> Piece:
    by_measure = {piece.measures[0]: piece for piece in pieces if len(piece.measures) == 1}
    if len(by_measure) == len(pieces) > 2 and by_measure.keys() >= {"deaths", "exposure"}:
        pieces = [by_measure.pop("deaths"), by_measure.pop("exposure")]
        pieces[0].notes.append(f"Left out the table of {listed(by_measure)}, as it is not needed.")
    if len(pieces) > 2:
        raise DataError(
            f"{source}: there are {len(pieces)} kinds of table. Keep only deaths or rates, and"
            " exposures."
        )
    if len(pieces) == 1:
        return pieces[0]
    piece = joined(*sorted(pieces, key=lambda each: "exposure" in each.measures))
    if set(piece.measures) == {"deaths", "exposure"}:
        deaths, exposure = piece.frame[["deaths", "exposure"]].dropna().sum()
        if deaths > 2 * exposure:
            raise DataError(
                f"{source}: there are {deaths:,.0f} deaths on exposure of {exposure:,.0f}. Check"
                " that the tables are not named the wrong way round, and that exposure is not in"
                " thousands."
            )
    return piece


def read(
    *files: FilePath,
    exposure: str | None = None,
    age_basis: str | None = None,
    sheet: SheetChoice | Sequence[SheetChoice] | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    _half_allowed: bool = False,
) -> Experience:
    """Read deaths and exposures, or rates, from text files or workbooks.

    Tables may be long or matrices of age by year, with titles, totals and footnotes. Whatever
    is left out or converted is listed in the result's ``notes``; what is ambiguous is an error.

    Parameters
    ----------
    *files : path
        One file, or two in either order that hold any two of deaths, exposures and rates.
    exposure : {"central", "initial"}, optional
        Time lived, or lives at the start of the year. By default central, unless the column's
        name says initial or the rates are q.
    age_basis : {"last", "nearest", "next"}, optional
        The birthday that an age refers to: the last, unless the column's name says otherwise.
    sheet : str, int or list of them, optional
        The sheets to read, by name or by position from 0, where several hold tables.
    columns : mapping, optional
        Names that are not recognised, as ``{"deaths": "D", "q": "raw"}``, or the other way
        round. The roles are age, deaths, exposure, m, q, rate, year, cohort and sex.
    decimal : {".", ","}, optional
        The decimal mark, where the figures do not prove it.
    encoding : str, optional
        The code page of text that is neither Unicode nor Western European.

    Returns
    -------
    Experience

    Examples
    --------
    >>> import glmort
    >>> read(glmort.datasets.path("annuitants")).covariates
    ['sex', 'duration', 'period']
    """
    if len(files) not in (1, 2):
        raise DataError(f"Give one file, or two that make a pair, not {len(files)}.")
    check_conventions(exposure or "central", age_basis)
    check_decimal(decimal)
    paths = [as_path(file) for file in files]
    source = " and ".join(dict.fromkeys(label(path.name) for path in paths))
    wanted: list[Any] = (
        [] if sheet is None else list(sheet) if isinstance(sheet, list | tuple) else [sheet]
    )
    reading = Reading(Names(columns), needed_measures, decimal, exposure)
    names = [path.name for path in paths]
    options = {"sheet": sheet, "columns": columns, "decimal": decimal, "encoding": encoding}
    again = call("glmort.read", *names, exposure=exposure, age_basis=age_basis, **options)
    pieces, seen, checksums = _pieces(paths, wanted, encoding, reading)
    for piece in pieces:
        tidy(piece, decimal)
    pieces = name_measures(pieces, reading.names)
    reading.names.check_all_met(source, seen)
    piece = _as_one(pieces, source)

    frame, exposure = completed(piece, exposure, source, _half_allowed)
    for name in (name for name in piece.labels if name != "age"):
        frame[name] = typed(frame[name])
        if gaps := int(frame[name].isna().sum()):
            piece.notes.append(f"{label(name)} is missing in {counted(gaps, 'row')}.")
    one_table = len(pieces) == 1
    origin = Origin(
        name=piece.sheet.name if one_table else source,
        files=tuple(str(path.resolve()) for path in paths),
        row_noun=piece.sheet.row_noun if one_table else None,
        notes=tuple(dict.fromkeys(piece.notes)),
        columns=tuple(dict.fromkeys(piece.columns)),
        checksums=tuple(checksums),
        calls=(again,),
    )
    age_basis = convention(piece, "age", age_basis, source)
    return Experience(frame, exposure=exposure, age_basis=age_basis, _origin=origin)
