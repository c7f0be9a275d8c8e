"""A batch of tables, and the deviance, score and information at any points on them.

A point is a row of working parameters. The link's come first, each as asinh(value / unit):
linear near zero, so that a bound is an ordinary point, and logarithmic far from it, which
straightens the valleys of the deviance. Coefficients on an orthogonal basis follow.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.law_link import LawLink
from glmort.glm.likelihoods import Likelihood
from glmort.glm.link import MortalityLink
from glmort.glm.losses import Squares

# Cells worked on at once: few enough to stay in cache, and to bound memory.
_BLOCK_CELLS = 16_000
_ETA_LIMIT = 200.0


class Evaluation(NamedTuple):
    """The state of the fit at each of several points."""

    point: Array
    deviance: Array
    score: Array
    information: Array
    pearson: Array

    def take(self, rows: Array) -> "Evaluation":
        """Return a copy of some rows."""
        return Evaluation(*(part[rows] for part in self))

    def put(self, rows: Array, other: "Evaluation") -> None:
        """Overwrite some rows."""
        for part, new in zip(self, other, strict=True):
            part[rows] = new


def of_tables(array: Array, tables: Array) -> Array:
    """Pick tables from an array whose first axis has one entry if all tables share it."""
    return array if len(array) == 1 else array[tables]


def solve(matrix: Array, right: Array, free: Array) -> Array:
    """Solve a stack of positive semi-definite systems in their free rows; the others get 0."""
    diagonal = np.einsum("...ii->...i", matrix)
    free = free & (diagonal > 0) & (diagonal < np.inf)
    scale = np.where(free, diagonal, np.inf) ** -0.5
    scaled = matrix * scale[:, :, None] * scale[:, None, :]
    scaled[~np.isfinite(scaled)] = 0
    # The excess over 1 keeps a singular system solvable.
    np.einsum("...ii->...i", scaled)[...] = 1 + 1e-13
    scale = scale[:, :, None]
    return scale * np.linalg.solve(scaled, np.where(free[:, :, None], right, 0) * scale)


@dataclass(frozen=True)
class Problem:
    """Tables padded to one length with cells of no exposure."""

    link: MortalityLink
    likelihood: Likelihood
    rate: Array  # (tables, cells)
    exposure: Array  # (tables, cells)
    basis: Array  # (tables or 1, columns, cells)
    offset: Array  # (tables or 1, cells)
    unit: Array  # (tables, link parameters)

    @property
    def links(self) -> int:
        """The number of link parameters, fixed ones included."""
        return len(self.link.parameters)

    @cached_property
    def free(self) -> Array:
        """Which working parameters are estimated."""
        in_link = [p.name not in self.link._values for p in self.link.parameters]
        return np.array(in_link + [True] * self.basis.shape[1], dtype=bool)

    @cached_property
    def deaths(self) -> Array:
        """Each table's total deaths, or under least squares its weighted total rate."""
        return (self.rate * self.exposure).sum(axis=1)

    @cached_property
    def size(self) -> Array:
        """Each table's information on its level, which sets the size of its rounding errors."""
        if not isinstance(self.likelihood, Squares):
            return self.deaths
        return np.vecdot(self.exposure, (self.rate * self.likelihood.slope(self.rate)) ** 2)

    @property
    def is_law(self) -> bool:
        """Whether the link is a whole law, with the age as its predictor."""
        return isinstance(self.link, LawLink)

    @cached_property
    def _value_bounds(self) -> Array:
        return np.array([[p.lower, p.upper] for p in self.link.parameters]).reshape(-1, 2).T

    @cached_property
    def bounds(self) -> Array:
        """Lower and upper bounds on the working parameters: (2, tables, parameters)."""
        bounds = np.empty((2, len(self.rate), len(self.free)))
        bounds[0], bounds[1] = -np.inf, np.inf
        bounds[:, :, : self.links] = np.arcsinh(self._value_bounds[:, None, :] / self.unit)
        return bounds

    def noise(self, tables: Array, deviance: Array) -> Array:
        """Return the change in deviance that rounding alone can cause."""
        return 1e-14 * self.size[tables] + 1e-13 * np.abs(deviance)

    def working(self, tables: Array, theta: Array) -> Array:
        """Convert the link's parameters to the working scale."""
        return np.arcsinh(theta / self.unit[tables])

    def theta(self, tables: Array, point: Array) -> Array:
        """Return the link's parameters at each point, exactly on a bound that it has reached."""
        working = point[:, : self.links]
        lower, upper = self.bounds[:, tables, : self.links]
        theta = self.unit[tables] * np.sinh(working)
        theta = np.where(working == lower, self._value_bounds[0], theta)
        return np.where(working == upper, self._value_bounds[1], theta)

    def stretch(self, tables: Array, point: Array) -> Array:
        """Return the slope of the link's parameters in their working values."""
        return self.unit[tables] * np.cosh(point[:, : self.links])

    def _eta(self, tables: Array, point: Array) -> Array:
        basis, coefficients = of_tables(self.basis, tables), point[:, self.links :]
        if len(basis) == 1:
            eta = coefficients @ basis[0]
        else:
            eta = (coefficients[:, None, :] @ basis)[:, 0]
        eta += of_tables(self.offset, tables)
        return eta.clip(-_ETA_LIMIT, _ETA_LIMIT, out=eta)

    def hazard(self, tables: Array, point: Array) -> Array:
        """Return the hazard in every cell at each point."""
        return self.link.hazard(self._eta(tables, point), *self.theta(tables, point).T[..., None])

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(1, _BLOCK_CELLS // self.rate.shape[1])
        return (slice(first, first + size) for first in range(0, count, size))

    def evaluate(self, tables: Array, point: Array) -> Evaluation:
        """Evaluate each point on its table. An impossible point has infinite deviance."""
        count, size = point.shape
        deviance, products = np.empty(count), np.empty((count, size + 1, size + 1))
        theta = self.theta(tables, point).T[..., None]
        stretch = self.stretch(tables, point).T[..., None]
        for block in self._blocks(count):
            these = tables[block]
            rate, exposure = self.rate[these], self.exposure[these]
            eta = self._eta(these, point[block])
            hazard, slope, slopes = self.link._derivatives(eta, *theta[:, block])
            deviance[block] = np.vecdot(exposure, self.likelihood.deviance(rate, hazard))
            mean, variance, response = self.likelihood.moments(hazard)
            precision = np.sqrt(exposure / variance)
            # Weighted slopes, then Pearson residuals: one product gives all three sums.
            rows = np.empty((len(these), size + 1, rate.shape[1]))
            np.multiply(precision, self.likelihood.observed(rate) - mean, out=rows[:, size])
            precision *= response
            for index, link_slope in enumerate(slopes):
                np.multiply(precision, link_slope * stretch[index, block], out=rows[:, index])
            weight = (precision * slope)[:, None]
            np.multiply(of_tables(self.basis, these), weight, out=rows[:, self.links : size])
            np.matmul(rows, rows.mT, out=products[block])
        deviance[~(np.isfinite(deviance) & np.isfinite(products[:, size, size]))] = np.inf
        return Evaluation(
            point, deviance, products[:, size, :-1], products[:, :-1, :-1], products[:, size, size]
        )

    def start(self, tables: Array, theta: Array, hazard: Array) -> Array:
        """Return points with link parameters `theta` whose curves lie near `hazard`.

        `hazard` has a row for each table of the problem.
        """
        coefficients = np.empty((len(tables), self.basis.shape[1]))
        for block in self._blocks(len(tables) if coefficients.size else 0):
            these, values = tables[block], theta[block].T[..., None]
            eta = self.link._start(hazard[these], *values)
            reached, slope, _ = self.link._derivatives(eta, *values)
            basis = of_tables(self.basis, these)
            weighted = basis * (self.exposure[these] * slope * slope / reached)[:, None]
            target = (eta - of_tables(self.offset, these))[:, :, None]
            solved = solve(weighted @ basis.mT, weighted @ target, self.free[self.links :])
            coefficients[block] = solved[:, :, 0]
        return np.column_stack([self.working(tables, theta), coefficients])
