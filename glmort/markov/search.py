"""The bounds, the starting values and the search of a fit of the ageing model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from glmort._arguments import real
from glmort._text import label, listed, progress
from glmort._types import Array
from glmort.errors import FitError, ModelError
from glmort.markov.ageing import Layout
from glmort.markov.descent import Descent, descend
from glmort.markov.objective import Objective

#: By the first word of a name. The rate's bounds keep a state near to a year of age.
DEFAULT_BOUNDS = {
    "rate": (0.8, 1.5),
    "alpha": (1e-100, 10.0),
    "beta": (1e-4, 40.0),
    "gamma": (0.0, 1.0),
    "onward": (0.2, 100.0),
    "death": (0.0, math.inf),
}
#: Where old-age mortality is steeper than the ageing rate allows, the loss falls for ever as beta
#: grows. So by default the death rate's logarithm rises by at most this a year, at the lowest rate.
_STEEPEST = 0.4
#: Each start's ageing rate, and the onward rates of its first states.
_STARTS = (
    (1.45, (3.0, 1.0, 0.9, 0.8)),
    (0.85, (3.0, 1.0, 0.9, 0.8)),
    (0.85, (8.0, 4.0, 2.0, 0.4)),
    (1.1, (30.0, 0.5, 0.4, 0.3)),
)
_EVALUATIONS, _ROUNDS = 150, 10


def _kind(name: str) -> str:
    return name.partition("_")[0]


def named(given: Any, option: str, names: list[str]) -> dict[str, Any]:
    """Check that an option maps the names of parameters to something."""
    if given is None:
        return {}
    if not hasattr(given, "items"):
        raise ModelError(f"{option} must map the names of parameters to values.")
    for name, _ in given.items():
        if name not in names:
            raise ModelError(
                f"{option} names '{label(name)}', which this model lacks. It has:"
                f" {listed(names, 20)}."
            )
    return dict(given.items())


def _checked_bounds(name: str, ends: Any) -> tuple[float, float]:
    floor = -math.inf if _kind(name) == "gamma" else 0.0
    try:
        low, high = ends
        low, high = floor if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not floor <= low < high:
        lowest = "" if math.isinf(floor) else ", from 0 up"
        raise ModelError(
            f"The bounds of {name} are {ends!r}. Give (low, high){lowest}, or fix the parameter."
        )
    return low, high


@dataclass(frozen=True, eq=False)
class Limits:
    """Each parameter's bounds, which are equal if it is fixed."""

    names: list[str]
    low: Array
    high: Array

    @classmethod
    def checked(cls, layout: Layout, fixed: Any, bounds: Any) -> "Limits":
        """Make the limits from a user's arguments."""
        ends = {name: DEFAULT_BOUNDS[_kind(name)] for name in layout.names}
        bounded = named(bounds, "bounds", layout.names)
        ends |= {name: _checked_bounds(name, pair) for name, pair in bounded.items()}
        held = named(fixed, "fixed", layout.names)
        for name, value in held.items():
            if name in bounded:
                raise ModelError(f"{name} is both fixed and bounded. Choose one.")
            floor = -math.inf if _kind(name) in ("gamma", "beta") else 0
            above = _kind(name) in ("rate", "alpha", "onward")
            ends[name] = (real(f"The fixed {name}", value, floor, above=above),) * 2
        if layout.form == "exponential" and "beta" not in bounded | held:
            ends["beta"] = ends["beta"][0], _STEEPEST / float(np.clip(ends["rate"][0], 0.01, 0.8))
        return cls(layout.names, *np.array(list(ends.values())).T)

    @cached_property
    def free(self) -> Array:
        """Whether each parameter is estimated."""
        return self.low < self.high

    @cached_property
    def _scales(self) -> tuple[Array, Array, Array]:
        """Mark the parameters searched as logarithms and as stays; list those searched as odds."""
        kinds = np.array([_kind(name) for name in self.names])
        unbounded = (kinds == "death") & (self.low == 0) & np.isinf(self.high)
        return kinds == "alpha", np.isin(kinds, ("rate", "onward")), np.flatnonzero(unbounded)

    @np.errstate(divide="ignore", invalid="ignore")
    def to_point(self, values: Array) -> Array:
        """Return the free parameters on scales on which the ridges are nearly straight.

        These are the logarithm of alpha, minus the mean stay in a state for each onward rate, and
        the odds of dying in development.
        """
        logged, stays, odds = self._scales
        point = np.where(logged, np.log(values), np.where(stays, -1 / values, values))
        point[odds] = np.where(np.isin(values, (0, np.inf)), values, values / np.roll(values, 1))[
            odds
        ]
        return point[self.free]

    @np.errstate(all="ignore")
    def from_point(self, point: Array) -> tuple[Array, Array]:
        """Return all the parameters, and their derivatives in each coordinate (columns)."""
        (logged, stays, odds), full = self._scales, self.low.copy()
        full[self.free] = point
        values = np.where(logged, np.exp(full), np.where(stays, np.abs(1 / full), full))
        values = np.where(self.free, values, self.low)
        slopes = np.diag(np.where(logged, values, np.where(stays, values**2, 1)))
        values[odds] *= values[odds - 1]
        slopes[odds, odds] = values[odds - 1]
        slopes[odds, odds - 1] = values[odds] * values[odds - 1]
        return values, slopes[:, self.free]


def _rough(
    objective: Objective, limits: Limits, given: dict[str, float], rate: float, early: Any
) -> Array:
    """Return a start whose death rates follow the crude ones along the mean path of ageing."""
    layout, data = objective.layout, objective.observed
    values = dict.fromkeys(layout.names, 0.0)

    def choose(name: str, value: float) -> float:
        index = layout.names.index(name)
        values[name] = float(np.clip(given.get(name, value), limits.low[index], limits.high[index]))
        return values[name]

    rate, grown_up = choose("rate", rate), 0.0
    lowest = float(np.quantile(data.rate[data.deaths > 0], 0.1))
    for name in layout.names[3:]:
        choose(name, lowest / 2)
    for state in range(1, layout.development + 1):
        onward = choose(f"onward_{state}", early[state - 1] if state <= len(early) else 1.0)
        grown_up += 1 / onward
        if state == 1 and data.start[0] == 0:
            choose("death_1", max(data.q[0] * onward, lowest))
    middle, some = (data.start + data.end) / 2, data.deaths > 0
    adult = some & (middle >= min(0.55 * middle[some].max(), 45))
    reached = np.maximum(layout.development + 1 + rate * (middle[adult] - grown_up), 1)
    position = np.log(reached) if layout.form == "power" else reached
    logs, weights = np.log(data.rate[adult]), data.deaths[adult]
    centre, level = (np.average(each, weights=weights) for each in (position, logs))
    spread = weights @ (position - centre) ** 2
    slope = weights @ ((position - centre) * logs) / spread if spread > 1e-12 else 0
    beta = choose("beta", max(slope, 1.0 if layout.form == "power" else 0.02 / rate))
    choose("alpha", np.exp(level - beta * centre))
    return np.array(list(values.values()))


def _starts(objective: Objective, limits: Limits, start: Mapping[str, Any]) -> list[Array]:
    given = {name: real(f"The start of {name}", value) for name, value in start.items()}
    for name, low, high in zip(limits.names, limits.low, limits.high, strict=True):
        if low < high and not low <= given.get(name, low) <= high:
            raise ModelError(
                f"The start of {name}, {given[name]:g}, is outside its bounds, {low:g} to {high:g}."
                " Change one of them."
            )
    starts = [_rough(objective, limits, given, *each) for each in _STARTS]
    return list(np.unique(starts, axis=0))


def search(objective: Objective, limits: Limits, start: Mapping[str, Any]) -> Array:
    """Return the best parameters from a few starts, which share any values that were given."""
    if not limits.free.any():
        return limits.low
    low, high = limits.to_point(limits.low), limits.to_point(limits.high)

    def residuals(point: Array) -> tuple[Array, Array]:
        values, stretch = limits.from_point(point)
        errors, slopes = objective.residuals(values)
        return errors, slopes @ stretch

    def run(point: Array) -> Descent:
        return descend(residuals, point, low, high, _EVALUATIONS)

    starts = progress(_starts(objective, limits, start), "starts")
    best = min((run(limits.to_point(values)) for values in starts), key=lambda end: end.loss)
    if math.isinf(best.loss):
        raise FitError(
            "No start gives rates from 0 up under which anyone lives through these ages. Check the"
            " fixed values, the bounds and any start."
        )
    if limits.free[0] and best.point[0] in (low[0], high[0]):
        # The loss often has a second minimum in the rate, so a bound stands only if that is worse.
        other = limits.high[0] if best.point[0] == low[0] else limits.low[0]
        if 0 < other < math.inf:
            kept = dict(zip(limits.names[3:], limits.from_point(best.point)[0][3:], strict=True))
            again = run(limits.to_point(_rough(objective, limits, kept, other, ())))
            best = min(best, again, key=lambda end: end.loss)
    for _ in range(_ROUNDS):
        if best.converged:
            break
        further = run(best.point)
        best = further._replace(
            converged=further.converged or further.loss > best.loss * (1 - 1e-6)
        )
    if not best.converged:
        raise FitError(
            "The search did not settle. Fit fewer developmental states or background ranges, or fix"
            " the rate."
        )
    values, free = limits.from_point(best.point)[0], limits.free
    for ends, edge in ((limits.low, low), (limits.high, high)):
        values[free] = np.where(best.point == edge, ends[free], values[free])
    return values
