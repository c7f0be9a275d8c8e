"""Splitting a sheet into blocks of data rows, each under its header and titles."""

import re
from dataclasses import dataclass, field

from glmort._text import counted, label, listed
from glmort.errors import DataError
from glmort.io.cells.numbers import MISSING, is_figure
from glmort.io.cells.sheet import Row, Sheet
from glmort.io.layout.header import Header, as_header
from glmort.io.layout.labels import is_total, is_unstated
from glmort.io.layout.names import Names

_NEARBY_ROWS = 4
_DATE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?[-./ ]+[a-z]{3}\b.*|[a-z]{3}[-./ ]\d\d", re.IGNORECASE)


@dataclass
class Block:
    """Data rows that follow one another. `titles` is the text since the last data, if any."""

    header: Header
    titles: list[Row]
    rows: list[Row] = field(default_factory=list)
    #: Rows of figures with no age, which must prove to be totals.
    unlabelled: list[Row] = field(default_factory=list)


@dataclass
class Layout:
    """A sheet's blocks, and its rows that are not data."""

    sheet: Sheet
    #: The first rows, to show where no table is found.
    opening: list[Row]
    header: Header | None = None
    blocks: list[Block] = field(default_factory=list)
    totals: list[Row] = field(default_factory=list)
    unstated: list[Row] = field(default_factory=list)
    text: list[Row] = field(default_factory=list)

    def notes(self) -> list[str]:
        """Say which rows among and below the data were left out."""
        kinds = {
            "of totals": sorted([*self.totals, *(r for b in self.blocks for r in b.unlabelled)]),
            "with the age not stated": self.unstated,
            "of text among or below the data": self.text,
        }
        noun, name = self.sheet.row_noun, self.sheet.name
        return [
            f"Left out {counted(len(rows), noun)} {kind} ({name}:"
            f" {listed((row.line for row in rows), 6)})."
            for kind, rows in kinds.items()
            if rows
        ]


class _Walk:
    """Goes down a sheet, telling headers, data, totals and text apart."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.awaiting_data = layout, False
        #: The text, and the figures with no age, since the last row of data.
        self.text: list[Row] = []
        self.early_totals: list[Row] = []
        #: A bad age is a fault only once the header above it proves to be one.
        self.fault: DataError | None = None

    def take_data(self, header: Header, row: Row) -> None:
        layout = self.layout
        if self.fault:
            raise self.fault
        if self.text:
            titles = [each for each in self.text if each.line != header.row.line]
            if early := [each for each in titles if header.holds(each.cells, first=True)]:
                raise DataError(
                    f"{layout.sheet.place(early[0].line)}: there are data above the header. "
                    "Put the header first."
                )
            layout.text += [] if self.awaiting_data else titles
            layout.blocks.append(Block(header, titles, [], self.early_totals))
            self.text, self.early_totals, self.awaiting_data = [], [], False
        layout.blocks[-1].rows.append(row)

    def take_header(self, header: Header) -> bool:
        """Adopt a header, unless one just above outranks it."""
        if self.layout.header and self.awaiting_data and not header.outranks(self.layout.header):
            return False
        self.layout.header, self.awaiting_data, self.fault = header, True, None
        return True

    def take_figures(self, header: Header, row: Row) -> bool:
        """File a row of figures that has no age, refusing it if it may be data."""
        cells, layout = row.cells, self.layout
        values = [cells[i] for i in header.figures if i < len(cells)]
        figures = sum(map(is_figure, values))
        if not figures or not all(is_figure(cell) or cell.casefold() in MISSING for cell in values):
            return False
        key = "".join(cells[header.key : header.key + 1])
        if any(map(is_total, cells)):
            layout.totals.append(row)
        elif is_unstated(key):
            layout.unstated.append(row)
        elif not key:
            (self.early_totals if self.awaiting_data else layout.blocks[-1].unlabelled).append(row)
        elif key.endswith(":") or (
            figures == 1 < len(header.figures) and not re.search(r"\d", key)
        ):
            return False  # As in "Created, 2024".
        elif self.awaiting_data:
            self.fault = self.fault or _not_a_key(key, header, layout.sheet.place(row.line))
            return False
        else:
            raise _not_a_key(key, header, layout.sheet.place(row.line))
        return True


def _not_a_key(key: str, header: Header, place: str) -> DataError:
    fault = "an age. Write it as 60, 60-64, [60, 65) or 100+"
    if header.transposed:
        fault = "a year. Correct it"
    elif _DATE.fullmatch(key):
        fault = "an age: a spreadsheet may have made a date of a band. Write it like 5 to 9"
    return DataError(f"{place}: '{label(key)[:60]}' is not {fault}, or remove the row.")


def find_blocks(sheet: Sheet, names: Names) -> Layout:
    """Return a sheet's blocks."""
    rows = list(sheet.rows)
    layout = Layout(sheet, rows[:10])
    walk = _Walk(layout)
    for position, row in enumerate(rows):
        header = layout.header
        if header and header.holds(row.cells, first=walk.awaiting_data):
            walk.take_data(header, row)
            continue
        above, below = (
            walk.text[: -_NEARBY_ROWS - 1 : -1],
            rows[position + 1 : position + 1 + _NEARBY_ROWS],
        )
        new = as_header(row, above, below, names, sheet.separator == " ")
        if (new and walk.take_header(new)) or not (header and walk.take_figures(header, row)):
            walk.text.append(row)
    if walk.fault and layout.header and layout.header.meanings[layout.header.key].role == "age":
        raise walk.fault
    layout.text += walk.text if layout.blocks else []
    return layout
