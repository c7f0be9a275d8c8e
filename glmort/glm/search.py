"""The global minimum: scan the deviance profile, then descend from each dip in it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from glmort._types import Array
from glmort.glm.law_link import LawLink
from glmort.glm.link import MortalityLink, RateRange
from glmort.glm.links import GompertzLink
from glmort.glm.problem import Evaluation, Problem
from glmort.glm.scoring import minimise
from glmort.glm.steps import movable

_MOST_DIPS = 4
_SCAN_ROUNDS = 14
# How many of a law's starts go on, after how many rounds.
_LAW_STAGES = ((6, 20), (2, 60), (1, 3000))


class Search(NamedTuple):
    """Each table's best point, and every point tried on the way to it."""

    problem: Problem
    hazard: Array  # (tables, cells): a rough curve from which to start afresh
    best: Evaluation
    settled: Array
    tried: Array  # (tables, points, parameters)
    tried_deviance: Array  # (tables, points)


def _log_linear_fit(problem: Problem) -> tuple[Array, Array]:
    """Return the hazards and deviance of a rough Gompertz fit, which scale and start the scan."""
    tables = np.arange(len(problem.rate))
    plain = replace(problem, link=GompertzLink(), unit=np.empty((len(tables), 0)))
    overall = (problem.deaths / problem.exposure.sum(axis=1))[:, None]
    start = plain.start(tables, plain.unit, 0.9 * problem.rate + 0.1 * overall)
    state, _ = minimise(plain, tables, start, plain.free, against=np.zeros(len(tables)))
    hazard = plain.hazard(tables, state.point)
    # A fixed intercept can leave the level far out.
    hazard *= (problem.deaths / np.vecdot(hazard, problem.exposure))[:, None]
    return np.where(problem.exposure > 0, hazard.clip(1e-6 * overall), overall), state.deviance


def trial_axes(link: MortalityLink, rates: RateRange) -> tuple[list[Array], Array]:
    """Return each parameter's trial values, and the unit of its working scale."""
    axes, unit = [], np.empty((len(rates.mean), len(link.parameters)))
    for index, parameter in enumerate(link.parameters):
        values = parameter._trial_values(rates)
        unit[:, index] = 4 * np.where(values == 0, np.inf, np.abs(values)).min(axis=1)
        if parameter._trials is None:
            unit[:, index] = np.maximum(unit[:, index], 1e-2)
        if parameter.name in link._values:
            values = np.full((len(values), 1), link._values[parameter.name])
        axes.append(values)
    return axes, unit


def _grid(axes: list[Array], count: int) -> Array:
    """Return every combination of trial values: (tables, points, link parameters)."""
    positions = np.array(list(np.ndindex(*(axis.shape[1] for axis in axes))), dtype=int)
    grid = np.empty((count, len(positions), len(axes)))
    for index, axis in enumerate(axes):
        grid[:, :, index] = axis[:, positions[:, index]]
    return grid


def _dips(deviance: Array, shape: list[int]) -> tuple[Array, Array]:
    """Return the scan's lowest local minima, and which of those slots are in use."""
    surface = deviance.reshape(-1, *shape)
    around = ndimage.minimum_filter(surface, size=(1, *[3] * len(shape)), mode="nearest")
    depth = np.where(surface <= around, surface, np.inf).reshape(deviance.shape)
    order = np.argsort(depth, axis=1, kind="stable")[:, :_MOST_DIPS]
    used = np.isfinite(np.take_along_axis(depth, order, axis=1))
    used[:, 0] = True
    return order, used


def descend(problem: Problem, tables: Array, start: Array) -> tuple[Evaluation, Array]:
    """Minimise over all free parameters; a point has settled only at a strict minimum."""
    state, settled = minimise(problem, tables, start, problem.free)
    free = movable(problem, tables, state, problem.free)
    inside = np.where(free[:, :, None] & free[:, None, :], state.information, 0)
    inside = np.nan_to_num(inside / problem.size[tables, None, None], posinf=0, neginf=0)
    flat = (np.linalg.eigvalsh(inside) < 1e-13).sum(axis=1)
    return state, settled & (flat <= (~free).sum(axis=1))


def law_starts(problem: Problem) -> tuple[Problem, Array]:
    """Return a law's problem with its units set, and its starts: (tables, starts, parameters)."""
    assert isinstance(problem.link, LawLink)
    ages, used = np.broadcast_to(problem.offset, problem.rate.shape), problem.exposure > 0
    found = [
        problem.link.starts(age[cells], rate[cells])
        for age, rate, cells in zip(ages, problem.rate, used, strict=True)
    ]
    most = max(len(points) for points, _ in found)
    starts = np.array([points[np.arange(most) % len(points)] for points, _ in found])
    # Padding has no weight, but its age must still be one at which the law is defined.
    offset = np.where(used, ages, ages[:, :1])
    return replace(problem, unit=np.array([unit for _, unit in found]), offset=offset), starts


def _search_law(problem: Problem) -> Search:
    """Descend a little way from every start, and then all the way from the best few."""
    problem, starts = law_starts(problem)
    count, tables = len(starts), np.arange(len(starts))
    points = np.arcsinh(starts / problem.unit[:, None])
    for kept, rounds in _LAW_STAGES:
        owner = tables.repeat(points.shape[1])
        state, settled = minimise(
            problem, owner, points.reshape(len(owner), -1), problem.free, rounds=rounds
        )
        tried, deviance = state.point.reshape(points.shape), state.deviance.reshape(count, -1)
        order = np.argsort(deviance, axis=1, kind="stable")[:, :kept]
        points = np.take_along_axis(tried, order[:, :, None], axis=1)
    winner = tables * deviance.shape[1] + order[:, 0]
    return Search(problem, problem.rate, state.take(winner), settled[winner], tried, deviance)


def search(problem: Problem) -> Search:
    """Find each table's global minimum. The problem's units are set here, from the data."""
    if problem.is_law:
        return _search_law(problem)
    count = len(problem.rate)
    tables = np.arange(count)
    hazard, plain_deviance = _log_linear_fit(problem)
    overall = problem.deaths / problem.exposure.sum(axis=1)
    axes, unit = trial_axes(problem.link, RateRange(hazard.min(1), overall, hazard.max(1)))
    problem = replace(problem, unit=unit)

    grid = _grid(axes, count)
    owner = tables.repeat(grid.shape[1])
    start = problem.start(owner, grid.reshape(len(owner), -1), hazard)
    coefficients = np.arange(start.shape[1]) >= problem.links
    scan, _ = minimise(
        problem, owner, start, coefficients, against=plain_deviance[owner], rounds=_SCAN_ROUNDS
    )
    scanned = scan.point.reshape(*grid.shape[:2], start.shape[1])
    scanned_deviance = scan.deviance.reshape(grid.shape[:2])

    order, used = _dips(scanned_deviance, [axis.shape[1] for axis in axes])
    dips = np.take_along_axis(scanned, order[:, :, None], axis=1)
    owner = np.nonzero(used)[0]
    minima, settled = descend(problem, owner, dips[used])
    dips[used] = minima.point
    dip_deviance, rank = np.full(used.shape, np.inf), np.full(used.shape, np.inf)
    dip_deviance[used] = minima.deviance
    # A limit at infinity must be clearly lower to beat a finite minimum.
    margin = 1e-8 * np.abs(minima.deviance) + 10 * problem.noise(owner, minima.deviance)
    rank[used] = minima.deviance + np.where(settled, 0, margin)
    winner = (used.cumsum().reshape(used.shape) - 1)[tables, rank.argmin(axis=1)]
    return Search(
        problem,
        hazard,
        minima.take(winner),
        settled[winner],
        np.concatenate([dips, scanned], axis=1),
        np.concatenate([dip_deviance, scanned_deviance], axis=1),
    )
