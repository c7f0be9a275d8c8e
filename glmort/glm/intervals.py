"""Where the deviance profile of each named parameter crosses a cut."""

from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.algebra import solve
from glmort.glm.problem import Evaluation
from glmort.glm.search import Search
from glmort.glm.solver import Effort, minimise
from glmort.glm.steps import movable, within_bounds

_ROUNDS = 80
# For so many rounds, a short step in the other parameters is left to the quadratic.
_TRUSTING_ROUNDS, _SHORT_STEP = 3, 0.05
_LONGEST_MOVE = 1.0
# This far past the scan, on the logarithmic working scale, an end counts as infinite.
_BEYOND_SCAN = 5.0


class Crossings(NamedTuple):
    """The ends of one parameter's intervals, and the lowest point met while finding them."""

    ends: Array  # (tables, 2), on the working scale
    lowest: Evaluation


class _Parabola(NamedTuple):
    """The profile near a point: deviance - gain - 2 * slope * move + curvature * move ** 2."""

    gain: Array
    slope: Array
    curvature: Array
    #: The other parameters' step to their best, and their further step for each unit of move.
    step: Array
    direction: Array
    squared_step: Array


def _parabola(state: Evaluation, bounds: Array, index: int, others: Array) -> _Parabola:
    sides = state.products[:, :-1, [-1, index]]
    solved = solve(state.information, sides, movable(state, bounds, others))
    explained, step, direction = sides.mT @ solved, solved[:, :, 0], -solved[:, :, 1]
    direction[:, index] = 1
    squared_step = np.vecdot(step, step)
    # Where the fit has saturated, the quadratic model promises gains that are not there.
    if np.count_nonzero(wild := ~(squared_step < 0.01)):
        explained[wild, :, 0] = step[wild] = 0
    return _Parabola(
        explained[:, 0, 0],
        sides[:, index, 0] - explained[:, 1, 0],
        np.maximum(sides[:, index, 1] - explained[:, 1, 1], 0),
        step,
        direction,
        squared_step,
    )


def _outermost(found: Search, tables: Array, side: Array, index: int, cut: Array) -> Evaluation:
    """Return the farthest known point under the cut, so that an interval spans every dip."""
    state, tried = found.best.take(tables), found.tried
    under = tried.deviance.take(tables, axis=0) < cut[:, None]
    distance = np.where(under, side[:, None] * tried.point[tables, :, index], -np.inf)
    farthest, rows = distance.argmax(axis=1), np.arange(len(tables))
    rows = (distance[rows, farthest] > side * state.point[:, index] + 1e-6).nonzero()[0]
    if rows.size:
        state.put(rows, Evaluation(*(part[tables[rows], farthest[rows]] for part in tried)))
    return state


def _refit(found: Search, tables: Array, state: Evaluation, free: Array, cut: Array) -> None:
    """Minimise from a warm start; if that strays and ends above the cut, try a cold one too."""
    problem, start = found.problem, state.point.copy()
    minimise(problem, tables, state, free, Effort(60, rival=cut))
    strayed = np.abs(state.point - found.best.point[tables]).max(axis=1) > 2 * _LONGEST_MOVE
    rows = np.flatnonzero(strayed & (state.deviance > cut))
    if rows.size:
        these, warm = tables[rows], start[rows]
        cold = np.where(free, problem.start(these, problem.theta(these, warm), found.hazard), warm)
        again = problem.evaluate(these, cold)
        minimise(problem, these, again, free, Effort(60, rival=cut[rows]))
        state.put(rows, again, again.deviance < state.deviance[rows])


def crossings(found: Search, index: int, gap: Array) -> Crossings:
    """Find where the profile of parameter `index` rises `gap` above each table's minimum.

    Each move goes to where the local parabola meets the cut, inside a shrinking bracket.
    Positions are signed so that outward is upward for both ends.
    """
    problem, count = found.problem, len(gap)
    ends, lowest = np.full(2 * count, np.nan), found.best.take(np.arange(count))
    # A row for each end that is still sought: the lower ends, then the upper.
    sought = np.isfinite(found.best.deviance + gap) & found.settled
    rows = np.concatenate([sought, sought]).nonzero()[0]
    tables, upper = rows % count, rows >= count
    side, gap = np.where(upper, 1.0, -1.0), gap[tables]
    cut, others = found.best.deviance[tables] + gap, problem.free.copy()
    others[index] = False
    bounds = problem.bounds.take(tables, axis=1)
    bound = np.where(upper, bounds[1, :, index], -bounds[0, :, index])
    horizon = np.abs(found.tried.point[:, :, index]).max(axis=1)[tables] + _BEYOND_SCAN
    horizon = np.where(bound < np.inf, np.inf, horizon)
    resolution = np.maximum(1e-5 * gap, 100 * problem.noise(tables, cut))

    state = _outermost(found, tables, side, index, cut)
    local, anchor = _parabola(state, bounds, index, others), state.point
    position = inside = side * state.point[:, index]
    outside = np.full(len(rows), np.inf)
    for done in range(_ROUNDS):
        short, rise = cut - state.deviance + local.gain, -side * local.slope
        move = np.where(short == 0, 0, short / (np.sqrt(rise**2 + local.curvature * short) + rise))
        target = position + np.minimum(move, _LONGEST_MOVE)
        bracketed = (target >= inside) & (target <= outside)
        fallback = np.minimum((inside + outside) / 2, inside + _LONGEST_MOVE)
        target = np.minimum(np.where(bracketed, target, fallback), bound)

        # A move along the parabola errs by about the square of what it makes up.
        error = np.where(bracketed & (done < _TRUSTING_ROUNDS), 3 * short**2 / gap, np.abs(short))
        near = np.fmin(error, np.abs(short)) + local.gain < resolution
        endless = inside > horizon
        over = near | endless | (outside - inside < 1e-9) | (inside >= bound)
        if np.count_nonzero(over) or not rows.size:
            reached = np.where(endless, np.inf, np.where(near & ~bracketed, position, target))
            ends[rows[over]] = (side * reached)[over]
            going = (~over).nonzero()[0]
            if not going.size:
                break
            local, state = _Parabola(*(part[going] for part in local)), state.take(going)
            rows, tables, side, gap, cut, bound, horizon, resolution = (
                part[going] for part in (rows, tables, side, gap, cut, bound, horizon, resolution)
            )
            inside, outside, target, short, anchor = (
                part[going] for part in (inside, outside, target, short, anchor)
            )
            bounds = bounds[:, going]

        position, value = target, side * target
        shift = local.direction * (value - state.point[:, index])[:, None]
        # Far above the cut, or off a wild tangent, the last point inside is the safer start.
        safe = (short > -4 * gap) & (np.vecdot(shift, shift) < (3 * _LONGEST_MOVE) ** 2)
        start = np.where(safe[:, None], state.point + local.step + shift, anchor)
        start[:, index] = value
        state = problem.evaluate(tables, within_bounds(start, bounds, others))
        local = _parabola(state, bounds, index, others)
        trusting = done < _TRUSTING_ROUNDS - 1 and problem.predictor.regular
        rough = ~((local.squared_step < _SHORT_STEP**2) & (local.gain < gap) & trusting)
        if np.count_nonzero(rough):
            some = rough.nonzero()[0]
            refitted = state.take(some)
            _refit(found, tables[some], refitted, others, cut[some])
            state.put(some, refitted)
            local = _parabola(state, bounds, index, others)

        under = state.deviance <= cut
        above = ~under & (rough | (state.deviance - 3 * local.gain > cut))
        anchor = np.where(under[:, None], state.point, anchor)
        inside, outside = np.where(under, target, inside), np.where(above, target, outside)
        if np.count_nonzero(lower := state.deviance < lowest.deviance[tables]):
            lowest.put(tables, state, lower)
    return Crossings(ends.reshape(2, count).T, lowest)
