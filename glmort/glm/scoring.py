"""Fisher scoring with bounds and step-halving, on many points at once."""

import numpy as np

from glmort._types import Array
from glmort.glm.damping import damped_descent
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.steps import bounded_step, movable, within_bounds

_TOLERANCE = 1e-18
_NEGLIGIBLE = 1e-10
_SCORING_ROUNDS = 5
_MOST_HALVINGS = 25
# Steps are in working units, in which 1 changes a typical hazard by a factor of e.
_LONGEST_STEP = 2.0
_SETTLED_STEP = 1e-3
_DRIFTING_STEP = 0.1


def _observed_information(problem: Problem, tables: Array, state: Evaluation, free: Array) -> Array:
    """Difference the score; where the result is not positive definite, keep Fisher's."""
    count, size = state.point.shape
    nudges = 1e-5 * np.stack([-np.eye(size), np.eye(size)])
    points = (state.point[:, None, None, :] + nudges).reshape(-1, size)
    scores = problem.evaluate(tables.repeat(2 * size), points).score.reshape(count, 2, size, size)
    observed = (scores[:, 0] - scores[:, 1]) / 2e-5
    observed = np.where(free[:, :, None] & free[:, None, :], observed + observed.mT, np.eye(size))
    observed = np.nan_to_num(observed / 2, posinf=0, neginf=0)
    usable = np.linalg.eigvalsh(observed)[:, 0] > 0
    return np.where(usable[:, None, None], observed, state.information)


def _step(problem: Problem, tables: Array, state: Evaluation, free: Array, newton: bool) -> Array:
    free = movable(problem, tables, state, free)
    curvature = _observed_information(problem, tables, state, free) if newton else state.information
    return bounded_step(problem, tables, state, free, curvature)


def _shortened(problem: Problem, tables: Array, point: Array, step: Array) -> Array:
    """Shorten each step to a sane length, and so that it ends at the first bound it meets."""
    lower, upper = problem.bounds[:, tables]
    reach = np.full_like(step, _LONGEST_STEP)
    reach[:, problem.links :] += np.abs(point[:, problem.links :]).max(1, initial=0)[:, None] / 2
    room = np.minimum(np.where(step < 0, point - lower, upper - point), reach)
    return step * np.where(step == 0, 1, room / np.abs(step)).min(axis=1, initial=1)[:, None]


def minimise(
    problem: Problem,
    tables: Array,
    start: Array,
    free: Array,
    *,
    against: Array | None = None,
    rounds: int = 300,
) -> tuple[Evaluation, Array]:
    """Descend from each start, over its `free` parameters, to a local minimum of the deviance.

    Fisher scoring crawls or oscillates where a law fits badly, so points that are still
    moving after a few rounds switch to Newton steps.

    With `against`, a point stops as soon as its distance from that deviance is known to 1%.
    Returns the last states, and which of them settled rather than drifting to infinity.
    """
    if problem.is_law:
        return damped_descent(problem, tables, start, free, against, rounds)
    state = problem.evaluate(tables, start.copy())
    free = np.broadcast_to(free, start.shape)
    step, settled = np.zeros_like(start), np.zeros(len(start), dtype=bool)
    halvings, last_gain = np.zeros(len(start), dtype=int), np.full(len(start), np.inf)
    moved, retrying = np.flatnonzero(np.isfinite(state.deviance)), np.empty(0, dtype=int)
    for done in range(rounds):
        if moved.size:
            here, these = state.take(moved), tables[moved]
            full = _step(problem, these, here, free[moved], done >= _SCORING_ROUNDS + len(free.T))
            gain, length = np.vecdot(full, here.score), np.abs(full).max(axis=1, initial=0)
            size = np.abs(here.deviance) + 1e-6 * problem.size[these]
            stuck = (gain >= last_gain[moved]) | (length > _DRIFTING_STEP)
            finished = ~(gain > np.where(stuck, _NEGLIGIBLE, _TOLERANCE) * size)
            if against is not None:
                finished |= gain < 1e-2 * np.abs(here.deviance - against[moved]) + 1e-12 * size
            settled[moved] = (length < _SETTLED_STEP) & (gain < _NEGLIGIBLE * size)
            step[moved], last_gain[moved] = _shortened(problem, these, here.point, full), gain
            moved = moved[~finished]
        rows = np.concatenate([moved, retrying])
        if not rows.size:
            break
        these, before = tables[rows], state.deviance[rows]
        point = within_bounds(problem, these, state.point[rows] + step[rows], free[rows])
        trial = problem.evaluate(these, point)
        noise = problem.noise(these, before)
        better = trial.deviance <= before + noise
        state.put(rows[better], trial.take(better))
        # A long step that changes nothing has met a plateau.
        plateau = (trial.deviance >= before - noise) & (
            np.abs(step[rows]).max(axis=1, initial=0) > _DRIFTING_STEP
        )
        moved, retrying = rows[better & ~plateau], rows[~better]
        halvings[moved] = 0
        halvings[retrying] += 1
        step[retrying] /= 2
        retrying = retrying[halvings[retrying] <= _MOST_HALVINGS]
    return state, settled
