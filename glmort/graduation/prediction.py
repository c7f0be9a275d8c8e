"""The fitted curve at new ages and covariates."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmort._arguments import check_alpha
from glmort._text import assignments, label, listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.graduation.catalogue import law_of_line
from glmort.graduation.other_models import LawModel
from glmort.graduation.solution import Solution
from glmort.laws import Survival
from glmort.laws.base import ORIGIN, term_and_age
from glmort.laws.quadrature import integrate


def _check_covariates(solution: Solution, given: Mapping[str, Any]) -> None:
    needed = solution.model.covariates
    if missing := [name for name in needed if name not in given]:
        example = ", ".join(f"{name}={solution.cells[name].tolist()[0]!r}" for name in needed)
        raise ModelError(
            f"The curve depends on {listed(missing)}. Give each, as in fit.at({example})."
        )
    if extra := [name for name in given if name not in needed]:
        raise ModelError(f"The fit does not depend on {listed(extra)}. Leave it out.")


def _points(solution: Solution, age: Any, covariates: Mapping[str, Any]) -> dict[str, Array]:
    """Broadcast ages against covariates."""
    _check_covariates(solution, covariates)
    try:
        arrays = np.broadcast_arrays(np.asarray(age, dtype=float), *covariates.values())
    except ValueError as error:
        raise ModelError(
            "Give exact ages as numbers, and each covariate as one value or one for each age."
        ) from error
    points = dict(zip(["age", *covariates], arrays, strict=True))
    for name, values in points.items():
        if pd.isna(values).any():
            raise ModelError(f"A value of {label(name)} is missing. Fill it in or leave it out.")
    return points


def _matrix(solution: Solution, points: dict[str, Array]) -> Array:
    flat = {name: values.ravel() for name, values in points.items()}
    if not flat["age"].size:
        return solution.matrix[:0]
    age = flat.pop("age")
    return solution.design.matrix(np.floor(age) + 0.5 if solution.model.stepped else age, flat)


def matrix_at(solution: Solution, age: ArrayLike, covariates: Mapping[str, Any]) -> Array:
    """Return the design at exact ages and covariates, a row a point."""
    return _matrix(solution, _points(solution, age, covariates))


def _valid_hazard(solution: Solution, points: dict[str, Array], matrix: Array) -> Array:
    hazard = solution.model.hazard(solution.values, matrix)
    if np.isnan(hazard).any():
        age = points["age"].ravel()[np.isnan(hazard).argmax()]
        raise ModelError(f"The curve has no valid hazard at age {age:g}. Keep to the fitted ages.")
    return hazard


def hazard_at(solution: Solution, age: ArrayLike, covariates: Mapping[str, Any]) -> Any:
    """Return the hazard, in the shape that the ages and covariates broadcast to."""
    points = _points(solution, age, covariates)
    hazard = _valid_hazard(solution, points, _matrix(solution, points))
    return hazard.reshape(points["age"].shape)[()]


def band(solution: Solution, centre: Array, spread: Array, alpha: float) -> tuple[Array, Array]:
    """Return pointwise limits, by the delta method on the logarithm."""
    with np.errstate(all="ignore"):
        factor = np.exp(np.sqrt(solution.gap(alpha)) * np.linalg.norm(spread, axis=1) / centre)
        return centre / factor, centre * factor


def predict(
    solution: Solution, where: Any, alpha: float, covariates: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the hazard and its band at ages, at the rows of a frame, or at the fitted cells."""
    check_alpha(alpha)
    index = None
    if where is None:
        where = solution.cells.assign(age=solution.exact_age)
        if covariates:
            where = where.drop(columns=list(covariates), errors="ignore")
            where = where.drop_duplicates(
                ["age", *where.columns.intersection(solution.model.covariates)]
            )
    if isinstance(where, pd.DataFrame):
        if "age" not in where:
            raise ModelError("The frame has no column named age. Add the exact ages to predict at.")
        columns = {name: where[name] for name in solution.model.covariates if name in where}
        index, covariates, where = where.index, {**columns, **covariates}, where["age"]
    points = _points(solution, where, covariates)
    matrix = _matrix(solution, points)
    hazard = _valid_hazard(solution, points, matrix)
    low, high = band(solution, hazard, solution.spread(matrix), alpha)
    columns = {name: values.ravel() for name, values in points.items()}
    return pd.DataFrame({**columns, "hazard": hazard, "low": low, "high": high}, index=index)


class FittedCurve:
    """A fitted hazard that is no named law, at one value of each covariate."""

    def __init__(self, solution: Solution, covariates: Mapping[str, Any]) -> None:
        self._solution, self._covariates = solution, dict(covariates)

    def hazard(self, age: ArrayLike) -> Any:
        """Return the force of mortality at exact `age`."""
        return hazard_at(self._solution, age, self._covariates)

    def survival(self, t: ArrayLike, age: ArrayLike = 0) -> Any:
        """Return the probability that a life of exact `age` lives `t` more years."""
        return np.exp(-integrate(self.hazard, *term_and_age(t, age)))

    def __repr__(self) -> str:
        at = f" at {assignments(self._covariates)}" if self._covariates else ""
        return f"<fitted {self._solution.model.law.title} curve{at}>"


def curve_at(solution: Solution, covariates: Mapping[str, Any]) -> Survival:
    """Return a named law if eta is a line in age at these covariates, else the curve itself."""
    _check_covariates(solution, covariates)
    if any(np.ndim(value) for value in covariates.values()):
        raise ModelError("A curve has one value of each covariate. For several, use predict().")
    if isinstance(solution.model, LawModel):
        return solution.model.link.family.build(*solution.theta.tolist())
    # The fitted ages and a whole lifetime, so that a bend anywhere shows.
    ages = np.concatenate([[ORIGIN, ORIGIN + 50], solution.exact_age[:500], np.arange(0.25, 130)])
    hazard_at(solution, solution.exact_age[0], covariates)
    try:
        matrix = matrix_at(solution, ages, covariates)
    except ModelError:
        return FittedCurve(solution, covariates)
    eta = matrix @ solution.values[len(solution.theta) :]
    p = float(eta[1] - eta[0]) / 50
    law = None
    if np.allclose(eta, eta[0] + p * (ages - ORIGIN), rtol=0, atol=1e-9):
        law = law_of_line(solution.model.link, solution.theta, float(eta[0]), p)
    return law or FittedCurve(solution, covariates)
