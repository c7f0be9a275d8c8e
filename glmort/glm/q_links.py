"""Links that are laws for q = 1 - exp(-hazard), in terms of w = exp(eta)."""

from typing import Any

import numpy as np

from glmort._types import Array
from glmort.glm.link import Derivatives, MortalityLink
from glmort.glm.links import ceiling_trials, zero_then
from glmort.glm.parameter import Parameter, RateRange


class LogitLink(MortalityLink):
    """The logit of ``q = 1 - exp(-hazard)``: the hazard is ``log(1 + w)``.

    Examples
    --------
    >>> from glmort.glm import BinomialRate
    >>> print(f"{BinomialRate(LogitLink()).fitted(0.0):.4f}")
    0.5000
    """

    expression = "log(1 + exp(eta))"

    def hazard(self, eta: Array) -> Array:
        """Return the hazard at linear predictor `eta`."""
        return np.logaddexp(0, eta)

    def derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        """Return the hazard, its slope in eta, and its slope in each parameter."""
        return self.hazard(eta), 1 / (1 + np.exp(-eta)), []

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        return hazard + np.log(-np.expm1(-hazard))


def _signed_trials(rates: RateRange) -> Array:
    below = -zero_then(0.5 / rates.high, 30 / rates.high, 4)[:, :0:-1]
    return np.column_stack([below, ceiling_trials(rates)])


class QLogisticLink(MortalityLink):
    """Butt and Haberman's equation 18: ``q = w / (1 + kappa * w)``.

    Parameters
    ----------
    kappa : float, optional
        Any number. 1 gives the logit. Above that q levels off at ``1 / kappa``; below, it reaches
        1 at some age, from which the hazard is infinite.

    Examples
    --------
    >>> from glmort.glm import BinomialRate
    >>> print(f"{BinomialRate(QLogisticLink(kappa=3)).fitted(0.0):.4f}")
    0.2500
    """

    parameters = (Parameter("kappa", -np.inf, _trials=_signed_trials, _inner_laws=(("Logit", 1),)),)
    expression = "-log(1 - exp(eta) / (1 + {kappa} * exp(eta)))"

    @np.errstate(divide="ignore")
    def hazard(self, eta: Array, kappa: Any) -> Array:
        """Return the hazard at linear predictor `eta`."""
        odds_of_living = np.exp(-eta) + kappa - 1
        return np.log1p(1 / np.where(odds_of_living.real < 0, 0, odds_of_living))

    def derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        """Return the hazard, its slope in eta, and its slope in kappa."""
        inverse_q = np.exp(-eta) + theta[0]
        fall = 1 / (inverse_q * (inverse_q - 1))
        return self.hazard(eta, *theta), np.exp(-eta) * fall, [-fall]

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, self.hazard(np.array(np.inf), *theta)

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        return -np.log(-1 / np.expm1(-hazard) - theta[0])
