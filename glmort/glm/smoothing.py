"""Whittaker-Henderson smoothing of the log hazard, by penalised likelihood.

The log hazard is a polynomial, which costs nothing, plus random differences with variance
`roughness`, one over the usual smoothing weight. So written, no roughness is an ordinary point,
and the Laplace approximation to the restricted likelihood (REML) chooses it.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize

from glmort._types import Array
from glmort.glm.engine import Estimates, Outcome, Tables, critical_value
from glmort.glm.existence import orthogonalise, runaway_cells
from glmort.glm.link import MortalityLink, Parameter
from glmort.glm.links import Derivatives
from glmort.glm.slices import Slice

_GRID = np.linspace(0, 26, 27)
_ROUNDS = 100


class SmoothingLink(MortalityLink):
    """The log link. Its parameter acts through the penalty, not the hazard."""

    parameters = (Parameter("roughness", reciprocal="smoothing"),)

    def __init__(self, order: int) -> None:
        self.order = order
        super().__init__()

    def hazard(self, eta: Array, *theta: Any) -> Array:
        """Return the hazard at linear predictor `eta`."""
        return np.exp(eta)

    def _derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        return np.exp(eta), np.exp(eta), [np.zeros_like(eta)]


class _Curve(NamedTuple):
    criterion: float
    log_hazard: Array
    root: Array
    deviance: float
    scale: float
    df_resid: float


class Smoother:
    """One table's smooth curves. It stands in for a `Slicer` too."""

    def __init__(self, tables: Tables, row: int = 0) -> None:
        assert isinstance(tables.link, SmoothingLink)
        used, self._tables, self._order = tables.exposure[row] > 0, tables, tables.link.order
        self._exposure, self._design = (
            tables.exposure[row, used],
            tables.design[min(row, len(tables.design) - 1), used],
        )
        self._rate, knots = tables.deaths[row, used] / self._exposure, self._design.shape[1]
        self._polynomial = np.vander(np.linspace(-1, 1, knots), self._order, increasing=True)
        self._bends = np.linalg.pinv(np.diff(np.eye(knots), self._order, axis=0))
        self._deaths = float(self._rate @ self._exposure)
        # Below this roughness, no bend is large enough for the data to notice.
        self._unit = (
            0.01 / max(self._deaths * np.mean(self._bends**2) * knots, 1e-300)
            if knots > self._order
            else 1.0
        )
        self._latest = np.full(knots, np.log(max(self._deaths, 1e-300) / self._exposure.sum()))

    def fault(self) -> tuple[Outcome, int]:
        """Return why there can be no curve, and the cell to blame."""
        if len(self._rate) <= self._order + 1:
            return Outcome.TOO_FEW_CELLS, 0
        basis = orthogonalise((self._design @ self._polynomial)[None])[0]
        runaway = runaway_cells(
            basis, self._rate[None], self._exposure[None], self._tables.likelihood.ceiling
        )
        if not self._deaths:
            return Outcome.NO_DEATHS, 0
        return Outcome.SEPARATED if runaway.any() else Outcome.FITTED, int(runaway.argmax())

    def curve(self, roughness: float) -> _Curve:
        """Fit at one roughness, by Fisher scoring with step-halving."""
        basis = np.column_stack([self._polynomial, np.sqrt(roughness) * self._bends])
        design, likelihood = self._design @ basis, self._tables.likelihood
        penalised = (np.arange(basis.shape[1]) >= self._order).astype(float)

        def cost(point: Array) -> float:
            deviance = self._exposure @ likelihood.deviance(self._rate, np.exp(design @ point))
            return float(deviance + penalised @ point**2)

        flat = np.linalg.lstsq(self._polynomial, self._latest)[0]
        point = np.append(flat, np.zeros(basis.shape[1] - self._order))
        if roughness:
            warm = np.append(flat, np.diff(self._latest, self._order) / np.sqrt(roughness))
            point = min(point, warm, key=cost)
        for _ in range(_ROUNDS):
            hazard = np.exp(design @ point)
            mean, variance, response = likelihood.moments(hazard)
            precision = np.sqrt(self._exposure / variance)
            weighted, pearson = (
                design * (precision * response * hazard)[:, None],
                precision * (self._rate - mean),
            )
            upper = np.linalg.qr(np.vstack([weighted, np.diag(penalised)]), mode="r")
            score = weighted.T @ pearson - penalised * point
            step, here = linalg.cho_solve((upper, False), score, check_finite=False), cost(point)
            if not step @ score > 1e-13 * (here + 1e-6 * self._deaths):
                break
            while not cost(point + step) <= here + 1e-13 * self._deaths:
                step /= 2
            point = point + step
        self._latest, root = (
            basis @ point,
            linalg.solve_triangular(upper, np.eye(len(point)), check_finite=False),
        )
        df_resid = len(self._rate) - float(np.sum((weighted @ root) ** 2))
        criterion, scale = here, 1.0
        if self._tables.overdispersed:
            # The dispersion is profiled out. Left free to fall below 1, it would go to 0 wherever
            # the rates bend sharply, as in infancy, and the curve would pass through every point.
            spare = len(self._rate) - self._order
            dispersion = max(here / spare, 1)
            criterion = spare * np.log(dispersion) + here / dispersion
            scale = max(float(pearson @ pearson) / df_resid, 1)
        criterion += 2 * np.log(np.abs(np.diagonal(upper))).sum()
        return _Curve(
            float(criterion),
            self._latest,
            basis @ root,
            here - penalised @ point**2,
            scale,
            df_resid,
        )

    def _criterion(self, working: float) -> float:
        return self.curve(self._unit * np.sinh(working)).criterion

    def estimate(self, alpha: float) -> tuple[float, float, list[float]]:
        """Return the best roughness, its standard error and its profile interval."""
        if "roughness" in self._tables.link._values:
            fixed = self._tables.link._values["roughness"]
            return fixed, 0.0, [fixed, fixed]
        scan = np.array([self._criterion(working) for working in _GRID])
        around = _GRID[np.clip(scan.argmin() + np.array([-1, 1]), 0, len(_GRID) - 1)]
        found = optimize.minimize_scalar(
            self._criterion, bounds=tuple(around), options={"xatol": 1e-4}
        )
        best, lowest = (found.x, found.fun) if found.fun < scan[0] - 1e-8 else (0.0, scan[0])
        cut = (
            lowest
            + critical_value(
                alpha,
                np.array([self.curve(self._unit * np.sinh(best)).df_resid]),
                self._tables.overdispersed,
            ).item()
        )
        inside, ends = np.append(_GRID[scan <= cut], best), []
        for edge, outer, limit in (
            (inside.min(), _GRID[inside.min() > _GRID][-1:], 0),
            (inside.max(), _GRID[inside.max() < _GRID][:1], np.inf),
        ):
            ends.append(
                optimize.brentq(lambda w: self._criterion(w) - cut, edge, outer[0], xtol=1e-5)
                if outer.size
                else limit
            )
        bend = (
            (self._criterion(best + 0.1) + self._criterion(best - 0.1) - 2 * lowest) / 0.02
            if best > 0.1
            else 0
        )
        error = self._unit * np.cosh(best) / np.sqrt(bend) if bend > 0 else 0.0
        return self._unit * np.sinh(best), error, list(self._unit * np.sinh(ends))

    def spread(self, index: int, ends: Array, fractions: Array) -> Array:
        """Return roughnesses at `fractions` of the way between `ends`."""
        low, high = np.arcsinh(ends / self._unit).clip(max=_GRID[-1])
        return self._unit * np.sinh(low + (high - low) * fractions)

    @np.errstate(all="ignore")
    def fit(self, theta: Array, held: Array, near: float = 0.0) -> Slice:
        """Return the criterion at each roughness, shifted and scaled to read as a deviance."""
        best = self.curve(self.estimate(0.05)[0])
        rise = (
            np.array([self.curve(roughness).criterion for roughness in theta[:, 0]])
            - best.criterion
        )
        return Slice(theta, np.empty(0), best.deviance + best.scale * rise)


@np.errstate(all="ignore")
def smooth_tables(tables: Tables, alpha: float = 0.05) -> Estimates:
    """Smooth every table. The values are the roughness, then the log hazard at each knot."""
    count, size = len(tables.deaths), tables.design.shape[2] + 1
    blank = (
        np.full((count, *shape), np.nan) for shape in [(size,), (size, size), (1, 2), (), (), ()]
    )
    found = Estimates(np.zeros(count, dtype=int), np.zeros(count, dtype=int), *blank)
    for row in range(count):
        smoother = Smoother(tables, row)
        found.outcome[row], found.culprit[row] = smoother.fault()
        found.df_resid[row] = len(smoother._rate) - smoother._order - 2
        if found.outcome[row] == Outcome.FITTED:
            roughness, error, found.intervals[row] = smoother.estimate(alpha)
            curve = smoother.curve(roughness)
            found.values[row] = [roughness, *curve.log_hazard]
            found.root[row] = linalg.block_diag(error / np.sqrt(curve.scale or 1), curve.root)
            found.deviance[row], found.scale[row], found.df_resid[row] = (
                max(curve.deviance, 0),
                curve.scale,
                curve.df_resid,
            )
    return found
