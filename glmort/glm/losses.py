"""Least squares on a transform of the rates, in the shape that the engine takes a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmort._types import Array


@dataclass(frozen=True)
class Squares:
    """The squared gap between the transforms of a crude rate and of the hazard."""

    observed: Callable[[Array], Array]
    slope: Callable[[Array], Array | float]
    ceiling: float = np.inf

    def moments(self, hazard: Array) -> tuple[Array, Array | float, Array | float]:
        """Return the transform, its variance per unit of weight, and its slope in the hazard."""
        return self.observed(hazard), 1.0, self.slope(hazard)

    def deviance(self, rate: Array, hazard: Array) -> Array:
        """Return the squared gap at each crude rate; none where the hazard is below 0."""
        return np.where(hazard < 0, np.nan, (self.observed(rate) - self.observed(hazard)) ** 2)


ON_RATES = Squares(lambda rate: rate, lambda _: 1.0)
ON_Q = Squares(lambda rate: -np.expm1(-rate), lambda rate: np.exp(-rate))
ON_LOGITS = Squares(lambda rate: np.log(rate / (1 - rate)), lambda rate: 1 / (rate * (1 - rate)))
