"""Least squares for the transitions, on the shares by state within bands of age."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from glmort._types import Array
from glmort.errors import FitError
from glmort.health.transitions import Transitions
from glmort.markov import occupancy

#: The bounds of the size of c, and the highest yearly rate within the fitted ages.
SLOWEST, STEEPEST, FASTEST = 1e-3, 0.3, 5.0
_STARTS_OF_C = (0.03, 0.12, -0.05)


def grid_for(first: float, starts: Array, ends: Array) -> Array:
    """Return ages that break at every band and every year, with a midpoint in each piece."""
    years = np.arange(first, ends.max())
    breaks = np.unique(np.concatenate([years, starts, ends]).round(9))
    return np.sort(np.append(breaks, (breaks[:-1] + breaks[1:]) / 2))


def band_weights(ages: Array, starts: Array, ends: Array) -> Array:
    """Return Simpson's weights on the grid, a row a band."""
    weights = np.zeros((len(starts), len(ages)))
    inside = (ages[1::2] > starts[:, None]) & (ages[1::2] < ends[:, None])
    sixths = inside * np.diff(ages[::2]) / 6
    weights[:, :-1:2] += sixths
    weights[:, 1::2] += 4 * sixths
    weights[:, 2::2] += sixths
    return weights


@dataclass(frozen=True)
class BandProblem:
    """Observed shares by band, and the death rates by state between the ages of a grid.

    A `point` is each state's lowest rate, the trend's change over `span`, c, and then the share of
    those at least as ill as each state who are in it at the first age. All have simple bounds.
    """

    ages: Array
    death: Array
    weights: Array
    observed: Array
    span: float

    @property
    def _moves(self) -> int:
        return self.observed.shape[1] - 1

    def transitions(self, point: Array) -> Transitions:
        """Return the transitions at a point."""
        lowest, (change, c) = point[: self._moves], point[self._moves : self._moves + 2]
        b = change / np.expm1(c * self.span) if c > 0 else change
        return Transitions(lowest - b * (c > 0), b, c, self.ages[0])

    def initial(self, point: Array) -> Array:
        """Return the shares by state at the first age."""
        staying = np.append(point[self._moves + 2 :], 1)
        return staying * np.append(1, np.cumprod(1 - staying[:-1]))

    def alive(self, points: Array) -> Array:
        """Return the chance of being alive in each state, by point and age."""
        onward = np.array([self.transitions(point).mean_rates(self.ages) for point in points])
        # Every step's matrix at once is far quicker than one step after another.
        matrices = occupancy(
            onward[:, :, None, None],
            self.death[:, None, None],
            np.eye(self._moves + 1),
            np.diff(self.ages)[:, None, None],
        )[..., 1, :]
        alive = [np.array([self.initial(point) for point in points])[:, None]]
        for step in range(len(self.death)):
            alive.append(alive[-1] @ matrices[:, step])
        return np.concatenate(alive, axis=1)

    def shares(self, points: Array) -> Array:
        """Return the share of each band's years that are lived in each state, by point."""
        lived = (self.weights @ self.alive(points)).clip(1e-300)
        return lived / lived.sum(axis=-1, keepdims=True)

    def _misses(self, point: Array) -> Array:
        return (self.shares(point[None])[0] - self.observed).ravel()

    def bounds(self, c: float) -> Array:
        """Return the lowest and highest point, on the same side of 0 as `c`."""
        of_c = (SLOWEST, STEEPEST) if c > 0 else (-STEEPEST, -SLOWEST)
        return np.array([*[(0, FASTEST)] * (self._moves + 1), of_c, *[(0, 1)] * self._moves]).T

    def _slopes(self, point: Array) -> Array:
        steps = np.where(point + 1e-7 > self.bounds(point[self._moves + 1])[1], -1e-7, 1e-7)
        shares = self.shares(np.vstack([point, point + np.diag(steps)]))
        return (shares[1:] - shares[0]).reshape(len(point), -1).T / steps

    def starts(self) -> list[Array]:
        """Return points that begin from the youngest band's shares."""
        youngest = self.observed[(self.weights > 0).argmax(axis=1).argmin()] + 1e-4
        staying = (youngest / youngest[::-1].cumsum()[::-1])[:-1]
        return [np.array([*[0.01] * self._moves, 0.03, c, *staying]) for c in _STARTS_OF_C]

    def best(self, starts: list[Array]) -> Array:
        """Return the point of least squares that is reached from any of `starts`."""
        searches = [
            optimize.least_squares(
                self._misses,
                start,
                self._slopes,
                self.bounds(start[self._moves + 1]),
                x_scale="jac",
                gtol=1e-12,
                max_nfev=300,
            )
            for start in starts
        ]
        found = min(searches, key=lambda each: each.cost)
        if not found.success and found.cost > 1e-10:
            raise FitError(
                "The transitions did not settle on these prevalences. Give more bands, or fewer"
                " states."
            )
        return np.asarray(found.x)

    def precision(self, point: Array, lives: Array | None) -> tuple[Array, float]:
        """Return the standard errors of each a, b and c, and the degrees of freedom behind them.

        A band's shares are multinomial, times a dispersion that the misses give. With counts of
        `lives` that is at least 1; without, every band is taken to rest on as many.
        """
        moves, shares = self._moves, self.shares(point[None])[0]
        free = np.ones(len(point), dtype=bool)
        free[moves + 1] = point[moves] > 1e-6  # With no trend, c means nothing.
        sizes = np.ones(len(shares)) if lives is None else lives
        variance = linalg.block_diag(
            *((np.diag(p) - np.outer(p, p)) / n for p, n in zip(shares, sizes, strict=True))
        )
        slopes = self._slopes(point)[:, free]
        lengths = np.linalg.norm(slopes, axis=0).clip(1e-300)
        influence = np.linalg.pinv(slopes / lengths) / lengths[:, None]
        left = np.eye(len(variance)) - slopes @ influence
        of_misses = left @ variance @ left.T
        dispersion, df = np.nan, np.nan
        if (expected := np.trace(of_misses)) > 1e-9 * np.trace(variance):
            dispersion = np.sum(self._misses(point) ** 2) / expected
            df = expected**2 / np.sum(of_misses**2)  # Satterthwaite's
        if lives is not None and not dispersion > 1:
            dispersion, df = 1.0, np.inf

        def reported(at: Array) -> Array:
            found = self.transitions(at)
            return np.array([*found.a, found.b, found.c])

        steps = 1e-7 * np.eye(len(point))[free]
        rows = np.array([reported(point + step) - reported(point) for step in steps]).T / 1e-7
        rows = rows @ influence
        errors = np.sqrt(dispersion * np.vecdot(rows @ variance, rows).clip(0))
        return np.where(rows.any(axis=1), errors, np.nan), df
