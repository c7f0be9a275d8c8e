"""The LifeTable class."""

import copy
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmort._text import label
from glmort._types import Array
from glmort.errors import DataError, ModelError
from glmort.experience.ages import age_label
from glmort.laws.base import term_and_age
from glmort.tables.rows import by_age, check_range

_ROUNDING = 1e-9


class LifeTable:
    """Probabilities of death over adjoining ages. Make one with `from_q` or `glmort.read_table`.

    Within each age the force of mortality is constant; where q is 1, deaths are uniform.

    Attributes
    ----------
    name : str

    Examples
    --------
    >>> import pandas as pd
    >>> LifeTable.from_q(pd.Series({98: 0.5, 99: 0.5, 100: 1.0}), name="Example")
    <LifeTable: Example; ages 98 to 100, closed>
    """

    #: The files that it was read from, which `glmort.write` will not overwrite.
    _files: tuple[str, ...] = ()

    def __init__(
        self, edges: Array, q: Array, open_rate: float | None = None, name: str = ""
    ) -> None:
        if not len(q):
            raise DataError("The table has no age with a q. Give survivors at two ages or more.")
        check_range(edges, q, "q", 1)
        if np.isinf(edges[-1]) and not (open_rate is not None and 0 < open_rate < np.inf):
            raise DataError(
                f"The open age group {edges[-2]:g}+ needs a central rate above 0, not {open_rate}."
            )
        self._edges, self._q, self._open_rate, self.name = edges, q, open_rate, name
        self._select: pd.DataFrame | None = None

    @classmethod
    def from_q(cls, q: pd.Series, *, abridged: bool = False, name: str = "") -> Self:
        """Make a table from the probability of dying within each age.

        Parameters
        ----------
        q : Series
            Indexed by age, or by bands such as ``"60-64"``.
        abridged : bool
            Take each age as the start of a band that runs to the next.
        name : str, optional

        Returns
        -------
        LifeTable
        """
        edges, values = by_age(q, "q", abridged)
        if np.isinf(edges[-1]):
            # With no rate to say how long they live, a q below 1 can only be for the first year.
            edges[-1] = edges[-2] + 1
        return cls(edges, values, None, name)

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
        return LifeTable(
            edges,
            np.concatenate([early, self._q[later]]),
            self._open_rate if later.size else None,
            name,
        )

    @cached_property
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
        uniform = (q == 1) & np.isfinite(width)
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

    def to_frame(self) -> pd.DataFrame:
        """Return age, q, the central rate m and the survivors l of 100,000, and any widths."""
        width = np.diff(self._edges)
        rate = self._within(np.arange(len(width)), np.where(np.isinf(width), 0, width / 2))[0]
        alive = 100_000 * np.cumprod(np.append(1, 1 - self._q[:-1]))
        frame = self.q.reset_index().assign(m=rate, l=alive, width=width)
        return frame.drop(columns="width") if (width == 1).all() else frame

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, LifeTable)
            and np.array_equal(self._edges, other._edges)
            and np.array_equal(self._q, other._q)
            and self._open_rate == other._open_rate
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
