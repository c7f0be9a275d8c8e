"""A law before its parameters have values: what an estimator needs to know of it."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError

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

    @np.errstate(all="ignore")
    def hazard(self, x: Array, *params: Any) -> Array:
        """Return the formula, with NaN where it is negative."""
        return _valid(self.formula(x, *params), x)

    @np.errstate(all="ignore")
    def sloped(self, x: Array, *params: Any) -> Sloped:
        """Return `hazard`, and its slope in each parameter."""
        hazard, slopes = self.with_slopes(x, *params)
        return _valid(hazard, x), slopes


def _valid(hazard: Array, x: Array) -> Array:
    # A formula that does not use the age still has a value at each.
    return np.where(hazard >= np.zeros(np.shape(x)), hazard, np.nan)


def keep_as_written(kind: type, base: type, sources: Sequence[str], derived: Sequence[str]) -> None:
    """Stop a class that writes one of `sources` anew from inheriting what was derived from the old.

    It gets the general versions in `base` instead.
    """

    def depth(name: str) -> float:
        return next((n for n, each in enumerate(kind.__mro__) if name in vars(each)), np.inf)

    for name in derived:
        if min(map(depth, sources)) < depth(name):
            setattr(kind, name, inspect.getattr_static(base, name))


def takes_by_name(
    function: Callable[..., Any], names: Sequence[str], where: str, wrong: Sequence[str] = ()
) -> bool:
    """Say whether a user's function, after its first argument, needs `names` as keywords.

    Under other names altogether, it takes them in order. Anything between is refused.
    """
    given = list(inspect.signature(function).parameters.values())
    kinds, taken = {each.kind.name for each in given}, [each.name for each in given[1:]]
    if given and given[0].name in ("self", "cls"):
        raise ModelError(f"{where} takes no {given[0].name}. Leave it out, and put @staticmethod.")
    if "VAR_POSITIONAL" in kinds:
        return False
    if set(names) <= set(taken) or "VAR_KEYWORD" in kinds:
        return taken[: len(names)] != list(names) or "KEYWORD_ONLY" in kinds
    needed = sum(each.default is each.empty for each in given[1:])
    misplaced = (t != n and t in (*names, *wrong) for t, n in zip(taken, names, strict=False))
    if not needed <= len(names) <= len(taken) or any(misplaced):
        raise ModelError(
            f"{where} takes {listed(taken) or 'no parameters'} after its first argument. Make"
            f" those the parameters' own names: {listed(names) or 'none'}."
        )
    return False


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
