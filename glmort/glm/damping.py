"""Levenberg's damped descent, for laws whose parameters can lose all effect on the curve."""

import numpy as np

from glmort._types import Array
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.steps import bounded_step, movable, within_bounds

_LONGEST_STEP = 3.0
_TOLERANCE, _STALLED = 1e-14, 1e-9
_STALLED_ROUNDS = 12


def damped_descent(
    problem: Problem,
    tables: Array,
    state: Evaluation,
    free: Array,
    against: Array | None,
    rounds: int,
) -> Array:
    """Move the states as `minimise` does, and return which of them settled.

    Damping keeps still what the data do not determine.
    """
    damping, stalled = np.full(len(tables), 1e-2), np.zeros(len(tables), dtype=int)
    settled, identity = np.zeros(len(tables), dtype=bool), np.eye(len(free))
    rows = np.flatnonzero(np.isfinite(state.deviance))
    for _ in range(rounds):
        here, these = state.take(rows), tables[rows]
        bounds = problem.bounds.take(these, axis=1)
        size = np.abs(here.deviance) + 1e-6 * problem.size[these]
        curvature = here.information + (damping[rows] * size)[:, None, None] * identity
        step, _ = bounded_step(here, bounds, movable(here, bounds, free), curvature)
        gain, enough = np.vecdot(step, here.score), _TOLERANCE * size
        if against is not None:
            enough += 1e-3 * np.abs(here.deviance - against[rows])
        done = (~(gain > enough) & (damping[rows] < 1e-6)) | (stalled[rows] >= _STALLED_ROUNDS)
        settled[rows[done]] = True
        step /= np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1)[:, None]
        point = within_bounds(here.point + step, bounds, free)
        rows, these, before, point, gain, size = (
            part[~done] for part in (rows, these, here.deviance, point, gain, size)
        )
        if not rows.size:
            break
        trial = problem.evaluate(these, point)
        fall, noise = before - trial.deviance, problem.noise(these, before)
        better = fall >= -noise
        state.put(rows, trial, better)
        factor = np.where(fall + noise > 0.4 * gain, 0.1, np.where(fall > 0.1 * gain, 0.7, 2))
        damping[rows] = (damping[rows] * np.where(better, factor, 10)).clip(1e-16, 1e30)
        slight = (fall < _STALLED * size + noise) & (gain < 1e3 * _STALLED * size)
        stalled[rows] = np.where(slight, stalled[rows] + 1, 0)
    return settled
