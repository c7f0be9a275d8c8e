"""The state-space form of the population factor, and its maximum likelihood."""

import math
from typing import Any

import numpy as np
from scipy import optimize
from statsmodels.tsa.statespace.mlemodel import MLEModel

from glmort._types import Array
from glmort.errors import FitError
from glmort.laws.base import growth
from glmort.markov.affine import integral_variance

NAMES = ("alpha", "sigma", "error_sd", "error_growth", "drift")
#: The parameters that are searched for as logarithms, so that they stay above 0.
LOGGED = [1, 2]
_BOUNDS = np.array([(-0.5, 0.5), (-12, 3), (-13, 3), (-1, 1), (-0.5, 0.5)])
# Rates of growth move the likelihood far faster than the logarithms do.
_SCALE = np.array([0.003, 0.1, 0.05, 0.003, 0.01])
# statsmodels skips an observation whose variance is under 1e-10, so forces are scaled up to this
# level, and their variances are kept above that.
_LEVEL, _LEAST_VARIANCE = 1000.0, 1e-8


class CohortFilter(MLEModel):
    """Average forces by cohort and term, measured in `unit`, with one state a cohort.

    A `point` is the parameters, with those in `LOGGED` as logarithms of their ratio to the mean
    force at the first age.
    """

    def __init__(self, forces: Array, free_drift: bool) -> None:
        self.unit = float(np.nanmean(forces[:, 0])) / _LEVEL
        super().__init__(forces / self.unit, k_states=1)
        self.size, self.terms = 4 + free_drift, np.arange(1.0, forces.shape[1] + 1)
        self.count = int(np.isfinite(forces).sum())
        self["selection", 0, 0] = 1.0
        self.ssm.initialize_known(np.full(1, _LEVEL), np.full((1, 1), _LEVEL**2))
        # The errors are independent, so terms can be taken one at a time, which is much faster.
        self.ssm.filter_univariate = True
        self.ssm.tolerance = 0

    def parameters(self, point: Array) -> Array:
        """Return the parameters in the data's own unit."""
        values = np.array(point, dtype=float)
        values[LOGGED] = np.exp(values[LOGGED]) * _LEVEL * self.unit
        return values

    def place(self, point: Array) -> None:
        """Fill in the matrices."""
        alpha, sigma, error_sd, error_growth, *free = self.parameters(point)
        drift, terms = (free[0] if free else alpha), self.terms
        convexity = sigma**2 * integral_variance(alpha, terms) / 2
        errors = error_sd / self.unit * np.exp(error_growth * terms)
        self["design"] = (growth(alpha, terms) / terms)[:, None]
        self["obs_intercept"] = (-convexity / terms / self.unit)[:, None]
        self["obs_cov"] = np.diag(np.maximum(errors**2, _LEAST_VARIANCE))
        self["transition", 0, 0] = math.exp(drift)
        self["state_cov", 0, 0] = (sigma / self.unit) ** 2 * growth(2 * drift, np.array(1.0))

    def by_cohort(self, point: Array) -> Array:
        """Return each cohort's part of the log-likelihood of the forces in `unit`."""
        self.place(point)
        return np.asarray(self.ssm.loglikeobs())

    def total(self, point: Array) -> float:
        """Return the log-likelihood of the forces as they were given."""
        self.place(point)
        return float(self.ssm.loglike()) - self.count * math.log(self.unit)

    def smoothed(self, point: Array) -> Any:
        """Return statsmodels' smoother results, in `unit`."""
        self.place(point)
        return self.ssm.smooth()

    def _start(self) -> Array:
        """Return a point from Gompertz curves through each cohort's averages."""
        seen, forces = np.isfinite(self.endog), np.nan_to_num(self.endog) / _LEVEL
        weights = seen / np.maximum(forces, 1) ** 2

        def misses(alpha: float) -> Array:
            loading = growth(alpha, self.terms) / self.terms
            level = (weights * forces) @ loading / (weights @ loading**2).clip(1e-300)
            return (forces - level[:, None] * loading) * seen

        alpha = min(np.linspace(-0.1, 0.3, 81), key=lambda a: np.sum(weights * misses(a) ** 2))
        used = seen.any(axis=0)
        spread = np.sqrt(np.sum(misses(alpha) ** 2, axis=0)[used] / seen.sum(axis=0)[used])
        slope, level = np.polyfit(self.terms[used], np.log(spread + 1e-4), 1)
        return np.array([alpha, math.log(0.03), level, slope, 0.0])[: self.size]

    def maximum(self) -> tuple[Array, list[str]]:
        """Return the best point, and the names of the parameters that are at a bound."""
        scale, bounds = _SCALE[: self.size], _BOUNDS[: self.size]

        def loss(scaled: Array) -> float:
            value = -self.total(scaled * scale)
            return value if math.isfinite(value) else 1e300

        point, lowest = self._start().clip(*bounds.T) / scale, math.inf
        # A fresh search from the last answer shows whether it had stopped short.
        for _ in range(6):
            found = optimize.minimize(
                loss,
                point,
                method="L-BFGS-B",
                bounds=bounds / scale[:, None],
                options={"eps": 1e-6, "ftol": 1e-12, "maxiter": 200},
            )
            if lowest - found.fun < 1e-4 and found.fun < 1e300:
                best = found.x * scale
                stuck = np.isclose(best[:, None], bounds, rtol=0, atol=1e-6).any(axis=1)
                return best, [NAMES[index] for index in np.flatnonzero(stuck)]
            point, lowest = found.x, found.fun
        raise FitError(
            "The population factor's likelihood has no clear maximum on these data. Give more"
            " cohorts, or adult ages at which mortality rises steadily."
        )

    def standard_errors(self, point: Array) -> tuple[Array, Array]:
        """Return those from the observed information, and those clustered by cohort."""
        from statsmodels.tools.numdiff import approx_fprime, approx_hess3

        steps = _SCALE[: self.size] / 100
        information = -approx_hess3(point, self.total, steps)
        if not (np.isfinite(information).all() and np.linalg.eigvalsh(information).min() > 0):
            return np.full(self.size, np.nan), np.full(self.size, np.nan)
        covariance = np.linalg.inv(information)
        influence = approx_fprime(point, self.by_cohort, steps, centered=True) @ covariance
        slopes = np.ones(self.size)
        slopes[LOGGED] = self.parameters(point)[LOGGED]
        return slopes * np.sqrt(np.diag(covariance)), slopes * np.linalg.norm(influence, axis=0)
