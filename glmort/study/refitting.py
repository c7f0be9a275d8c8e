"""Fitting the same data again, with another model or fewer cells."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from glmort._ages import age_label
from glmort._text import label, listed
from glmort.diagnostics import GraduationTests
from glmort.errors import DataError, ModelError
from glmort.experience import Experience
from glmort.experience.experience import as_experience
from glmort.graduation import Graduation, graduate, summary
from glmort.graduation.estimators import LIKELIHOODS, estimator
from glmort.graduation.model import Model

_MODEL_OPTIONS = ("law", "formula", "ages", "method", "likelihood", "fixed", "open_group")
METHOD_TITLES = {
    "likelihood": "GLM",
    "least_squares": "least squares",
    "weighted_least_squares": "weighted least squares",
    "ballegeer": "Ballegeer's method",
    "relative_least_squares": "relative least squares",
    "logit_regression": "logit regression",
}


def as_list(given: Any) -> list[Any]:
    """Return one choice, or several, as a list without repeats."""
    several = isinstance(given, list | tuple | set | np.ndarray | pd.Index | pd.Series)
    return list(dict.fromkeys(given)) if several else [given]


def method_names(methods: Any) -> list[str]:
    """Return the usual names of one or several estimators, refusing any that is unknown."""
    return as_list([estimator(method, "quasipoisson")[0].name for method in as_list(methods)])


def refuse_options(**given: Any) -> None:
    """Refuse options that a finished fit has already settled."""
    if names := [name for name, value in given.items() if value not in (None, False)]:
        raise ModelError(f"A fit has its own {listed(names)}. Leave that out, or give the data.")


def cells_of(fit: Graduation) -> pd.DataFrame:
    """Return the fitted cells with their widths, in an order that no formula affects."""
    cells = fit.fitted.assign(width=fit._solution.cells["width"])
    return cells.sort_values([*sorted(fit.covariates), "age", "width"], ignore_index=True)


def age_span(cells: pd.DataFrame) -> tuple[float, float]:
    """Return the `ages` that select these cells."""
    last = cells["age"] + (cells["width"] - 1).clip(lower=0).replace(np.inf, 0)
    return float(cells["age"].min()), float(last.max())


def ages_text(cells: pd.DataFrame) -> str:
    """Return "60-100", or "60-100+" if the last age is open."""
    low, high = age_span(cells)
    return f"{low:g}" + f"-{high:g}" * (high > low) + "+" * bool(np.isinf(cells["width"]).any())


def cell_names(cells: pd.DataFrame, covariates: list[str]) -> list[str]:
    """Return each cell's age, with any covariates."""
    names = []
    for cell in cells.to_dict("records"):
        values = ", ".join(label(cell[name]) for name in covariates)
        names.append(age_label(cell["age"], cell["width"]) + f" ({values})" * bool(values))
    return names


def method_fact(model: Model) -> dict[str, str]:
    """Return how a model is fitted."""
    return {"Method": model.method.title or f"{LIKELIHOODS[model.likelihood_name]} likelihood"}


def data_facts(fit: Graduation) -> dict[str, str]:
    """Return the source, the cells, any formula, and the method."""
    facts = summary.facts(fit)
    shown = {name: facts[name] for name in ("Data", "Cells", "Formula") if name in facts}
    return shown | method_fact(fit._solution.model)


def can_be_tested(fit: Graduation, tests: GraduationTests) -> bool:
    """Say whether the tests mean anything: a curve through every cell passes them all."""
    return fit.df_resid >= 1 and any(test.verdict in ("pass", "fail") for test in tests.values())


@dataclass(frozen=True)
class Setup:
    """An experience, and the arguments of `graduate`."""

    experience: Experience
    options: dict[str, Any]

    @classmethod
    def of_data(cls, data: Any, purpose: str, **options: Any) -> Self:
        """Take data with counts, which `purpose` needs."""
        experience = as_experience(data)
        experience.require_counts(purpose)
        return cls(
            experience, {name: value for name, value in options.items() if value is not None}
        )

    @classmethod
    def of_fit(cls, fit: Graduation, purpose: str) -> Self:
        """Take a fit's own cells and model."""
        solution, model = fit._solution, fit._solution.model
        if model.rates_only:
            raise DataError(f"This fit is to rates only. {purpose} needs deaths and exposure.")
        experience = Experience(
            solution.cells,
            exposure=model.rule.exposure,
            age_basis=model.age_basis,
            _origin=replace(solution.origin, row_noun=None),
        )
        return cls(experience, {name: model.options[name] for name in _MODEL_OPTIONS})

    def changed(self, **changes: Any) -> Self:
        """Return the same with other arguments."""
        return replace(self, options=self.options | changes)

    def without(self, cells: pd.DataFrame, covariates: list[str]) -> Self:
        """Return the same without the rows that make up these cells."""
        keys = ["age", "width", *covariates]
        rows = pd.MultiIndex.from_frame(self.experience.rows[keys])
        kept = np.flatnonzero(~rows.isin(pd.MultiIndex.from_frame(cells[keys])))
        words = f"without age {listed(cell_names(cells, covariates), 6)}"
        return replace(self, experience=self.experience.take(kept, words))

    def fit(self) -> Graduation:
        """Fit the model."""
        options = dict(self.options)
        if options.get("method", "likelihood") != "likelihood":
            options.pop("likelihood", None)
        return graduate(self.experience, **options)
