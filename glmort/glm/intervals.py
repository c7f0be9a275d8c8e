"""Where the deviance profile of each link parameter crosses a cut."""

from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.problem import Evaluation, Problem, solve
from glmort.glm.scoring import minimise
from glmort.glm.search import Search
from glmort.glm.steps import movable, within_bounds

_ROUNDS = 80
_LONGEST_MOVE = 1.0
# This far past the scan, on the logarithmic working scale, an end counts as infinite.
_BEYOND_SCAN = 5.0


class Crossings(NamedTuple):
    """The ends of one parameter's intervals, and the lowest point met while finding them."""

    ends: Array  # (tables, 2), on the working scale
    lowest: Array
    lowest_deviance: Array


class _Parabola(NamedTuple):
    """The profile near a point: height - 2 * slope * move + curvature * move ** 2."""

    height: Array
    slope: Array
    curvature: Array
    origin: Array
    direction: Array


def _parabola(
    problem: Problem, tables: Array, state: Evaluation, index: int, others: Array
) -> _Parabola:
    free = movable(problem, tables, state, others)
    column, score = state.information[:, :, index], state.score
    step, drag = solve(state.information, np.stack([score, column], axis=2), free).transpose(
        2, 0, 1
    )
    kept_score, kept_column = np.where(free, score, 0), np.where(free, column, 0)
    gain = np.vecdot(step, kept_score)
    # Where the fit has saturated, the quadratic model promises gains that are not there.
    trusted = np.abs(step).max(axis=1) < 0.1
    direction = -drag
    direction[:, index] = 1
    return _Parabola(
        state.deviance - np.where(trusted, gain, 0),
        score[:, index] - np.where(trusted, np.vecdot(drag, kept_score), 0),
        np.maximum(column[:, index] - np.vecdot(drag, kept_column), 0),
        state.point + np.where(trusted[:, None], step, 0),
        direction,
    )


def _outermost(found: Search, tables: Array, side: Array, index: int, cut: Array) -> Evaluation:
    """Return the farthest known point under the cut, so that an interval spans every dip."""
    state = found.best.take(tables)
    under = found.tried_deviance[tables] < cut[:, None]
    distance = np.where(under, side[:, None] * found.tried[tables, :, index], -np.inf)
    rows = np.flatnonzero(distance.max(axis=1) > side * state.point[:, index] + 1e-6)
    if rows.size:
        points = found.tried[tables[rows], distance[rows].argmax(axis=1)]
        state.put(rows, found.problem.evaluate(tables[rows], points))
    return state


def _refit(found: Search, tables: Array, start: Array, free: Array, cut: Array) -> Evaluation:
    """Minimise from a warm start; if that strays and ends above the cut, try a cold one too."""
    problem = found.problem
    state, _ = minimise(problem, tables, start, free, against=cut, rounds=60)
    strayed = np.abs(state.point - found.best.point[tables]).max(axis=1) > 2 * _LONGEST_MOVE
    rows = np.flatnonzero(strayed & (state.deviance > cut))
    if rows.size:
        these, warm = tables[rows], start[rows]
        cold = np.where(free, problem.start(these, problem.theta(these, warm), found.hazard), warm)
        again, _ = minimise(problem, these, cold, free, against=cut[rows], rounds=60)
        lower = again.deviance < state.deviance[rows]
        state.put(rows[lower], again.take(lower))
    return state


def crossings(found: Search, index: int, gap: Array) -> Crossings:
    """Find where the profile of parameter `index` rises `gap` above each table's minimum.

    Each move goes to where the local parabola meets the cut, inside a shrinking bracket.
    Positions are signed so that outward is upward for both ends.
    """
    problem, count = found.problem, len(gap)
    tables, side = np.tile(np.arange(count), 2), np.repeat([-1.0, 1.0], count)
    gap, cut = gap[tables], (found.best.deviance + gap)[tables]
    others = problem.free & (np.arange(len(problem.free)) != index)
    bound = side * problem.bounds[(side > 0).astype(int), tables, index]
    horizon = np.abs(found.tried[:, :, index]).max(axis=1)[tables] + _BEYOND_SCAN
    resolution = np.maximum(1e-5 * gap, 100 * problem.noise(tables, cut))

    state = _outermost(found, tables, side, index, cut)
    anchor = state.take(np.arange(len(tables)))
    lowest, lowest_deviance = state.point.copy(), state.deviance.copy()
    inside, outside = side * state.point[:, index], np.full(len(tables), np.inf)
    ends = np.full(len(tables), np.nan)
    rows = np.flatnonzero(np.isfinite(cut) & found.settled[tables])
    for _ in range(_ROUNDS):
        here = state.take(rows)
        local = _parabola(problem, tables[rows], here, index, others)
        position, short = side[rows] * here.point[:, index], cut[rows] - local.height
        rise = -side[rows] * local.slope
        move = np.where(short == 0, 0, short / (np.sqrt(rise**2 + local.curvature * short) + rise))
        target = position + np.minimum(move, _LONGEST_MOVE)
        bracketed = (target >= inside[rows]) & (target <= outside[rows])
        fallback = np.minimum((inside[rows] + outside[rows]) / 2, inside[rows] + _LONGEST_MOVE)
        target = np.minimum(np.where(bracketed, target, fallback), bound[rows])

        near = np.abs(short) < resolution[rows]
        endless = (inside[rows] > horizon[rows]) & np.isinf(bound[rows])
        closed = (outside[rows] - inside[rows] < 1e-9) | (inside[rows] >= bound[rows])
        ends[rows] = np.where(endless, np.inf, np.where(near & ~bracketed, position, target))
        going = ~(near | endless | closed)
        rows, target = rows[going], target[going]
        if not rows.size:
            break

        these, origin, direction = tables[rows], local.origin[going], local.direction[going]
        shift = direction * (side[rows] * target - origin[:, index])[:, None]
        # Far above the cut, or off a wild tangent, the last point inside is the safer start.
        safe = (short[going] > -4 * gap[rows]) & (np.abs(shift).max(axis=1) < 3 * _LONGEST_MOVE)
        start = np.where(safe[:, None], origin + shift, anchor.point[rows])
        start[:, index] = side[rows] * target
        start = within_bounds(problem, these, start, others)
        reached = _refit(found, these, start, others, cut[rows])
        state.put(rows, reached)
        under = reached.deviance <= cut[rows]
        anchor.put(rows[under], reached.take(under))
        inside[rows[under]], outside[rows[~under]] = target[under], target[~under]
        lower = reached.deviance < lowest_deviance[rows]
        lowest[rows[lower]] = reached.point[lower]
        lowest_deviance[rows[lower]] = reached.deviance[lower]
    else:
        ends[rows] = np.nan

    better = lowest_deviance.reshape(2, count).argmin(axis=0) * count + np.arange(count)
    return Crossings((side * ends).reshape(2, count).T, lowest[better], lowest_deviance[better])
