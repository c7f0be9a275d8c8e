"""Checking the arguments that tables, values and simulations share."""

import math
from numbers import Real
from typing import Any

import numpy as np

from glmort.errors import ModelError
from glmort.laws import Survival


def check_survival(source: Any, purpose: str) -> None:
    """Refuse what is not a life table, a law or a fit."""
    if isinstance(source, type):
        raise ModelError(f"{purpose} needs {source.__name__} with its parameters. Give them.")
    if not isinstance(source, Survival):
        raise ModelError(
            f"{purpose} needs a life table, a law or a fit, not {type(source).__name__}. "
            "LifeTable.from_q makes a table of rates."
        )


def check_alive(source: Survival, age: float) -> None:
    """Refuse an age by which all have died."""
    if source.survival(1e-10, age=age) == 0:
        raise ModelError(f"Nobody lives beyond exact age {age:g} on this basis. Give a lower age.")


def is_whole(value: Any) -> bool:
    """Whether a value is a whole number, such as 12 or 12.0."""
    return isinstance(value, Real) and math.isfinite(value) and value % 1 == 0


def whole(name: str, value: Any, low: float, high: float) -> int:
    """Return a whole number, refusing one outside a range."""
    if not (is_whole(value) and low <= value <= high):
        raise ModelError(f"{name} is {value!r}. Give a whole number from {low:g} to {high:g}.")
    return int(value)


def age_pair(name: str, ages: Any) -> tuple[float, float]:
    """Return the youngest and the oldest age, given as a pair or a range."""
    if isinstance(ages, range) and ages.step == 1:
        ages = (ages.start, ages.stop - 1)
    pair = isinstance(ages, tuple | list | np.ndarray) and len(ages) == 2
    if not (pair and all(isinstance(age, Real) for age in ages) and 0 <= ages[0] <= ages[1]):
        raise ModelError(f"{name} is {ages!r}. Give the youngest and oldest age, as in (80, 90).")
    return float(ages[0]), float(ages[1])


def seeded(seed: Any) -> np.random.Generator:
    """Return the source of random numbers for a seed, a generator or None."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(f"seed is {seed!r}. Give a whole number from 0 up.") from None
