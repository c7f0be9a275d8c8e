"""`compare`: laws and estimators on the same cells."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmort._text import label, progress
from glmort.diagnostics.battery import TITLES
from glmort.errors import DataError, GlmortError, ModelError
from glmort.graduation import Graduation
from glmort.graduation.catalogue import look_up
from glmort.results.blocks import Table
from glmort.study import comparison_text
from glmort.study.findings import Alternatives
from glmort.study.nesting import ratio_tests
from glmort.study.refitting import (
    Setup,
    as_list,
    data_facts,
    method_names,
    refuse_options,
)
from glmort.study.scores import Yardstick
from glmort.study.valuation import Valuation, unvalued_notes

USUAL_LAWS = ("gompertz", "makeham", "perks", "modified_perks", "gompertz_ig", "kannisto")
_PURPOSE = "A comparison"
_LEAST_FREEDOM = 3
_COLUMNS = ["law", "method", "parameters", "deviance", "df_resid", "dispersion", "llf", "aic"]
_COLUMNS += ["bic", "qaic", "behind", "tests_failed", "holdout_deviance", "holdout_ratio"]
_COLUMNS += ["expectation", "annuity", "status", "reason"]


class Comparison(Alternatives):
    """Models fitted to the same cells. `compare` makes one.

    It maps the name of each model that could be fitted to its `Graduation`.

    Attributes
    ----------
    best : str
        The model with the lowest `criterion`.
    criterion : str
        "qaic", or "aic" under a Poisson or binomial likelihood.
    dispersion : float
        The one that every quasi-AIC uses: that of the closest fit with 3 degrees of freedom
        to spare, and at least 1.
    lr_tests : DataFrame
        A row for each nested pair: simpler, larger, the fall in deviance, df, how many
        parameters lie on_boundary in the simpler law, statistic and p_value.
    tests : DataFrame
        The p-value of each graduation test, a row a model.
    held_out : DataFrame
        For each model and held-out cell: deaths, exposure, expected and deviance.
    failures : dict
        The reason for each model that has no fit.
    conclusions, notes : tuple of str

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> compare(women, ["gompertz", "perks"]).lr_tests[["simpler", "larger", "on_boundary"]]
        simpler larger  on_boundary
    0  gompertz  perks            1
    """

    title = "Comparison of models"

    def __init__(
        self,
        setups: dict[str, Setup],
        given: dict[str, Graduation],
        holdout: float | None,
        valuation: dict[str, Any],
    ) -> None:
        self._fit_all(setups, given)
        by_likelihood = [fit for fit in self.values() if not fit._solution.model.method.loss]
        self._reference = (by_likelihood or list(self.values()))[0]
        yardstick, model = Yardstick(self._reference), self._reference._solution.model
        if others := [name for name, fit in self.items() if not yardstick.has_cells_of(fit)]:
            raise DataError(
                f"{label(others[0])} was fitted to other cells than the rest, so the deviances "
                "cannot be compared. Fit the same data and ages; for nested formulas, use anova."
            )
        self.source = self._reference._solution.origin
        self._basis = Valuation.suiting(self._reference, **valuation)
        self.criterion = "qaic" if model.overdispersed else "aic"
        rows = {name: self._row(name, setup, yardstick) for name, setup in setups.items()}
        notes = [*self.source.notes, *unvalued_notes(rows)]
        notes += self._basis.extrapolation_notes([self._reference])
        self._held = yardstick.oldest(holdout)
        notes += self._hold_out(setups, yardstick, rows)
        self._rank(pd.DataFrame.from_dict(rows, orient="index"))
        self.lr_tests = ratio_tests(self)
        self.notes = (*notes, *comparison_text.notes(self))
        self.options = {
            "laws": as_list([row["law"] for row in rows.values()]),
            "methods": as_list([row["method"] for row in rows.values()]),
            **{
                name: model.options[name]
                for name in ("formula", "ages", "likelihood", "open_group")
            },
            "holdout": holdout,
            **vars(self._basis),
        }

    def _fit_all(self, setups: dict[str, Setup], given: dict[str, Graduation]) -> None:
        self._fits, errors = dict(given), {}
        for name in progress([name for name in setups if name not in given], "models"):
            try:
                self._fits[name] = setups[name].fit()
            except GlmortError as error:
                errors[name] = error
        if not self._fits:
            raise next(iter(errors.values()))
        self.failures = {name: str(error) for name, error in errors.items()}
        tests = {name: fit.tests() for name, fit in self.items()}
        self._failed_tests = {name: found.failed for name, found in tests.items()}
        chances = {
            name: {test: found[test].p_value for test in TITLES if test != "smoothness"}
            for name, found in tests.items()
        }
        self.tests = pd.DataFrame.from_dict(chances, orient="index").rename_axis("model")

    def _row(self, name: str, setup: Setup, yardstick: Yardstick) -> dict[str, Any]:
        (method,) = method_names(setup.options["method"])
        row = {"law": look_up(setup.options["law"])[0].name, "method": method}
        if name in self.failures:
            return row | {"status": "failed", "reason": self.failures[name]}
        fit = self[name]
        outcome = {
            "tests_failed": len(self._failed_tests[name]),
            "status": fit.status,
            "reason": "",
        }
        return row | yardstick.score(fit) | self._basis.values(fit) | outcome

    def _hold_out(
        self, setups: dict[str, Setup], yardstick: Yardstick, rows: dict[str, dict[str, Any]]
    ) -> list[str]:
        """Score each model on the oldest cells, and say why any cannot be."""
        notes, frames = [], []
        for name in progress(list(self) if len(self._held) else [], "models"):
            try:
                cells = yardstick.predicted(setups[name], self._held)
            except GlmortError as error:
                notes.append(f"{label(name)} cannot predict the held-out ages. {error}")
                continue
            rows[name]["holdout_deviance"] = cells["deviance"].sum(skipna=False)
            rows[name]["holdout_ratio"] = cells["deaths"].sum() / cells["expected"].sum()
            frames.append(cells.rename(columns={"model": "model_group"}).assign(model=name))
        columns = ["model", "age", "width", "deaths", "exposure", "expected", "deviance"]
        held = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame(columns=columns)
        self.held_out = held[["model", *held.columns.drop("model")]]
        return notes

    def _rank(self, frame: pd.DataFrame) -> None:
        frame = frame.reindex(columns=_COLUMNS).rename_axis("model")
        known = frame.dropna(subset="dispersion")
        # A curve that all but passes through the cells says nothing of their noise.
        known = known[known["df_resid"] >= min(_LEAST_FREEDOM, known["df_resid"].max())]
        # A law that reaches the same deviance on its bound has spent a parameter on nothing.
        closest = known[known["deviance"] <= known["deviance"].min() + 1e-6]
        self.dispersion = float(np.fmax(closest["dispersion"].min(), 1))
        frame["qaic"] = 2 * frame["parameters"] - 2 * frame["llf"] / self.dispersion
        frame["behind"] = frame[self.criterion] - frame[self.criterion].min()
        self._frame = frame.sort_values("behind", kind="stable")
        self.best = self._frame.index[0]

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each model, the best first and failed ones last.

        Returns
        -------
        DataFrame
            Columns law, method, parameters, deviance, df_resid, dispersion, llf, aic, bic, qaic,
            behind (the best model, on `criterion`), tests_failed, holdout_deviance,
            holdout_ratio (actual over expected), expectation, annuity, status and reason.
        """
        return self._frame.copy()

    def _facts(self) -> dict[str, str]:
        return data_facts(self._reference) | {"Values": str(self._basis)}

    def _conclusions(self) -> Iterator[str]:
        return comparison_text.conclusions(self)

    def _tables(self) -> list[Table]:
        return comparison_text.tables(self)


def _name(law: Any, method: str) -> str:
    name = look_up(law)[0].name
    return name if method == "likelihood" else f"{name} by {method}"


def _named(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """Number the names that repeat."""
    named: dict[str, Any] = {}
    for position, (name, item) in enumerate(items):
        earlier = [other for other, _ in items[:position]].count(name)
        named[f"{name} ({earlier + 1})" if earlier else name] = item
    return named


def model_setups(setup: Setup, models: Sequence[tuple[Any, str]]) -> dict[str, Setup]:
    """Name each pair of a law and a method."""
    return _named([(_name(law, how), setup.changed(law=law, method=how)) for law, how in models])


def _given_fits(data: Any) -> dict[str, Graduation]:
    """Return the fits by name, or none if these are data."""
    if isinstance(data, Graduation):
        raise ModelError("There is one fit. Give a list of fits, or the data and several laws.")
    fits = list(data.values()) if isinstance(data, Mapping) else data
    if not (isinstance(fits, list | tuple) and all(isinstance(f, Graduation) for f in fits)):
        return {}
    if isinstance(data, Mapping):
        return _named([(label(name), fit) for name, fit in data.items()])
    models = [fit._solution.model for fit in fits]
    names = [_name(model.options["law"], model.method.name) for model in models]
    return _named(list(zip(names, fits, strict=True)))


def compare(
    data: Any,
    laws: Any = None,
    *,
    methods: str | Sequence[str] | None = None,
    ages: tuple[float, float] | None = None,
    formula: str | None = None,
    likelihood: str | None = None,
    open_group: bool = False,
    holdout: float | None = None,
    age: float | None = None,
    interest: float = 0.03,
    at: Mapping[str, Any] | None = None,
) -> Comparison:
    """Fit several laws and estimators to the same cells, and rank them.

    Parameters
    ----------
    data : Experience, DataFrame, or a list or dict of Graduation
        Finished fits must be to the same cells, and take none of the next six arguments.
    laws : list, optional
        As in `glmort.graduate`. By default gompertz, makeham, perks, modified_perks,
        gompertz_ig and kannisto. One that cannot be fitted is listed with its reason.
    methods : list of str, optional
        The estimators by which each law is fitted; by default the likelihood alone.
    ages, formula, likelihood, open_group
        As in `glmort.graduate`, for every model.
    holdout : int, optional
        Refit without so many of the oldest years of age, and predict them. By default a quarter
        of the ages, up to 10; 0 for none.
    age, interest : float
        For each model's life expectancy and annuity. By default the fitted age nearest 65.
    at : mapping, optional
        A formula's covariates for those figures; by default the series with most deaths.

    Returns
    -------
    Comparison

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> list(compare(women, "perks", methods=["likelihood", "least_squares"], ages=(60, 99)))
    ['perks', 'perks by least_squares']
    """
    options = {"ages": ages, "formula": formula, "likelihood": likelihood, "open_group": open_group}
    if given := _given_fits(data):
        refuse_options(laws=laws, methods=methods, **options)
        setups = {name: Setup.of_fit(fit, _PURPOSE) for name, fit in given.items()}
    else:
        models = [
            (law, method)
            for law in as_list(USUAL_LAWS if laws is None else laws)
            for method in method_names("likelihood" if methods is None else methods)
        ]
        setups = model_setups(Setup.of_data(data, _PURPOSE, **options), models)
    if not setups:
        raise ModelError('There is nothing to compare. Name laws, as in ["gompertz", "perks"].')
    return Comparison(setups, given, holdout, {"age": age, "interest": interest, "at": at})
