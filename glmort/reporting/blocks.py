"""The pieces of a report. The template has a macro for each, named as its class."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Paragraph:
    """Running text. `look` is "lead" for a verdict, and "quiet" for an aside."""

    text: str
    look: str = ""


@dataclass(frozen=True)
class Bullets:
    """A list of sentences, which is left out if it is empty."""

    sentences: Sequence[str]


@dataclass(frozen=True)
class Code:
    """Text whose lines and spaces matter."""

    text: str


@dataclass(frozen=True)
class Facts:
    """Names, each with a value."""

    facts: Mapping[str, str]


@dataclass(frozen=True)
class Table:
    """Rows of text under a header. `align` has "<" or ">" for each column."""

    rows: Sequence[Sequence[str]]
    align: str
    title: str = ""
    caption: str = ""
    #: For each row below the header, the anchor that its first cell leads to, if any.
    links: Sequence[str] = ()


@dataclass(frozen=True)
class Tests:
    """Graduation tests, as rows of name, statistic, p-value, verdict and detail."""

    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Image:
    """A figure as a data address. If there is no address, the caption says why."""

    address: str
    description: str
    caption: str


@dataclass(frozen=True)
class Figures:
    """Images that flow into as many columns as fit."""

    images: Sequence[Image]
    small: bool = False


@dataclass(frozen=True)
class Section:
    """A heading and its blocks. One that is `folded` opens on a click, and always in print."""

    title: str
    blocks: Sequence[Any]
    look: str = ""
    folded: bool = False
    anchor: str = ""


def conclusion(blocks: Sequence[Any]) -> Section:
    """Return the section with which a report opens."""
    return Section("Conclusion", blocks, look="conclusion")


def labels_then_figures(rows: Sequence[Sequence[str]], labels: int, **more: Any) -> Table:
    """Return a table whose first columns are text, and the rest numbers."""
    return Table(rows, "<" * labels + ">" * (len(rows[0]) - labels), **more)
