"""What every study result has: conclusions, tables and notes, for text and reports alike."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from glmort._text import Text, columns, label, number, paragraphs, wrapped
from glmort.errors import FitError
from glmort.experience.origin import Origin
from glmort.graduation import Graduation

#: A column's heading, and how to write a figure in it; text has no format.
Layout = Mapping[str, tuple[str, Callable[[float], str] | None]]


class Table(NamedTuple):
    """Cells as text, with the header first, and "<" or ">" for each column."""

    title: str
    rows: list[list[str]]
    align: str
    caption: str = ""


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
    return Table(title, [list(row) for row in zip(*cells, strict=True)], align, caption)


class Findings:
    """A result that can be put in words.

    Attributes
    ----------
    title : str
    notes : tuple of str
        What was left out, converted or could not be done.
    options : dict
        The arguments that gave it.
    """

    title: str
    notes: tuple[str, ...]
    options: dict[str, Any]
    _origin: Origin

    @property
    def conclusions(self) -> tuple[str, ...]:
        """What was found, in plain sentences."""
        return tuple(self._conclusions())

    def _conclusions(self) -> Iterable[str]:
        raise NotImplementedError

    def _facts(self) -> dict[str, str]:
        raise NotImplementedError

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def summary(self) -> str:
        """Return the conclusions, tables and notes as text."""
        blocks = [
            [self.title, *columns(list(self._facts().items()), "<<")],
            wrapped(self.conclusions, "- "),
            *(
                [table.title, *columns(table.rows, table.align), *wrapped([table.caption])]
                for table in self._tables()
            ),
            ["Notes", *wrapped(self.notes, "- ")] if self.notes else [],
        ]
        return paragraphs(blocks)

    def __repr__(self) -> str:
        return f"<{self.title}; {label(self._origin)}>"

    def _repr_html_(self) -> str:
        return Text(self.summary())._repr_html_()


class Alternatives(Findings, Mapping[str, Graduation]):
    """Findings that map names to fits. Asking for one that failed raises its reason."""

    failures: dict[str, str]
    _fits: dict[str, Graduation]

    def __getitem__(self, name: str) -> Graduation:
        if name in self.failures:
            raise FitError(f"{label(name)}: {self.failures[name]}")
        return self._fits[name]

    def get(self, name: str, default: Any = None) -> Any:
        """Return a fit, or `default` if there is none."""
        return self._fits.get(name, default)

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)
