"""Fisher scoring with bounds and step-halving, on many points at once."""

from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.damping import damped_descent
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.steps import bounded_step, movable, up_to_bounds

_TOLERANCE = 1e-15
_NEGLIGIBLE = 1e-10
_SCORING_ROUNDS = 5
_LEAST_SHARE = 2.0**-25
# Steps are in working units, in which 1 changes a typical hazard by a factor of e.
_LONGEST_STEP = 2.0
_SETTLED_STEP = 1e-3
_DRIFTING_STEP = 0.1


class Descent(NamedTuple):
    """Where each descent ended, and what one more step would bring."""

    #: Which points lie at a minimum, rather than drifting to infinity.
    settled: Array
    #: The minimum as the quadratic has it, for points that stopped early; else the state's.
    point: Array
    deviance: Array


def _observed_information(problem: Problem, tables: Array, state: Evaluation, free: Array) -> Array:
    """Difference the score; where the result is not positive definite, keep Fisher's."""
    count, size = state.point.shape
    nudges = 1e-5 * np.stack([-np.eye(size), np.eye(size)])
    points = (state.point[:, None, None, :] + nudges).reshape(-1, size)
    nudged = problem.evaluate(tables.repeat(2 * size), points, clipped=False)
    scores = nudged.score.reshape(count, 2, size, size)
    observed = (scores[:, 0] - scores[:, 1]) / 4e-5
    observed = np.where(free[:, :, None] & free[:, None, :], observed + observed.mT, np.eye(size))
    usable = np.linalg.eigvalsh(np.where(np.isfinite(observed), observed, 0))[:, 0] > 0
    usable &= np.isfinite(observed).all(axis=(1, 2))
    usable &= np.isfinite(nudged.deviance).reshape(count, -1).all(axis=1)
    return np.where(usable[:, None, None], observed, state.information)


def _shortened(problem: Problem, point: Array, step: Array) -> Array:
    """Shorten each step to a sane length."""
    reach = np.full_like(step, _LONGEST_STEP)
    reach[:, problem.links :] += np.abs(point[:, problem.links :]).max(1, initial=0)[:, None] / 2
    return step * (reach / np.abs(step)).min(axis=1, initial=1)[:, None]


def _slack(deviance: Array, against: Array, hopeless: float) -> Array:
    return np.maximum(0.01 * np.abs(deviance - against), hopeless * (deviance - 2 * against))


def minimise(
    problem: Problem,
    tables: Array,
    state: Evaluation,
    free: Array,
    *,
    against: Array | None = None,
    hopeless: float = 0.0,
    near: float = 0.0,
    rounds: int = 300,
) -> Descent:
    """Move each state, in place, over its `free` parameters to a local minimum of the deviance.

    Fisher scoring crawls or oscillates where a law fits badly, so points that are still
    moving after a few rounds switch to Newton steps.

    A point stops early once its next step is shorter than `near`, or its distance from the
    deviance `against` is known to 1%. At more than twice that deviance, it also leaves to the
    quadratic a share `hopeless` of the excess.
    """
    if problem.is_law:
        settled = damped_descent(problem, tables, state, free, against, rounds)
        return Descent(settled, state.point, state.deviance)
    steps, shares = np.zeros(state.point.shape), np.ones(len(tables))
    gains, lengths = np.full((2, len(tables)), np.inf)
    rows, least = np.isfinite(state.deviance).nonzero()[0], 1e-6 * problem.size[tables]
    for done in range(rounds if rows.size else 0):
        here, these = state.take(rows), tables[rows]
        bounds, curvature = problem.bounds.take(these, axis=1), here.information
        moving = movable(here, bounds, free)
        if newton := done >= _SCORING_ROUNDS + len(free):
            curvature = _observed_information(problem, these, here, moving)
        step, ahead = bounded_step(here, bounds, moving, curvature)
        gain, length = np.vecdot(step, here.score), np.sqrt(np.vecdot(step, step))
        long, size = length > _DRIFTING_STEP, np.abs(here.deviance) + least[rows]
        enough = np.where(long | (gain >= gains[rows]), _NEGLIGIBLE, _TOLERANCE) * size
        if against is not None:
            enough += _slack(here.deviance, against[rows], hopeless) + 1e-12 * size
        steps[rows], gains[rows], lengths[rows] = step, gain, length
        going = ((gain > enough) & (length > near)).nonzero()[0]
        if not going.size:
            break
        point, before = here.point, here.deviance
        if going.size < rows.size:
            rows, these, point, before, step, ahead, long = (
                part.take(going, axis=0) for part in (rows, these, point, before, step, ahead, long)
            )
        if any_long := np.count_nonzero(long):
            step = _shortened(problem, point, step)
        share = shares[rows]
        trial = problem.evaluate(these, up_to_bounds(point, step, ahead, share))
        fall, noise = before - trial.deviance, problem.noise(these, before)
        better = fall >= -noise
        state.put(rows, trial, better)
        # The slope left along a short step shows how far Fisher's curvature is from the truth.
        left = np.vecdot(step, trial.score) / gains[rows]
        secant = np.where(long | (np.abs(left) > 0.5) | newton, 1, share / (1 - left))
        shares[rows] = share = np.where(better, np.minimum(secant, 2), share / 2)
        stopped = share < _LEAST_SHARE
        if any_long:  # A long step that changes nothing has met a plateau.
            gone = trial.point - point
            stopped |= better & (fall <= noise) & (np.vecdot(gone, gone) > _DRIFTING_STEP**2)
        rows = rows[~stopped]
        if not rows.size:
            break
    settled = (lengths < _SETTLED_STEP) & (gains < _NEGLIGIBLE * (np.abs(state.deviance) + least))
    close = lengths <= near
    if against is not None:
        close |= gains < _slack(state.deviance, against, hopeless)
    point = np.where(close[:, None], state.point + steps, state.point)
    return Descent(settled, point, np.where(close, state.deviance - gains, state.deviance))
