"""A law that is not a link, as a predictor of the hazard itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.stats import qmc

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.glm.algebra import of_tables
from glmort.glm.existence import Outcome
from glmort.glm.link import Derivatives, MortalityLink
from glmort.glm.parameter import Parameter
from glmort.glm.predictor import Predictor
from glmort.laws.family import Family

_SCATTER, _KEPT_FROM_SCATTER = 2048, 24
Held = Mapping[str, float]


class IdentityLink(MortalityLink):
    """The hazard is eta."""

    def hazard(self, eta: Array) -> Array:
        """Return eta."""
        return eta

    def derivatives(self, eta: Array, *theta: Any) -> Derivatives:
        """Return eta, and a slope of 1."""
        return eta, np.ones(()), []


def parameters_of(family: Family) -> tuple[Parameter, ...]:
    """Return a law's parameters, with their bounds."""
    return tuple(Parameter(name, *ends) for name, ends in family.bounds.items())


@dataclass(frozen=True)
class LawPredictor(Predictor):
    """A formula in age, all of whose parameters have names."""

    family: Family
    #: (tables, cells). Padding too needs an age at which the law is defined.
    age: Array
    regular = False

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The law's."""
        return parameters_of(self.family)

    def evaluate(
        self, tables: Array, theta: Sequence[Array], coefficients: Array
    ) -> tuple[Array, Any]:
        """Return the hazard, and its slope in each parameter."""
        return self.family.sloped(of_tables(self.age, tables), *theta)

    def faults(
        self, rate: Array, weight: Array, ceiling: float, held: Held
    ) -> dict[Outcome, Array]:
        """Refuse to draw a curve through the deaths of one cell."""
        lone = np.count_nonzero(rate * weight, axis=1) < 2
        return {Outcome.UNSETTLED: (lone & (len(self.parameters) - len(held) > 1)) - 1}

    def take(self, tables: Array) -> Self:
        """Return the predictor of some of the tables."""
        return replace(self, age=of_tables(self.age, tables))

    def starts(self, rate: Array, used: Array, held: Held) -> tuple[Array, Array]:
        """Return points to fit from, (tables, starts, parameters), and the working units."""
        ages = np.broadcast_to(self.age, rate.shape)
        found = [
            self._starts(age[cells], rates[cells], held)
            for age, rates, cells in zip(ages, rate, used, strict=True)
        ]
        most = max(len(points) for points, _ in found)
        starts = np.array([points[np.arange(most) % len(points)] for points, _ in found])
        return starts, np.array([unit for _, unit in found])

    def _scatter(self, age: Array, rate: Array, held: Held) -> Array:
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
        points = self._with_fixed(np.column_stack(columns), held)
        misfit = np.abs(np.log(self.family.hazard(age, *points.T[..., None]) / rate)).sum(axis=1)
        return points[np.argsort(misfit)[:_KEPT_FROM_SCATTER]]

    def _with_fixed(self, points: Array, held: Held) -> Array:
        for index, parameter in enumerate(self.parameters):
            inside = points[:, index].clip(parameter.lower, parameter.upper)
            points[:, index] = held.get(parameter.name, inside)
        return points

    def _starts(self, age: Array, rate: Array, held: Held) -> tuple[Array, Array]:
        order = np.argsort(age)
        age, rate = age[order], np.where(rate > 0, rate, rate[rate > 0].min() / 2)[order]
        given, names = self.family.start(age, rate), list(self.family.bounds)
        if given is None:
            points = self._scatter(age, rate, held)
        else:
            starts = [given] if isinstance(given, Mapping) else given
            if not all(isinstance(start, Mapping) and set(names) <= set(start) for start in starts):
                raise ModelError(
                    f"{self.family.title}.start must return a dict of {listed(names)}."
                )
            points = self._with_fixed(
                np.array([[start[name] for name in names] for start in starts], dtype=float), held
            )
        return points, self._units(age, rate, points)

    def _units(self, age: Array, rate: Array, points: Array) -> Array:
        """Make a positive parameter's working scale logarithmic, and any other's nearly linear."""
        slopes = np.array(np.broadcast_arrays(*self.family.sloped(age, *points[0])[1], rate)[:-1])
        # The change in each parameter that would move the rates by about their own size.
        reach = ((slopes / rate) ** 2).mean(axis=1) ** -0.5
        reach = np.where(np.isfinite(reach) & (reach > 0), reach, 1)
        size = np.median(np.abs(points), axis=0)
        lower = np.array([parameter.lower for parameter in self.parameters])
        from_zero = 0.01 * np.where(size > 0, size, reach)
        positive = np.where(lower > 0, np.maximum(lower, 1e-40), from_zero)
        return np.where(lower >= 0, positive, 100 * np.maximum(size, reach))
