"""Whether rates are of a human size, and follow on from one another."""

import numpy as np

from glmort._types import Array

#: Fewer ages than this may be an extract or a thin experience, and prove nothing about size.
ENOUGH_AGES = 8
#: The most that a year of age, or the end of selection, can multiply a rate by.
GREATEST_STEP = 3.0


def _highest(age: Array) -> Array:
    """Return a rate above those of the disabled, and of soldiers in 1915."""
    return np.asarray(0.2 + 0.002 * np.exp(0.075 * age))


def _lowest(age: Array) -> Array:
    """Return a rate below those of preferred lives just after their medical."""
    return np.asarray(1.5e-4 * np.exp(0.09 * (np.minimum(age, 100) - 65)))


def inhuman_size(ages: Array, rates: Array, *, all_causes: bool = True) -> str | None:
    """Find yearly rates that are too high or too low at most ages, as in the wrong units.

    The rates of one cause of death can be as low as they like.
    """
    known = np.isfinite(ages) & np.isfinite(rates) & (rates > 0)
    ages, rates = ages[known], rates[known]
    # Infants and the very old can die at any rate.
    sides = [("high", (ages >= 5) & (ages < 85), rates > _highest(ages))]
    sides += [("low", ages >= 40, rates < _lowest(ages))] * all_causes
    for side, judged, beyond in sides:
        if len(np.unique(ages[judged])) >= ENOUGH_AGES and beyond[judged].mean() > 0.5:
            rows = np.flatnonzero(judged & beyond)
            row = rows[len(rows) // 2]
            return (
                f"the rates are too {side} for human mortality at most ages"
                f" ({rates[row]:.3g} a year at age {ages[row]:g})"
            )
    return None


def leap(ages: Array, before: Array, after: Array) -> str | None:
    """Find rates that leap where two parts are joined.

    `after` holds the rate at each of `ages`, and `before` the other part's, a year younger.
    """
    # Mortality does leap after infancy, in the teens, and where a table is closed.
    judged = (ages >= 25) & (before > 0) & (after > 0) & (after < 1)
    if not judged.any():
        return None
    steps = np.log(after[judged] / before[judged])
    middle = np.argsort(steps)[len(steps) // 2]
    if abs(steps[middle]) <= np.log(GREATEST_STEP):
        return None
    age, first, second = (values[judged][middle] for values in (ages, before, after))
    return f"the rate leaps from {first:.3g} to {second:.3g} where the parts join, at age {age:g}"
