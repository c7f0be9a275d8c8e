"""Any law as a link whose linear predictor is the age, so that the one engine can fit it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.stats import qmc

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.glm.link import MortalityLink, Parameter
from glmort.glm.links import Derivatives
from glmort.laws.family import Family

_SCATTER, _KEPT_FROM_SCATTER = 2048, 24


def _valid(hazard: Array, age: Array) -> Array:
    # A formula that does not use the age still has a value at each.
    return np.where(hazard >= np.zeros(np.shape(age)), hazard, np.nan)


class LawLink(MortalityLink):
    """Every parameter of the law is a parameter of the link."""

    def __init__(self, family: Family) -> None:
        self.family = family
        self.parameters = tuple(Parameter(name, *ends) for name, ends in family.bounds.items())
        super().__init__()

    def hazard(self, eta: Array, *theta: Any) -> Array:
        """Return the hazard at age `eta`: NaN where the formula is negative."""
        with np.errstate(all="ignore"):
            return _valid(self.family.formula(eta, *theta), eta)

    def _derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        with np.errstate(all="ignore"):
            hazard, slopes = self.family.with_slopes(eta, *theta)
        return _valid(hazard, eta), np.zeros(eta.shape), slopes

    def _scatter(self, age: Array, rate: Array) -> Array:
        """Return the closest of many points, spread over sizes and signs within the bounds."""
        spread = qmc.Halton(len(self.parameters), scramble=False).random(_SCATTER + 1)[1:]
        columns = []
        for parameter, share in zip(self.parameters, spread.T, strict=True):
            sizes = np.geomspace(1e-7, 300, 96)
            values = np.concatenate([-sizes[::-2], sizes])
            if np.isfinite(parameter.upper - parameter.lower):
                values = np.append(values, np.linspace(parameter.lower, parameter.upper, 20)[1:-1])
            values = np.append(
                values[(values > parameter.lower) & (values < parameter.upper)],
                np.clip(1, parameter.lower, parameter.upper),
            )
            columns.append(values[(share * len(values)).astype(int)])
        points = self._with_fixed(np.column_stack(columns))
        misfit = np.abs(np.log(self.hazard(age, *points.T[..., None]) / rate)).sum(axis=1)
        return points[np.argsort(misfit)[:_KEPT_FROM_SCATTER]]

    def _with_fixed(self, points: Array) -> Array:
        for index, parameter in enumerate(self.parameters):
            inside = points[:, index].clip(parameter.lower, parameter.upper)
            points[:, index] = self._values.get(parameter.name, inside)
        return points

    def starts(self, age: Array, rate: Array) -> tuple[Array, Array]:
        """Return points from which to fit one table, and the unit of each working scale."""
        order = np.argsort(age)
        age, rate = age[order], np.where(rate > 0, rate, rate[rate > 0].min() / 2)[order]
        given, names = self.family.start(age, rate), list(self.family.bounds)
        if given is None:
            points = self._scatter(age, rate)
        else:
            starts = [given] if isinstance(given, Mapping) else given
            if not all(isinstance(start, Mapping) and set(names) <= set(start) for start in starts):
                raise ModelError(
                    f"{self.family.title}.start must return a dict of {listed(names)}."
                )
            points = self._with_fixed(
                np.array([[start[name] for name in names] for start in starts], dtype=float)
            )
        return points, self._units(age, rate, points)

    def _units(self, age: Array, rate: Array, points: Array) -> Array:
        """Make a positive parameter's working scale logarithmic, and any other's nearly linear."""
        slopes = np.array(np.broadcast_arrays(*self._derivatives(age, *points[0])[2], rate)[:-1])
        # The change in each parameter that would move the rates by about their own size.
        reach = ((slopes / rate) ** 2).mean(axis=1) ** -0.5
        reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1)
        size = np.median(np.abs(points), axis=0)
        lower = np.array([parameter.lower for parameter in self.parameters])
        from_zero = 0.01 * np.where(size > 0, size, reach)
        positive = np.where(lower > 0, np.maximum(lower, 1e-40), from_zero)
        return np.where(lower >= 0, positive, 100 * np.maximum(size, reach))
