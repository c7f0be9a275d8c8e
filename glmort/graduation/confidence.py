"""Confidence intervals for the reported parameters."""

from functools import lru_cache

import numpy as np
import pandas as pd

from glmort._arguments import check_alpha
from glmort._types import Array
from glmort.graduation.solution import Solution

# Dense near both ends, where the bounds on other parameters turn sharply.
_ALONG_INTERVAL = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2
# A step this short is left to the quadratic, which the bounds at each kappa rest on anyway.
_NEAR = 0.003
# Only a curve that has become a step lets a logarithm or a slope range so far.
_UNBOUNDED = 1e4


@lru_cache(maxsize=64)
def _labels(*names: str) -> pd.Index:
    """Return an index of text, which pandas is slow to make."""
    return pd.Index(names)


def _lengths(root: Array) -> Array:
    return np.sqrt(np.vecdot(root, root))


def profiled_names(solution: Solution) -> list[str]:
    """Return the reported parameters whose intervals come from the deviance profile."""
    model = solution.model
    names = [model.link.parameters[index].label for index in model.free_links]
    if "b" in model.levels and len(solution.theta) - 1 in model.free_links:
        names += ["d", "b", "p"] if "d" in model.levels else ["b"]
    reported = model.names(solution.design.columns)
    return [name for name in reported if name in names and name not in model.held_names]


def _along_kappa(solution: Solution, ends: Array, gap: float) -> Array:
    """Return each parameter's extremes over the fits that stay under the cut.

    b moves with log(kappa), so its likelihood is far from normal; at a given kappa it is not.
    """
    model, index = solution.model, len(solution.theta) - 1
    # The last row is the estimate itself.
    theta = solution.theta[None].repeat(len(_ALONG_INTERVAL) + 1, axis=0)
    theta[:-1, index] = solution.slicer.spread(index, ends, _ALONG_INTERVAL)
    fits = solution.slicer.fit(theta, np.arange(index + 1) == index, near=_NEAR)
    params, root = model.reported(*model.completed(fits.values, fits.root, solution.design.columns))
    room = solution.estimates.deviance[0] + gap - fits.deviance
    room[-1] = gap
    under = room > -1e-4 * gap
    under[-1] = True
    reach = np.sqrt(np.maximum(room[under, None], 0)) * _lengths(root[under])
    reach[reach > _UNBOUNDED] = np.inf
    bounds = np.array([(params[under] - reach).min(0), (params[under] + reach).max(0)]).T
    if np.isinf(ends[1]):
        names = np.array(model.names(solution.design.columns))
        bounds[np.isin(names, ["d", "b"]), 0] = -np.inf
    return bounds


def standard_errors(solution: Solution) -> Array:
    """Return standard errors: 0 for a fixed parameter, NaN for one infinite or inert."""
    model, estimates = solution.model, solution.estimates
    params, root = solution.reported
    errors = np.sqrt(estimates.scale[0]) * _lengths(root[0])
    held = [name in model.held_names for name in model.names(solution.design.columns)]
    return np.where(held, 0, np.where(np.isfinite(params[0]) & root[0].any(axis=1), errors, np.nan))


def confidence_intervals(solution: Solution, alpha: float) -> pd.DataFrame:
    """Return low and high for each reported parameter."""
    check_alpha(alpha)
    model, gap = solution.model, solution.gap(alpha)
    names = model.names(solution.design.columns)
    params, root = solution.reported
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        reach = np.sqrt(gap) * _lengths(root[0])[:, None] * [-1, 1]
        bounds = params.T + reach
        if "beta" in model.levels:
            row = names.index("beta")
            bounds[row] = params[0, row] * np.exp(reach[row] / params[0, row])
    profiled = profiled_names(solution)
    if profiled and np.isfinite(gap):
        ends = solution.link_intervals(alpha)
        labels = {parameter.label: index for index, parameter in enumerate(model.link.parameters)}
        if others := [names.index(name) for name in profiled if name not in labels]:
            bounds[others] = _along_kappa(solution, ends[-1], gap)[others]
        for name in labels.keys() & profiled:
            index = labels[name]
            bounds[names.index(name)] = model.link.parameters[index]._shown_ends(ends[index])
    for name in model.held_names.intersection(names):
        bounds[names.index(name)] = params[0, names.index(name)]
    return pd.DataFrame(bounds, _labels(*names).view(), _labels("low", "high").view(), copy=False)
