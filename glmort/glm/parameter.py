"""A parameter that has a name and bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from glmort._types import Array
from glmort.errors import ModelError


class RateRange(NamedTuple):
    """The lowest, overall and highest hazard of each table, from a first log-linear fit."""

    low: Array
    mean: Array
    high: Array


class Nested(NamedTuple):
    """A simpler law, its parameter's value, and the share of chi-square's tail in its test."""

    law: str
    value: float
    share: float


@dataclass(frozen=True)
class Parameter:
    """A parameter of a link, and the values it may take.

    Parameters
    ----------
    name : str
        Its name in results and in ``fixed=``.
    lower, upper : float
        Its bounds, both included. By default it is any number from 0 up.
    simpler : str, optional
        The name of the law that remains at the lower bound. Giving it turns on the
        likelihood-ratio test against that law.
    reciprocal : str, optional
        Report one over the parameter under this name, as Perks's ``a`` is ``1 / kappa``.

    Examples
    --------
    >>> Parameter("kappa", simpler="Gompertz", reciprocal="a").label
    'a'
    """

    name: str
    lower: float = 0.0
    upper: float = math.inf
    simpler: str | None = None
    reciprocal: str | None = None
    _trials: Callable[[RateRange], Array] | None = field(default=None, repr=False)
    # At how many ends of its range the simpler law lies: each is a chance to beat that law.
    _simpler_ends: int = field(default=1, repr=False)
    # Other laws that it gives, at values inside its range.
    _inner_laws: tuple[tuple[str, float], ...] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise ModelError(f"Link parameter {self.name}: lower must be below upper.")

    @property
    def label(self) -> str:
        """The name under which results show the parameter."""
        return self.reciprocal or self.name

    @property
    def nested(self) -> list[Nested]:
        """The laws that remain where it takes certain values."""
        at_bound = (
            [Nested(self.simpler, self.lower, self._simpler_ends / 2)] if self.simpler else []
        )
        return at_bound + [Nested(law, value, 1.0) for law, value in self._inner_laws]

    def shown(self, value: ArrayLike) -> Array:
        """Convert to the reported scale, or back: the map is its own inverse."""
        value = np.asarray(value, dtype=float)
        with np.errstate(divide="ignore"):
            return 1 / value if self.reciprocal else value

    def shown_ends(self, ends: Array) -> Array:
        """Convert intervals, whose last axis is low and high, to the reported scale."""
        return self.shown(ends[..., ::-1] if self.reciprocal else ends)

    def checked(self, name: str, given: Any) -> float:
        """Return the value that the link works with, given either of the parameter's names."""
        try:
            value = float(given) if name == self.name else float(self.shown(given))
        except (TypeError, ValueError):
            value = math.nan
        if not (math.isfinite(value) and self.lower <= value <= self.upper):
            ends = np.array([self.lower, self.upper])
            low, high = ends if name == self.name else np.sort(self.shown(ends))
            raise ModelError(
                f"{name} = {given!r} is not allowed. Give a number between {low:g} and {high:g}."
            )
        return value

    def _trial_values(self, rates: RateRange) -> Array:
        """Rising values at which to scan the profile, one row a table."""
        if self._trials is not None:
            return self._trials(rates)
        decades = np.geomspace(1e-5, 1e4, 19)
        near = np.concatenate([-decades[::-1], [0], decades])
        origin = next((end for end in (self.lower, self.upper) if math.isfinite(end)), 0.0)
        values = origin + near
        if math.isfinite(self.upper - self.lower):
            values = np.concatenate([values, np.linspace(self.lower, self.upper, 9)])
        values = np.unique(values[(values >= self.lower) & (values <= self.upper)])
        return np.tile(values, (len(rates.mean), 1))
