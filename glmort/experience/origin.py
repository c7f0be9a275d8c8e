"""Where an experience came from."""

import keyword
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from pandas.api.types import is_list_like

from glmort._text import label


def _literal(value: Any) -> str:
    """Return a value as Python that needs no imports."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_literal(k)}: {_literal(v)}" for k, v in value.items()) + "}"
    if is_list_like(value):
        items = ", ".join(_literal(item) for item in value)
        return f"({items})" if isinstance(value, tuple) and len(value) > 1 else f"[{items}]"
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value)


def call(function: str, /, *arguments: Any, **options: Any) -> str:
    """Return a call as Python text, leaving out the options that are None."""
    parts = [_literal(argument) for argument in arguments]
    for name, value in options.items():
        if value is not None:
            plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
            parts.append(f"{name}={_literal(value)}" if plain else f"**{_literal({name: value})}")
    return f"{function}({', '.join(parts)})"


@dataclass(frozen=True)
class Origin:
    """The source of some rows and what has been done to them, for messages and summaries."""

    name: str = "a data frame"
    files: tuple[str, ...] = ()
    #: What the frame's index counts, or None if it means nothing to the user.
    row_noun: str | None = "row"
    selection: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    #: Each column as the file names it, and what it was read as.
    columns: tuple[tuple[str, str], ...] = ()
    #: The SHA-256 of each of `files`, as it was when read.
    checksums: tuple[str, ...] = ()
    #: The chain of calls that makes these rows again, or none if any link of it is unknown.
    calls: tuple[str, ...] = ()

    def then(self, step: str | None) -> tuple[str, ...]:
        """Return `calls` after one more step, where None is one that cannot be written down."""
        return (*self.calls, step) if self.calls and step else ()

    def noting(self, notes: Iterable[str]) -> "Origin":
        """Return it with more notes."""
        return replace(self, notes=(*self.notes, *notes))

    def place(self, index: Any) -> str:
        """Return "deaths.csv, line 7" or "Row 7"."""
        row = [f"{self.row_noun} {label(index)}"] if self.row_noun else []
        if self.files or not row:
            return ", ".join([self.name, *row])
        return row[0][0].upper() + row[0][1:]

    def __str__(self) -> str:
        return "; ".join([self.name, *([", ".join(self.selection)] if self.selection else [])])
