"""What a fit minimises: a deviance, or one of the papers' sums of squares."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.glm.losses import ON_LOGITS, ON_Q, ON_RATES, Squares

LIKELIHOODS = {"quasipoisson": "quasi-Poisson", "poisson": "Poisson", "binomial": "binomial"}
#: The default: quasi-Poisson, with a dispersion that is guarded against thin cells.
GUARDED = "overdispersed"


@dataclass(frozen=True)
class Method:
    """A way to estimate. `loss` is None for maximum likelihood."""

    name: str
    title: str = ""
    loss: Squares | None = None
    #: Each cell's weight, from its crude hazard and its exposure.
    weights: Callable[[Array, Array], Array] = lambda rate, _: np.ones_like(rate)
    needs_deaths: bool = False
    needs_exposure: bool = False
    #: Whether it works on q, so that initial exposure is used as it stands.
    on_q: bool = False

    @np.errstate(divide="ignore", invalid="ignore")
    def crude(self, deaths: Array, exposure: Array, initial: bool) -> Array:
        """Return each cell's crude hazard."""
        return -np.log1p(-deaths / exposure) if initial else deaths / exposure

    def faults(self, rate: Array) -> dict[str, Array]:
        """Return the cells that the loss cannot use, by what is wrong with them."""
        return {
            "there are no deaths": (rate == 0) & self.needs_deaths,
            "nobody survives": np.isinf(rate),
            "the crude rate is 1 or more": (rate >= 1) & (self.loss is ON_LOGITS),
        }


METHODS = {
    method.name: method
    for method in (
        Method("likelihood", needs_exposure=True),
        Method("least_squares", "least squares on the rates", ON_RATES),
        Method(
            "weighted_least_squares",
            "least squares on the rates, weighted by exposure over the crude rate",
            ON_RATES,
            lambda rate, exposure: exposure / rate,
            needs_deaths=True,
            needs_exposure=True,
        ),
        Method("ballegeer", "least squares on log p", ON_RATES, on_q=True),
        Method(
            "relative_least_squares",
            "least squares on the relative error in q",
            ON_Q,
            lambda rate, _: np.expm1(-rate) ** -2,
            needs_deaths=True,
            on_q=True,
        ),
        Method(
            "logit_regression",
            "least squares on the logits of the rates",
            ON_LOGITS,
            needs_deaths=True,
        ),
    )
}


def estimator(method: str, likelihood: str) -> tuple[Method, str]:
    """Return the method and the likelihood with these names."""
    chosen = METHODS.get(str(method).lower().replace("-", "_"))
    name = str(likelihood).lower().replace("-", "")
    if chosen is None:
        raise ModelError(f"Unknown method {method!r}. Choose from: {listed(METHODS)}.")
    name = "quasipoisson" if name == GUARDED else name
    if name not in LIKELIHOODS:
        choices = listed([GUARDED, *LIKELIHOODS])
        raise ModelError(f"Unknown likelihood {likelihood!r}. Choose from: {choices}.")
    if chosen.loss and name != "quasipoisson":
        raise ModelError(f"The method {chosen.name} has no likelihood. Leave one of them out.")
    return chosen, name
