"""`read_table` and `list_tables`."""

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from glmort._text import assignments, counted, label, listed
from glmort.errors import DataError
from glmort.io.cells.numbers import check_decimal
from glmort.io.cells.sheet import Row, Sheet
from glmort.io.cells.source import SheetChoice, choose_sheets, open_source
from glmort.io.experience.finding import column_names
from glmort.io.files import FilePath, as_path
from glmort.io.layout.blocks import find_blocks
from glmort.io.layout.labels import SEXES
from glmort.io.layout.names import Names
from glmort.io.layout.pieces import Reading, pieces_of
from glmort.io.tables import plain, scales, soa, soa_rows, xtbml
from glmort.io.tables.offer import Offer, Table
from glmort.tables import ImprovementScale


def _plain_offers(
    sheet: Sheet, rows: list[Row], reading: Reading, seen: list[str], wants_scale: bool
) -> list[Offer]:
    """Return a sheet's life tables, or else its scales; or the scales first, if one is wanted."""
    if wants_scale and (found := scales.offers(sheet, rows, reading, expected=True)):
        return found
    try:
        layout = find_blocks(replace(sheet, rows=rows), reading.names)
        seen += column_names(layout)
        found = plain.offers(pieces_of(layout, reading), reading)
    except DataError:
        if found := scales.offers(sheet, rows, reading, expected=False):
            return found
        raise
    return found or scales.offers(sheet, rows, reading, expected=False)


def _offers(
    path: Path,
    sheet: SheetChoice | None,
    columns: Mapping[str, str] | None,
    decimal: str | None,
    encoding: str | None,
    wants_scale: bool = False,
) -> list[Offer]:
    check_decimal(decimal)
    reading, found = Reading(Names(columns), plain.needed_measures, decimal), []
    seen: list[str] = []
    with open_source(path) as source:
        if source.is_xml:
            return soa.offers(xtbml.parse(source.content(), source.name, encoding), source.name)
        sheets = source.sheets(encoding)
        for each in sheets if sheet is None else choose_sheets(sheets, [sheet]):
            rows = list(each.rows)
            if soa_rows.is_soa(rows):
                found += soa.offers(soa_rows.parse(each, rows, decimal), each.name)
            else:
                found += _plain_offers(each, rows, reading, seen, wants_scale)
    reading.names.check_all_met(source.name, seen)
    if wants_scale and not found:
        raise DataError(
            f"{source.name}: there is no scale. Give a header row, with age and either the"
            " improvement or calendar years, directly above the figures."
        )
    if not found:
        raise DataError(
            f"{source.name}: there is no life table, with ages and qx, mx or lx; the columns are "
            f'{listed(dict.fromkeys(seen))}. Name one with columns={{"q": ...}} (--column'
            " q=...), or "
            'open deaths and exposures with glmort.read, and a scale with table="improvement".'
        )
    return found


def list_tables(
    path: FilePath,
    *,
    sheet: SheetChoice | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    r"""List the tables in a file.

    Parameters
    ----------
    path, sheet, columns, decimal, encoding
        As in `read_table`.

    Returns
    -------
    DataFrame
        A row a table, numbered from 1, with its name, its ages, and labels such as year and sex.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "example.csv")
    ...     _ = file.write_text("age,sex,qx\n60,m,0.01\n60,f,0.008")
    ...     list_tables(file)["sex"].tolist()
    ['male', 'female']
    """
    found = _offers(as_path(path), sheet, columns, decimal, encoding)
    rows = [{"name": offer.name, "ages": offer.ages, **offer.labels} for offer in found]
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="table"))


def _same(name: str, held: Any, wanted: Any) -> bool:
    held, wanted = (label(value).casefold().replace("\u2013", "-") for value in (held, wanted))
    return held == (SEXES.get(wanted, wanted) if name == "sex" else wanted)


def _narrowed(
    found: dict[int, Offer], table: int | str | None, labels: dict[str, Any], source: str
) -> dict[int, Offer]:
    for name, wanted in labels.items():
        known = list(dict.fromkeys(key for offer in found.values() for key in offer.labels))
        name = "year" if name == "period" and name not in known else name
        if name not in known:
            advice = f"Choose by: {listed(known)}." if known else "Choose with table=."
            raise DataError(f"{source}: its tables have no {label(name)}. {advice}")
        held = dict.fromkeys(offer.labels[name] for offer in found.values() if name in offer.labels)
        found = {
            n: offer for n, offer in found.items() if _same(name, offer.labels.get(name), wanted)
        }
        if not found:
            raise DataError(
                f"{source}: no table has {assignments({name: wanted})}. Choose from:"
                f" {listed(held)}."
            )
    if table is None:
        return found
    if isinstance(table, Integral):
        chosen = {n: offer for n, offer in found.items() if n == table}
    else:
        words = str(table).casefold()
        chosen = {n: offer for n, offer in found.items() if words == offer.name.casefold()}
        # Whole words, so that "male" does not find "female".
        chosen = chosen or {
            n: offer
            for n, offer in found.items()
            if re.search(rf"(?<!\w){re.escape(words)}(?!\w)", offer.name.casefold())
        }
    if not chosen:
        raise DataError(f"{source}: there is no table '{label(table)}'. {_choices(found)}")
    return chosen


def _choices(found: dict[int, Offer]) -> str:
    held = pd.DataFrame([offer.labels for offer in found.values()], dtype=object).drop(
        columns="sheet", errors="ignore"
    )
    varying = {
        name: values.dropna().unique() for name, values in held.items() if values.nunique() > 1
    }
    if varying and not held.duplicated().any():
        options = " and ".join(
            f"{label(name)}= ({listed(values, 8)})" for name, values in varying.items()
        )
        return f"Choose with {options}; on the command line, --where."
    names = listed(
        (f"{number} ({offer.name}, ages {offer.ages})" for number, offer in found.items()), 8
    )
    return f"Choose with table= (--table) from: {names}."


def read_table(
    path: FilePath,
    table: int | str | None = None,
    *,
    sheet: SheetChoice | None = None,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    **labels: Any,
) -> Table:
    r"""Read a published life table or improvement scale.

    Parameters
    ----------
    path : path
        The SOA's XTbML or CSV; an HMD life table; or a text file or workbook with columns of
        age and qx, mx or lx, as statistical offices publish, or of age and improvements.
    table : int or str, optional
        Where there are several: a number from `list_tables`, or words from the table's name.
        "improvement" opens plain columns as a scale, where the file does not say that they are.
    sheet, columns, decimal, encoding
        As in `read`.
    **labels
        Another way to choose, as ``sex="male", year=2018``.

    Returns
    -------
    LifeTable or ImprovementScale
        A select table comes with its ultimate part, as one LifeTable.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = pathlib.Path(folder, "example.csv")
    ...     _ = file.write_text("age,sex,qx\n60,m,0.01\n60,f,0.008")
    ...     read_table(file, sex="female").q.to_dict()
    {60: 0.008}
    """
    path, wants_scale = as_path(path), str(table).casefold().startswith("improvement")
    offers = _offers(path, sheet, columns, decimal, encoding, wants_scale)
    return _chosen(path, offers, table, labels)


def read_scale(path: Path, which: int | str | None = None) -> ImprovementScale:
    """Read a file that is meant to hold a scale."""
    try:
        offers = _offers(path, None, None, None, None, wants_scale=True)
        # The command chooses a scale by its name or number, never by labels.
        chosen = _chosen(path, [replace(offer, labels={}) for offer in offers], which, {})
    except DataError as error:
        raise DataError(str(error).replace("table= (--table)", "--scale-table")) from error
    if not isinstance(chosen, ImprovementScale):
        raise DataError(f"{label(path.name)} is a life table. Give a scale of improvement.")
    return chosen


def _chosen(
    path: Path, offers: list[Offer], table: int | str | None, labels: dict[str, Any]
) -> Table:
    source = label(path.name)
    found = _narrowed(dict(enumerate(offers, 1)), table, labels, source)
    if len(found) > 1:
        raise DataError(f"{source} holds {counted(len(found), 'table')}. {_choices(found)}")
    (offer,) = found.values()
    try:
        chosen = offer.make()
    except DataError as error:
        raise DataError(f"{source}: {error}".replace(f"{source}: {source}", source)) from error
    chosen._files = (str(path.resolve()),)
    return chosen
