"""The first two moments of the present value of payments that depend on one life."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.laws import Survival
from glmort.laws.quadrature import LAST_AGE, nodes_in
from glmort.tables.interest import Discount, check_rate

_NEGLIGIBLE = 1e-16
_PANELS_A_YEAR = 4
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Contract:
    """Payments over `term` years that start after `deferred`, and rise on each anniversary."""

    source: Survival
    age: float
    discount: Discount
    timing: str
    deferred: float
    term: float | None
    frequency: int
    escalation: float

    def check(self, timings: tuple[str, ...]) -> None:
        """Refuse terms that make no contract."""
        if not isinstance(self.source, Survival):
            raise ModelError(
                f"A value needs a life table, a law or a fit, not {type(self.source).__name__}."
            )
        if self.timing not in timings:
            raise ModelError(f"Unknown timing {self.timing!r}. Choose from: {listed(timings)}.")
        for name, years in (
            ("age", self.age),
            ("deferred", self.deferred),
            ("term", self.term or 0),
        ):
            if not (isinstance(years, Real) and 0 <= float(years) < LAST_AGE):
                raise ModelError(f"{name} is {years!r}. Give years from 0 up.")
        if not (isinstance(self.frequency, Integral) and 1 <= int(self.frequency) <= 366):
            raise ModelError(
                f"frequency is {self.frequency!r}. Give the payments a year, from 1 to 366."
            )
        periods = (self.term or 0) * self.frequency
        if self.timing == "continuous" and self.frequency != 1:
            raise ModelError("Continuous payments have no frequency. Leave it out.")
        if self.timing != "continuous" and abs(periods - round(periods)) > 1e-6:
            raise ModelError(
                f"A term of {self.term:g} years is not a whole number of payments. Change it."
            )
        check_rate(self.escalation, "escalation")

    def _alive(self, since_start: Array) -> Array:
        return np.asarray(self.source.survival(self.deferred + since_start, age=self.age))

    def _amount(self, since_start: Array) -> Array:
        return (1 + self.escalation) ** np.floor(since_start + _ROUNDING)

    def _worth(self, amount_at: Array, paid_at: Array, chance: Array) -> Array:
        return self._amount(amount_at) * self.discount(self.deferred + paid_at, chance)

    def _years(self) -> float:
        """Return the term, or for life, the years after which nothing of value is left."""
        if self.term is not None:
            return self.term
        years = np.array([float(max(math.ceil(110 - self.age - self.deferred), 5))])
        while True:
            alive, last = (
                self._alive(years)[0],
                self.age + self.deferred + years[0] > LAST_AGE - 250,
            )
            # Squared, if that is larger, so that the variance converges too.
            worth = (self._amount(years) * self.discount.rough(self.deferred + years))[0]
            if (
                alive * max(worth, worth**2, 1 - last) < (1e-9 if last else _NEGLIGIBLE)
                and alive < 1e-3
            ):
                return float(years[0])
            if last:
                raise ModelError(
                    f"{alive:.2g} of these lives would reach age"
                    f" {self.age + self.deferred + years[0]:.0f}, so the payments do not die out."
                    " Close the curve with another law, or give a term."
                )
            years += max(10, years[0] // 4)

    def _periods(self) -> Array:
        """Return the edges of the periods of payment, in years from the first."""
        return np.arange(round(self._years() * self.frequency) + 1) / self.frequency

    def _panels(self) -> Array:
        """Return edges between which the survival, the discount and the amount are all smooth."""
        years, first_age = self._years(), self.age + self.deferred
        steps = np.arange(0, years + 1, 1 / _PANELS_A_YEAR)
        corners = [
            steps,
            steps + math.floor(first_age) - first_age,
            self.discount.knots - self.deferred,
        ]
        corners.append(np.array([getattr(self.source, "omega", 0) - first_age, years]))
        return np.unique(np.concatenate(corners).clip(0, years))

    def annuity(self) -> tuple[float, float]:
        """Return the mean and the mean square of the present value of 1 a year while alive."""
        if self.timing == "continuous":
            edges = self._panels()
            times, weights = nodes_in(edges)
            alive = self._alive(times)
            paid = self._worth(times, times, alive) * weights
            inner, inner_weights = nodes_in(
                np.stack(np.broadcast_arrays(edges[:-1, None], times), axis=-1)
            )
            so_far = np.sum(self._worth(inner, inner, inner * 0) * inner_weights, axis=(-2, -1))
            so_far += (paid.sum(axis=1).cumsum() - paid.sum(axis=1))[:, None]
            return float(np.sum(paid * alive)), float(2 * np.sum(paid * alive * so_far))
        edges = self._periods()
        times = edges[:-1] if self.timing == "advance" else edges[1:]
        alive = self._alive(times)
        paid = self._worth(edges[:-1], times, alive) / self.frequency
        return float(paid @ alive), float((paid * (2 * paid.cumsum() - paid)) @ alive)

    def assurance(self, endowment: bool) -> tuple[float, float]:
        """Return the mean and the mean square of the present value of 1 on death."""
        edges = self._panels() if self.timing == "continuous" else self._periods()
        alive = self._alive(edges)
        chance = -np.diff(alive)
        if self.timing == "continuous":
            times, weights = nodes_in(edges)
            density, living = np.zeros_like(times), (at_nodes := self._alive(times)) > 0
            density[living] = at_nodes[living] * self.source.hazard(
                self.age + self.deferred + times[living]
            )
            # Each panel's deaths are known exactly, so the density only spreads them within it.
            shares = weights * (density + 1e-300)
            chance = chance[:, None] * shares / shares.sum(axis=1, keepdims=True).clip(1e-320)
            paid = self._worth(times, times, chance)
        else:
            paid = self._worth(edges[:-1], edges[1:], chance)
        if endowment:
            last_year = np.maximum(edges[-1:] - 2 * _ROUNDING, 0)
            paid, chance = (
                np.append(paid, self._worth(last_year, edges[-1:], alive[-1:])),
                np.append(chance, alive[-1]),
            )
        return float(np.sum(paid * chance)), float(np.sum(paid**2 * chance))
