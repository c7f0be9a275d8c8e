"""The base of every result, and of every fit."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from numbers import Real
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import pandas as pd

from glmort._text import Text, label, number, plain
from glmort.errors import ModelError
from glmort.results.blocks import Block, Estimates, Plot, Table, as_text, bulleted, templates

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTEBOOK_ROWS = 60


def _shortened(block: Block) -> Block:
    if not isinstance(block, Table) or len(block.rows) <= _NOTEBOOK_ROWS + 1:
        return block
    half, gap = _NOTEBOOK_ROWS // 2, ["..."] * len(block.align)
    return replace(block, rows=[*block.rows[: half + 1], gap, *block.rows[-half:]], links=())


class Result:
    """Something worked out from data, which can show itself as text, HTML, JSON and figures.

    A kind of result has a `title`, and writes `blocks`, `_record` and `figures`. From those it
    gets `summary`, its display in a notebook, `to_dict`, `plot` and `glmort.report`. It may also
    have `notes`, on what was done, and an `origin`, which names the data and their files.

    Examples
    --------
    >>> from glmort.results.blocks import Facts
    >>> class Ratio(Result):
    ...     title = "Actual to expected"
    ...     def blocks(self):
    ...         return [Facts({"Ratio": "1.04"})]
    >>> Ratio().summary()
    Actual to expected
    Ratio  1.04
    """

    if TYPE_CHECKING:

        @property
        def title(self) -> str:
            """What it is, in a few words."""

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt its figures."""
        return ()

    def blocks(self) -> Sequence[Block]:
        """Return what a summary shows between the title and the notes."""
        raise NotImplementedError

    def figures(self) -> Sequence[Plot]:
        """Return the figures that `plot` and a report draw."""
        return ()

    def _record(self) -> dict[str, Any]:
        """Return `to_dict`, but for the notes and warnings. It may hold series and frames."""
        return {}

    def _notes(self) -> Sequence[str]:
        return getattr(self, "notes", ())

    def summary(self, *arguments: Any, **options: Any) -> Text:
        """Return any warnings, then the result and its notes, as text.

        It takes the arguments of this result's `blocks`.
        """
        body = as_text([*self.blocks(*arguments, **options), *bulleted("Notes", self._notes())])
        doubts = as_text(bulleted("Warnings", self.warnings))
        return Text(f"{doubts}\n\n{self.title}\n{body}".strip("\n"))

    def to_dict(self, *arguments: Any, **options: Any) -> Any:
        """Return what ``--json`` prints: plain values, with None for a number not finite."""
        record = self._record(*arguments, **options)
        return plain({"warnings": self.warnings, **record, "notes": self._notes()})

    def plot(self) -> "Figure":
        """Draw the result's main figures side by side, and return the matplotlib figure."""
        # Figures are named, not imported, so that no result waits for matplotlib to load.
        return import_module("glmort.plots.panel").panel(self)

    def _repr_html_(self) -> str:
        blocks = [*map(_shortened, self.blocks()), *bulleted("Notes", self._notes())]
        doubts = bulleted("Warnings", self.warnings, "warnings")
        page = templates().get_template("notebook.html")
        return page.render(title=self.title, doubts=doubts, blocks=blocks)


class Fit(Result):
    """A result with estimated parameters, which has `params` and their standard errors `bse`.

    Examples
    --------
    >>> class Mean(Fit):
    ...     params, bse = pd.Series({"mean": 2.0}), pd.Series({"mean": 0.5})
    >>> Mean().estimates().round(2).loc["mean"].tolist()
    [2.0, 0.5, 1.02, 2.98]
    """

    if TYPE_CHECKING:

        @property
        def params(self) -> pd.Series:
            """The estimates, by name."""

        @property
        def bse(self) -> pd.Series:
            """Their standard errors."""

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return low and high for each of `params`, from its standard error."""
        if not (isinstance(alpha, Real) and 0 < alpha < 1):
            raise ModelError(f"alpha = {alpha!r} is not between 0 and 1. Give 0.05 for 95%.")
        reach = NormalDist().inv_cdf(1 - alpha / 2) * self.bse
        return pd.DataFrame({"low": self.params - reach, "high": self.params + reach})

    def estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return estimate, std_error, low and high, a row a parameter, at level ``1 - alpha``."""
        figures = {"estimate": self.params, "std_error": self.bse, **self.conf_int(alpha)}
        return pd.DataFrame(figures).rename_axis("parameter")

    def _estimates_table(self, **remarks: Sequence[str]) -> Estimates:
        """Return `estimates` as a block, with a column of text for each of `remarks`."""
        rows = [["Parameter", "Estimate", "Std. error", "95% low", "95% high"]]
        for name, estimate, *figures in self.estimates().itertuples():
            rows.append([label(name), number(estimate, 7), *map(number, figures)])
        for heading, column in remarks.items():
            for row, cell in zip(rows, [heading.capitalize(), *column], strict=True):
                row.append(cell)
        return Estimates(rows, "<>>>>" + "<" * len(remarks))

    def blocks(self) -> Sequence[Block]:
        """Return what a summary shows between the title and the notes."""
        return [self._estimates_table()]

    def _record(self) -> dict[str, Any]:
        limits = self.conf_int().to_dict("index")
        return {"params": self.params, "bse": self.bse, "conf_int": limits}
