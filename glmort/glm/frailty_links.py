"""The links of Gompertz lives whose frailty is not gamma, in terms of w = exp(eta)."""

from typing import Any

import numpy as np

from glmort._types import Array
from glmort.glm.link import Derivatives, MortalityLink
from glmort.glm.links import zero_then
from glmort.glm.parameter import Parameter, RateRange


def _bend_trials(rates: RateRange) -> Array:
    # The bend moves from above the oldest age to below the youngest; the last stands for infinity.
    return np.column_stack([zero_then(0.1 / rates.high, 300 / rates.low, 20), 1e6 / rates.low])


class GompertzIGLink(MortalityLink):
    """Gompertz with inverse Gaussian frailty: the hazard is ``w / sqrt(1 + kappa * w)``.

    Parameters
    ----------
    kappa : float, optional
        At least 0. Zero gives Gompertz, and so does infinity, with half the slope.

    Examples
    --------
    >>> print(GompertzIGLink(kappa=3).inverse(0.0))
    0.5
    """

    parameters = (Parameter("kappa", simpler="Gompertz", _trials=_bend_trials, _simpler_ends=2),)
    expression = "exp(eta) / sqrt(1 + {kappa} * exp(eta))"

    def hazard(self, eta: Array, kappa: Any) -> Array:
        """Return the hazard at linear predictor `eta` and parameter `kappa`."""
        return np.exp(eta / 2) / np.sqrt(np.exp(-eta) + kappa)

    def derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        """Return the hazard, its slope in eta, and its slope in each parameter."""
        hazard = self.hazard(eta, *theta)
        half = 0.5 * hazard / (np.exp(-eta) + theta[0])
        return hazard, hazard - theta[0] * half, [-half]

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        return np.log(hazard) + np.arcsinh(theta[0] * hazard / 2)


def _wide_bend_trials(rates: RateRange) -> Array:
    # A high power bends the curve at a kappa that much smaller.
    return np.column_stack([zero_then(0.003 / rates.high, 300 / rates.low, 24), 1e6 / rates.low])


def _power_trials(rates: RateRange) -> Array:
    return np.tile([1 / 19, 0.15, 0.3, 0.5, 0.7, 0.85, 1, 2, 6, 25, 100], (len(rates.mean), 1))


class PowerVarianceLink(MortalityLink):
    """Gompertz with Aalen's frailty: the hazard is ``w / (1 + kappa * w) ** power``.

    Parameters
    ----------
    kappa : float, optional
        At least 0, which gives Gompertz.
    power : float, optional
        From 1/19 to 100. It is 1 for gamma frailty and 1/2 for inverse Gaussian. Above 1, some
        lives have no frailty, and the hazard falls after a peak.

    Examples
    --------
    >>> print(PowerVarianceLink(kappa=3, power=0.5).inverse(0.0))
    0.5
    """

    parameters = (
        Parameter("kappa", simpler="Gompertz", _trials=_wide_bend_trials, _simpler_ends=2),
        Parameter(
            "power",
            1 / 19,
            100,
            _trials=_power_trials,
            _inner_laws=(("Gompertz-gamma (Perks)", 1.0), ("Gompertz-inverse Gaussian", 0.5)),
        ),
    )
    expression = "exp(eta) / (1 + {kappa} * exp(eta)) ** {power}"

    def hazard(self, eta: Array, kappa: Any, power: Any) -> Array:
        """Return the hazard at linear predictor `eta`."""
        return np.exp(eta - power * np.log1p(kappa * np.exp(eta)))

    def derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        """Return the hazard, its slope in eta, and its slope in each parameter."""
        (kappa, power), hazard, w = theta, self.hazard(eta, *theta), np.exp(eta)
        by_kappa = -power * hazard * (w / (1 + kappa * w))
        return hazard, hazard + kappa * by_kappa, [by_kappa, -hazard * np.log1p(kappa * w)]

    @np.errstate(all="ignore")
    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        kappa, power = np.broadcast_arrays(*theta)
        return 0.0, np.where(power < 1, np.inf, (1 - 1 / power) ** (power - 1) / (kappa * power))

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        # The log hazard is concave, so Newton's steps climb to the root on its rising side.
        (kappa, power), eta = theta, np.log(hazard)
        for _ in range(60):
            crowding = kappa * np.exp(eta)
            short = np.log(hazard) - eta + power * np.log1p(crowding)
            eta = eta + short / (1 - power * crowding / (1 + crowding))
            if not np.any(short > 1e-14):
                break
        return eta
