"""How many cells the sheets in a workbook's XML span.

calamine holds a sheet as a full rectangle, so one stray cell in a far corner would take all the
memory there is.
"""

import re
from collections.abc import Iterator
from typing import IO

_XLSX_CELL = re.compile(
    rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Za-z]{1,7})(\d{1,12})["'][^<>]*(?<!/)>"""
)
_ODS_PART = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)([\s/][^<>]*)?>")
_ODS_REPEATS = re.compile(rb"""-repeated=["'](\d{1,12})""")


def _pieces(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield the content in pieces that do not cut a tag."""
    rest = b""
    while piece := stream.read(2**22):
        whole, mark, tail = (rest + piece).rpartition(b">")
        rest = tail[-(2**16) :]
        yield whole + mark


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(letters.upper()[::-1]))


def spanned_cells(stream: IO[bytes]) -> int:
    """Return the size of the largest rectangle, from A1, that holds a sheet's values."""
    largest = height = width = row = column = 0
    for piece in _pieces(stream):
        if cells := _XLSX_CELL.findall(piece):
            columns, rows = map(set, zip(*cells, strict=True))
            height, width = max(height, *map(int, rows)), max(width, *map(_column_number, columns))
        for kind, attributes in _ODS_PART.findall(piece):
            repeats = int(found[1]) if (found := _ODS_REPEATS.search(attributes)) else 1
            if kind == b"table":
                largest, height, width, row = max(largest, height * width), 0, 0, 0
            elif kind == b"table-row":
                row, column = row + repeats, 0
            else:
                column += repeats
                if b"value" in attributes or b"formula" in attributes:
                    height, width = row, max(width, column)
    return max(largest, height * width)
