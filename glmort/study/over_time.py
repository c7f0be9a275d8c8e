"""`trends` and `forecast`: a law's parameters from period to period, and beyond."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmort._arguments import check_alpha
from glmort._text import label, listed, progress
from glmort.errors import FitError
from glmort.experience.experience import as_experience
from glmort.graduation import Graduations, graduate_each
from glmort.results.blocks import Table
from glmort.results.tabulating import decimals, joined, short
from glmort.study import periods, quantities
from glmort.study.findings import Findings
from glmort.study.forecasting import Forecast
from glmort.study.refitting import age_span, ages_text, method_fact, refuse_options
from glmort.study.valuation import FIGURES, Valuation, unvalued_notes

_LEVEL = 0.05
# Fewer cannot reach that level, even in perfect order.
_LEAST_TO_TEST = 5
_A_TABLE = 3
_LEAST_SHARED = 2 / 3


def _drift(time: pd.Series, values: pd.Series) -> dict[str, float]:
    """Return Kendall's tau against time, which an infinite estimate does not upset."""
    from scipy.stats import kendalltau

    known = values.dropna()
    if len(known) < _LEAST_TO_TEST or known.nunique() == 1:
        return {"tau": np.nan, "p_value": np.nan}
    test = kendalltau(time[known.index], known.rank())
    return {"tau": test.statistic, "p_value": test.pvalue}


class Trends(Findings):
    """One law fitted to each period. `trends` makes one.

    Attributes
    ----------
    fits : Graduations
    by : str
        The column of periods.
    quantities : list of str
        The parameters, any frailty that they imply, expectation and annuity.
    changes : DataFrame
        For each quantity, its first and last values, and Kendall's tau against time with its
        p_value, which takes the periods to be independent.
    projection : Forecast or None
        Set it to have the summary and the report include a forecast.
    conclusions, notes : tuple of str

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> trends(women, "gompertz", ages=(60, 99)).to_frame()["time"].tolist()
    [2002.0, 2007.0, 2012.0, 2017.0]
    """

    def __init__(self, fits: Graduations, alpha: float, valuation: dict[str, Any]) -> None:
        self.fits, self.by, self._alpha = fits, fits.by[0], alpha
        self.projection: Forecast | None = None
        keys = [key for key in [*fits, *fits.failures] if key is not None]
        self._times = {key: periods.middle_of(key, self.by) for key in keys}
        self._times = dict(sorted(self._times.items(), key=lambda item: item[1]))
        if not fits:
            raise FitError(f"No period could be fitted. {fits._failure_sentences()[0]}")
        self._fitted = {key: fits[key] for key in self._times if key in fits}
        self._basis = Valuation.suiting(list(self._fitted.values())[-1], **valuation)
        self.title = f"Trends in {fits._model.law.title} graduations by {label(self.by)}"
        self.source = fits._experience.source
        rows = {key: self._row(key) for key in progress(self._times, "periods")}
        self._notes = (*fits.notes, *unvalued_notes(rows), *fits._failure_sentences())
        self._notes += (*self._basis.extrapolation_notes(self._fitted.values()),)
        names = [name for fit in self._fitted.values() for name in quantities.estimates(fit)]
        self.quantities = [*dict.fromkeys(names), *FIGURES]
        columns = [name + end for name in self.quantities for end in ("", "_low", "_high")]
        frame = pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="period"))
        self._frame = frame.reindex(columns=["time", *columns, "deviance", "status", "reason"])
        self.changes = pd.DataFrame(
            [self._change(name) for name in self.quantities], self.quantities
        )
        model = ("law", "formula", "ages", "method", "likelihood", "fixed", "open_group")
        self.options = {name: fits._model.options[name] for name in model}
        self.options |= {"by": self.by, "alpha": alpha, **vars(self._basis)}

    def _row(self, key: Any) -> dict[str, Any]:
        row = {"time": self._times[key]}
        if (fit := self._fitted.get(key)) is None:
            return row | {"status": "failed", "reason": self.fits.failures[key]}
        figures = quantities.with_intervals(fit, self._alpha) | self._basis.values(fit, self._alpha)
        return row | figures | {"deviance": fit.deviance, "status": fit.status, "reason": ""}

    def _change(self, name: str) -> dict[str, float]:
        frame = self._frame.loc[list(self._fitted)]
        first, last = frame[name].iloc[[0, -1]]
        return {"first": first, "last": last, **_drift(frame["time"], frame[name])}

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each period, in order of time, failed ones included.

        Returns
        -------
        DataFrame
            Columns time (the middle year), each of the `quantities` with its ``_low`` and
            ``_high``, deviance, status and reason.
        """
        return self._frame.copy()

    def forecast(
        self,
        to: int | None = None,
        *,
        approach: str | None = None,
        formula: str | None = None,
        simulations: int = 1000,
        seed: int = 0,
    ) -> Forecast:
        """Project the law beyond the last period.

        Parameters
        ----------
        to : int, optional
            The last year; by default 20 years on.
        approach : {"time_series", "formula"}, optional
            Let the parameters walk jointly at random, with drift; or fit all periods at once,
            with time in the formula. The first, unless there is a `formula`.
        formula : str, optional
            In age and the column of periods, which here holds each one's middle year. By
            default the level and the slope in age each change at a steady rate.
        simulations, seed : int
            The paths from which the fans come. The same seed gives the same fans.

        Returns
        -------
        Forecast
        """
        return Forecast(self, to, approach, formula, simulations, seed)

    def _facts(self) -> dict[str, str]:
        model, keys = self.fits._model, list(self._times)
        return {
            "Data": label(self.source),
            "Periods": f"{len(keys):,}: {listed(keys, 6)}",
            "Ages": "{:g} to {:g}".format(*model.rule.ages) if model.rule.ages else "all",
            **({"Formula": label(model.formula.text)} if model.formula else {}),
            **method_fact(model),
            "Values": str(self._basis),
        }

    def _own_conclusions(self) -> Iterator[str]:
        frame, changes, age = self._frame, self.changes, self._basis.age
        first, last = (label(list(self._fitted)[end]) for end in (0, -1))
        years, annuity = (changes.loc[name, ["first", "last"]].to_numpy() for name in FIGURES)
        if first == last:
            yield f"Only {first} has a fit, so there is no trend."
        elif np.isfinite([years, annuity]).all():
            yield (
                f"From {first} to {last}, life expectancy at {age:g} goes from {years[0]:.2f} to "
                f"{years[1]:.2f} years, and the annuity from {annuity[0]:.3f} to {annuity[1]:.3f}."
            )
        tested = changes.drop(index=list(FIGURES)).dropna(subset="p_value")
        tested = tested.rename(index={"coefficient_of_variation": "frailty's variation"})
        clear = tested["p_value"] < _LEVEL
        kinds = {
            "Rising over time": clear & (tested["tau"] > 0),
            "Falling over time": clear & (tested["tau"] < 0),
            "With no steady direction": ~clear,
        }
        if found := [
            f"{words}: {joined(tested.index[rows])}." for words, rows in kinds.items() if rows.any()
        ]:
            yield " ".join(found)
        yield from self._unlike_periods()
        for status, words in (
            ("boundary", "The fit lies on a bound"),
            ("failed", "There is no fit"),
        ):
            if len(some := frame.index[frame["status"] == status]):
                which = f"{len(some)} of {len(frame)} periods: {joined(some)}"
                yield f"{words} in {'every period' if len(some) == len(frame) else which}."

    def _unlike_periods(self) -> Iterator[str]:
        """Say what, other than time, makes the estimates differ."""
        cells = {key: fit._solution.cells for key, fit in self._fitted.items()}
        low, high = np.array([age_span(each) for each in cells.values()]).T
        if high.min() - low.max() < _LEAST_SHARED * (high.max() - low.min()):
            ends = [list(cells)[at] for at in ((high - low).argmax(), (high - low).argmin())]
            if ends[0] == ends[1]:
                ends = [list(cells)[at] for at in (low.argmin(), low.argmax())]
            examples = joined(f"{ages_text(cells[key])} in {label(key)}" for key in ends)
            yield (
                f"The fits cover different ages, such as {examples}, so a trend may be an effect "
                "of age and not of time. Fit ages that they all have."
            )
        leaping = [key for key, fit in self._fitted.items() if quantities.at_second_minimum(fit)]
        if leaping:
            yield f"In {joined(leaping)}, {quantities.SECOND_MINIMUM}"

    def _conclusions(self) -> Iterator[str]:
        yield from self._own_conclusions()
        yield from self.projection.conclusions if self.projection else ()

    def _heading(self, name: str) -> str:
        headings = {figure: entry[0] for figure, entry in self._basis.layout.items()}
        return (quantities.HEADINGS | headings).get(name, label(name))

    def _interval_table(self, title: str, names: list[str]) -> Table:
        frame = self._frame.loc[list(self._fitted)]
        interval = f"{100 * (1 - self._alpha):g}% interval"
        rows = [
            [label(self.by), *(text for name in names for text in (self._heading(name), interval))]
        ]
        for period, row in frame.to_dict("index").items():
            rows.append([label(period)])
            for name in names:
                write = decimals(3) if name in FIGURES else short
                rows[-1] += [
                    write(row[name]),
                    f"{write(row[name + '_low'])} to {write(row[name + '_high'])}",
                ]
        return Table(rows, "<" + ">>" * len(names), title)

    def _own_tables(self) -> list[Table]:
        framed = quantities.measures_frailty(next(iter(self._fitted.values())))
        frailty = list(quantities.FRAILTY) if framed else []
        own = [name for name in self.quantities if name not in (*frailty, *FIGURES)]
        parts = [
            ("Parameters" + ", continued" * bool(start), own[start : start + _A_TABLE])
            for start in range(0, len(own), _A_TABLE)
        ]
        parts += [("Implied frailty", frailty), ("Values", list(FIGURES))]
        return [self._interval_table(title, names) for title, names in parts if names]

    def _tables(self) -> list[Table]:
        return self._own_tables() + (self.projection._tables() if self.projection else [])

    @property
    def notes(self) -> tuple[str, ...]:  # type: ignore[override]
        """What was left out, converted or could not be done."""
        later = self.projection.notes if self.projection else ()
        return tuple(dict.fromkeys([*self._notes, *later]))


def trends(
    data: Any,
    law: Any = None,
    *,
    by: str | Sequence[str] | None = None,
    ages: tuple[float, float] | None = None,
    formula: str | None = None,
    method: str | None = None,
    likelihood: str | None = None,
    fixed: Mapping[str, float] | None = None,
    open_group: bool = False,
    alpha: float = 0.05,
    age: float | None = None,
    interest: float = 0.03,
    at: Mapping[str, Any] | None = None,
) -> Trends:
    """Fit a law to each period, and follow its parameters, frailty and values, with intervals.

    Parameters
    ----------
    data : Experience, DataFrame or Graduations
        Finished fits bring their own law and options.
    law : optional
        As in `glmort.graduate`; Perks by default.
    by : str, optional
        A column of years, or of periods such as "1953-58". By default year, period or cohort.
    ages, formula, method, likelihood, fixed, open_group
        As in `glmort.graduate`.
    alpha : float
        Intervals have level ``1 - alpha``.
    age, interest, at
        For the life expectancy and annuity, as in `compare`.

    Returns
    -------
    Trends

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> trends(women, "perks", by="period", ages=(60, 99)).quantities
    ['a', 'b', 'p', 'beta', 'delta', 'coefficient_of_variation', 'expectation', 'annuity']
    """
    check_alpha(alpha)
    options: dict[str, Any] = {"ages": ages, "formula": formula, "method": method, "fixed": fixed}
    options |= {"likelihood": likelihood, "open_group": open_group}
    if isinstance(data, Graduations):
        refuse_options(law=law, by=by, **options)
        periods.time_column(data._experience, data.by)
    else:
        experience = as_experience(data)
        given = {name: value for name, value in options.items() if value is not None}
        by = periods.time_column(experience, by)
        data = graduate_each(experience, "perks" if law is None else law, by=by, **given)
    return Trends(data, alpha, {"age": age, "interest": interest, "at": at})


def forecast(
    data: Any,
    law: Any = None,
    *,
    to: int | None = None,
    approach: str | None = None,
    formula: str | None = None,
    simulations: int = 1000,
    seed: int = 0,
    **options: Any,
) -> Forecast:
    """Fit a law to each period and project it: `trends`, and then `Trends.forecast`.

    Parameters
    ----------
    data, law
        As in `trends`.
    to, approach, formula, simulations, seed
        As in `Trends.forecast`.
    **options
        The other arguments of `trends`, such as by, ages, age and interest.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> forecast(women, "perks", ages=(60, 99), to=2030, approach="formula").table(year=2030)
    <LifeTable: Perks forecast for 2030; ages 60 to 120+, closed>
    """
    past = trends(data, law, **options)
    return past.forecast(to, approach=approach, formula=formula, simulations=simulations, seed=seed)
