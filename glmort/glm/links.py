"""The links of the mortality laws, in terms of w = exp(eta)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from statsmodels.genmod.families.links import Log

from glmort._types import Array
from glmort.glm.link import MortalityLink, Parameter, RateRange

Derivatives = tuple[Array, Array, Sequence[Any]]


def _zero_then(first: Array, last: Array, count: int) -> Array:
    trials, ratio = np.zeros((len(last), count + 1)), np.minimum(first / last, 0.25)
    trials[:, 1:] = last[:, None] * ratio[:, None] ** (np.arange(count)[::-1] / (count - 1))
    return trials


# A floor above the overall rate, or a ceiling below it, cannot give the observed deaths.
def _floor_trials(rates: RateRange) -> Array:
    return _zero_then(0.5 * rates.low, 0.7 * rates.mean, 4)


def _ceiling_trials(rates: RateRange) -> Array:
    return _zero_then(0.5 / rates.high, 0.7 / rates.mean, 5)


def _bend_trials(rates: RateRange) -> Array:
    # The bend moves from above the oldest age to below the youngest; the last stands for infinity.
    return np.column_stack([_zero_then(0.1 / rates.high, 300 / rates.low, 20), 1e6 / rates.low])


_ALPHA = Parameter("alpha", simpler="Gompertz", _trials=_floor_trials)
_KAPPA = Parameter("kappa", simpler="Gompertz", reciprocal="a", _trials=_ceiling_trials)


class _LogisticLink(MortalityLink):
    """alpha + w / (1 + kappa * w), of which six laws are cases."""

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def hazard(self, eta: Array, *theta: Any) -> Array:
        """Return the hazard at linear predictor `eta` and parameters `theta`."""
        alpha, kappa = self._alpha_kappa(*theta)
        return alpha + 1 / (np.exp(-eta) + kappa)

    def _derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        alpha, kappa = self._alpha_kappa(*theta)
        inverse_w = np.exp(-eta)
        rising = 1 / (inverse_w + kappa)
        square = rising * rising
        slopes = [1.0 if p.name == "alpha" else -square for p in self.parameters]
        return alpha + rising, inverse_w * square, slopes

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        alpha, kappa = self._alpha_kappa(*theta)
        with np.errstate(divide="ignore"):
            return alpha, alpha + np.divide(1, kappa)

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        alpha, kappa = self._alpha_kappa(*theta)
        return -np.log(1 / (hazard - alpha) - kappa)


class GompertzLink(_LogisticLink, Log):
    """Gompertz: the hazard is ``w``. This is the log link, so ``exposure=`` works too.

    Examples
    --------
    >>> print(GompertzLink().inverse(0.0))
    1.0
    """

    expression = "exp(eta)"

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, 0.0


class MakehamLink(_LogisticLink):
    """Makeham: the hazard is ``alpha + w``.

    Parameters
    ----------
    alpha : float, optional
        The hazard that does not depend on age, at least 0.

    Examples
    --------
    >>> print(MakehamLink(alpha=0.01).inverse(0.0))
    1.01
    """

    parameters = (_ALPHA,)
    expression = "{alpha} + exp(eta)"

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        return theta[0], 0.0


class PerksLink(_LogisticLink):
    """Perks: the hazard is ``w / (1 + w / a)``, Gompertz with gamma frailty.

    Parameters
    ----------
    a : float, optional
        The hazard's ceiling, above 0; infinity gives Gompertz. Or give ``kappa = 1 / a``.

    Examples
    --------
    >>> print(PerksLink(a=0.25).inverse(0.0))
    0.2
    """

    parameters = (_KAPPA,)
    expression = "exp(eta) / (1 + exp(eta) / {a})"

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, theta[0]


class ModifiedPerksLink(_LogisticLink):
    """Modified Perks: the hazard is ``alpha + w / (1 + w / a)``.

    Parameters
    ----------
    alpha : float, optional
        The hazard that does not depend on age, at least 0.
    a : float, optional
        The ceiling of the rest, above 0; infinity gives Makeham. Or give ``kappa = 1 / a``.

    Examples
    --------
    >>> print(ModifiedPerksLink(alpha=0.5, a=0.25).inverse(0.0))
    0.7
    """

    parameters = (replace(_ALPHA, simpler="Perks"), replace(_KAPPA, simpler="Makeham"))
    expression = "{alpha} + exp(eta) / (1 + exp(eta) / {a})"

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        return theta[0], theta[1]


class KannistoLink(_LogisticLink):
    """Kannisto: the hazard is ``w / (1 + w)``.

    Examples
    --------
    >>> print(KannistoLink().inverse(0.0))
    0.5
    """

    expression = "exp(eta) / (1 + exp(eta))"

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, 1.0


class KannistoMakehamLink(_LogisticLink):
    """Kannisto-Makeham: the hazard is ``alpha + w / (1 + w)``.

    Parameters
    ----------
    alpha : float, optional
        The hazard that does not depend on age, at least 0.

    Examples
    --------
    >>> print(KannistoMakehamLink(alpha=0.25).inverse(0.0))
    0.75
    """

    parameters = (replace(_ALPHA, simpler="Kannisto"),)
    expression = "{alpha} + exp(eta) / (1 + exp(eta))"

    def _alpha_kappa(self, *theta: Any) -> tuple[Any, Any]:
        return theta[0], 1.0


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

    def _derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        hazard = self.hazard(eta, *theta)
        half = 0.5 * hazard / (np.exp(-eta) + theta[0])
        return hazard, hazard - theta[0] * half, [-half]

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        return np.log(hazard) + np.arcsinh(theta[0] * hazard / 2)


class CLogLogLink(GompertzLink):
    """The complementary log-log of ``q = 1 - exp(-hazard)``, which is Gompertz by another name.

    Examples
    --------
    >>> from glmort.glm import BinomialRate
    >>> print(f"{BinomialRate(CLogLogLink()).fitted(0.0):.4f}")
    0.6321
    """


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

    def _derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        return self.hazard(eta), 1 / (1 + np.exp(-eta)), []

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        return 0.0, np.inf

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        return hazard + np.log(-np.expm1(-hazard))


def _level_trials(rates: RateRange) -> Array:
    return np.geomspace(1e-4 / rates.high, 1e2 / rates.low, 21, axis=-1)


class AnchoredLink(MortalityLink):
    """A link whose last parameter is kappa, with eta measured as ``log(kappa * w)``.

    The papers' b is minus that eta at age 40, so holding b fixed becomes an offset.
    """

    def __init__(self, link: MortalityLink) -> None:
        self.link = link
        *others, kappa = link.parameters
        self.parameters = (*others, replace(kappa, simpler=None, _trials=_level_trials))
        self._values = dict(link._values)

    def hazard(self, eta: Array, *theta: Any) -> Array:
        """Return the hazard at linear predictor `eta` and parameters `theta`."""
        return self.link.hazard(eta - np.log(theta[-1]), *theta)

    def _derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        hazard, slope, slopes = self.link._derivatives(eta - np.log(theta[-1]), *theta)
        return hazard, slope, [*slopes[:-1], slopes[-1] - slope / theta[-1]]

    def _limits(self, *theta: Any) -> tuple[Any, Any]:
        return self.link._limits(*theta)

    def _predictor(self, hazard: Array, *theta: Any) -> Array:
        return self.link._predictor(hazard, *theta) + np.log(theta[-1])
