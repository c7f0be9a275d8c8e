"""Laws whose hazard keeps growing exponentially."""

from dataclasses import dataclass

import numpy as np

from glmort._types import Array
from glmort.laws.base import ORIGIN, Law, growth


@dataclass(frozen=True)
class Gompertz(Law):
    """The hazard ``beta * exp(p * x)``.

    Parameters
    ----------
    beta : float
        The hazard at age 0.
    p : float
        The rate of ageing.

    Examples
    --------
    >>> print(f"{Gompertz(beta=3e-5, p=0.1).hazard(65):.5f}")
    0.01995
    """

    beta: float
    p: float
    _formula = "{beta} * exp({p} * x)"

    def _hazard(self, age: Array) -> Array:
        return self.beta * np.exp(self.p * age)

    def _cumulative(self, t: Array, age: Array) -> Array:
        return self._hazard(age) * growth(self.p, t)


@dataclass(frozen=True)
class Makeham(Law):
    """The hazard ``alpha + beta * exp(p * x)``.

    Parameters
    ----------
    alpha : float
        The hazard that does not depend on age.
    beta, p : float
        As in `Gompertz`.

    Examples
    --------
    >>> print(f"{Makeham(alpha=0.001, beta=3e-5, p=0.1).hazard(65):.5f}")
    0.02095
    """

    alpha: float
    beta: float
    p: float
    _formula = "{alpha} + {beta} * exp({p} * x)"

    def _hazard(self, age: Array) -> Array:
        return self.alpha + Gompertz(self.beta, self.p)._hazard(age)

    def _cumulative(self, t: Array, age: Array) -> Array:
        ageing = Gompertz(self.beta, self.p)._cumulative(t, age)
        return ageing + self.alpha * t if self.alpha else ageing


@dataclass(frozen=True)
class GompertzIG(Law):
    """The hazard ``exp(-d + p * (x - 40)) / sqrt(1 + exp(-b + p * (x - 40)))``.

    It is the hazard of a population of Gompertz lives with inverse Gaussian frailty.

    Parameters
    ----------
    d : float
        The level: a larger `d` lowers the hazard.
    b : float
        Around age ``40 + b / p`` the slope of the log hazard falls from `p` to half of it.
    p : float
        An individual's rate of ageing.

    Examples
    --------
    >>> print(f"{GompertzIG(d=6, b=5, p=0.1).hazard(65):.5f}")
    0.02903
    """

    d: float
    b: float
    p: float
    _formula = "exp(-{d} + {p} * (x - 40)) / sqrt(1 + exp(-{b} + {p} * (x - 40)))"

    def _log_root(self, age: Array) -> Array:
        return np.logaddexp(0, self.p * (age - ORIGIN) - self.b) / 2

    def _hazard(self, age: Array) -> Array:
        return np.exp(self.p * (age - ORIGIN) - self.d - self._log_root(age))

    def _cumulative(self, t: Array, age: Array) -> Array:
        if not self.p:
            return self._hazard(age) * t
        grown = growth(self.p, t)
        # A difference of roots, written as a quotient so that it does not cancel.
        roots = 1 + np.exp(self._log_root(age + t) - self._log_root(age))
        return np.where(np.isinf(grown), np.inf, 2 * self._hazard(age) * grown / roots)
