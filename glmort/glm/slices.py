"""One table's deviance profile at chosen values of its named parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.algebra import inverse_root
from glmort.glm.figure_limits import Figures, figure_limits
from glmort.glm.parameter import RateRange
from glmort.glm.problem import Problem
from glmort.glm.search import own_starts, trial_axes
from glmort.glm.solver import Effort, minimise


class Slice(NamedTuple):
    """The best fit at each point of a profile, laid out as in `Estimates`."""

    values: Array
    root: Array
    deviance: Array


class Slicer:
    """Refits one table, each time starting from the fitted `hazard` in its cells."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, hazard: Array) -> None:
        self._hazard = hazard[None]
        if problem.predictor.parameters:
            self._problem, starts = own_starts(problem)
            self._trials = list(np.concatenate([starts[0] * 100, starts[0] / 100, -starts[0]]).T)
        else:
            overall = problem.deaths / problem.weight.sum(axis=1)
            least = np.maximum(hazard.min(), 1e-6 * overall)
            self._trials, unit = trial_axes(problem, RateRange(least, overall, self._hazard.max(1)))
            self._problem = replace(problem, unit=unit)

    def spread(self, index: int, ends: Array, fractions: Array) -> Array:
        """Return values of a parameter at `fractions` of the way between `ends`.

        The way is measured on the working scale. An infinite end stops where the scan does.
        """
        trials, unit = self._trials[index], self._problem.unit[0, index]
        low = ends[0] if math.isfinite(ends[0]) else min(trials.min(), 10 * ends[1])
        high = ends[1] if math.isfinite(ends[1]) else max(trials.max(), 10 * ends[0])
        first, last = math.asinh(low / unit), math.asinh(high / unit)
        values = unit * np.sinh(first + (last - first) * fractions)
        return np.minimum(np.maximum(values, low), high)

    @np.errstate(all="ignore")
    def fit(self, theta: Array, held: Array, short_step: float = 0.0) -> Slice:
        """Fit at each row of `theta`, moving only what is neither fixed nor `held`."""
        problem, rows = self._problem, np.zeros(len(theta), dtype=int)
        free = problem.free.copy()
        free[: problem.named] &= ~held
        state = problem.evaluate(rows, problem.start(rows, theta, self._hazard))
        found = minimise(problem, rows, state, free, Effort(short_step=short_step))
        values, root = problem.natural(rows, found.point, inverse_root(state.information, free))
        values[:, : problem.named] = np.where(held, theta, values[:, : problem.named])
        return Slice(values, root, np.maximum(found.deviance, 0))

    @np.errstate(all="ignore")
    def limits(self, theta: Array, gap: float, figures: Figures, count: int) -> Array:
        """Return the profile limits of figures of the parameters, as `figure_limits` does.

        The first row of `theta` is the estimate; each other moves one parameter to start from.
        """
        problem, rows = self._problem, np.zeros(len(theta), dtype=int)
        starts = problem.evaluate(rows, problem.start(rows, theta, self._hazard))
        moved = theta != theta[0]
        for held in np.unique(moved, axis=0):
            some = (moved == held).all(axis=1).nonzero()[0]
            state, free = starts.take(some), problem.free.copy()
            free[: problem.named] &= ~held if held.any() else False
            minimise(problem, rows[some], state, free)
            starts.put(some, state)
        under = (starts.deviance <= starts.deviance[0] + 1.01 * gap).nonzero()[0]

        def of_points(which: Array, point: Array) -> Array:
            no_root = np.empty((*point.shape, 0))
            return figures(which, problem.natural(np.zeros_like(which), point, no_root)[0])

        return figure_limits(problem, starts.take(under), gap, of_points, count)
