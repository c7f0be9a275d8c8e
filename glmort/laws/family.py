"""A law before its parameters have values: what an estimator needs to know of it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmort._types import Array

Starts = Mapping[str, float] | Sequence[Mapping[str, float]] | None
Sloped = tuple[Array, Sequence[Array]]


@dataclass(frozen=True)
class Family:
    """A formula in age and named parameters, each of which may be an array."""

    title: str
    bounds: Mapping[str, tuple[float, float]]
    formula: Callable[..., Array]
    #: The formula, and its slope in each parameter.
    with_slopes: Callable[..., Sloped]
    start: Callable[[Array, Array], Starts]
    build: Callable[..., Any]
    #: Whether the formula gives one hazard for each whole year of age.
    stepped: bool = False


def complex_step(formula: Callable[..., Array], x: Array, *params: Any) -> Sloped:
    """Return the formula and its slopes, which are exact if its functions are analytic."""
    return formula(x, *params), [
        formula(x, *params[:i], value + 1e-100j, *params[i + 1 :]).imag * 1e100
        for i, value in enumerate(params)
    ]


def central_difference(formula: Callable[..., Array], x: Array, *params: Any) -> Sloped:
    """Return any formula and its slopes, which are one-sided where they have to be."""
    slopes, middle = [], formula(x, *params)
    for i, value in enumerate(params):
        step = np.where(value == 0, 1e-9, 1e-6 * np.abs(value))
        low, high = (
            formula(x, *params[:i], value + side * step, *params[i + 1 :]) for side in (-1, 1)
        )
        slope = (high - low) / (2 * step)
        slopes.append(
            np.where(np.isfinite(slope), slope, np.fmax(high - middle, middle - low) / step)
        )
    return middle, slopes


def log_line(age: Array, rate: Array, youngest: float = 0) -> tuple[float, float]:
    """Return beta and p of a rough Gompertz line, through the older ages if there are enough."""
    older = (
        age >= youngest if np.count_nonzero(age >= youngest) > 4 else np.ones(len(age), dtype=bool)
    )
    age, logs = age[older], np.log(rate[older])
    p = np.sum((age - age.mean()) * logs) / np.sum((age - age.mean()) ** 2) if np.ptp(age) else 0.1
    return float(np.exp(logs.mean() - p * age.mean())), float(p)
