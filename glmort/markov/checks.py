"""Checks of the numbers that describe a chain."""

from typing import Any

import numpy as np

from glmort._arguments import numbers
from glmort._types import Array
from glmort.errors import ModelError


def shares_of(initial: Any, states: int) -> Array:
    """Return the starting shares by state; everyone is in the first by default."""
    if initial is None:
        return np.eye(1, states)[0]
    shares = numbers("initial", initial)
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
