"""From a frame of figures to a `Table` of text."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from glmort._text import label, number
from glmort.results.blocks import Table

#: For each column of a frame, its heading and how to write a figure in it; text has no format.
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


def tabulated(
    title: str, frame: pd.DataFrame, layout: Layout | None = None, caption: str = ""
) -> Table:
    """Write those columns of `layout` that the frame has; by default all, to five digits."""
    if layout is None:
        layout = {
            name: (label(name).replace("_", " "), number if kind.kind == "f" else None)
            for name, kind in frame.dtypes.items()
        }
    shown = {name: entry for name, entry in layout.items() if name in frame}
    cells = [
        [heading, *(label(value) if write is None else write(value) for value in frame[name])]
        for name, (heading, write) in shown.items()
    ]
    align = "".join("<" if write is None else ">" for _, write in shown.values())
    return Table([list(row) for row in zip(*cells, strict=True)], align, title, caption)


def labels_then_figures(rows: Sequence[Sequence[str]], labels: int, **more: Any) -> Table:
    """Return a table whose first columns are text, and the rest numbers."""
    return Table(rows, "<" * labels + ">" * (len(rows[0]) - labels), **more)
