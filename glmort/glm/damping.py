"""Levenberg's damped descent, for laws whose parameters can lose all effect on the curve."""

import numpy as np

from glmort._types import Array
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.steps import bounded_step, movable, within_bounds

_LONGEST_STEP = 3.0
_TOLERANCE, _STALLED = 1e-14, 1e-9
_STALLED_ROUNDS = 12


def damped_descent(
    problem: Problem, tables: Array, start: Array, free: Array, against: Array | None, rounds: int
) -> tuple[Evaluation, Array]:
    """Descend as `minimise` does. Damping keeps still what the data do not determine."""
    state = problem.evaluate(tables, start.copy())
    free = np.broadcast_to(free, start.shape)
    damping, stalled = np.full(len(start), 1e-2), np.zeros(len(start), dtype=int)
    settled = np.zeros(len(start), dtype=bool)
    rows = np.flatnonzero(np.isfinite(state.deviance))
    for _ in range(rounds):
        here, these = state.take(rows), tables[rows]
        size = np.abs(here.deviance) + 1e-6 * problem.size[these]
        curvature = here.information + (damping[rows] * size)[:, None, None] * np.eye(
            start.shape[1]
        )
        step = bounded_step(
            problem, these, here, movable(problem, these, here, free[rows]), curvature
        )
        gain = np.vecdot(step, here.score)
        enough = _TOLERANCE * size
        if against is not None:
            enough = enough + 1e-3 * np.abs(here.deviance - against[rows])
        done = (~(gain > enough) & (damping[rows] < 1e-6)) | (stalled[rows] >= _STALLED_ROUNDS)
        settled[rows[done]] = True
        rows, these, before, step, gain, size = (
            part[~done] for part in (rows, these, here.deviance, step, gain, size)
        )
        if not rows.size:
            break
        step /= np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1)[:, None]
        trial = problem.evaluate(
            these, within_bounds(problem, these, state.point[rows] + step, free[rows])
        )
        fall, noise = before - trial.deviance, problem.noise(these, before)
        better = fall >= -noise
        state.put(rows[better], trial.take(better))
        as_promised = better & (fall + noise > 0.4 * gain)
        factor = np.select([as_promised, better & (fall > 0.1 * gain), better], [0.1, 0.7, 2], 10)
        damping[rows] = (damping[rows] * factor).clip(1e-16, 1e30)
        slight = (fall < _STALLED * size + noise) & (gain < 1e3 * _STALLED * size)
        stalled[rows] = np.where(slight, stalled[rows] + 1, 0)
    return state, settled
