"""Frames as tables of text."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from glmort._text import label, number
from glmort.results.blocks import Table

#: A column's heading, and how to write a figure in it; text has no format.
Layout = Mapping[str, tuple[str, Callable[[float], str] | None]]


def decimals(places: int, sign: str = "") -> Callable[[float], str]:
    """Return a format with so many decimals, and a dash for a figure that does not exist."""
    return lambda value: "-" if math.isnan(value) else f"{value:{sign}z,.{places}f}"


def short(value: float) -> str:
    """Format to four significant digits."""
    return number(value, 4)


def count(value: float) -> str:
    """Format a count, which may be fractional."""
    return decimals(2)(value).removesuffix(".00")


def joined(words: Iterable[Any]) -> str:
    """Return "a, b and c", shortening a long list."""
    *first, last = [label(word) for word in words]
    if len(first) > 11:
        first, last = first[:10], f"{len(first) - 9} more"
    return f"{', '.join(first)} and {last}" if first else last


def tabulated(title: str, frame: pd.DataFrame, layout: Layout, caption: str = "") -> Table:
    """Write those columns of `layout` that the frame has."""
    shown = {name: entry for name, entry in layout.items() if name in frame}
    cells = [
        [heading, *(label(value) if write is None else write(value) for value in frame[name])]
        for name, (heading, write) in shown.items()
    ]
    align = "".join("<" if write is None else ">" for _, write in shown.values())
    return Table([list(row) for row in zip(*cells, strict=True)], align, title, caption)


def labels_then_figures(rows: Sequence[Sequence[str]], labels: int = 0, **more: Any) -> Table:
    """Return a table whose first columns are text, and the rest numbers."""
    return Table(rows, "<" * labels + ">" * (len(rows[0]) - labels), **more)
