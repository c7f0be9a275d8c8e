"""What every study result has: conclusions, tables and notes, for text and reports alike."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from glmort._text import columns, label, paragraphs, wrapped
from glmort.errors import FitError
from glmort.experience.origin import Origin
from glmort.graduation import Graduation
from glmort.results import Result
from glmort.results.blocks import Table


class Findings(Result):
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
    source: Origin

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
        return f"<{self.title}; {label(self.source)}>"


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
