"""A projected law: its tables, and fans of what they give."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmort._arguments import check_alpha, whole
from glmort._text import counted, listed
from glmort._types import Array
from glmort.errors import DataError, ModelError
from glmort.experience.origin import source_of
from glmort.results.blocks import Plot, Table
from glmort.results.script import assignment
from glmort.study import periods
from glmort.study.findings import Findings, rows_of
from glmort.study.paths import ParameterWalk, TimeInFormula
from glmort.study.refitting import age_span, cells_of
from glmort.study.shocks import shock_doubts
from glmort.study.valuation import FIGURES, OLDEST_AGE
from glmort.tables import LifeTable
from glmort.tables.contract import annuity_on_paths
from glmort.tables.tails import least_hazard

APPROACHES = ("time_series", "formula")
_USUAL_YEARS, _MOST_YEARS = 20, 150
_LEAST_PERIODS, _FEW_PERIODS = 4, 10
_MUCH_NOISE = 1 / 3
_SIMULATIONS = (100, 20_000)
ALONG_COHORT = "cohort_"


def _check(trends: periods.PeriodFits, approach: str, formula: str | None) -> None:
    model = trends.fits.model
    if approach not in APPROACHES:
        raise ModelError(f"Unknown approach {approach!r}. Choose from: {listed(APPROACHES)}.")
    if formula is not None and approach != "formula":
        raise ModelError("A time series takes no formula. Leave out one or the other.")
    if model.law.link is None or model.formula:
        raise ModelError(
            "A forecast needs a law that is a link, such as perks, fitted to each period with no "
            "formula. Select one group of lives, and choose such a law."
        )
    if trends.by.casefold() == "cohort":
        raise ModelError("A forecast runs over calendar years, not cohorts. Give data by year.")
    if len(trends.fitted) < _LEAST_PERIODS:
        raise DataError(
            f"There are fits to {counted(len(trends.fitted), 'period')}, and a forecast needs "
            f"{_LEAST_PERIODS}. Give more years, or pool them into shorter periods."
        )
    if len(set(trends.times.values())) < len(trends.times):
        raise DataError("Two periods have the same middle year. Give periods that do not overlap.")


@np.errstate(all="ignore")
def _values(hazard: Array, interest: float) -> dict[str, Array]:
    """Value each column of hazards by age, of which the last holds for ever after."""
    hazard = hazard.clip(1e-12, 1e3)
    alive = np.exp(hazard - hazard.cumsum(axis=0))
    years = np.vstack([-np.expm1(-hazard[:-1]) / hazard[:-1], 1 / hazard[-1]])
    annuity = annuity_on_paths(alive.T, interest, last_hazard=hazard[-1])
    return {"expectation": (alive * years).sum(axis=0), "annuity": annuity}


def _limits(paths: Array, alpha: float) -> Array:
    """Return the central path, and the limits of the simulated ones."""
    check_alpha(alpha)
    # No interpolation, since a parameter may be infinite.
    ends = np.quantile(paths[:, 1:], [alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf")
    return np.column_stack([paths[:, 0], *ends])


class Forecast(Findings):
    """A law projected year by year. `forecast` and `Trends.forecast` make one.

    Tables run to an open age 120, with the hazard at the middle of each age held through it.

    Attributes
    ----------
    trends : Trends
        The past that it continues.
    approach : str
    years, ages : ndarray
    quantities : list of str
        What `fan` can give.
    conclusions, notes : tuple of str

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> future = glmort.study.forecast(women, "gompertz", ages=(60, 99), to=2030)
    >>> list(future.fan("annuity")), future.table(cohort=1955)
    (['central', 'low', 'high'], <LifeTable: Gompertz forecast for those born in 1955; ages 65 ...>)
    """

    def __init__(
        self,
        trends: Any,
        to: int | None,
        approach: str | None,
        formula: str | None,
        simulations: int,
        seed: int,
    ) -> None:
        usual = APPROACHES[formula is not None]
        self.approach = usual if approach is None else str(approach).lower().replace("-", "_")
        _check(trends, self.approach, formula)
        self.trends, self.basis, self.source = trends, trends.basis, trends.source
        self._law = trends.fits.model.law.title
        self.title = f"{self._law} forecast"
        period, fit = list(trends.fitted.items())[-1]
        last = math.floor(periods.years_of(period, trends.by)[1])
        to = last + _USUAL_YEARS if to is None else to
        to = whole("The last year of the forecast", to, last + 1, last + _MOST_YEARS)
        self._age = whole("The age at which a forecast values", self.basis.age, 0, OLDEST_AGE - 1)
        self.fitted_ages = age_span(cells_of(fit))
        self.years = np.arange(last + 1, to + 1)
        self.ages = np.arange(min(math.floor(self.fitted_ages[0]), self._age), OLDEST_AGE + 1)
        # A cohort outlives the last year.
        years = np.arange(last + 1, to + len(self.ages))
        draws = (
            whole("simulations", simulations, *_SIMULATIONS),
            whole("seed", seed, 0, 2**63),
        )
        self._paths: Any = (
            TimeInFormula(trends, formula, years, *draws)
            if self.approach == "formula"
            else ParameterWalk(trends, years, *draws)
        )
        self._valued = self._value_paths()
        self.quantities = [*self._paths.names, *self._valued]
        self.options = trends.options | {"to": to, "approach": self.approach, "formula": formula}
        self.options |= {"simulations": simulations, "seed": seed}
        beyond = f"The forecast runs the law on from age {self.fitted_ages[1]:g} to {OLDEST_AGE}."
        self.notes = tuple(dict.fromkeys([*trends.own_notes, *self._paths.notes, beyond]))
        self.notes += self._floor_notes()
        self._doubt([*shock_doubts(trends).values(), *self._tail_doubts()])

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt its figures, and those of the fits that it continues."""
        return tuple(dict.fromkeys([*self.doubts, *self.trends.warnings]))

    def _floored(self) -> Array:
        """Mark the paths that meet the least human hazard by the last year."""
        hazard = self._hazard(self.ages, self.years[-1])
        return np.count_nonzero(hazard <= least_hazard(self.ages + 0.5)[:, None], axis=0) > 0

    def _floor_notes(self) -> tuple[str, ...]:
        share = self._floored()[1:].mean()
        return (
            f"On {share:.1%} of the paths, the oldest rates are held up at the lowest that is"
            " credible: a hazard of 0.08 at 100, 0.22 at 110 and 0.29 at 120.",
        ) * bool(share)

    def _tail_doubts(self) -> list[str]:
        return [
            f"The central forecast is not human: by {self.years[-1]} its ceiling is so low that the"
            " oldest rates are held up. Check the data at the oldest ages, or forecast by kannisto."
        ] * bool(self._floored()[0])

    def _hazard(self, ages: Array, years: Any) -> Array:
        hazard = self._paths.hazard(ages + 0.5, np.broadcast_to(years, ages.shape))
        if not (hazard[:, 0] > 0).all() or not np.isfinite(hazard[:, 0]).all():
            raise ModelError(
                "The forecast has no valid hazard at some ages and years. Use a simpler formula, "
                "or a nearer last year."
            )
        return np.maximum(np.nan_to_num(hazard, nan=1e3), least_hazard(ages + 0.5)[:, None])

    def _value_paths(self) -> dict[str, Array]:
        ages = self.ages[self.ages >= self._age]
        valued: dict[str, Array] = {}
        for prefix, later in (("", 0), (ALONG_COHORT, ages - self._age)):
            yearly = [
                _values(self._hazard(ages, year + later), self.basis.interest)
                for year in self.years
            ]
            valued |= {prefix + name: np.array([each[name] for each in yearly]) for name in FIGURES}
        return valued

    def fan(self, quantity: str = "expectation", *, alpha: float = 0.05) -> pd.DataFrame:
        """Return a quantity's central path, with prediction limits at level ``1 - alpha``.

        Parameters
        ----------
        quantity : str
            "expectation" or "annuity", on each year's own rates; "cohort_expectation" or
            "cohort_annuity", for a life who goes on to meet later years' rates; or, for a time
            series, one of the law's parameters.
        alpha : float

        Returns
        -------
        DataFrame
            Columns central, low and high, by year.
        """
        if quantity not in self.quantities:
            raise ModelError(
                f"There is no fan of {quantity!r}. Choose from: {listed(self.quantities)}."
            )
        valued = self._valued.get(quantity)
        paths = self._paths.parameter(quantity, self.years) if valued is None else valued
        index = pd.Index(self.years, name="year")
        return pd.DataFrame(_limits(paths, alpha), index, ["central", "low", "high"])

    def _rates(self, year: int, alpha: float) -> pd.DataFrame:
        hazards = _limits(self._hazard(self.ages, year), alpha)
        q = dict(zip(("q", "q_low", "q_high"), -np.expm1(-hazards.T), strict=True))
        return pd.DataFrame({"year": year, "age": self.ages, "hazard": hazards[:, 0], **q})

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return year, age, the central hazard and q, and q_low and q_high at ``1 - alpha``."""
        return pd.concat(
            [self._rates(year, alpha) for year in self.years.tolist()], ignore_index=True
        )

    def table(self, year: int | None = None, *, cohort: int | None = None) -> LifeTable:
        """Return the central life table of one calendar year, or of those born in one.

        A cohort is aged x in the year ``cohort + x``; its table starts when the forecast does.
        """
        if (year is None) == (cohort is None):
            raise ModelError("Give either a year or a cohort.")
        first, last, ages = int(self.years[0]), int(self.years[-1]), self.ages
        if cohort is None:
            years: Any = whole("year", year, first, last)
            name = str(years)
        else:
            cohort = whole("cohort", cohort, first - OLDEST_AGE + 1, last - int(ages[0]))
            ages = ages[cohort + ages >= first]
            years, name = cohort + ages, f"those born in {cohort}"
        rates = pd.Series(self._hazard(ages, years)[:, 0], ages)
        table = LifeTable.from_m(rates, open_last=True, name=f"{self.title} for {name}")
        table.source = replace(source_of(self), doubts=self.warnings)
        return table

    def facts(self) -> dict[str, str]:
        """Return what was fitted to what."""
        return self.trends.facts() | {"Forecast": self._paths.description}

    @property
    def main(self) -> Any:
        """The fits of the past."""
        return self.trends.fits

    def figures(self) -> list[Plot]:
        """Return the rates, and the fans of life expectancy and the annuity."""
        fans = [Plot("forecast", f"The forecast of {name}", (self, name)) for name in FIGURES]
        return [Plot("forecast_rates", "Forecast rates", (self,)), *fans]

    def _figures(self) -> dict[str, Any]:
        fans = {name: rows_of(self.fan(name)) for name in self.quantities}
        return {"approach": self.approach, "fans": fans, "rates": self.to_frame()}

    def continuing(self, name: str) -> list[str]:
        """Return the Python that makes it, under a name, from the trends in ``result``."""
        own = {n: self.options[n] for n in ("to", "approach", "formula", "simulations", "seed")}
        return assignment(name, "result.forecast", "", own)

    def script(self) -> list[str]:
        """Return the Python that makes ``result`` again from ``data``."""
        return [*self.trends.script(), *self.continuing("result")]

    def _conclusions(self) -> Iterator[str]:
        first, last = self.years[[0, -1]]
        years, annuity = self.fan().loc[last], self.fan("cohort_annuity").loc[first]
        yield (
            f"Forecast by {self.approach.replace('_', ' ')}, life expectancy at {self._age} on the "
            f"rates of {last} is {years['central']:.2f} years (95% limits {years['low']:.2f} to "
            f"{years['high']:.2f})."
        )
        yield (
            f"With the forecast changes, the annuity for a life aged {self._age} in {first} is "
            f"{annuity['central']:.3f} ({annuity['low']:.3f} to {annuity['high']:.3f}), against "
            f"{self.fan('annuity')['central'][first]:.3f} on that year's rates alone."
        )
        if (count := len(self.trends.fitted)) < _FEW_PERIODS:
            yield f"The forecast rests on only {count} periods, so its trend and limits are rough."
        if self._noise_share() > _MUCH_NOISE:
            yield (
                "Much of the movement between periods is sampling noise, which the fans take for "
                "real change, so they are too wide. Pool the years into longer periods."
            )
        fitted = self.ages[self.ages <= self.fitted_ages[1]]
        start, end = (self._hazard(fitted, year)[:, 0] for year in (first, last))
        if (rising := fitted[end > start * (1 + 1e-6)]).size:
            unbroken = np.ptp(rising) + 1 == len(rising) > 1
            ages = f"{rising[0]} to {rising[-1]}" if unbroken else listed(rising, 6)
            yield f"The forecast has mortality rising at age{'s' * (len(rising) > 1)} {ages}."

    def _noise_share(self) -> float:
        """Return the share of the variance of life expectancy's steps that sampling explains."""
        frame = self.trends.to_frame().dropna(subset="expectation_high")
        if len(frame) < _LEAST_PERIODS or self.trends.fits.model.method.loss:
            return 0.0
        width = frame["expectation_high"] - frame["expectation_low"]
        # A law of the wrong shape swells the dispersion, but errs alike in every period.
        dispersion = np.fmax([self.trends.fitted[key].scale for key in frame.index], 1)
        noise = 2 * ((width / 2 / special.ndtri(self.trends.alpha / 2)) ** 2 / dispersion).mean()
        return float(noise / (frame["expectation"].diff().var() or np.inf))

    def tables(self) -> list[Table]:
        """Return its figures as blocks."""
        shown = [year for year in self.years if year % 5 == 0 or year in self.years[[0, -1]]]
        found = []
        for prefix, title in (("", "on each year's rates"), (ALONG_COHORT, "along each cohort")):
            rows = [["Year", f"e({self._age})", "95% limits", "Annuity", "95% limits"]]
            fans = [self.fan(prefix + name) for name in FIGURES]
            for year in shown:
                rows.append([str(year)])
                for central, low, high in (fan.loc[year] for fan in fans):
                    rows[-1] += [f"{central:.3f}", f"{low:.3f} to {high:.3f}"]
            caption = f"For a life aged {self._age} in that year." if prefix else ""
            found.append(Table(rows, "<>>>>", f"Forecast {title}", caption))
        return found
