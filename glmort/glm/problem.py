"""A batch of tables, and the deviance, score and information at any points on them.

A point is a row of working parameters. The link's come first, each as asinh(value / unit):
linear near zero, so that a bound is an ordinary point, and logarithmic far from it, which
straightens the valleys of the deviance. Coefficients on an orthogonal basis follow.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmort._types import Array
from glmort.glm.algebra import solve
from glmort.glm.law_link import LawLink
from glmort.glm.likelihoods import Likelihood
from glmort.glm.link import MortalityLink
from glmort.glm.losses import Squares

# Cells worked on at once: few enough to stay in cache, and to bound memory.
_BLOCK_CELLS = 8_000
_ETA_LIMIT = 200.0


class Evaluation(NamedTuple):
    """The state of the fit at each of several points."""

    point: Array
    deviance: Array
    #: The information, bordered by the score, with Pearson's statistic in the corner.
    products: Array

    @property
    def information(self) -> Array:
        """Fisher's information in the working parameters."""
        return self.products[:, :-1, :-1]

    @property
    def score(self) -> Array:
        """Minus half the slope of the deviance."""
        return self.products[:, -1, :-1]

    @property
    def pearson(self) -> Array:
        """The sum of the squared Pearson residuals."""
        return self.products[:, -1, -1]

    def take(self, rows: Array) -> "Evaluation":
        """Return a copy of some rows, given by position."""
        return Evaluation(
            self.point.take(rows, 0), self.deviance[rows], self.products.take(rows, 0)
        )

    def put(self, rows: Array, other: "Evaluation", where: Array | None = None) -> None:
        """Overwrite some rows with the other's, or with those of them that `where` marks."""
        if where is not None and np.count_nonzero(where) < len(where):
            rows, other = rows[where], other.take(where.nonzero()[0])
        self.point[rows], self.deviance[rows], self.products[rows] = other


def spans(cells: int) -> list[slice]:
    """Cut a long table into blocks of cells."""
    return [slice(first, first + _BLOCK_CELLS) for first in range(0, cells, _BLOCK_CELLS)]


def of_tables(array: Array, tables: Array) -> Array:
    """Pick tables from an array whose first axis has one entry if all tables share it."""
    return array if len(array) == 1 else array.take(tables, axis=0)


def _clear_overflow(deviance: Array, products: Array) -> None:
    """Rule out points that have no deviance, and freeze parameters that have no slope."""
    usable = np.isfinite(products.diagonal(0, 1, 2))
    deviance[~(np.isfinite(deviance) & usable[:, -1])] = np.inf
    products[~(usable[:, :, None] & usable[:, None, :])] = 0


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

    @cached_property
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

    @cached_property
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
        return np.arcsinh(theta / of_tables(self.unit, tables))

    def theta(self, tables: Array, point: Array) -> Array:
        """Return the link's parameters at each point, exactly on a bound that it has reached."""
        working = point[:, : self.links]
        lower, upper = self.bounds.take(tables, axis=1)[:, :, : self.links]
        theta = of_tables(self.unit, tables) * np.sinh(working)
        theta = np.where(working == lower, self._value_bounds[0], theta)
        return np.where(working == upper, self._value_bounds[1], theta)

    def stretch(self, tables: Array, point: Array) -> Array:
        """Return the slope of the link's parameters in their working values."""
        return of_tables(self.unit, tables) * np.cosh(point[:, : self.links])

    @cached_property
    def _parts(self) -> list["Problem"]:
        """The same tables a block of cells at a time, over which every sum adds up."""
        if self.rate.shape[1] <= _BLOCK_CELLS:
            return []
        by_cell = ("rate", "exposure", "basis", "offset")
        return [
            replace(self, **{name: getattr(self, name)[..., cells] for name in by_cell})
            for cells in spans(self.rate.shape[1])
        ]

    def eta(self, tables: Array, coefficients: Array) -> Array:
        """Return the linear predictor in every cell, for each row of coefficients."""
        offset = of_tables(self.offset, tables)
        if self.is_law:
            return offset
        if len(self.basis) == 1:
            eta = coefficients @ self.basis[0]
        else:
            eta = (coefficients[:, None, :] @ self.basis.take(tables, axis=0))[:, 0]
        eta += offset
        return np.minimum(np.maximum(eta, -_ETA_LIMIT, out=eta), _ETA_LIMIT, out=eta)

    def _blocks(self, count: int) -> Iterator[slice]:
        size = max(1, _BLOCK_CELLS // self.rate.shape[1])
        return (slice(first, first + size) for first in range(0, count, size))

    def evaluate(self, tables: Array, point: Array, clipped: bool = True) -> Evaluation:
        """Evaluate each point on its table. An impossible point has infinite deviance."""
        if self._parts:
            states = [part.evaluate(tables, point, clipped) for part in self._parts]
            deviances, sums = zip(*(state[1:] for state in states), strict=True)
            return Evaluation(point, np.sum(deviances, axis=0), np.sum(sums, axis=0))
        (count, size), links = point.shape, self.links
        deviance, products = np.empty(count), np.empty((count, size + 1, size + 1))
        theta = of_tables(self.unit, tables) * np.sinh(point[:, :links])
        if clipped:  # Rounding must not carry a value past its bound.
            theta = np.minimum(np.maximum(theta, self._value_bounds[0]), self._value_bounds[1])
        theta, stretch = theta.T[..., None], self.stretch(tables, point).T[..., None]
        for block in self._blocks(count):
            these = tables[block]
            rate, exposure = of_tables(self.rate, these), of_tables(self.exposure, these)
            eta = self.eta(these, point[block, links:])
            hazard, slope, slopes = self.link._derivatives(eta, *theta[:, block])
            np.vecdot(exposure, self.likelihood.deviance(rate, hazard), out=deviance[block])
            mean, variance, response = self.likelihood.moments(hazard)
            precision = np.sqrt(exposure / variance)
            # Weighted slopes, then Pearson residuals: one product gives all three sums.
            rows = np.empty((size + 1, len(these), rate.shape[1]))
            np.multiply(precision, self.likelihood.observed(rate) - mean, out=rows[size])
            precision = precision * response
            for index, link_slope in enumerate(slopes):
                np.multiply(precision, link_slope * stretch[index, block], out=rows[index])
            if size > links:
                basis = of_tables(self.basis, these).transpose(1, 0, 2)
                np.multiply(basis, precision * slope, out=rows[links:size])
            rows = rows.transpose(1, 0, 2)
            np.matmul(rows, rows.mT, out=products[block])
        if not math.isfinite(deviance.sum() + products.sum()):
            _clear_overflow(deviance, products)
        return Evaluation(point, deviance, products)

    def start(self, tables: Array, theta: Array, hazard: Array) -> Array:
        """Return points with link parameters `theta` whose curves lie near `hazard`.

        `hazard` has a row for each table of the problem.
        """
        coefficients = np.empty((len(tables), self.basis.shape[1]))
        for block in self._blocks(len(tables) if coefficients.size else 0):
            these, values = tables[block], theta[block].T[..., None]
            eta = self.link._start(of_tables(hazard, these), *values)
            reached, slope, _ = self.link._derivatives(eta, *values)
            weight = of_tables(self.exposure, these) * slope * slope / reached
            coefficients[block] = self.regress(these, eta, weight)
        return np.concatenate([self.working(tables, theta), coefficients], axis=1)

    def regress(self, tables: Array, eta: Array, weight: Array) -> Array:
        """Return the coefficients whose predictor is nearest `eta`, by weighted least squares."""
        basis, target = of_tables(self.basis, tables), eta - of_tables(self.offset, tables)
        normal = right = np.zeros(())
        for cells in spans(weight.shape[1]):
            weighted = basis[:, :, cells] * weight[:, None, cells]
            normal = normal + weighted @ basis[:, :, cells].mT
            right = right + weighted @ target[:, cells, None]
        return solve(normal, right, self.free[self.links :])[:, :, 0]
