"""The curves with which a table is closed."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmort._types import Array
from glmort.errors import DataError, FitError, ModelError
from glmort.laws import Kannisto, Survival
from glmort.tables.life_table import LifeTable
from glmort.tables.sources import cells_of

_FIRST_AGES = range(50, 86)
_FEWEST_AGES = 3


class Curve(NamedTuple):
    """q at whole ages, and how it was found."""

    q: Callable[[Array], Array]
    method: str
    from_age: int
    params: dict[str, float]
    fit_ages: tuple[int, int] | None = None
    r_squared: pd.Series | None = None


def _within(values: pd.Series, ages: tuple[int, int]) -> pd.Series:
    if not values.index[0] <= ages[0] < ages[1] <= values.index[-1]:
        raise ModelError(
            f"Ages {ages[0]} to {ages[1]} cannot be fitted: the table has single ages "
            f"{values.index[0]} to {values.index[-1]}. Give fit_ages within those."
        )
    return values.loc[ages[0] : ages[1]]


def _kannisto(
    intercept: float, slope: float, ages: tuple[int, int], method: str, to_q: Any
) -> Curve:
    if not slope > 0:
        raise FitError(
            f"The rates do not rise over ages {ages[0]} to {ages[1]}. Fit other ages, or more."
        )
    law = Kannisto(math.exp(intercept), slope)
    return Curve(lambda age: to_q(law.hazard(age + 0.5)), method, ages[1] + 1, law.params, ages)


def _at_constant_force(rate: Array) -> Array:
    return -np.expm1(-rate)


def kannisto_by_regression(table: LifeTable, ages: tuple[int, int]) -> Curve:
    """Fit a line to the logits of the central rates, at the middle of each age (Doray)."""
    rate = _within(table.m[np.isfinite(table._edges[1:])], ages)
    if (bad := ~((rate > 0) & (rate < 1))).any():
        raise DataError(
            f"At age {bad.idxmax()}, the rate is {rate[bad].iloc[0]:g}, whose logit is undefined. "
            "Close by kannisto_likelihood, or fit other ages."
        )
    slope, intercept = np.polyfit(rate.index + 0.5, np.log(rate / (1 - rate)), 1)
    to_q = (lambda m: m / (1 + m / 2)) if table.fractional == "uniform" else _at_constant_force
    return _kannisto(intercept, float(slope), ages, "kannisto", to_q)


def kannisto_by_likelihood(experience: Any, ages: tuple[int, int]) -> Curve:
    """Fit by Poisson likelihood, which can use any rate."""
    # statsmodels takes a second to load, and nothing else here needs it.
    from glmort.glm import KannistoLink
    from glmort.glm.engine import Outcome, Tables, fit_tables
    from glmort.glm.likelihoods import Poisson

    if experience is None or getattr(experience, "_rates_only", False):
        raise ModelError(
            "kannisto_likelihood needs deaths and exposure. Make the table with "
            "LifeTable.from_experience, or give them as experience=."
        )
    cells, _ = cells_of(experience, ages, open_group=False)
    if (cells["width"] != 1).any():
        raise ModelError(
            "kannisto_likelihood needs single ages. Graduate the bands, and close with that fit."
        )
    design = np.column_stack([np.ones(len(cells)), cells["age"] + 0.5])[None]
    deaths, exposure = (cells[name].to_numpy()[None] for name in ("deaths", "exposure"))
    found = fit_tables(
        Tables(deaths, exposure, design, 0 * deaths, KannistoLink(), Poisson(), False)
    )
    if found.outcome[0] != Outcome.FITTED:
        raise FitError(f"Ages {ages[0]} to {ages[1]} give no finite Kannisto fit. Fit more ages.")
    intercept, slope = found.values[0].tolist()
    return _kannisto(intercept, slope, ages, "kannisto_likelihood", _at_constant_force)


def denuit_goderniaux(
    q: pd.Series, ages: tuple[int, int] | None, limit: int, x0: int | None, centred: bool
) -> Curve:
    """Fit log q = theta3 * (limit - x) ** 2, from the first age that gives the best R-squared."""
    low, high = ages or (max(q.index[0], _FIRST_AGES[0]), min(q.index[q < 1].max(), 100))
    firsts = [age for age in _FIRST_AGES if low <= age <= high + 1 - _FEWEST_AGES] or [low]
    firsts = firsts if x0 is None else [x0]
    rows = _within(q, (firsts[0], high))
    if high >= limit:
        raise ModelError(f"The limiting age {limit} is among the fitted ages. Give a later to_age.")
    if not (rows > 0).all():
        raise DataError(
            f"At age {rows.idxmin()}, q is 0, whose logarithm is undefined. Fit other ages, or"
            " graduate first."
        )
    slopes, fits = {}, {}
    for first in firsts:
        logs, squares = (
            np.log(rows.loc[first:].to_numpy()),
            (limit - np.arange(first, high + 1.0)) ** 2,
        )
        slopes[first] = float(logs @ squares / (squares @ squares))
        total = np.sum((logs - centred * logs.mean()) ** 2)
        fits[first] = (
            1 - np.sum((logs - slopes[first] * squares) ** 2) / total if total else -np.inf
        )
    r_squared = pd.Series(fits, name="r_squared").rename_axis("x0")
    best = int(r_squared.idxmax())
    params = {"theta3": slopes[best], "x0": best, "r_squared": float(fits[best])}
    return Curve(
        lambda age: np.exp(slopes[best] * (limit - age) ** 2),
        "denuit_goderniaux",
        best,
        params,
        (best, int(high)),
        r_squared,
    )


def given(source: Survival, q: pd.Series) -> Curve:
    """Take a law or a fit as it is."""
    return Curve(
        lambda age: 1 - np.asarray(source.survival(1, age=age)),
        repr(source).strip("<>"),
        int(q.index[q < 1].max()) + 1,
        {},
    )
