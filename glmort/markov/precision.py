"""How well the data determine the parameters of a fitted ageing model."""

import numpy as np

from glmort._types import Array
from glmort.markov.objective import Objective

# Below this share of the largest singular value, a direction is flat to rounding.
_FLAT = 1e-9


def standard_errors(objective: Objective, values: Array, varied: Array, scale: float) -> Array:
    """Return the standard errors of the `varied` parameters, with the others held.

    With counts, the deaths have `scale` times the Poisson variance, whichever loss was minimised.
    With rates only, `scale` is the variance of a weighted error.
    """
    data, (rate, slopes) = objective.observed, objective.rates(values)
    if objective.method == "poisson":
        response, noise = np.sqrt(data.exposure / rate), np.ones(len(rate))
    else:
        response = np.sqrt(data.weight) * np.exp(-rate)
        noise = np.ones(len(rate)) if data.rates_only else response * np.sqrt(rate / data.exposure)
    design = response[:, None] * slopes[:, varied]
    errors = np.full(len(values), np.nan)
    if varied.any():
        lengths = np.linalg.norm(design, axis=0).clip(min=1e-150)
        left, sizes, right = np.linalg.svd(design / lengths, full_matrices=False)
        unbounded = np.abs(right[sizes < _FLAT]).max(axis=0, initial=0) > 1e-3
        influence = (right.T / np.where(sizes < _FLAT, np.inf, sizes)) @ left.T * noise
        spread = np.sqrt(scale) * np.linalg.norm(influence, axis=1) / lengths
        errors[varied] = np.where(unbounded, np.inf, spread)
    return errors
