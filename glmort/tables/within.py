"""Hazard and survival at any exact age, from a table's rows."""

from dataclasses import dataclass

import numpy as np

from glmort._types import Array
from glmort.errors import ModelError

_ROUNDING = 1e-9


@dataclass(frozen=True)
class Piecewise:
    """Rows of q between edges, with deaths uniform or the force constant within each."""

    edges: Array
    q: Array
    open_rate: float | None
    uniform: bool

    def _locate(self, age: Array, *, may_be_dead: bool = False) -> tuple[Array, Array]:
        """Return the row that holds each age, and the years since its start."""
        edges, closed = self.edges, self.q[-1] == 1
        if np.isnan(age).any():
            raise ModelError("An age or a term is missing. Give numbers.")
        if (age < edges[0] - _ROUNDING).any():
            raise ModelError(
                f"The table starts at age {edges[0]:g}, and age {age.min():g} was asked for. "
                "Give a later age."
            )
        if (age > edges[-1] + _ROUNDING).any() and not (may_be_dead and closed):
            if closed:
                advice = f", before age {age.max():g}. Nobody lives so long."
            else:
                advice = (
                    " with lives left, as its last q is below 1: close the table, or give a term."
                )
            raise ModelError(f"The table ends at exact age {edges[-1]:g}{advice}")
        row = (np.searchsorted(edges, age, side="right") - 1).clip(0, len(self.q) - 1)
        return row, (age - edges[row]).clip(0, np.diff(edges)[row])

    @np.errstate(divide="ignore", invalid="ignore")
    def _within(self, row: Array, years: Array) -> tuple[Array, Array]:
        """Return the hazard, and its integral from the start of the row."""
        q, width = self.q[row], np.diff(self.edges)[row]
        force = np.where(np.isinf(width), self.open_rate or 0, -np.log1p(-q) / width)
        # No finite, constant force gives q = 1.
        uniform = ((q == 1) | self.uniform) & np.isfinite(width)
        hazard = np.where(uniform, q / (width - q * years), force)
        return hazard, np.where(uniform, -np.log1p(-q * years / width), force * years)

    def hazard(self, age: Array) -> Array:
        """Return the force of mortality."""
        return self._within(*self._locate(age))[0]

    def central_rates(self) -> Array:
        """Return each row's central rate, which on either assumption is its middle's hazard."""
        width = np.diff(self.edges)
        return self._within(np.arange(len(width)), np.where(np.isinf(width), 0, width / 2))[0]

    def survival(self, term: Array, start: Array) -> Array:
        """Return the probability of living each term from each start."""
        first, since = self._locate(start)
        last, until = self._locate(start + term, may_be_dead=True)
        # Rows that nobody survives are counted apart, so that sums of the others stay finite.
        fatal = np.append(0, np.cumsum(self.q == 1))
        before = np.append(0, -np.log1p(-np.where(self.q < 1, self.q, 0)).cumsum())
        with np.errstate(invalid="ignore"):
            risk = before[last] - before[first]
            risk += self._within(last, until)[1] - self._within(first, since)[1]
        dead = (fatal[last] > fatal[first]) | np.isnan(risk)
        return np.where(term == 0, 1.0, np.exp(-np.where(dead, np.inf, risk)))

    def expectations(self) -> Array:
        """Return a closed table's complete expectation of life at the start of each row."""
        rate = self.central_rates()
        lived = np.divide(self.q, rate, out=np.diff(self.edges), where=rate > 0)
        for row in reversed(range(len(lived) - 1)):
            lived[row] += (1 - self.q[row]) * lived[row + 1]
        return lived
