"""`sensitivity`: one law refitted to other ages, without its outliers, and by other estimators."""

import math
from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from typing import Any

import pandas as pd

from glmort._arguments import optional_ages
from glmort._text import progress
from glmort.errors import GlmortError, ModelError
from glmort.graduation import Graduation
from glmort.graduation.catalogue import SMOOTHING, look_up
from glmort.results.blocks import Table
from glmort.study import quantities, variants_text
from glmort.study.findings import Alternatives
from glmort.study.outliers import Limits, find_outliers
from glmort.study.refitting import (
    METHOD_TITLES,
    Setup,
    age_span,
    ages_text,
    as_list,
    cell_names,
    cells_of,
    data_facts,
    method_names,
    refuse_options,
)
from glmort.study.valuation import FIGURES, Valuation, unvalued_notes

_PAPERS_METHODS = ("likelihood", "least_squares", "weighted_least_squares")
_PURPOSE = "A sensitivity analysis"
_TRIMS = ((5, 0), (10, 0), (0, 5), (0, 10))
_LEAST_SPAN = 14


def usual_ranges(low: float, high: float) -> list[tuple[float, float]]:
    """Return the ages less 5 and 10 years at either end, where 15 years are left."""
    ranges = [(low + young, high - old) for young, old in _TRIMS]
    return [(first, last) for first, last in ranges if last - first >= _LEAST_SPAN]


def usual_methods(law: Any) -> tuple[str, ...]:
    """Return the paper's estimators, or none for smoothing, which has only its own."""
    return () if look_up(law)[0].name.startswith(SMOOTHING) else _PAPERS_METHODS


def checked_ranges(given: Any) -> list[Any]:
    """Return one range of ages, or several, as a list."""
    several = isinstance(given, list | tuple) and not any(isinstance(age, Real) for age in given)
    return as_list([optional_ages(each) for each in (given if several else [given])])


class Sensitivity(Alternatives):
    """A fit, and its variants. `sensitivity` makes one.

    It maps the name of each variant that could be fitted to its `Graduation`, the base first.

    Attributes
    ----------
    base : Graduation
    outliers : DataFrame
        Each cell left out: the ages whose fit found it, its age, deaths, exposure and expected
        deaths, its studentised residual and cooks_distance, and what it was found_by.
    quantities : list of str
        The figures that `to_frame` follows.
    failures : dict
        The reason for each variant that has no fit.
    conclusions, notes : tuple of str

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> list(sensitivity(women, ages=(60, 99), age_ranges=[(70, 99)], methods=[]))
    ['ages 60-99', 'ages 70-99']
    """

    def __init__(
        self,
        setup: Setup,
        base: Graduation,
        ranges: list[Any],
        methods: list[str],
        limits: Limits,
        basis: Valuation,
    ) -> None:
        model = base._solution.model
        self.base, self._basis, self._limits = base, basis, limits
        self.title, self.source = (
            f"Sensitivity of a {model.law.title} graduation",
            base._solution.origin,
        )
        self.failures: dict[str, str] = {}
        self._fits: dict[str, Graduation] = {}
        self._rows: dict[str, dict[str, Any]] = {}
        self._found: dict[str, pd.DataFrame] = {}
        self._intervals: dict[str, float] = {}
        self._stops: dict[str, list[str]] = {}
        #: The variant that each range gave; it may be an earlier one, with the same cells.
        self._names = {None: self._add_range(setup, base)}
        for ages in progress(ranges, "ranges"):
            self._names[ages] = self._add_range(setup.changed(ages=ages), None)
        for method in methods:
            if method != model.method.name:
                self._add_method(setup.changed(method=method))
        found = [cells.assign(ages=ages) for ages, cells in self._found.items()]
        self.outliers = pd.concat(found, ignore_index=True)
        self.outliers.insert(0, "ages", self.outliers.pop("ages"))
        self.quantities = [*quantities.estimates(base), *FIGURES]
        self.notes = (*base.notes, *unvalued_notes(self._rows), *variants_text.notes(self))
        self.options = setup.options | {
            "age_ranges": ranges,
            "methods": methods,
            **{f"{name}_limit": value for name, value in limits._asdict().items()},
            **vars(basis),
        }

    def _attempt(self, name: str, setup: Setup) -> Graduation | None:
        try:
            return setup.fit()
        except GlmortError as error:
            self.failures[name] = str(error)
            return None

    def _record(
        self, name: str, fit: Graduation | None, setup: Setup, ages: str, left_out: list[str]
    ) -> None:
        row: dict[str, Any] = {"ages": ages, "method": setup.options["method"]}
        row["left_out"] = ", ".join(left_out)
        if fit is None:
            self._rows[name] = row | {"status": "failed", "reason": self.failures[name]}
            return
        self._fits[name] = fit
        self._rows[name] = row | {
            "cells": len(fit.fitted),
            **quantities.estimates(fit),
            **self._basis.values(fit),
            "deviance": fit.deviance,
            "df_resid": fit.df_resid,
            "tests_failed": len(fit.tests().failed),
            "status": fit.status,
            "reason": "",
        }

    def _add_range(self, setup: Setup, fit: Graduation | None) -> str:
        """Fit one range with and without its outliers, and return its name."""
        asked = "" if fit else "{:g}-{:g}".format(*setup.options["ages"])
        fit = fit or self._attempt(f"ages {asked}", setup)
        ages = ages_text(cells_of(fit)) if fit else asked
        if (name := f"ages {ages}") in self._rows:
            return name
        self._record(name, fit, setup, ages, [])
        if fit is None:
            return name
        # Least squares has no sound measure of a cell's noise, so the likelihood judges for it.
        judge = setup.changed(method="likelihood")
        by_likelihood = setup.options["method"] == "likelihood"
        search = find_outliers(judge, fit if by_likelihood else judge.fit(), self._limits)
        self._found[ages] = search.outliers
        if search.stopped:
            self._stops.setdefault(search.stopped, []).append(ages)
        self._add_without(name, setup, ages)
        return name

    def _add_without(self, name: str, setup: Setup, ages: str) -> None:
        outliers, covariates = self._found[ages], self.base.covariates
        if len(outliers):
            fit = self._attempt(name + variants_text.WITHOUT, setup.without(outliers, covariates))
            self._record(
                name + variants_text.WITHOUT, fit, setup, ages, cell_names(outliers, covariates)
            )

    def _add_method(self, setup: Setup) -> None:
        name, ages = METHOD_TITLES[setup.options["method"]], next(iter(self._found))
        self._record(name, self._attempt(name, setup), setup, ages, [])
        self._add_without(name, setup, ages)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each variant, the base first and failed ones included.

        Returns
        -------
        DataFrame
            Columns ages, method, left_out, cells, the `quantities`, deviance, df_resid,
            tests_failed, status and reason; then expectation_change and annuity_change, as
            shares of the base's figures.
        """
        rows = self._rows
        frame = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="variant"))
        changes = {f"{name}_change": frame[name] / frame[name].iloc[0] - 1 for name in FIGURES}
        return frame.assign(**changes)

    def _base_interval(self, name: str) -> list[float]:
        """Return the base's 95% interval for a quantity. It can be slow, so it is kept."""
        if name not in self._intervals:
            self._intervals |= (
                self._basis.values(self.base, 0.05, [name])
                if name in FIGURES
                else quantities.with_intervals(self.base, 0.05)
            )
        return [self._intervals.get(f"{name}_{end}", math.nan) for end in ("low", "high")]

    def _facts(self) -> dict[str, str]:
        return data_facts(self.base) | {"Values": str(self._basis)}

    def _conclusions(self) -> Iterator[str]:
        return variants_text.conclusions(self)

    def _tables(self) -> list[Table]:
        return variants_text.tables(self)


def sensitivity(
    data: Any,
    law: Any = None,
    *,
    ages: tuple[float, float] | None = None,
    age_ranges: Sequence[tuple[float, float]] | None = None,
    methods: str | Sequence[str] | None = None,
    residual_limit: float = 3.0,
    influence_limit: float = 0.5,
    formula: str | None = None,
    likelihood: str | None = None,
    fixed: Mapping[str, float] | None = None,
    open_group: bool = False,
    age: float | None = None,
    interest: float = 0.03,
    at: Mapping[str, Any] | None = None,
) -> Sensitivity:
    """Refit a law to other ages, without its outliers, and by least squares.

    Parameters
    ----------
    data : Experience, DataFrame or Graduation
        A finished fit brings its own law and options, and only the cells that it was fitted to.
    law : optional
        As in `glmort.graduate`; Perks by default.
    ages : (float, float), optional
        The ages of the base fit.
    age_ranges : list of (float, float), optional
        The other ages to fit. By default 5 and 10 years fewer at either end.
    methods : list of str, optional
        The other estimators. By default unweighted and weighted least squares.
    residual_limit, influence_limit : float
        A cell is an outlier if its studentised deviance residual, or its Cook's distance, is
        larger. Each range is searched, and refitted without its own.
    formula, likelihood, fixed, open_group
        As in `glmort.graduate`.
    age, interest, at
        For the life expectancy and annuity, as in `compare`.

    Returns
    -------
    Sensitivity

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> frame = women.to_frame()
    >>> frame.loc[frame["age"] == 80, "deaths"] *= 1.5
    >>> found = sensitivity(frame, "perks", ages=(60, 99), age_ranges=[], methods=[])
    >>> found.outliers["age"].tolist()
    [80]
    """
    options = {"ages": ages, "formula": formula, "likelihood": likelihood, "fixed": fixed}
    limits = Limits(residual_limit, influence_limit)
    limits.check()
    ranges = None if age_ranges is None else checked_ranges(age_ranges)
    if isinstance(data, Graduation):
        refuse_options(law=law, open_group=open_group, **options)
        setup, base = Setup.of_fit(data, _PURPOSE), data
    else:
        law = "perks" if law is None else law
        setup = Setup.of_data(data, _PURPOSE, law=law, open_group=open_group, **options)
        base = setup.changed(method="likelihood").fit()
    low, high = age_span(cells_of(base))
    for first, last in ranges or [] if base is data else []:
        if first < low or last > high:
            raise ModelError(
                f"The fit has only ages {low:g} to {high:g}. To try {first:g} to {last:g}, give "
                "the data in place of the fit."
            )
    return Sensitivity(
        setup.changed(method=base._solution.model.method.name),
        base,
        usual_ranges(low, high) if ranges is None else ranges,
        method_names(usual_methods(setup.options["law"]) if methods is None else methods),
        limits,
        Valuation.suiting(base, age, interest, at),
    )
