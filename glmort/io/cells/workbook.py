"""The sheets of an xlsx, xlsb, xls or ods workbook."""

import datetime
import io
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum

from glmort._text import label
from glmort.errors import DataError
from glmort.io.cells.extent import spanned_cells
from glmort.io.cells.sheet import MOST_CELLS, Row, Sheet, Stored

MOST_UNPACKED_BYTES = 500 * 2**20
_ZIP, _OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PARTS = re.compile(r"xl/workbook\.|content\.xml$", re.IGNORECASE)


def is_workbook(head: bytes) -> bool:
    """Whether a file starts as a workbook does."""
    return head.startswith((_ZIP, _OFFICE))


def _check_size(content: bytes, name: str) -> None:
    """Refuse a workbook that would fill the memory, before calamine tries to hold it."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        members = archive.infolist()
        if not any(_PARTS.match(member.filename.replace("\\", "/")) for member in members):
            raise DataError(f"{name}: this is a zip archive, not a workbook. Unpack it first.")
        if sum(member.file_size for member in members) > MOST_UNPACKED_BYTES:
            raise DataError(
                f"{name}: the workbook unpacks to more than the limit of "
                f"{MOST_UNPACKED_BYTES // 2**20} MB. Save the sheet as CSV."
            )
        for member in members:
            # Reading to the end also proves that the member is no larger than it says.
            with archive.open(member) as stream:
                if spanned_cells(stream) > MOST_CELLS:
                    raise DataError(
                        f"{name}: a sheet spans more than the limit of {MOST_CELLS:,} cells. "
                        "Clear any stray cell far from the table, or save the sheet as CSV."
                    )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except PasswordError as error:
        raise DataError(f"{name}: the workbook has a password. Save a copy without one.") from error
    except BaseException as error:  # A panic in calamine is no Exception.
        cause = (
            "it is cut short or damaged"
            if isinstance(error, zipfile.BadZipFile | zlib.error)
            else label(error)[:200]
        )
        raise DataError(
            f"{name}: this cannot be read as a workbook ({cause}). Save it again as xlsx or CSV."
        ) from error


def as_cell(value: Any) -> str:
    """Return a workbook's or a data frame's value as text."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value).strip()
    if isinstance(value, datetime.datetime):
        return value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(repr(value).removesuffix(".0"))
    return str(value)


def _rows(book: CalamineWorkbook, tab: str, name: str) -> Iterator[Row]:
    with _explained(name):
        sheet = book.get_sheet_by_name(tab)
        values, (top, left) = sheet.to_python(), sheet.start or (0, 0)
        merged = sheet.merged_cell_ranges or []
    # A label merged down a column belongs to each row that it spans.
    budget = len(values) * len(values[0]) if values else 0
    for (first, column), (last, _) in merged:
        if 0 <= first - top < len(values) and 0 <= column - left < len(values[0]) and budget > 0:
            spanned = values[first - top : last - top + 1]
            budget -= len(spanned)
            for row in spanned:
                if row[column - left] == "" and isinstance(spanned[0][column - left], str | float):
                    row[column - left] = spanned[0][column - left]
    for line, row in enumerate(values, top + 1):
        if row.count("") < len(row):
            cells = [as_cell(value) for value in row]
            if any(cells):
                yield Row(line, cells)


def workbook_sheets(content: bytes, name: str) -> list[Sheet]:
    """Return every worksheet; each is read only when its rows are asked for."""
    with _explained(name):
        if content.startswith(_ZIP):
            _check_size(content, name)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    tabs = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return [Sheet(name, _rows(book, tab, name), None, label(tab)) for tab in tabs]
