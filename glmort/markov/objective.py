"""What a fit of the ageing model minimises, as residuals with exact derivatives."""

from dataclasses import dataclass

import numpy as np

from glmort._types import Array
from glmort.glm.likelihoods import Poisson
from glmort.markov.ageing import Layout
from glmort.markov.derivatives import survival_slopes
from glmort.markov.observed import Observed

METHODS = ("least_squares", "poisson")
# A trial with a faster state than this, a year, is a wild step.
_FASTEST = 1e9
# Nobody stays long in a state with this death rate, a year.
_DEADLY = 5.0


def _states_reached(onward: Array, death: Array) -> int:
    """Return how many states matter: next to nobody passes through a long run of deadly ones."""
    deadly = np.minimum.accumulate(death[::-1])[::-1] > _DEADLY
    passing = np.cumprod(np.where(deadly, onward / (onward + death), 1))
    return min(int(np.count_nonzero(passing > 1e-14)) + 1, len(death))


@dataclass(frozen=True)
class Objective:
    """Residuals whose sum of squares is the weighted error in q, or the Poisson deviance."""

    observed: Observed
    layout: Layout
    method: str

    @np.errstate(all="ignore")
    def rates(self, values: Array) -> tuple[Array, Array]:
        """Return each cell's rate and its derivatives; NaN if the values describe no chain."""
        onward, death = self.layout.rates(values)
        size = _states_reached(onward, death)
        valid = np.isfinite(death) & (death >= 0)
        if not (valid.all() and (onward + death)[:size].max() < _FASTEST):
            missing = np.full((len(self.observed.age), len(values)), np.nan)
            return missing[:, 0], missing
        step = 1 / self.observed.steps_a_year
        alive, by_onward, by_death = survival_slopes(
            step * onward[:size], step * death[:size], self.observed.membership.shape[1]
        )
        onward_slopes, death_slopes = self.layout.slopes(values)
        slopes = step * (by_onward @ onward_slopes[:size] + by_death @ death_slopes[:size])
        return self.observed.mean_rates(np.log(alive), slopes / alive[:, None])

    @np.errstate(all="ignore")
    def residuals(self, values: Array) -> tuple[Array, Array]:
        """Return the residuals, fitted less observed, and their derivatives."""
        data, (rate, slopes) = self.observed, self.rates(values)
        if self.method == "least_squares":
            root = np.sqrt(data.weight)
            return root * (-np.expm1(-rate) - data.q), (root * np.exp(-rate))[:, None] * slopes
        deviance = data.exposure * Poisson().deviance(data.rate, rate)
        pearson = (rate - data.rate) * np.sqrt(data.exposure / rate)
        # The deviance is lost in rounding where the fit is close; there the two residuals agree.
        close = np.abs(rate - data.rate) < 1e-5 * rate
        residual = np.where(close, pearson, np.sign(pearson) * np.sqrt(deviance.clip(0)))
        response = np.sqrt(data.exposure / rate) * np.where(close, 1, pearson / residual)
        return residual, response[:, None] * slopes
