"""The LifeTable class."""

import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmort._text import label
from glmort._types import Array
from glmort.errors import DataError, ModelError
from glmort.experience import Experience
from glmort.experience.ages import age_label
from glmort.laws.base import Survival, term_and_age
from glmort.tables import sources
from glmort.tables.rows import check_range, check_rows
from glmort.tables.valuation import expectation

_ROUNDING = 1e-9


FRACTIONAL = ("constant_force", "uniform")


class LifeTable:
    """Probabilities of death over adjoining ages or bands, as a `Survival`.

    Make one with a ``from_`` method, or `glmort.read_table`. Those methods share three options.

    Parameters
    ----------
    fractional : {"constant_force", "uniform"}
        How deaths fall within each age. Where q is 1 they are always uniform, and in an open
        last age the force is always constant.
    abridged : bool
        Take each age in an index as the start of a band that runs to the next. An index may
        also name its bands, as ``"60-64"`` and ``"100+"``.
    name : str

    Attributes
    ----------
    closing : Closing or None
        How `close` closed it.
    notes : tuple of str
        What was left out or converted, if it was made from an experience.

    Examples
    --------
    >>> import pandas as pd
    >>> LifeTable.from_q(pd.Series({98: 0.5, 99: 0.5, 100: 1.0}), name="Example")
    <LifeTable: Example; ages 98 to 100, closed>
    """

    closing: Any = None
    notes: tuple[str, ...] = ()
    #: The files that it was read from, which `glmort.write` will not overwrite.
    _files: tuple[str, ...] = ()
    _experience: Any = None
    _select: pd.DataFrame | None = None

    def __init__(
        self,
        edges: Array,
        q: Array,
        open_rate: float | None = None,
        name: str = "",
        fractional: str = "constant_force",
    ) -> None:
        check_rows(edges, q, open_rate)
        if fractional not in FRACTIONAL:
            raise ModelError(
                f"Unknown assumption {fractional!r}. Choose constant_force or uniform."
            )
        self._edges, self._q, self._open_rate = edges, q, open_rate
        self.name, self.fractional = name, fractional

    @classmethod
    def from_q(
        cls,
        q: pd.Series,
        *,
        abridged: bool = False,
        fractional: str = "constant_force",
        name: str = "",
    ) -> Self:
        """Make a table from the probability of dying within each age, in a Series by age."""
        return cls(*sources.from_q(q, abridged), name, fractional)

    @classmethod
    def from_m(
        cls,
        m: pd.Series,
        *,
        abridged: bool = False,
        open_last: bool = False,
        fractional: str = "constant_force",
        name: str = "",
    ) -> Self:
        """Make a table from central rates by age. An open last age has q = 1 and e = 1 / m."""
        return cls(*sources.from_m(m, abridged, open_last, fractional), name, fractional)

    @classmethod
    def from_l(
        cls, survivors: pd.Series, *, fractional: str = "constant_force", name: str = ""
    ) -> Self:
        """Make a table from survivors by exact age, with a q from each age to the next."""
        return cls(*sources.from_l(survivors), name, fractional)

    @classmethod
    def from_survival(
        cls,
        source: Survival,
        ages: Any,
        *,
        open_last: bool = True,
        fractional: str = "constant_force",
        name: str = "",
    ) -> Self:
        """Make a table from a law, a fit or another table.

        `ages` is a tuple ``(youngest, oldest)``, or a list of the starts of bands for an abridged
        table. If `open_last`, the oldest age is open, with the source's expectation of life.
        """
        table = cls(*sources.from_survival(source, ages, open_last), name, fractional)
        table._files = getattr(source, "_files", ())
        return table

    @classmethod
    def from_experience(
        cls,
        experience: Experience | pd.DataFrame,
        ages: tuple[float, float] | None = None,
        *,
        fractional: str = "constant_force",
        name: str = "",
    ) -> Self:
        """Make a table of crude rates, summed over covariates: select a year or cohort first."""
        rates, notes = sources.crude_rates(experience, ages)
        table = cls.from_m(rates, fractional=fractional, name=name)
        table._experience, table.notes = experience, notes
        table._files = experience._origin.files if isinstance(experience, Experience) else ()
        return table

    @classmethod
    def from_surface(
        cls,
        q: pd.DataFrame,
        *,
        year: int | None = None,
        cohort: int | None = None,
        fractional: str = "constant_force",
        name: str = "",
    ) -> Self:
        """Make a period or a cohort table from q by age (rows) and calendar year (columns).

        A cohort is aged x in the year ``cohort + x``, and has the ages whose years are there.
        """
        return cls.from_q(sources.path_through(q, year, cohort), fractional=fractional, name=name)

    def _with_rows(self, edges: Array, q: Array, open_rate: float | None = None) -> Self:
        other = copy.copy(self)
        LifeTable.__init__(other, edges, q, open_rate, self.name, self.fractional)
        return other

    def with_fractional(self, fractional: str) -> Self:
        """Return the same q under another assumption about deaths within each age."""
        other = copy.copy(self)
        LifeTable.__init__(other, self._edges, self._q, self._open_rate, self.name, fractional)
        return other

    def with_select(self, select: pd.DataFrame) -> Self:
        """Return this table as the ultimate part of a select table.

        Parameters
        ----------
        select : DataFrame
            q by age at selection, with a column for each year since, in order.

        Returns
        -------
        LifeTable
        """
        if (np.diff(self._edges[:-1]) != 1).any() or not isinstance(select, pd.DataFrame):
            raise DataError("A select table needs single ages, and select rates in a DataFrame.")
        other, durations = copy.copy(self), pd.RangeIndex(1, select.shape[1] + 1, name="duration")
        other._select = (
            select.astype(float).set_axis(durations, axis=1).sort_index().rename_axis("age")
        )
        for _, rates in other._select.fillna(0).items():
            check_range(rates.index.to_numpy(), rates.to_numpy(), "a select q", 1)
        return other

    @property
    def q(self) -> pd.Series:
        """The probability of death at each age; for a select table, the ultimate one."""
        ages = self._edges[:-1]
        index = pd.Index(ages if (ages % 1).any() else ages.astype(np.int64), name="age")
        return pd.Series(self._q, index, name="q", copy=True)

    @property
    def m(self) -> pd.Series:
        """The central rate at each age."""
        width = np.diff(self._edges)
        rate = self._within(np.arange(len(width)), np.where(np.isinf(width), 0, width / 2))[0]
        return pd.Series(rate, self.q.index, name="m")

    @property
    def l(self) -> pd.Series:  # noqa: E743
        """The survivors of 100,000 at each age, and at the table's end unless that is open."""
        alive = pd.Series(100_000 * np.cumprod(np.append(1, 1 - self._q)), self._edges, name="l")
        alive = alive[np.isfinite(self._edges)].rename_axis("age")
        return alive if (alive.index % 1).any() else alive.set_axis(alive.index.astype(np.int64))

    @property
    def select(self) -> pd.DataFrame | None:
        """A select table's q by age at selection and duration, counted from 1; otherwise None."""
        return None if self._select is None else self._select.copy()

    @property
    def closed(self) -> bool:
        """Whether the table follows its lives until all have died."""
        return bool(self._q[-1] == 1)

    def selected_at(self, age: int) -> "LifeTable":
        """Return the table of a life selected at `age`: its select rates, then the ultimate."""
        if self._select is None:
            raise ModelError("This table has no select rates. Use it as it is.")
        ages = self._select.index
        if age not in ages or self._select.loc[age].isna().iloc[0]:
            raise ModelError(
                f"There are no select rates for age {label(age)}. The table has ages {ages[0]} to"
                f" {ages[-1]}."
            )
        row = self._select.loc[age]
        early = row.loc[: row.last_valid_index()].to_numpy()
        later = np.flatnonzero(self._edges[:-1] >= age + len(early))
        if later.size and self._edges[later[0]] != age + len(early):
            raise ModelError(
                f"The ultimate rates start at age {self._edges[0]:g}, after the select rates for"
                f" age {age} end."
            )
        edges = np.concatenate([age + np.arange(len(early) + 1.0), self._edges[later + 1]])
        name = f"{self.name}, selected at {age}".removeprefix(", ")
        table = self._with_rows(
            edges, np.concatenate([early, self._q[later]]), self._open_rate if later.size else None
        )
        table.name, table._select = name, None
        return table

    @property
    def _risk(self) -> Array:
        """The cumulative hazard at the start of each age, leaving out ages whose q is 1."""
        return np.concatenate([[0], -np.log1p(-np.where(self._q < 1, self._q, 0)).cumsum()])

    def _locate(self, age: Array, *, may_be_dead: bool = False) -> tuple[Array, Array]:
        """Return the row that holds each age, and the years since its start."""
        edges = self._edges
        if not (age >= edges[0] - _ROUNDING).all():
            raise ModelError(
                f"The table starts at age {edges[0]:g}, and age {age.min():g} was asked for. Give"
                " age=."
            )
        if (age > edges[-1] + _ROUNDING).any() and not (may_be_dead and self.closed):
            advice = (
                "Nobody lives so long."
                if self.closed
                else "Its last q is below 1: close the table, or give a term."
            )
            raise ModelError(
                f"The table ends at exact age {edges[-1]:g}, before age {age.max():g}. {advice}"
            )
        row = (np.searchsorted(edges, age, side="right") - 1).clip(0, len(self._q) - 1)
        return row, (age - edges[row]).clip(0, np.diff(edges)[row])

    @np.errstate(divide="ignore", invalid="ignore")
    def _within(self, row: Array, years: Array) -> tuple[Array, Array]:
        """Return the hazard, and its integral from the start of the row."""
        q, width = self._q[row], np.diff(self._edges)[row]
        force = np.where(np.isinf(width), self._open_rate or 0, -np.log1p(-q) / width)
        uniform = ((q == 1) | (self.fractional == "uniform")) & np.isfinite(width)
        hazard = np.where(uniform, q / (width - q * years), force)
        return hazard, np.where(uniform, -np.log1p(-q * years / width), force * years)

    def hazard(self, age: ArrayLike) -> Any:
        """Return the force of mortality at exact `age`."""
        return self._within(*self._locate(np.asarray(age, dtype=float)))[0][()]

    def survival(self, t: ArrayLike, age: ArrayLike = 0) -> Any:
        """Return the probability that a life of exact `age` lives `t` more years."""
        term, start = term_and_age(t, age)
        (first, since), (last, until) = (
            self._locate(start),
            self._locate(start + term, may_be_dead=True),
        )
        with np.errstate(invalid="ignore"):
            risk = (
                self._risk[last]
                + self._within(last, until)[1]
                - self._risk[first]
                - self._within(first, since)[1]
            )
        certain = np.concatenate([[0], np.cumsum(self._q == 1)])
        alive = np.exp(-np.where((certain[last] > certain[first]) | np.isnan(risk), np.inf, risk))
        return np.where(term == 0, 1.0, alive)[()]

    def expectation(
        self, age: ArrayLike, *, curtate: bool = False, term: float | None = None
    ) -> Any:
        """Return the complete or curtate expectation of life, within `term` years if given."""
        return expectation(self, age, curtate=curtate, term=term)

    def to_frame(self) -> pd.DataFrame:
        """Return age, q, m, l, the deaths d, any widths and, if closed, the expectation e."""
        width, rate, alive = (
            np.diff(self._edges),
            self.m.to_numpy(),
            self.l.to_numpy()[: len(self._q)],
        )
        frame = self.q.reset_index().assign(m=rate, l=alive, d=alive * self._q)
        if self.closed:
            lived, later = np.divide(self._q, rate, out=width.copy(), where=rate > 0), [0.0]
            for years, q in zip(lived[::-1], self._q[::-1], strict=True):
                later.append(years + (1 - q) * later[-1])
            frame["e"] = later[:0:-1]
        return frame if (width == 1).all() else frame.assign(width=width)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, LifeTable)
            and np.array_equal(self._edges, other._edges)
            and np.array_equal(self._q, other._q)
            and (self._open_rate, self.fractional) == (other._open_rate, other.fractional)
            and (
                other._select is None
                if self._select is None
                else self._select.equals(other._select)
            )
        )

    def __repr__(self) -> str:
        first, last = (
            age_label(self._edges[i], np.diff(self._edges)[i]) for i in (0, len(self._q) - 1)
        )
        name = f"{label(self.name)}; " if self.name else ""
        select = "" if self._select is None else f", select for {self._select.shape[1]} years"
        return (
            f"<LifeTable: {name}ages {first} to {last}{select},"
            f" {'closed' if self.closed else 'not closed'}>"
        )
