"""Steps that respect the parameters' bounds."""

import numpy as np

from glmort._types import Array
from glmort.glm.problem import Evaluation, Problem, solve

_ON_BOUND = 1e-9


def movable(problem: Problem, tables: Array, state: Evaluation, free: Array) -> Array:
    """Return the free parameters that the score does not press against a bound."""
    lower, upper = problem.bounds[:, tables]
    return free & ~np.where(state.score < 0, state.point <= lower, state.point >= upper)


def bounded_step(
    problem: Problem, tables: Array, state: Evaluation, free: Array, curvature: Array
) -> Array:
    """Return the step to the quadratic's minimum, holding what would cross its bound."""
    lower, upper = problem.bounds[:, tables]
    while True:
        step = solve(curvature, state.score[:, :, None], free)[:, :, 0]
        blocked = ((step < 0) & (state.point <= lower)) | ((step > 0) & (state.point >= upper))
        if not blocked.any():
            return step
        free = free & ~blocked


def within_bounds(problem: Problem, tables: Array, point: Array, free: Array) -> Array:
    """Put free parameters that lie beyond a bound, or a rounding error from it, on the bound."""
    lower, upper = problem.bounds[:, tables]
    point = np.where(free & (point < lower + _ON_BOUND), lower, point)
    return np.where(free & (point > upper - _ON_BOUND), upper, point)
