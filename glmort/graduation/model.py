"""What is to be fitted: the checked options, and the map between their parameters and eta's."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmort._ages import AGE_BASES
from glmort._arguments import optional_ages
from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.experience.cells import CellRule, Columns
from glmort.glm.engine import Estimates, Tables, fit_tables
from glmort.glm.likelihoods import Binomial, Poisson
from glmort.glm.link import MortalityLink
from glmort.glm.links import AnchoredLink
from glmort.graduation.catalogue import look_up
from glmort.graduation.design import Design, FormulaDesign, LineDesign
from glmort.graduation.estimators import estimator
from glmort.graduation.formula import read_formula
from glmort.laws.base import ORIGIN

# Results set these columns beside the covariates.
_RESULT_COLUMNS = {"expected", "residuals", "pearson_residuals", "leverage", "cooks_distance"}
_RESULT_COLUMNS |= {"exact_age", "hazard", "low", "high"}
_FIRST_GUESS_AT_OPEN_WIDTH = 5.0


class Model:
    """A law, a formula, a likelihood, the ages to fit, and the parameters held fixed."""

    #: Whether profile intervals are found along with the fit.
    intervals_with_fit = True
    #: Whether the law has one hazard for each whole year of age.
    stepped = False
    #: Cells fitted at once. Memory grows with it, and progress shows only between batches.
    batch_cells = 50_000

    def __init__(
        self,
        law: Any,
        *,
        formula: str | None,
        ages: Any,
        likelihood: str,
        fixed: Mapping[str, float] | None,
        open_group: bool,
        covariates: list[str],
        age_basis: str,
        method: str = "likelihood",
        exposure: str | None = "central",
    ) -> None:
        self.law, self.link = look_up(law)
        self.formula = None if formula is None else read_formula(formula, covariates)
        self.covariates = list(self.formula.covariates if self.formula else ())
        if clash := _RESULT_COLUMNS.intersection(self.covariates):
            raise ModelError(f"Results have a column named {listed(clash)}. Rename the covariate.")
        self.method, self.likelihood_name = estimator(method, likelihood)
        self.rates_only = exposure is None
        self.binomial = self.likelihood_name == "binomial" or (
            self.method.on_q and exposure == "initial"
        )
        self.overdispersed = self.likelihood_name == "quasipoisson"
        #: How the deaths are distributed, whatever is minimised.
        self.likelihood = Binomial() if self.binomial else Poisson()
        kind = "initial" if self.binomial else "central"
        self.rule = CellRule(optional_ages(ages), open_group, kind, self.covariates, self.binomial)
        self.age_basis = age_basis
        self.levels = () if self.formula else self.law.levels
        self.line = LineDesign(ORIGIN if "b" in self.levels else 0.0)
        if not isinstance(fixed, Mapping | pd.Series | None):
            raise ModelError(f'fixed is {fixed!r}. Give names and values, as in {{"a": 1.0}}.')
        fixed = {} if fixed is None else dict(fixed)
        self.options = {
            "law": self.link if isinstance(law, MortalityLink) else law,
            "formula": formula,
            "ages": self.rule.ages,
            "likelihood": likelihood,
            "fixed": fixed,
            "open_group": open_group,
            "covariates": self.covariates,
            "age_basis": age_basis,
            "method": method,
            "exposure": exposure,
        }
        self._hold(fixed)

    def _hold(self, fixed: dict[str, Any]) -> None:
        """Share the fixed values between the link and the coefficients."""
        in_link = {name: value for name, value in fixed.items() if self.link._parameter(name)}
        self.link = self.link._with(**in_link)
        rest = {name: value for name, value in fixed.items() if name not in in_link}
        self.held_names = {
            *rest,
            *(p.label for p in self.link.parameters if p.name in self.link._values),
        }
        known = self.names(self.line.columns)
        for name, value in rest.items():
            if not self.formula and name not in known:
                raise ModelError(
                    f"There is no parameter {name!r} to fix. Choose from: {listed(known)}."
                )
            positive = name == "beta" and "beta" in self.levels
            if not (isinstance(value, Real) and math.isfinite(value)) or (positive and value <= 0):
                kind = "number above 0" if positive else "finite number"
                raise ModelError(f"{name} = {value!r} is not allowed. Give a {kind}.")
        self.anchored, self.held = False, rest
        if not self.levels:
            return
        self.held = {self.line.columns[1]: rest["p"]} if "p" in rest else {}
        if "beta" in rest:
            self.held["Intercept"] = math.log(rest["beta"])
        if "d" in rest:
            self.held["Intercept"] = -rest["d"]
        if "b" in rest:
            if "d" in rest:
                self.link = self.link._with(kappa=math.exp(rest["d"] - rest["b"]))
            kappa = self.link._values.get("kappa")
            if kappa == 0:
                raise ModelError("b is infinite where the law is Gompertz. Leave b free.")
            self.anchored = kappa is None
            self.held["Intercept"] = -rest["b"] - math.log(kappa or 1)

    @property
    def free_links(self) -> list[int]:
        """The positions of the link parameters that are estimated."""
        return [i for i, p in enumerate(self.link.parameters) if p.name not in self.link._values]

    @property
    def one_design(self) -> bool:
        """Whether all tables have the same design."""
        return self.formula is None

    def estimate(self, tables: Tables, alpha: float | None) -> Estimates:
        """Fit every table, with profile intervals if `alpha` is given."""
        return fit_tables(tables, alpha)

    def starts(self, cells: Columns) -> Array:
        """Return the exact age at which each cell begins."""
        return np.asarray(cells["age"]) + AGE_BASES[self.age_basis]

    def middles(self, cells: Columns) -> Array:
        """Return the exact age of each single year, and a first guess at each wider band's."""
        width = np.asarray(cells["width"])
        return self.starts(cells) + np.where(np.isinf(width), _FIRST_GUESS_AT_OPEN_WIDTH, width) / 2

    def design(self, cells: pd.DataFrame) -> Design:
        """Return the design for one table."""
        if self.formula is None:
            return self.line
        starts, middles = self.starts(cells), self.middles(cells)
        reach = np.array([starts.min(), (2 * middles - starts).max()])
        design = FormulaDesign(self.formula, cells, middles, reach)
        names = self.names(design.columns)
        if unknown := [name for name in self.held if name not in design.columns]:
            raise ModelError(
                f"There is no parameter {unknown[0]!r} to fix. Choose from: {listed(names)}."
            )
        if clash := [name for name in design.columns if self.link._parameter(name)]:
            raise ModelError(
                f"{clash[0]} names both a covariate and a link parameter. Rename the column."
            )
        return design

    def tables(
        self, deaths: Array, exposure: Array, matrix: Array, columns: Sequence[str]
    ) -> Tables:
        """Return the engine's input, with fixed coefficients moved into the offset."""
        link = AnchoredLink(self.link) if self.anchored else self.link
        offset = matrix @ np.array([self.held.get(name, 0.0) for name in columns])
        free = matrix[:, :, [name not in self.held for name in columns]] if self.held else matrix
        if self.method.loss:  # The weights take the exposure's place.
            rate, used = self.method.crude(deaths, exposure, self.binomial), exposure > 0
            deaths, weights = np.zeros_like(rate), np.zeros_like(rate)
            weights[used] = self.method.weights(rate[used], exposure[used])
            deaths[used], exposure = weights[used] * rate[used], weights
        return Tables(
            deaths,
            exposure,
            free,
            offset,
            link,
            self.method.loss or self.likelihood,
            self.overdispersed,
        )

    def completed(self, values: Array, root: Array, columns: Sequence[str]) -> tuple[Array, Array]:
        """Put the fixed coefficients back among the engine's estimates."""
        if not self.held:
            return values, root
        links = len(self.link.parameters)
        free = np.array([True] * links + [name not in self.held for name in columns])
        known = [0.0] * links + [self.held.get(name, 0.0) for name in columns]
        full = np.tile(np.array(known, dtype=float), (len(values), 1))
        full_root = np.zeros((len(values), len(free), root.shape[2]))
        full[:, free], full_root[:, free] = values, root
        if self.anchored:
            with np.errstate(divide="ignore", invalid="ignore"):
                full[:, links] -= np.log(full[:, links - 1])
                full_root[:, links] -= full_root[:, links - 1] / full[:, links - 1, None]
        return full, full_root

    def names(self, columns: Sequence[str]) -> list[str]:
        """Return the names of the reported parameters."""
        labels = [] if "d" in self.levels else [p.label for p in self.link.parameters]
        return [*labels, *self.levels, "p"] if self.levels else [*labels, *columns]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def reported(self, values: Array, root: Array) -> tuple[Array, Array]:
        """Return the reported parameters of each table, and the root of their covariance."""
        links = len(self.link.parameters)
        params, rows = values.copy(), root.copy()

        def times(factor: Array, index: int) -> Array:
            return np.where(root[:, index] == 0, 0, factor[:, None] * root[:, index])

        for index, parameter in enumerate(self.link.parameters):
            if parameter.reciprocal:
                params[:, index] = 1 / values[:, index]
                rows[:, index] = times(-(params[:, index] ** 2), index)
        if "beta" in self.levels:
            params[:, links] = np.exp(values[:, links])
            rows[:, links] = times(params[:, links], links)
        if "b" in self.levels:
            kappa = values[:, links - 1]
            params[:, links] = -values[:, links] - np.log(kappa)
            rows[:, links] = -root[:, links] - times(1 / kappa, links - 1)
        if "d" in self.levels:  # It takes kappa's place.
            params[:, links - 1], rows[:, links - 1] = -values[:, links], -root[:, links]
        return params, rows

    def on_bound(self, values: Array) -> Array:
        """Mark, for each table, the estimated link parameters that lie on a bound."""
        marks = np.zeros((len(values), len(self.link.parameters)), dtype=bool)
        for index in self.free_links:
            parameter = self.link.parameters[index]
            marks[:, index] = (values[:, index] == parameter.lower) | (
                values[:, index] == parameter.upper
            )
        return marks

    def hazard(self, values: Array, matrix: Array) -> Array:
        """Return the hazard at each row of a design matrix, for one table or a stack of them."""
        links = len(self.link.parameters)
        with np.errstate(over="ignore", divide="ignore"):
            eta = (matrix @ values[..., links:, None])[..., 0]
            return self.link.hazard(eta, *values.T[:links, ..., None])

    @np.errstate(all="ignore")
    def deviance(self, values: Array, matrix: Array, deaths: Array, exposure: Array) -> Array:
        """Return the deviance of the counts, for fits that minimised something else."""
        cells = exposure * self.likelihood.deviance(deaths / exposure, self.hazard(values, matrix))
        return np.where(exposure > 0, cells, 0).sum(axis=-1).clip(0) + (
            np.nan if self.rates_only else 0
        )
