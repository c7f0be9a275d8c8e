"""Fit a parameterised link to many tables at once. Arrays in, arrays out."""

from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from glmort._types import Array
from glmort.glm.algebra import inverse_root
from glmort.glm.existence import orthogonalise, runaway_cells
from glmort.glm.intervals import crossings
from glmort.glm.law_link import LawLink
from glmort.glm.likelihoods import Likelihood
from glmort.glm.link import MortalityLink
from glmort.glm.problem import Problem, of_tables
from glmort.glm.search import Search, descend, search

_MOST_RESTARTS = 4
# Any rate at which every loss is defined will do for cells of no weight.
_PADDING_RATE = 0.01


class Outcome(IntEnum):
    """How the fit of one table ended."""

    FITTED = 0
    TOO_FEW_CELLS = 1
    ALIASED = 2  # the culprit is a column
    NO_DEATHS = 3
    SEPARATED = 4  # the culprit is a cell
    UNSETTLED = 5
    UNDEFINED = 6


class Tables(NamedTuple):
    """The data and the model. Short tables are padded with rows of zeros."""

    deaths: Array  # (tables, cells)
    exposure: Array  # (tables, cells)
    design: Array  # (tables or 1, cells, columns)
    offset: Array  # (tables or 1, cells)
    link: MortalityLink  # its parameters without values are estimated
    likelihood: Likelihood
    overdispersed: bool

    def at_lower_bound(self, index: int) -> "Tables":
        """Return the same data with one link parameter held on its lower bound."""
        parameter = self.link.parameters[index]
        return self._replace(link=self.link._with(**{parameter.name: parameter.lower}))


class Estimates(NamedTuple):
    """Results, a row a table. `values` holds the link's parameters, then the coefficients."""

    outcome: Array
    culprit: Array
    values: Array
    root: Array  # the covariance of `values` is scale * root @ root.T
    intervals: Array  # (tables, link parameters, 2)
    deviance: Array
    scale: Array
    df_resid: Array


@lru_cache(maxsize=1024)
def _t_quantile(df: float, alpha: float) -> float:
    return float(special.stdtrit(df, alpha / 2)) if df > 0 else np.nan


def critical_value(alpha: float, df_resid: Array, overdispersed: bool) -> Array:
    """Return the rise in scaled deviance that bounds a profile interval."""
    if overdispersed:
        # The quantile is slow to find, and the tables of a batch share a few.
        return np.array([_t_quantile(df, alpha) for df in df_resid.tolist()]) ** 2
    return np.full(np.shape(df_resid), special.ndtri(alpha / 2) ** 2)


def _rates(tables: Tables) -> Array:
    return np.where(tables.exposure > 0, tables.deaths / tables.exposure, _PADDING_RATE)


def make_problem(tables: Tables, basis: Array, chosen: Array) -> Problem:
    """Set up the chosen tables for scoring."""
    return Problem(
        tables.link,
        tables.likelihood,
        _rates(tables)[chosen],
        tables.exposure[chosen],
        of_tables(basis, chosen),
        of_tables(tables.offset, chosen),
        np.ones((len(chosen), len(tables.link.parameters))),
    )


def natural(
    problem: Problem, tables: Array, point: Array, root: Array, back: Array
) -> tuple[Array, Array]:
    """Convert working parameters, and the root of their covariance, to the model's own."""
    theta, links = problem.theta(tables, point), problem.links
    values = np.concatenate([theta, (back @ point[:, links:, None])[:, :, 0]], axis=1)
    for index, parameter in enumerate(problem.link.parameters):
        if parameter.name in problem.link._values:
            values[:, index] = problem.link._values[parameter.name]
    stretched = problem.stretch(tables, point)[:, :, None] * root[:, :links]
    return values, np.concatenate([stretched, back @ root[:, links:]], axis=1)


def _profile_intervals(
    found: Search, df_resid: Array, overdispersed: bool, alpha: float | None
) -> tuple[Array, Array]:
    """Return the scale and the intervals, restarting any fit that its own profile beats."""
    problem, best = found.problem, found.best
    tables = np.arange(len(df_resid))
    for restarts_left in reversed(range(_MOST_RESTARTS)):
        scale = np.ones(len(tables))
        if overdispersed:
            scale = best.pearson / np.where(df_resid > 0, df_resid, np.nan)
        if alpha is None:
            return scale, np.full((len(tables), problem.links, 2), np.nan)
        gap = scale * critical_value(alpha, df_resid, overdispersed)
        ends = np.repeat(best.point[:, : problem.links, None], 2, axis=2)
        restarted = False
        for index in np.flatnonzero(problem.free[: problem.links]):
            ends[:, index], lowest = crossings(found, int(index), gap)
            margin = 1e-8 * np.abs(best.deviance) + 10 * problem.noise(tables, best.deviance)
            beaten = np.flatnonzero(found.settled & (lowest.deviance < best.deviance - margin))
            # A law's intervals are found after its fit is reported, so that fit must stand.
            if beaten.size and not problem.is_law:
                state = lowest.take(beaten)
                settled = descend(problem, beaten, state)
                best.put(beaten, state)
                found.settled[beaten], restarted = settled & bool(restarts_left), True
        if not restarted:
            break
    both = problem.theta(tables.repeat(2), ends.mT.reshape(2 * len(tables), problem.links))
    return scale, both.reshape(len(tables), 2, problem.links).mT


def _screen(tables: Tables, basis: Array, aliased: Array, df_resid: Array) -> tuple[Array, Array]:
    """Return the outcome and culprit of each table, as far as they are known before fitting."""
    runaway = runaway_cells(basis, _rates(tables), tables.exposure, tables.likelihood.ceiling)
    faults = {
        Outcome.TOO_FEW_CELLS: df_resid < 0,
        Outcome.ALIASED: aliased >= 0,
        Outcome.NO_DEATHS: ~tables.deaths.any(axis=1),
        Outcome.SEPARATED: runaway.any(axis=1),
    }
    if isinstance(tables.link, LawLink):  # A law has no design to show this.
        lone = (tables.deaths > 0).sum(axis=1) < 2
        faults[Outcome.UNSETTLED] = lone & (
            len(tables.link.parameters) - len(tables.link._values) > 1
        )
    outcome = np.zeros(len(df_resid), dtype=int)
    for fault, marks in reversed(faults.items()):  # The first that applies is given.
        outcome = np.where(marks, fault.value, outcome)
    return outcome, np.where(outcome == Outcome.ALIASED.value, aliased, runaway.argmax(axis=1))


@np.errstate(all="ignore")  # Trial points overflow; they get infinite deviance and are refused.
def fit_tables(tables: Tables, alpha: float | None = 0.05) -> Estimates:
    """Fit every table, with profile intervals at level 1 - `alpha` if given. Failures get NaN."""
    count, links = len(tables.deaths), len(tables.link.parameters)
    size = links + tables.design.shape[2]
    df_resid = (tables.exposure > 0).sum(axis=1) - (size - len(tables.link._values))
    basis, back, aliased = orthogonalise(tables.design)
    outcome, culprit = _screen(tables, basis, aliased, df_resid)
    shapes = [(size,), (size, size), (links, 2), (), ()]
    results = [np.full((count, *shape), np.nan) for shape in shapes]

    chosen = (outcome == Outcome.FITTED.value).nonzero()[0]
    if chosen.size:
        found = search(make_problem(tables, basis, chosen))
        problem, best = found.problem, found.best
        scale, intervals = _profile_intervals(found, df_resid[chosen], tables.overdispersed, alpha)
        root = inverse_root(best.information, problem.free)
        rows = np.arange(len(chosen))
        values, root = natural(problem, rows, best.point, root, of_tables(back, chosen))
        parts = (values, root, intervals, np.maximum(best.deviance, 0), scale)
        failed = chosen[~found.settled]
        for result, part in zip(results, parts, strict=True):
            result[chosen], result[failed] = part, np.nan
        if failed.size:
            undefined = np.isinf(best.deviance[~found.settled])
            outcome[failed] = np.where(undefined, Outcome.UNDEFINED, Outcome.UNSETTLED)
    values, root, intervals, deviance, scale = results
    return Estimates(outcome, culprit, values, root, intervals, deviance, scale, df_resid)
