"""Su and Sherris's normal likelihood, profiled over the variance of frailty."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from glmort._types import Array
from glmort.errors import FitError
from glmort.graduation import Graduation
from glmort.graduation.implied_frailty import extremes, log_errors

_STEP = 0.4
LOG_VARIANCES = (-30.0, 20.0)
#: Individuals whose hazard grows faster than this describe no human population.
_STEEPEST = 1.0
#: Changes in -2 log-likelihood that are rounding, and that are of no consequence.
_ROUNDING, _SLIGHT = 1e-5, 2e-3


class Point(NamedTuple):
    """The best fit at one variance. `line` is the logs of the baseline at mid-age, and of p."""

    log_variance: float
    line: Array
    loss: float


class NormalLikelihood:
    """Each crude rate is normal, with the variance of individuals' hazards over the exposure."""

    def __init__(self, poisson: Graduation, power: float) -> None:
        cells = poisson.fitted
        self.age, self.exposure = cells["exact_age"].to_numpy(), cells["exposure"].to_numpy()
        self.rate = cells["deaths"].to_numpy() / self.exposure
        self.power, self.middle = power, float(self.age.mean())
        slope, level = np.polyfit(self.age - self.middle, np.log(cells["hazard"]), 1)
        self.start = np.array([level, math.log(slope)])

    def figures(self, points: Array) -> Array:
        """Return beta, p and the variance, for rows of a line and a log variance."""
        p = np.exp(points[:, 1])
        return np.column_stack([np.exp(points[:, 0] - p * self.middle), p, np.exp(points[:, 2])])

    def _moments(self, line: Array, log_variance: float) -> tuple[Array, Array]:
        p, variance = np.exp(line[1]), math.exp(log_variance)
        baseline = np.exp(line[0] + p * (self.age - self.middle))
        risk = baseline * -np.expm1(-p * self.age) / p
        mean = (1 + variance * (self.power - 1) * risk) ** (-1 / (self.power - 1))
        return baseline * mean, baseline**2 * variance * mean**self.power / self.exposure

    @np.errstate(all="ignore")
    def loss(self, line: Array, log_variance: float) -> float:
        """Return -2 log-likelihood."""
        mean, spread = self._moments(line, log_variance)
        total = np.sum(np.log(2 * np.pi * spread) + (self.rate - mean) ** 2 / spread)
        return float(total) if np.isfinite(total) else 1e300

    def dispersion(self, point: Point) -> float:
        """Return how many times the model's variance the rates scatter by."""
        mean, spread = self._moments(point.line, point.log_variance)
        return float(np.sum((self.rate - mean) ** 2 / spread) / max(len(mean) - 3, 1))

    def at(self, log_variance: float, start: Array) -> Point:
        """Return the best baseline at one variance."""
        simplex = start + 0.1 * np.eye(3, 2)
        options = {"initial_simplex": simplex, "xatol": 1e-7, "fatol": math.inf, "maxfev": 2000}
        found = optimize.minimize(self.loss, start, (log_variance,), "Nelder-Mead", options=options)
        return Point(log_variance, found.x, float(found.fun))

    def walk(self, point: Point, way: int) -> Iterator[Point]:
        """Yield points along the profile, while the baseline stays plausible."""
        while LOG_VARIANCES[0] < point.log_variance + way * _STEP < LOG_VARIANCES[1]:
            point = self.at(point.log_variance + way * _STEP, point.line)
            if point.line[1] > math.log(_STEEPEST):
                return
            yield point

    def _refined(self, near: Point) -> Point:
        bounds = near.log_variance - _STEP, near.log_variance + _STEP
        found = optimize.minimize_scalar(
            lambda value: self.at(value, near.line).loss, bounds=bounds, options={"xatol": 1e-6}
        )
        return self.at(found.x, near.line)

    def maximum(self) -> tuple[Point, str]:
        """Return the first maximum met on the way up from no frailty, and its status."""
        # From well below the variance that would explain the scatter about a Gompertz curve.
        scatter = self.dispersion(Point(-20.0, self.start, math.nan)) * math.exp(-20)
        first = max(math.log(min(scatter, 1) + 1e-300) - 6, LOG_VARIANCES[0])
        path = [self.at(first, self.start)]
        while path[0].log_variance > LOG_VARIANCES[0] + _STEP:
            lower = self.at(path[0].log_variance - _STEP, path[0].line)
            if lower.loss >= path[0].loss:
                break
            path = [lower]
        best = path[0]
        for point in self.walk(best, 1):
            if point.loss > best.loss + _ROUNDING + 1e-9 * abs(best.loss):
                if best.log_variance <= LOG_VARIANCES[0] + _STEP:
                    return best, "boundary"
                return self._refined(best), "converged"
            best = min(best, point, key=lambda each: each.loss)
            path.append(point)
        if path[-1].log_variance + _STEP < LOG_VARIANCES[1]:
            raise FitError(
                "The normal likelihood has no maximum on these data: it rises along a ridge, with"
                " ever more frailty and ever steeper baselines, towards a flat hazard. Use the"
                " Poisson estimator."
            )
        return next(point for point in path if point.loss < best.loss + _SLIGHT), "ridge"

    def _end(self, best: Point, cut: float, way: int) -> list[Point]:
        """Return points out to where the profile crosses the cut, or else as far as it goes."""
        inside = [best]
        for point in self.walk(best, way):
            if point.loss > cut:
                start, ends = inside[-1].line, (inside[-1].log_variance, point.log_variance)
                end = optimize.brentq(lambda v, s=start: self.at(v, s).loss - cut, *ends, xtol=1e-7)
                return [self.at(v, start) for v in np.linspace(best.log_variance, end, 9)]
            inside.append(point)
        return [*inside, inside[-1]._replace(log_variance=way * math.inf)]

    def _gap(self, best: Point, alpha: float) -> float:
        return special.chdtri(1, alpha) * max(self.dispersion(best), 1)

    def has_upper_limit(self, best: Point) -> bool:
        """Whether the 95% interval of the variance ends."""
        cut = best.loss + self._gap(best, 0.05)
        return any(point.loss > cut for point in self.walk(best, 1))

    def errors(self, best: Point) -> Array:
        """Return the standard errors of the logs of `figures`; NaN if the maximum is not strict."""
        from statsmodels.tools.numdiff import approx_hess

        values = np.array([*best.line, best.log_variance])
        sizes, ways = np.linalg.eigh(approx_hess(values, lambda v: self.loss(v[:2], v[2])) / 2)
        root = ways * np.sqrt(max(self.dispersion(best), 1) / np.where(sizes > 0, sizes, np.nan))
        return log_errors(self.figures, values[None], root[None])[0]

    def limits(self, best: Point, alpha: float) -> Array:
        """Return profile limits, widened if the rates scatter more than the model allows."""
        from statsmodels.tools.numdiff import approx_hess

        gap = self._gap(best, alpha)
        points = [*self._end(best, best.loss + gap, -1), *self._end(best, best.loss + gap, 1)]
        ends = [point.log_variance for point in points]
        points = [point for point in points if math.isfinite(point.log_variance)]
        roots = np.zeros((len(points), 3, 2))
        for root, point in zip(roots, points, strict=True):
            sizes, ways = np.linalg.eigh(approx_hess(point.line, self.loss, args=point[:1]) / 2)
            root[:2] = ways * np.sqrt(gap / sizes.clip(1e-12))
        values = np.array([[*point.line, point.log_variance] for point in points])
        room = 1 - (np.array([point.loss for point in points]) - best.loss) / gap
        limits = extremes(self.figures, values, roots, room)
        limits[2] = np.exp([min(ends), max(ends)])
        if np.isinf(limits[2, 1]):
            limits[0, 1] = np.inf
        return limits
