"""The Poisson and binomial likelihoods of a crude rate, per unit of exposure."""

import numpy as np
from scipy import special

from glmort._types import Array
from glmort.glm.losses import Squares

_TINY = 1e-300
_CERTAIN_DEATH = 500.0


class _OfCounts:
    def observed(self, rate: Array) -> Array:
        """Return a crude rate on the scale of its mean."""
        return rate


class Poisson(_OfCounts):
    """Deaths over central exposure, whose mean is the hazard."""

    #: The largest crude rate that the likelihood allows.
    ceiling = np.inf

    def moments(self, hazard: Array) -> tuple[Array, Array, Array | float]:
        """Return the rate's mean, its variance, and the mean's slope in the hazard."""
        return hazard, hazard, 1.0

    def deviance(self, rate: Array, hazard: Array) -> Array:
        """Return the deviance of each crude rate."""
        return 2 * (rate * np.log(rate / hazard + _TINY) - (rate - hazard))

    def loglike(self, deaths: Array, exposure: Array, mean: Array) -> Array:
        """Return the log-likelihood of each count, with its constant; deaths may be fractional."""
        expected = exposure * mean
        return special.xlogy(deaths, expected) - expected - special.gammaln(deaths + 1)


class Binomial(_OfCounts):
    """Deaths over initial exposure, whose mean is q = 1 - exp(-hazard)."""

    ceiling = 1.0

    def moments(self, hazard: Array) -> tuple[Array, Array, Array | float]:
        """Return the rate's mean, its variance, and the mean's slope in the hazard."""
        survival = np.exp(-np.minimum(hazard, _CERTAIN_DEATH))
        q = -np.expm1(-hazard)
        return q, q * survival, survival

    def deviance(self, rate: Array, hazard: Array) -> Array:
        """Return the deviance of each crude rate."""
        dying = rate * np.log(rate / -np.expm1(-hazard) + _TINY)
        return 2 * (dying + special.xlog1py(1 - rate, -rate) + (1 - rate) * hazard)

    def loglike(self, deaths: Array, exposure: Array, mean: Array) -> Array:
        """Return the log-likelihood of each count, with its constant; counts may be fractional."""
        survivors = exposure - deaths
        ways = -np.log1p(exposure) - special.betaln(deaths + 1, survivors + 1)
        return ways + special.xlogy(deaths, mean) + special.xlog1py(survivors, -mean)


#: What the engine minimises.
Likelihood = Poisson | Binomial | Squares
