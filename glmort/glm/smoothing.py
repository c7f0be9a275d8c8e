"""Whittaker-Henderson smoothing of the log hazard, by penalised likelihood.

The log hazard is a polynomial, which costs nothing, plus random differences with variance
`roughness`, one over the usual smoothing weight. So written, no roughness is an ordinary point,
and the Laplace approximation to the restricted likelihood (REML) chooses it.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from glmort._types import Array
from glmort.glm.algebra import inverse_root, of_tables
from glmort.glm.engine import Estimates, critical_value, measures
from glmort.glm.existence import Outcome
from glmort.glm.parameter import Parameter
from glmort.glm.predictor import Linear, Predictor
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.slices import Slice
from glmort.glm.solver import minimise

# Roughness is unit * sinh(position).
_STENCIL, _LONGEST_MOVE, _MOST_MOVES = 0.02 * np.array([-1, 0, 1]), 2.0, 60
# In effect no roughness at all, with a penalty that is still finite.
_LEAST_POSITION = 1e-9


@dataclass(frozen=True)
class Smooth(Predictor):
    """A log hazard at each knot, whose differences of some order are penalised."""

    design: Array  # (tables, cells, knots)
    order: int
    parameters = (Parameter("roughness", reciprocal="smoothing"),)


@lru_cache(maxsize=32)
def _waves(knots: int, order: int) -> tuple[Array, Array]:
    """Return curves of mean square 1, polynomials first, and their squared differences' sums."""
    _, sizes, waves = np.linalg.svd(np.diff(np.eye(knots), order, axis=0))
    return waves[::-1].T * knots**0.5, knots * np.append(np.zeros(order), sizes[::-1] ** 2)


class _Curves(NamedTuple):
    problem: Problem
    state: Evaluation
    criterion: Array


class Smoother:
    """One table's smooth curves, many at a time. It stands in for a `Slicer` too."""

    def __init__(self, problem: Problem, row: int = 0) -> None:
        smooth, used = problem.predictor, problem.weight[row] > 0
        assert isinstance(smooth, Smooth)
        design, self._order = of_tables(smooth.design, np.array([row]))[0, used], smooth.order
        self._waves, self._cost = _waves(design.shape[1], smooth.order)
        basis, self._fixed = (design @ self._waves).T[None], problem.held.get("roughness")
        linear = Linear(basis, np.zeros((1, len(design))), self._waves[None], np.array([-1]))
        rate, weight = problem.rate[row, used][None], problem.weight[row, used][None]
        self._table = replace(problem, rate=rate, weight=weight, predictor=linear, held={})
        self._basis, self._spare = basis[0], len(design) - smooth.order
        # Below this roughness, no bend is large enough for the data to notice.
        bends = design.shape[1] * np.mean(1 / self._cost[smooth.order :])
        self._unit = 0.01 / max(self._table.deaths[0] * bends, 1e-300)
        # At the grid's end, even the sharpest bend is next to free.
        self._grid = np.arange(max(np.log(1e5 * bends * self._cost[-1] / design.shape[1]), 26) + 1)

    def screened(self) -> Estimates:
        """Return why there can be no curve, which depends on the polynomial alone."""
        polynomial = Linear.of(self._basis[: self._order].T[None])
        problem = replace(self._table, predictor=polynomial)
        return Estimates.blank(problem, np.array([self._spare - 2]))

    def _criterion(self, deviance: Array, log_determinant: Array) -> Array:
        """Return REML's, from the penalised deviance and log(|information| / |penalty|)."""
        if not self._table.overdispersed:
            return deviance + log_determinant
        # The dispersion is profiled out. Left free to fall below 1, it would go to 0 wherever
        # the rates bend sharply, as in infancy, and the curve would pass through every point.
        dispersion = np.maximum(deviance / self._spare, 1)
        return self._spare * np.log(dispersion) + deviance / dispersion + log_determinant

    def curves(self, positions: Array, start: Array | None = None) -> _Curves:
        """Fit at each position, from given coefficients or else from the crude rates."""
        count, table = len(positions), self._table
        roughness = self._unit * np.sinh(np.maximum(positions, _LEAST_POSITION))
        costs, rows = self._cost / roughness[:, None], np.arange(count)
        assert isinstance(table.predictor, Linear)
        linear = replace(table.predictor, penalty=costs[:, None] * np.eye(len(self._cost)))
        rate, weight = table.rate.repeat(count, 0), table.weight.repeat(count, 0)
        problem = replace(table, rate=rate, weight=weight, predictor=linear)
        point = linear.start(rows, *self._crude) if start is None else start.copy()
        state = problem.evaluate(rows, point)
        minimise(problem, rows, state, problem.free)
        determinant = np.linalg.slogdet(state.information)[1]
        determinant -= np.log(costs[:, self._order :]).sum(axis=1)
        criterion = np.nan_to_num(self._criterion(state.deviance, determinant), nan=np.inf)
        return _Curves(problem, state, criterion)

    @cached_property
    def _crude(self) -> tuple[Array, Array]:
        """Each cell's crude log hazard and its precision, with half a death where it has none."""
        deaths = self._table.rate * self._table.weight
        deaths = np.where(deaths > 0, deaths, min(0.5, deaths[deaths > 0].min() / 2))
        return np.log(deaths / self._table.weight), deaths

    def _rough_best(self) -> float:
        """Return the best position were the crude log hazards normal, in which case it is cheap."""
        root = np.sqrt(self._crude[1][0])
        columns = np.vstack([self._basis * root, self._crude[0] * root]).T
        line = np.linalg.qr(columns[:, : self._order]).Q
        rest = columns[:, self._order :] - line @ (line.T @ columns[:, self._order :])
        bends, response = rest[:, :-1] / np.sqrt(self._cost[self._order :]), rest[:, -1]
        sizes, ways = np.linalg.eigh(bends @ bends.T)
        fine = np.arange(0, self._grid[-1], 0.05)
        growth = 1 + np.outer(self._unit * np.sinh(fine), sizes.clip(0))
        deviance = (1 / growth) @ (response @ ways) ** 2
        return float(fine[self._criterion(deviance, np.log(growth).sum(axis=1)).argmin()])

    def _descend(self, position: float) -> tuple[float, float, _Curves]:
        """Return the nearest minimum, half the second derivative there, and three curves at it."""
        low, high, start = -np.inf, np.inf, None
        for _ in range(_MOST_MOVES):
            position = min(max(position, _STENCIL[-1]), self._grid[-1])
            near = self.curves(position + _STENCIL, start)
            (before, here, after), start, step = near.criterion, near.state.point, _STENCIL[-1]
            slope, bend = (after - before) / (2 * step), (after + before - 2 * here) / (2 * step**2)
            move = -slope / max(2 * bend, abs(slope) / _LONGEST_MOVE, 1e-300)
            if position <= step and before <= here + 1e-8:
                return 0.0, 0.0, near
            low, high = (position, high) if slope < 0 else (low, position)
            if not abs(move) > step or high - low < step or low == self._grid[-1]:
                break
            position = position + move if low < position + move < high else (low + high) / 2
        return position + min(max(move, -step), step), bend, near

    @cached_property
    def best(self) -> tuple[float, float, _Curves]:
        """The chosen position, half the criterion's second derivative there, and the curve."""
        if self._fixed is not None:
            position = float(np.arcsinh(self._fixed / self._unit))
            return position, 0.0, self.curves(np.array([position]))
        # With few deaths in some cells, the normal approximation may prefer the wrong dip.
        thin = self._crude[1].min() < 5
        rough = self._grid[self._scan.criterion.argmin()] if thin else self._rough_best()
        position, bend, near = self._descend(rough)
        return position, bend, self.curves(np.array([position]), near.state.point[1:2])

    @cached_property
    def _scan(self) -> _Curves:
        return self.curves(self._grid)

    def interval(self, critical: float) -> Array:
        """Return the roughnesses between which the criterion is within `critical` of its best."""
        best, _, curve = self.best
        if self._fixed is not None:
            return np.array([self._fixed] * 2)
        cut, scan = curve.criterion[0] + critical, self._scan

        def excess(position: float) -> float:
            start = scan.state.point[None, round(position)]
            return self.curves(np.array([position]), start).criterion[0] - cut

        inside = np.append(self._grid[scan.criterion <= cut], best)
        below, above = self._grid[inside.min() > self._grid], self._grid[inside.max() < self._grid]
        low = optimize.brentq(excess, below[-1], inside.min(), xtol=1e-5) if below.size else 0
        high = optimize.brentq(excess, inside.max(), above[0], xtol=1e-5) if above.size else np.inf
        return self._unit * np.sinh([low, high])

    @cached_property
    def estimates(self) -> tuple[Array, Array, float, float, float]:
        """The values, the root of their covariance, the deviance, dispersion and residual df."""
        position, bend, (problem, state, _) = self.best
        root = inverse_root(state.information, problem.free)
        deviance, scale, df_resid = (each[0] for each in measures(problem, state, root))
        scale = max(scale, 1)
        error = self._unit * np.cosh(position) / np.sqrt(bend * scale) if bend > 0 else 0.0
        roughness = self._unit * np.sinh(position) if self._fixed is None else self._fixed
        values = np.append(roughness, self._waves @ state.point[0])
        return values, linalg.block_diag(error, self._waves @ root[0]), deviance, scale, df_resid

    def spread(self, index: int, ends: Array, fractions: Array) -> Array:
        """Return roughnesses at `fractions` of the way between `ends`."""
        low, high = np.arcsinh(ends / self._unit).clip(max=self._grid[-1])
        return self._unit * np.sinh(low + (high - low) * fractions)

    @np.errstate(all="ignore")
    def fit(self, theta: Array, held: Array, short_step: float = 0.0) -> Slice:
        """Return the criterion at each roughness, shifted and scaled to read as a deviance."""
        _, _, deviance, scale, _ = self.estimates
        rise = self.curves(np.arcsinh(theta[:, 0] / self._unit)).criterion - self.best[2].criterion
        return Slice(theta, np.empty(0), deviance + scale * rise)


@np.errstate(all="ignore")
def smooth_tables(problem: Problem, alpha: float | None = 0.05) -> Estimates:
    """Smooth every table. The values are the roughness, then the log hazard at each knot."""
    assert isinstance(problem.predictor, Smooth)
    count, size = len(problem.rate), problem.predictor.design.shape[2] + 1
    shapes = [(size,), (size, size), (1, 2), (), (), ()]
    blank = (np.full((count, *shape), np.nan) for shape in shapes)
    found = Estimates(np.zeros(count, dtype=int), np.zeros(count, dtype=int), *blank)
    for row in range(count):
        smoother, at = Smoother(problem, row), slice(row, row + 1)
        found.outcome[at], found.culprit[at], *_, found.df_resid[at] = smoother.screened()
        if found.outcome[row] == Outcome.FITTED:
            found.values[row], found.root[row], *rest = smoother.estimates
            found.deviance[row], found.scale[row], found.df_resid[row] = rest
            if alpha is not None:
                critical = critical_value(alpha, found.df_resid[at], problem.overdispersed)
                found.intervals[row] = smoother.interval(critical.item())
    return found
