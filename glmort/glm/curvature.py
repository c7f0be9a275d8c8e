"""The observed information: half the second derivative of the deviance."""

import numpy as np

from glmort._types import Array
from glmort.glm.algebra import of_tables
from glmort.glm.problem import Evaluation, Problem

_NUDGE = 1e-5


def _cell_scores(problem: Problem, tables: Array, working: Array, eta: Array) -> Array:
    """Return each cell's score in the link's working parameters, and last in its own eta."""
    unit = of_tables(problem.unit, tables)
    hazard, slope, slopes = problem.link.derivatives(eta, *(unit * np.sinh(working)).T[..., None])
    mean, variance, response = problem.likelihood.moments(hazard)
    gap = problem.likelihood.observed(of_tables(problem.rate, tables)) - mean
    pull = of_tables(problem.weight, tables) * gap * response / variance
    stretch = (unit * np.cosh(working)).T[..., None]
    return np.array([*(pull * s * by for s, by in zip(slopes, stretch, strict=True)), pull * slope])


def _of_cells(problem: Problem, tables: Array, point: Array) -> Array:
    """Difference the scores cell by cell, so that the cost does not grow with the coefficients."""
    named, size = problem.named, point.shape[1]
    working, coefficients = point[:, :named], point[:, named:]
    eta, jacobian = problem.predictor.evaluate(tables, (), coefficients)
    jacobian, observed = jacobian.transpose(1, 0, 2), np.empty((len(tables), size, size))
    for index, nudge in enumerate(_NUDGE * np.eye(named + 1)):
        below, above = (
            _cell_scores(problem, tables, working + side * nudge[:-1], eta + side * nudge[-1])
            for side in (-1, 1)
        )
        bend = (below - above) / (2 * _NUDGE)
        if index < named:
            observed[:, index, :named] = bend[:-1].sum(axis=2).T
            across = (jacobian @ bend[-1][:, :, None])[:, :, 0]
            observed[:, index, named:] = observed[:, named:, index] = across
    own = problem.predictor.curvature(tables, coefficients, (below[-1] + above[-1]) / 2)
    observed[:, named:, named:] = jacobian * bend[-1][:, None] @ jacobian.mT - own
    return observed


def observed_information(problem: Problem, tables: Array, state: Evaluation, free: Array) -> Array:
    """Return it in the `free` parameters; where it is not positive definite, Fisher's."""
    observed = np.zeros(state.information.shape)
    for part in problem.parts or [problem]:
        for run in part.batches(len(tables)):
            observed[run] += _of_cells(part, tables[run], state.point[run])
    if (penalty := problem.predictor.penalty) is not None:
        observed[:, problem.named :, problem.named :] += of_tables(penalty, tables)
    both = free[:, :, None] & free[:, None, :]
    observed = np.where(both, (observed + observed.mT) / 2, np.eye(free.shape[1]))
    finite = np.isfinite(observed)
    usable = np.linalg.eigvalsh(np.where(finite, observed, 0))[:, 0] > 0
    return np.where((usable & finite.all(axis=(1, 2)))[:, None, None], observed, state.information)
