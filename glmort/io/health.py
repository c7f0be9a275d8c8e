"""`read_health`: tidy tables of prevalence, and of deaths by chapter."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glmort._ages import is_age
from glmort._text import counted, label, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.reading.cells.files import FilePath, as_path
from glmort.reading.cells.numbers import MISSING, check_decimal, is_figure, parse_numbers
from glmort.reading.cells.sheet import Row, Sheet
from glmort.reading.cells.source import SheetChoice, choose_sheets, open_source
from glmort.reading.layout.labels import is_margin, is_total, tidy_labels, typed
from glmort.reading.layout.names import meaning_of, words_in

_FIGURES = ("prevalence", "count", "deaths", "population", "index")
_LABELS = ("age", "width", "year", "sex", "state", "chapter")
_NAMES = {
    "state": "state healthstate status healthstatus",
    "chapter": "chapter icdchapter icd10chapter condition cause",
    "prevalence": "prevalence share proportion percent percentage",
    "count": "count counts people persons respondents",
    "index": "index severityindex",
    "age": "agebracket agerange ageclass",
    "year": "survey surveyyear",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_UNITS = {"per", "cent", "in", "thousand", "thousands"}
_SHARED = {"exposure": "population"} | {name: name for name in (*_LABELS, "deaths")}


@dataclass(frozen=True)
class _Header:
    """Each column's name in the result, by position, and what its figures are multiplied by."""

    row: Row
    names: dict[int, str]
    scales: dict[str, float]


def _role(cell: str) -> str | None:
    words = [word for word in words_in(cell[:120]) if word not in _UNITS and not word.isdecimal()]
    return _ROLES.get("".join(words)) or _SHARED.get(meaning_of(cell).role or "")


def _as_header(row: Row, sheet: Sheet, columns: Mapping[str, str]) -> _Header | None:
    given = {name.strip().casefold(): role for role, name in columns.items()}
    if not set(given) <= {cell.casefold() for cell in row.cells}:
        return None
    names = {}
    for index, cell in enumerate(row.cells):
        guessed = _role(cell)
        if cell:
            names[index] = given.get(cell.casefold()) or (
                cell if guessed is None or guessed in columns else guessed
            )
            if cell.casefold() not in given and names[index] in columns:
                names[index] += " (not used)"
    found = list(names.values())
    if not ({"state", "chapter"} & set(found) and set(_FIGURES) & set(found)):
        return None
    if twice := [name for name in found if found.count(name) > 1]:
        raise DataError(
            f"{sheet.place(row.line)}: two columns could be the {label(twice[0])}. Choose with"
            f' columns={{"{label(twice[0])}": ...}} (--health-column), or rename one.'
        )
    scales = {}
    for index, name in names.items():
        cell = row.cells[index]
        percent = "".join(words_in(cell[:120])).endswith(("percent", "percentage"))
        if name in _FIGURES:
            scales[name] = 0.01 if percent else meaning_of(cell).scale
    return _Header(row, names, scales)


def _find_table(
    sheets: list[Sheet], columns: Mapping[str, str]
) -> tuple[Sheet, _Header, list[Row]]:
    tables = []
    for sheet in sheets:
        rows = list(sheet.rows)
        for position, row in enumerate(rows[:200]):
            if header := _as_header(row, sheet, columns):
                tables.append((sheet, header, rows[position + 1 :]))
                break
    if not tables:
        named = f", and {listed(columns.values())}" if columns else ""
        raise DataError(
            f"{sheets[0].file}: no header has state or chapter, with prevalence, count or deaths"
            f'{named}. Name the columns so, or give columns={{"state": ...}} (--health-column).'
        )
    if len(tables) > 1:
        raise DataError(
            f"{sheets[0].file} has tables on the sheets {listed(each[0].tab for each in tables)}."
            " Choose one with sheet=, or save it as a file of its own."
        )
    return tables[0]


def _data_rows(sheet: Sheet, header: _Header, rows: list[Row], notes: list[str]) -> list[Row]:
    """Return whole rows of data, and note the totals and the text among them."""
    width, where = max(header.names) + 1, {name: index for index, name in header.names.items()}
    keys = [where[name] for name in ("age", "state", "chapter") if name in where]
    figures = [where[name] for name in header.scales]
    kinds: dict[str, list[Row]] = {"data": [], "of totals": [], "of text": []}
    for row in rows:
        cells = row.cells + [""] * (width - len(row.cells))
        has_figures = any(is_figure(cells[index]) for index in figures)
        labelled = all(cells[index] for index in keys) and (
            is_age(cells[where["age"]]) if "age" in where else len(row.cells) >= width
        )
        if cells[:width] == header.row.cells[:width]:
            continue
        if any(is_margin(cells[index]) for index in keys) or (is_total(cells[0]) and not labelled):
            kinds["of totals"].append(row)
        elif not (has_figures or labelled):
            kinds["of text"].append(row)
        elif sheet.separator and (len(row.cells) < width or any(map(is_figure, cells[width:]))):
            raise DataError(
                f"{sheet.place(row.line)}: the row has {counted(len(row.cells), 'cell')} where the"
                f" header has {width}. Look for a missing cell, or a separator inside one."
            )
        else:
            kinds["data"].append(Row(row.line, cells[:width]))
    data = kinds.pop("data")
    if not data:
        raise DataError(f"{sheet.name}: there are no rows of data under the header.")
    notes += [
        f"Left out {counted(len(left), sheet.row_noun)} {kind} ({sheet.name}:"
        f" {listed((row.line for row in left), 6)})."
        for kind, left in kinds.items()
        if left
    ]
    return data


def _labels(name: str, cells: Array, lines: list[int]) -> pd.Series:
    texts = tidy_labels(name, pd.Series(cells, lines, dtype=object).map(str))
    if name == "age":
        return texts.mask(texts.str.casefold().isin(MISSING))
    return texts.mask(texts == "") if name == "state" else typed(texts)


def read_health(
    file: FilePath,
    *,
    sheet: SheetChoice | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a tidy table of prevalence by state or chapter, or of deaths by chapter.

    Parameters
    ----------
    file : path
        A text file or workbook with a row for each band of age and each state or chapter.
        Titles, totals and footnotes are left out.
    sheet, decimal, encoding
        As in `glmort.read`.
    columns : mapping, optional
        Names that are not recognised, as ``{"state": "severity"}``. The roles are age, year,
        state, chapter, prevalence, count, deaths, population and index.

    Returns
    -------
    DataFrame
        Indexed by line, as `glmort.health` takes it. ``attrs["notes"]`` says what was left out.

    Examples
    --------
    >>> from glmort.datasets import health_example
    >>> list(read_health(health_example()["files"]["prevalence"]))
    ['year', 'age', 'state', 'prevalence']
    """
    check_decimal(decimal)
    if not isinstance(columns, Mapping | None):
        raise DataError(f'columns is {columns!r}. Give roles and names, as {{"state": "level"}}.')
    roles = (*_LABELS, *_FIGURES)
    pairs = [pair if pair[0] in roles else pair[::-1] for pair in (columns or {}).items()]
    if unknown := [name for role, name in pairs if role not in roles]:
        raise DataError(f"columns= has no role {label(unknown[0])}. Choose from: {listed(roles)}.")
    with open_source(as_path(file)) as source:
        sheets = source.sheets(encoding)
        sheets = sheets if sheet is None else choose_sheets(sheets, [sheet])
        found, header, rows = _find_table(sheets, {role: str(name) for role, name in pairs})
    notes = list(found.notes)
    rows = _data_rows(found, header, rows, notes)
    lines, grid = [row.line for row in rows], np.array([row.cells for row in rows], dtype=object)
    cells = {name: grid[:, index] for index, name in header.names.items()}
    figures = np.column_stack([cells[name] for name in header.scales])
    values = parse_numbers(figures, found, lines, list(header.scales), decimal)
    frame = pd.DataFrame(
        {name: _labels(name, column, lines) for name, column in cells.items()}, lines
    )
    for index, (name, scale) in enumerate(header.scales.items()):
        # A figure with its own % sign has been scaled already.
        signed = np.array([cell.endswith(("%", "\u2030")) for cell in cells[name]])
        frame[name] = values[:, index] * np.where(signed, 1, scale)
        if scale != 1 and not signed.all():
            notes.append(f"Multiplied the {name} by {scale:g}, as its heading says.")
    frame.attrs = {"file": found.name, "place": f"{found.name}, {found.row_noun}", "notes": notes}
    return frame.rename_axis(found.row_noun)
