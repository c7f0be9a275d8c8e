"""The deviance profile of a fit's link parameters."""

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from glmort._arguments import check_alpha
from glmort._text import Text, listed, number, p_value
from glmort._types import Array
from glmort.errors import ModelError
from glmort.glm.engine import fit_tables
from glmort.graduation.other_models import SmoothModel
from glmort.graduation.solution import Solution

_POINTS = {1: 81, 2: 31}
# By default the curve covers the interval at this share of alpha.
_WIDER = 0.01


class Profile:
    """The lowest deviance at each value of the link parameters. `Graduation.profile` makes one.

    Attributes
    ----------
    parameters : tuple of str
        The profiled parameters.
    deviance : float
        The minimum. Under least squares, the sum of squares takes the deviance's place.
    cut : float
        The deviance at the ends of each interval.

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> profile = glmort.graduate(women, "perks", ages=(60, 99)).profile()
    >>> list(profile.curve)
    ['a', 'kappa', 'deviance']
    >>> profile.tests.loc["a", "against"]
    'Gompertz'
    """

    def __init__(
        self, solution: Solution, parameter: str | None, values: ArrayLike | None, alpha: float
    ) -> None:
        check_alpha(alpha)
        link = solution.model.link
        free = {index: link.parameters[index] for index in solution.model.free_links}
        if not free:
            raise ModelError(
                f"This {solution.model.law.title} fit estimates no link parameter, so it has no "
                "profile. conf_int() gives the intervals of its coefficients."
            )
        self._chosen = {i: p for i, p in free.items() if parameter in (None, p.name, p.label)}
        if not self._chosen or (values is not None and len(self._chosen) > 1):
            choices = listed(each.label for each in free.values())
            raise ModelError(f"Name one link parameter to profile. Choose from: {choices}.")
        self._values = None
        if values is not None:
            (only,) = self._chosen.values()
            given = np.ravel(values).tolist()
            self._values = np.array([only._checked(parameter or only.label, v) for v in given])
        self._solution, self._alpha = solution, alpha
        self.parameters = tuple(each.label for each in self._chosen.values())
        self.deviance = float(solution.estimates.deviance[0])
        self.cut = self.deviance + solution.gap(alpha)

    @property
    def _criterion(self) -> str:
        model = self._solution.model
        if isinstance(model, SmoothModel):
            return "REML criterion, as a deviance"
        return "Sum of squares" if model.method.loss else "Deviance"

    def _check_drawable(self) -> None:
        if len(self._chosen) > 2:
            raise ModelError(
                f"Name one parameter to profile. Choose from: {listed(self.parameters)}."
            )

    def _axes(self) -> list[Array]:
        if self._values is not None:
            return [self._values]
        self._check_drawable()
        solution, axes = self._solution, []
        wide = solution.link_intervals(self._alpha * _WIDER)
        fractions = np.linspace(0, 1, _POINTS[len(self._chosen)])
        for index, parameter in self._chosen.items():
            ends = wide[index]
            if not ends[1] - ends[0] > 1e-6 * abs(solution.theta[index]) + 1e-12:
                ends = np.array([parameter.lower, parameter.upper])
            axis = solution.slicer.spread(index, ends, fractions)
            axes.append(np.union1d(axis, solution.theta[index]))
        return axes

    @cached_property
    def curve(self) -> pd.DataFrame:
        """The parameters and the deviance, a row a point; for two parameters, a grid.

        Unless values were given, it spans a wider interval and includes the estimate.
        """
        solution = self._solution
        grid = [axis.ravel() for axis in np.meshgrid(*self._axes(), indexing="ij")]
        theta = np.tile(solution.theta, (len(grid[0]), 1))
        theta[:, list(self._chosen)] = np.column_stack(grid)
        held = np.isin(np.arange(theta.shape[1]), list(self._chosen))
        columns: dict[str, Array] = {}
        for parameter, values in zip(self._chosen.values(), grid, strict=True):
            columns |= {parameter.label: parameter._shown(values), parameter.name: values}
        return pd.DataFrame({**columns, "deviance": solution.slicer.fit(theta, held).deviance})

    @cached_property
    def interval(self) -> pd.DataFrame:
        """The estimate, low and high of each parameter. An end may be infinite."""
        ends, theta = self._solution.link_intervals(self._alpha), self._solution.theta
        rows = [
            [float(parameter._shown(theta[index])), *parameter._shown_ends(ends[index])]
            for index, parameter in self._chosen.items()
        ]
        return pd.DataFrame(rows, index=list(self.parameters), columns=["estimate", "low", "high"])

    @cached_property
    def tests(self) -> pd.DataFrame:
        """The likelihood-ratio test of each parameter against the simpler law at its bound.

        Columns are against, deviance (the simpler law's), statistic and p_value. The null
        distribution is 0 half the time, and otherwise chi-square(1), or F(1, df) under
        quasi-likelihood. Gompertz-inverse Gaussian is Gompertz at both ends of its range,
        so its p-value is twice that.
        """
        solution, rows = self._solution, {}
        table, estimates = solution.table, solution.estimates
        for index, parameter in self._chosen.items():
            if table.link.parameters[index].simpler is None:
                continue
            deviance, statistic, chance = self.deviance, 0.0, 1.0
            if solution.theta[index] != parameter.lower:
                deviance = fit_tables(table.at_lower_bound(index)).deviance[0]
                with np.errstate(divide="ignore", invalid="ignore"):
                    statistic = np.maximum(deviance - self.deviance, 0) / estimates.scale[0]
                chance = special.chdtrc(1, statistic)
                if table.overdispersed:
                    chance = special.fdtrc(1, estimates.df_resid[0], statistic)
                chance *= parameter._simpler_ends / 2
            rows[parameter.label] = [parameter.simpler, deviance, statistic, chance]
        columns = ["against", "deviance", "statistic", "p_value"]
        return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)

    def _test_sentences(self) -> list[str]:
        sentences, fall = [], "deviance {:.3f}, likelihood-ratio"
        if self._solution.model.method.loss:
            fall = "sum of squares {:.6g}, F"
        for parameter in self._chosen.values():
            if parameter.label not in self.tests.index:
                continue
            against, deviance, statistic, chance = self.tests.loc[parameter.label]
            lead = f"Against {against} ({parameter.label} = {parameter._shown(parameter.lower):g})"
            if np.isnan(chance):
                sentences.append(f"{lead}: the test cannot be made on these data.")
                continue
            sentences.append(
                f"{lead}: {fall.format(deviance)} statistic {statistic:.3f}, "
                f"p-value {p_value(chance)}. {against} is "
                f"{'rejected' if chance < self._alpha else 'not rejected'}."
            )
        return sentences

    def __repr__(self) -> str:
        lines = [
            f"{name} = {number(estimate)}, {100 * (1 - self._alpha):g}% profile interval "
            f"{number(low)} to {number(high)}"
            for name, estimate, low, high in self.interval.itertuples()
        ]
        return "\n".join([*lines, *self._test_sentences()])

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()
