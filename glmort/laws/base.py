"""The survival interface, and what every parametric law has in common."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from glmort._types import Array
from glmort.errors import ModelError

#: The age from which Butt and Haberman's laws measure.
ORIGIN = 40.0


@runtime_checkable
class Survival(Protocol):
    """Anything that gives a hazard and survival probabilities, for numbers or arrays.

    Examples
    --------
    >>> from glmort import laws
    >>> isinstance(laws.Gompertz(beta=3e-5, p=0.1), laws.Survival)
    True
    """

    def hazard(self, age: ArrayLike) -> Any:
        """Return the force of mortality at exact `age`."""

    def survival(self, t: ArrayLike, age: ArrayLike = 0) -> Any:
        """Return the probability that a life of exact `age` lives `t` more years."""


def term_and_age(t: ArrayLike, age: ArrayLike) -> tuple[Array, Array]:
    """Broadcast a term against an age, refusing a negative term."""
    term, start = np.broadcast_arrays(np.asarray(t, dtype=float), np.asarray(age, dtype=float))
    if (term < 0).any():
        raise ModelError(f"The term t = {term.min():g} is negative. Give years from 0 up.")
    return term, start


def growth(p: float, t: Array) -> Array:
    """Return the integral of exp(p * s) from 0 to t."""
    return np.expm1(p * t) / p if p else t


class Law(ABC):
    """A hazard given by a formula. Each law is a frozen dataclass of its parameters.

    Examples
    --------
    >>> from glmort import laws
    >>> laws.Makeham(alpha=0.001, beta=3e-5, p=0.1).equation
    'mu(x) = 0.001 + 3e-05 * exp(0.1 * x)'
    """

    _formula: ClassVar[str]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            too_low = value <= 0 if name in ("a", "beta") else name == "alpha" and value < 0
            if too_low or not math.isfinite(value):
                raise ModelError(
                    f"{type(self).__name__} cannot have {name} = {value}. Parameters are finite, "
                    "a and beta are above 0, and alpha is at least 0."
                )

    @abstractmethod
    def _hazard(self, age: Array) -> Array: ...

    @abstractmethod
    def _cumulative(self, t: Array, age: Array) -> Array: ...

    def hazard(self, age: ArrayLike) -> Any:
        """Return the force of mortality at exact `age`."""
        with np.errstate(over="ignore"):
            return self._hazard(np.asarray(age, dtype=float))[()]

    def cumulative_hazard(self, t: ArrayLike, age: ArrayLike = 0) -> Any:
        """Return the hazard integrated over `t` years from exact `age`."""
        term, start = term_and_age(t, age)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            return np.where(term == 0, 0.0, self._cumulative(term, start))[()]

    def survival(self, t: ArrayLike, age: ArrayLike = 0) -> Any:
        """Return the probability that a life of exact `age` lives `t` more years."""
        return np.exp(-self.cumulative_hazard(t, age))

    @property
    def equation(self) -> str:
        """The hazard at exact age x, as text with the parameters filled in."""
        text = self._formula.format(**{name: f"{v:.9g}" for name, v in vars(self).items()})
        return "mu(x) = " + text.replace("- -", "+ ").replace("+ -", "- ").replace("(--", "(")
