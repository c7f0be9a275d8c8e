"""Where an experience came from."""

from dataclasses import dataclass
from typing import Any

from glmort._text import label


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

    def place(self, index: Any) -> str:
        """Return "deaths.csv, line 7" or "Row 7"."""
        row = [f"{self.row_noun} {label(index)}"] if self.row_noun else []
        if self.files or not row:
            return ", ".join([self.name, *row])
        return row[0][0].upper() + row[0][1:]

    def __str__(self) -> str:
        return "; ".join([self.name, *([", ".join(self.selection)] if self.selection else [])])
