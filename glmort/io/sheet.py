"""A file's cells, before anything is made of them."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Sheet:
    """The rows of a text file that hold anything, as trimmed cells."""

    name: str
    rows: list[list[str]]
    #: Where each row starts, counted from 1 as an editor does.
    lines: list[int]
    separator: str
    notes: list[str] = field(default_factory=list)

    def place(self, row: int) -> str:
        """Return "deaths.csv, line 7" for a position in `rows`."""
        return f"{self.name}, line {self.lines[row]}"
