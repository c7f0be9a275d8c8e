"""Profile-likelihood limits: the extremes of a figure over the fits under a cut in deviance."""

from collections.abc import Callable

import numpy as np

from glmort._types import Array
from glmort.glm.algebra import solve
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.steps import up_to_bounds, within_bounds

#: From the numbers of some figures and a point for each, to their logarithms; NaN for none.
Figures = Callable[[Array, Array], Array]

_ROUNDS, _CORRECTIONS = 40, 2
_NUDGE, _TOLERANCE = 1e-6, 2e-3
# In working units, in which 1 changes a typical hazard by a factor of e.
_FIRST_REACH, _LONGEST_REACH, _SHORTEST_REACH = 3.0, 30.0, 1e-4


class _Ascent:
    """Sequential quadratic programming, on many figures and sides at once.

    With information H, score g and the figure's slope c, the step H^-1 (g + pull * c) is the one
    that raises the figure most while the quadratic deviance stays at the cut. H is damped so as
    to keep the step within a reach, which shrinks whenever a step disappoints.
    """

    def __init__(
        self, problem: Problem, figures: Figures, which: Array, side: Array, cut: float, gap: float
    ) -> None:
        self.problem, self.figures, self.which, self.side = problem, figures, which, side
        self.cut, self.gap, self.bounds = cut, gap, problem.bounds[:, :1]

    def evaluate(self, point: Array) -> Evaluation:
        return self.problem.evaluate(np.zeros(len(point), dtype=int), point)

    def height(self, rows: Array, point: Array) -> Array:
        return self.side[rows] * self.figures(self.which[rows], point)

    def slope(self, rows: Array, point: Array, height: Array) -> Array:
        slope = np.zeros(point.shape)
        for index in self.problem.free.nonzero()[0].tolist():
            nudge = np.where(point[:, index] + _NUDGE > self.bounds[1, 0, index], -_NUDGE, _NUDGE)
            moved = point.copy()
            moved[:, index] += nudge
            slope[:, index] = (self.height(rows, moved) - height) / nudge
        return np.nan_to_num(slope, posinf=0, neginf=0)

    def step(
        self, state: Evaluation, slope: Array, reach: Array, level: bool = False
    ) -> tuple[Array, Array, Array]:
        """Return the next point, the pull and the rise; if `level`, only lower the deviance."""
        size, moving = slope.shape[1], np.broadcast_to(self.problem.free, slope.shape)
        damped = state.information + (self.gap / reach**2)[:, None, None] * np.eye(size)
        while True:
            solved = solve(damped, np.stack([state.score, slope], axis=2), moving)
            down, up = solved[:, :, 0], solved[:, :, 1]
            spread = np.vecdot(slope, up).clip(1e-300)
            room = self.cut - state.deviance + np.vecdot(state.score, down)
            pull = -np.vecdot(slope, down) / spread if level else np.sqrt(room.clip(0) / spread)
            step = np.nan_to_num(down + pull[:, None] * up)
            ahead = np.where(step < 0, self.bounds[0], self.bounds[1])
            if not (blocked := moving & (state.point == ahead)).any():
                point = up_to_bounds(state.point, step, ahead, np.ones(len(step)))
                return within_bounds(point, self.bounds, moving), pull, np.vecdot(slope, step)
            moving = moving & ~blocked

    def corrected(self, point: Array, slope: Array, reach: Array) -> Evaluation:
        """Come back to the floor of a valley that bends, which costs no figure."""
        state = self.evaluate(point)
        for _ in range(_CORRECTIONS):
            trial = self.evaluate(self.step(state, slope, reach, level=True)[0])
            state.put(np.arange(len(point)), trial, trial.deviance < state.deviance)
        return state

    def climb(self, start: Array, centre: Array) -> Array:
        """Return each greatest height. It is infinite if a fit under the cut has no figure."""
        rows = stale = np.arange(len(start))
        state, height = self.evaluate(start), self.height(rows, start)
        slope, reach, best = np.zeros(start.shape), np.full(len(rows), _FIRST_REACH), height.copy()
        undefined = np.zeros(len(rows), dtype=bool)
        for _ in range(_ROUNDS):
            if stale.size:
                slope[stale] = self.slope(stale, state.point[stale], height[stale])
            here = state.take(rows)
            point, pull, rise = self.step(here, slope[rows], reach[rows])
            slight = np.abs(rise) <= _TOLERANCE * np.abs(height - centre)[rows] + 1e-12
            done = slight & (here.deviance < self.cut + 0.1 * self.gap)
            best[rows[done]] = (height[rows] + rise)[done]
            undefined[rows[done & (here.deviance > self.cut - 0.1 * self.gap)]] = False
            going = ~done & (reach[rows] > _SHORTEST_REACH)
            if not (rows := rows[going]).size:
                break
            trial = self.corrected(point[going], slope[rows], reach[rows])
            reached, price = self.height(rows, trial.point), 1 / pull[going].clip(1e-12)
            undefined[rows] |= np.isnan(reached) & (trial.deviance < self.cut)
            before, after = ((d - self.cut).clip(0) for d in (here.deviance[going], trial.deviance))
            better = reached - price * after > height[rows] - price * before
            state.put(rows, trial, better)
            height[stale := rows[better]] = reached[better]
            reach[rows] = np.minimum(reach[rows] * np.where(better, 1.5, 0.3), _LONGEST_REACH)
            best = np.where(
                state.deviance < self.cut + 0.02 * self.gap, np.fmax(best, height), best
            )
        return np.where(undefined, np.inf, best)


@np.errstate(all="ignore")
def figure_limits(
    problem: Problem, starts: Evaluation, gap: float, figures: Figures, count: int
) -> Array:
    """Return the lowest and highest logarithm of each figure, where the deviance rises by `gap`.

    The first of the `starts` is the estimate. The others lie under the cut, and one of them is
    climbed from where its figure is the more extreme, since the region need not be convex.
    """
    each, tried = np.arange(count), len(starts.point)
    known = figures(each.repeat(tried), np.tile(starts.point, (count, 1))).reshape(count, tried)
    which, side = np.tile(each, 2), np.repeat([-1.0, 1.0], count)
    heights = side[:, None] * known[which]
    ascent = _Ascent(problem, figures, which, side, starts.deviance[0] + gap, gap)
    first = np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)
    return (side * ascent.climb(starts.point[first], heights[:, 0])).reshape(2, count).T
