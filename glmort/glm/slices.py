"""One table's deviance profile at chosen values of its link parameters."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.algebra import inverse_root
from glmort.glm.engine import Tables, make_problem, natural
from glmort.glm.existence import orthogonalise
from glmort.glm.link import RateRange
from glmort.glm.scoring import minimise
from glmort.glm.search import law_starts, trial_axes


class Slice(NamedTuple):
    """The best fit at each point of a profile, laid out as in `Estimates`."""

    values: Array
    root: Array
    deviance: Array


class Slicer:
    """Refits one table, each time starting from the fitted `hazard` in its cells."""

    def __init__(self, table: Tables, hazard: Array) -> None:
        basis, self._back, _ = orthogonalise(table.design)
        self._hazard = hazard[None]
        problem = make_problem(table, basis, np.array([0]))
        if problem.is_law:
            with np.errstate(all="ignore"):
                self._problem, starts = law_starts(problem)
            self._trials = list(np.concatenate([starts[0] * 100, starts[0] / 100, -starts[0]]).T)
            return
        overall = table.deaths.sum(axis=1) / table.exposure.sum(axis=1)
        rates = RateRange(np.maximum(hazard.min(), 1e-6 * overall), overall, self._hazard.max(1))
        self._trials, unit = trial_axes(table.link, rates)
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
    def fit(self, theta: Array, held: Array, near: float = 0.0) -> Slice:
        """Fit at each row of `theta`, moving only what is neither fixed nor `held`."""
        problem, rows = self._problem, np.zeros(len(theta), dtype=int)
        free = problem.free.copy()
        free[: problem.links] &= ~held
        state = problem.evaluate(rows, problem.start(rows, theta, self._hazard))
        found = minimise(problem, rows, state, free, near=near)
        root = inverse_root(state.information, free)
        values, root = natural(problem, rows, found.point, root, self._back)
        values[:, : problem.links] = np.where(held, theta, values[:, : problem.links])
        return Slice(values, root, np.maximum(found.deviance, 0))
