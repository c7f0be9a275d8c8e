"""Discounting, at a flat rate or on a curve."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from glmort._types import Array
from glmort.errors import ModelError

Interest: TypeAlias = float | pd.Series | Mapping[float, float] | Callable[[Array], Array]


def check_rate(rate: Any, name: str) -> None:
    """Refuse a yearly rate that is not a fraction."""
    rates = pd.to_numeric(np.ravel(rate), errors="coerce")
    if not ((rates > -1) & (rates < 1)).all():
        raise ModelError(f"{name} must be a yearly rate between -1 and 1. Give 0.03 for 3%.")


class Discount:
    """The value now of 1 at each time. Between spot rates, forward rates are flat."""

    def __init__(self, interest: Interest) -> None:
        self._interest: Any = interest
        #: The terms at which the forward rate changes.
        self.knots = np.empty(0)
        if isinstance(interest, Mapping | pd.Series):
            curve = pd.Series(interest).sort_index()
            self.knots = pd.to_numeric(curve.index, errors="coerce").to_numpy(dtype=float)
            if not (
                len(curve) and (np.diff(self.knots, prepend=-1) > 0).all() and self.knots[0] >= 0
            ):
                raise ModelError(
                    "A curve of interest is spot rates indexed by term, each term once."
                )
            check_rate(curve, "Each spot rate")
            self._logs = self.knots * np.log1p(curve.to_numpy(dtype=float))
        elif not callable(interest):
            check_rate(interest if isinstance(interest, Real) else np.nan, "interest")

    def rough(self, time: Array) -> Array:
        """Return the discount, holding a curve's last spot rate beyond its end."""
        if self.knots.size:
            beyond = np.maximum(time / max(self.knots[-1], 1e-9), 1)
            return np.exp(
                -np.interp(time, np.append(0, self.knots), np.append(0, self._logs)) * beyond
            )
        rate = self._interest(time) if callable(self._interest) else self._interest
        check_rate(rate, "Each spot rate")
        return np.exp(-time * np.log1p(rate))

    def __call__(self, time: Array, chance: Array) -> Array:
        """Return the discount for payments with these chances, refusing to extend a curve."""
        if self.knots.size and (late := (time > self.knots[-1] + 1e-9) & (chance > 1e-10)).any():
            raise ModelError(
                f"The curve of interest ends at {self.knots[-1]:g} years, but payments can fall up"
                f" to {time[late].max():.0f}. Extend the curve, or give a term."
            )
        return self.rough(time)
