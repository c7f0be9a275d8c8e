"""Fit a parameterised link to many tables at once. Arrays in, arrays out."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from glmort._types import Array
from glmort.glm.existence import orthogonalise, runaway_cells
from glmort.glm.intervals import crossings
from glmort.glm.law_link import LawLink
from glmort.glm.likelihoods import Likelihood
from glmort.glm.link import MortalityLink
from glmort.glm.problem import Problem, of_tables, solve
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


def critical_value(alpha: float, df_resid: Array, overdispersed: bool) -> Array:
    """Return the rise in scaled deviance that bounds a profile interval."""
    if overdispersed:
        return special.stdtrit(np.where(df_resid > 0, df_resid, np.nan), alpha / 2) ** 2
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


def inverse_root(information: Array, free: Array) -> Array:
    """Return a square root of the inverse information in the free parameters."""
    identity = np.broadcast_to(np.eye(len(free)), information.shape)
    covariance = np.nan_to_num(solve(information, identity, free))
    spread = np.sqrt(np.einsum("tii->ti", covariance))[:, :, None]
    divisor = np.where(spread > 0, spread, 1)
    sizes, axes = np.linalg.eigh(np.nan_to_num(covariance / divisor / divisor.mT))
    return spread * axes * np.sqrt(sizes.clip(0))[:, None, :]


def natural(
    problem: Problem, tables: Array, point: Array, root: Array, back: Array
) -> tuple[Array, Array]:
    """Convert working parameters, and the root of their covariance, to the model's own."""
    theta, links = problem.theta(tables, point), problem.links
    values = np.column_stack([theta, (back @ point[:, links:, None])[:, :, 0]])
    for index, parameter in enumerate(problem.link.parameters):
        values[:, index] = problem.link._values.get(parameter.name, values[:, index])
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
            ends[:, index], lowest, deviance = crossings(found, int(index), gap)
            margin = 1e-8 * np.abs(best.deviance) + 10 * problem.noise(tables, best.deviance)
            beaten = np.flatnonzero(found.settled & (deviance < best.deviance - margin))
            # A law's intervals are found after its fit is reported, so that fit must stand.
            if beaten.size and not problem.is_law:
                state, settled = descend(problem, beaten, lowest[beaten])
                best.put(beaten, state)
                found.settled[beaten], restarted = settled & bool(restarts_left), True
        if not restarted:
            break
    return scale, np.stack([problem.theta(tables, ends[:, :, end]) for end in (0, 1)], axis=2)


def _screen(tables: Tables, basis: Array, aliased: Array, df_resid: Array) -> tuple[Array, Array]:
    """Return the outcome and culprit of each table, as far as they are known before fitting."""
    runaway = runaway_cells(basis, _rates(tables), tables.exposure, tables.likelihood.ceiling)
    faults = {
        Outcome.TOO_FEW_CELLS: df_resid < 0,
        Outcome.ALIASED: np.broadcast_to(aliased >= 0, df_resid.shape),
        Outcome.NO_DEATHS: ~tables.deaths.any(axis=1),
        Outcome.SEPARATED: runaway.any(axis=1),
    }
    if isinstance(tables.link, LawLink):  # A law has no design to show this.
        lone = (tables.deaths > 0).sum(axis=1) < 2
        faults[Outcome.UNSETTLED] = lone & (
            len(tables.link.parameters) - len(tables.link._values) > 1
        )
    outcome = np.select(list(faults.values()), list(faults), Outcome.FITTED)
    return outcome, np.where(outcome == Outcome.ALIASED, aliased, runaway.argmax(axis=1))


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

    chosen = np.flatnonzero(outcome == Outcome.FITTED)
    if chosen.size:
        found = search(make_problem(tables, basis, chosen))
        problem, best = found.problem, found.best
        scale, intervals = _profile_intervals(found, df_resid[chosen], tables.overdispersed, alpha)
        root = inverse_root(best.information, problem.free)
        rows = np.arange(len(chosen))
        values, root = natural(problem, rows, best.point, root, of_tables(back, chosen))
        parts = (values, root, intervals, best.deviance.clip(0), scale)
        for result, part in zip(results, parts, strict=True):
            result[chosen[found.settled]] = part[found.settled]
        outcome[chosen[~found.settled]] = Outcome.UNSETTLED
        outcome[chosen[np.isinf(best.deviance)]] = Outcome.UNDEFINED
    values, root, intervals, deviance, scale = results
    return Estimates(outcome, culprit, values, root, intervals, deviance, scale, df_resid)
