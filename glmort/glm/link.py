"""The base class of parameterised links."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.families.links import Link

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError

_FAR_ETA = 50.0
_DIFFERENCE = 1e-5


class RateRange(NamedTuple):
    """The lowest, overall and highest hazard of each table, from a first log-linear fit."""

    low: Array
    mean: Array
    high: Array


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

    def __post_init__(self) -> None:
        if not self.lower < self.upper:
            raise ModelError(f"Link parameter {self.name}: lower must be below upper.")

    @property
    def label(self) -> str:
        """The name under which results show the parameter."""
        return self.reciprocal or self.name

    def _shown(self, value: ArrayLike) -> Array:
        """Convert to the reported scale, or back: the map is its own inverse."""
        value = np.asarray(value, dtype=float)
        with np.errstate(divide="ignore"):
            return 1 / value if self.reciprocal else value

    def _shown_ends(self, ends: Array) -> Array:
        """Convert intervals, whose last axis is low and high, to the reported scale."""
        return self._shown(ends[..., ::-1] if self.reciprocal else ends)

    def _checked(self, name: str, given: Any) -> float:
        """Return the value that the link works with, given either of the parameter's names."""
        try:
            value = float(given) if name == self.name else float(self._shown(given))
        except (TypeError, ValueError):
            value = math.nan
        if not (math.isfinite(value) and self.lower <= value <= self.upper):
            ends = np.array([self.lower, self.upper])
            low, high = ends if name == self.name else np.sort(self._shown(ends))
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


class MortalityLink(Link):
    """A statsmodels link from a linear predictor to a hazard, with up to two parameters.

    A subclass lists its ``parameters`` and writes ``hazard``, which must rise with ``eta``
    and broadcast over arrays. The link function and all derivatives follow numerically.

    Parameters
    ----------
    *values, **named
        The parameters' values. statsmodels needs them all; `glmort.graduate` holds
        the given ones fixed and profiles the rest.

    Examples
    --------
    >>> import numpy as np
    >>> from glmort.glm import MortalityLink, Parameter
    >>> class CubeRootLink(MortalityLink):
    ...     parameters = (Parameter("kappa", simpler="Gompertz"),)
    ...
    ...     def hazard(self, eta, kappa):
    ...         return np.exp(eta) / np.cbrt(1 + kappa * np.exp(eta))
    >>> print(CubeRootLink(kappa=7).inverse(0.0))
    0.5
    """

    parameters: tuple[Parameter, ...] = ()
    #: The hazard as text in ``eta``, with each parameter's reported name in braces.
    expression: str | None = None
    hazard: Callable[..., Array]

    def __init__(self, *values: float, **named: float) -> None:
        if not hasattr(self, "hazard"):
            raise ModelError(f"{type(self).__name__} must define hazard(self, eta, ...).")
        labels = [parameter.label for parameter in self.parameters]
        if len(values) > len(labels):
            raise ModelError(f"{type(self).__name__} takes {listed(labels) or 'no values'}.")
        self._values: dict[str, float] = {}
        self._set([*zip(labels, values, strict=False), *named.items()])

    def _parameter(self, name: str) -> Parameter | None:
        return next((p for p in self.parameters if name in (p.name, p.label)), None)

    def _set(self, items: Sequence[tuple[str, float]]) -> None:
        for name, value in items:
            parameter = self._parameter(name)
            if parameter is None:
                known = listed(p.label for p in self.parameters) or "none"
                raise ModelError(f"{type(self).__name__} has no parameter {name}; it has {known}.")
            if parameter.name in self._values:
                raise ModelError(f"{parameter.label} is given twice. Give it once.")
            self._values[parameter.name] = parameter._checked(name, value)

    def _with(self, **named: float) -> Self:
        """Return a copy in which more of the parameters have values."""
        other = copy.copy(self)
        other._values = dict(self._values)
        other._set(list(named.items()))
        return other

    @property
    def _theta(self) -> list[float]:
        for parameter in self.parameters:
            if parameter.name not in self._values:
                raise ModelError(
                    f"{self!r} needs a value for {parameter.label} to work in statsmodels. "
                    "Give one, or let glmort.graduate estimate it."
                )
        return [self._values[parameter.name] for parameter in self.parameters]

    def __repr__(self) -> str:
        given = [p for p in self.parameters if p.name in self._values]
        values = ", ".join(f"{p.label}={p._shown(self._values[p.name]):.10g}" for p in given)
        return f"{type(self).__name__}({values})"

    # The engine passes each table's parameters to the methods below. Built-in links
    # replace the numerical defaults with closed forms.

    def _derivatives(self, eta: Array, *theta: Any) -> tuple[Array, Array, Sequence[Any]]:
        """Return the hazard, its slope in eta, and its slope in each parameter."""
        rise = self.hazard(eta + _DIFFERENCE, *theta) - self.hazard(eta - _DIFFERENCE, *theta)
        slopes = []
        for index, (parameter, value) in enumerate(zip(self.parameters, theta, strict=True)):
            step = _DIFFERENCE * (np.abs(value) + 1e-2)
            low = np.maximum(value - step, parameter.lower)
            high = np.minimum(value + step, parameter.upper)
            below, above = (
                self.hazard(eta, *theta[:index], end, *theta[index + 1 :]) for end in (low, high)
            )
            slopes.append((above - below) / (high - low))
        return self.hazard(eta, *theta), rise / (2 * _DIFFERENCE), slopes

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        """Return the floor and the ceiling of the hazard."""
        return self.hazard(np.array(-_FAR_ETA), *theta), self.hazard(np.array(_FAR_ETA), *theta)

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        """Return the eta that gives each hazard."""
        eta, reach = np.zeros(np.broadcast(hazard, *theta).shape), _FAR_ETA
        for _ in range(56):
            reach /= 2
            eta += np.where(self.hazard(eta, *theta) < hazard, reach, -reach)
        return eta

    def _start(self, hazard: Array, *theta: Any) -> Array:
        """Return an eta near each hazard, even where the link cannot reach that hazard."""
        floor, ceiling = self._limits(*theta)
        room = ceiling - floor
        inside = np.maximum(hazard, floor + 0.1 * np.minimum(hazard, room))
        inside = np.minimum(inside, floor + 0.9 * room)
        return self._predictor(inside, *theta)

    def __call__(self, p: ArrayLike) -> Array:
        """Return the linear predictor for hazard `p`: NaN where the link cannot reach it."""
        hazard, theta = np.asarray(p, dtype=float), self._theta
        with np.errstate(all="ignore"):
            floor, ceiling = self._limits(*theta)
            reachable = (hazard >= floor) & (hazard <= ceiling)
            return np.where(reachable, self._predictor(hazard, *theta), np.nan)[()]

    def inverse(self, z: ArrayLike) -> Array:
        """Return the hazard at linear predictor `z`."""
        with np.errstate(over="ignore"):
            return self.hazard(np.asarray(z, dtype=float), *self._theta)

    def inverse_deriv(self, z: ArrayLike) -> Array:
        """Return the slope of the hazard at linear predictor `z`."""
        with np.errstate(over="ignore"):
            return self._derivatives(np.asarray(z, dtype=float), *self._theta)[1]

    def inverse_deriv2(self, z: ArrayLike) -> Array:
        """Return the second derivative of the hazard at linear predictor `z`."""
        eta, step = np.asarray(z, dtype=float), 1e-4
        return (self.inverse_deriv(eta + step) - self.inverse_deriv(eta - step)) / (2 * step)

    def deriv(self, p: ArrayLike) -> Array:
        """Return the slope of the link at hazard `p`."""
        return 1 / self.inverse_deriv(self(self._off_the_limits(p)))

    def deriv2(self, p: ArrayLike) -> Array:
        """Return the second derivative of the link at hazard `p`."""
        eta = self(self._off_the_limits(p))
        return -self.inverse_deriv2(eta) / self.inverse_deriv(eta) ** 3

    def _off_the_limits(self, p: ArrayLike) -> Array:
        # A fitted hazard can round onto a limit, where the link's slope is infinite.
        floor, ceiling = self._limits(*self._theta)
        hazard = np.asarray(p, dtype=float)
        hazard = np.where(hazard == floor, floor * (1 + 1e-14) + 1e-100, hazard)
        return np.where(hazard >= ceiling, hazard * (1 - 1e-14), hazard)
