"""A fit's cells, with their residuals and influence."""

from numbers import Real

import numpy as np
import pandas as pd

from glmort._types import Array
from glmort.diagnostics import GraduationTests, deviance_residuals, pearson_residuals
from glmort.diagnostics.battery import run_pattern_tests, run_tests
from glmort.diagnostics.residuals import cooks_distance
from glmort.graduation.solution import Solution

# A parameter on its bound takes up no deviation, which matters to chi-square with so few df.
_FEW_DF = 15


def _influence(solution: Solution) -> tuple[Array, Array]:
    """Return each cell's residual and leverage, on the scale and weights of what was minimised."""
    problem, loss = solution.problem, solution.problem.likelihood
    mean, variance, response = loss.moments(solution.hazard)
    precision = np.sqrt(problem.weight[0] / variance)
    spread = solution.spread(solution.matrix) * (precision * response)[:, None]
    return precision * (loss.observed(problem.rate[0]) - mean), np.vecdot(spread, spread)


def cell_table(solution: Solution) -> pd.DataFrame:
    """Return `Graduation.fitted`."""
    model, cells, scale = solution.model, solution.cells, float(solution.estimates.scale[0])
    deaths, exposure = cells["deaths"].to_numpy(), cells["exposure"].to_numpy()
    expected = exposure * model.likelihood.moments(solution.hazard)[0]
    weighted, leverage = _influence(solution)
    if model.rates_only:
        with np.errstate(divide="ignore", invalid="ignore"):
            scaled = weighted / np.sqrt(scale)
        figures = dict.fromkeys(("deaths", "exposure", "expected"), np.nan) | {
            "residuals": scaled,
            "pearson_residuals": scaled,
        }
    else:
        lives = exposure if model.binomial else None
        figures = {
            "deaths": deaths,
            "exposure": exposure,
            "expected": expected,
            "residuals": deviance_residuals(deaths, expected, lives=lives),
            "pearson_residuals": pearson_residuals(deaths, expected, lives=lives),
        }
    measures = cells[["age"]].assign(
        **figures,
        leverage=leverage,
        cooks_distance=cooks_distance(weighted, leverage, solution.parameters, scale),
        exact_age=solution.exact_age,
        hazard=solution.hazard,
        **({"rate": deaths} if model.rates_only else {}),
    )
    width = [] if (cells["width"] == 1).all() else ["width"]
    return measures.join(cells[[*model.covariates, *width]])


def tests_of(
    solution: Solution,
    variance_ratio: float,
    cumulative_ages: tuple[float, float] | None,
    alpha: float,
) -> GraduationTests:
    """Return `Graduation.tests`."""
    cells = cell_table(solution)
    frame = cells[["age", "exact_age", "exposure", "expected", "hazard", "residuals"]]
    frame = frame.assign(actual=cells["deaths"], series=solution.series)
    frame = frame.sort_values(["series", "age"], kind="stable")
    if solution.model.rates_only:
        return run_pattern_tests(frame, alpha)
    if solution.model.binomial:
        frame = frame.assign(lives=frame["exposure"])
    parameters, ratio = (
        solution.parameters,
        variance_ratio if isinstance(variance_ratio, Real) else 1,
    )
    if len(frame) - parameters < _FEW_DF or frame["expected"].sum() < 10 * _FEW_DF * ratio:
        parameters -= solution.model.on_bound(solution.estimates.values).sum() * (
            not solution.model.smooths
        )
    return run_tests(frame, parameters, variance_ratio, cumulative_ages, alpha)
