"""Checks of the numbers that describe a chain."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from glmort._types import Array
from glmort.errors import ModelError


def as_numbers(values: Any, name: str) -> Array:
    """Return a copy as an array of floats."""
    try:
        return np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be numbers, in rows of one length.") from error


def real(value: Any, name: str, low: float = -math.inf, *, above: bool = False) -> float:
    """Return one finite number, from `low` up, or above it."""
    is_number = isinstance(value, Real) and math.isfinite(value)
    if not (is_number and (float(value) > low if above else float(value) >= low)):
        allowed = "" if math.isinf(low) else f" above {low:g}" if above else f" from {low:g} up"
        raise ModelError(f"{name} is {value!r}. Give a finite number{allowed}.")
    return float(value)


def whole(value: Any, name: str, low: int, high: float = math.inf) -> int:
    """Return a whole number within a range."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not (is_whole and low <= int(value) <= high):
        allowed = f"from {low} up" if math.isinf(high) else f"from {low} to {high:g}"
        raise ModelError(f"{name} is {value!r}. Give a whole number {allowed}.")
    return int(value)


def shares_of(initial: Any, states: int) -> Array:
    """Return the starting shares by state; everyone is in the first by default."""
    if initial is None:
        return np.eye(1, states)[0]
    shares = as_numbers(initial, "initial")
    if not (
        shares.shape[-1:] == (states,)
        and (shares >= 0).all()
        and (np.abs(shares.sum(axis=-1) - 1) < 1e-6).all()
    ):
        raise ModelError(f"initial must be {states} shares, one a state, that add up to 1.")
    return shares / shares.sum(axis=-1, keepdims=True)


def paired_rates(
    onward: Array, death: Array, allow_negative: bool, ages: Array | None = None
) -> tuple[Array, Array]:
    """Check rates by state, and give the last state its onward rate of 0."""
    if not (onward.ndim and death.ndim and onward.shape[-1] == death.shape[-1] - 1):
        raise ModelError(
            "Give a death rate for each state, and an onward rate for each state but the last."
        )
    for name, rates, signed in (("onward", onward, False), ("death", death, allow_negative)):
        if (bad := ~np.isfinite(rates) | ((rates < 0) & (not signed))).any():
            *row, state = np.argwhere(bad)[0]
            when = "" if ages is None else f" at age {ages[tuple(row)]:.4g}"
            raise ModelError(
                f"The {name} rate of state {state + 1}{when} is {rates[bad][0]:.4g}. Give finite"
                f" rates{'' if signed else ' from 0 up'}."
            )
    return np.concatenate([onward, np.zeros((*onward.shape[:-1], 1))], axis=-1), death
