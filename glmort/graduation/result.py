"""The result of one graduation."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmort._text import Text
from glmort.diagnostics import GraduationTests
from glmort.errors import ModelError
from glmort.experience.origin import Origin
from glmort.graduation import confidence, prediction, summary
from glmort.graduation.bootstrap import Bootstrap
from glmort.graduation.cell_table import cell_table, tests_of
from glmort.graduation.flags import flags
from glmort.graduation.implied_frailty import implied_frailty
from glmort.graduation.profile import Profile
from glmort.graduation.solution import Solution
from glmort.graduation.statsmodels_fit import fit_in_statsmodels
from glmort.graduation.uncertainty import Valuations, with_interval
from glmort.laws import Survival
from glmort.results import Fit


class Graduation(Valuations, Fit):
    """A law fitted to an experience. `glmort.graduate` makes one.

    Attributes
    ----------
    status : str
        "converged", or "boundary" if a link parameter lies on its bound.
    deviance : float
        Of the counts, and unscaled, like `llf` and `aic`. NaN if the data are rates only.
    loss : float
        What was minimised: the sum of squares, or else the deviance.
    scale : float
        The Pearson dispersion under quasi-likelihood, the residual variance under least
        squares, and otherwise 1.
    df_resid : int or float
        Cells less estimated parameters, the link's included; for smoothing, effective ones.
    row_counts : dict
        How many rows were given, left out for each reason, and used.

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> fit = glmort.graduate(women, "perks", ages=(60, 99))
    >>> list(fit.params.index), fit.df_resid
    (['a', 'b', 'p'], 37)
    >>> fit.predict([65, 85]).columns.tolist()
    ['age', 'hazard', 'low', 'high']
    """

    def __init__(self, solution: Solution) -> None:
        self._solution = solution
        estimates = solution.estimates
        self.status = "boundary" if solution.model.on_bound(estimates.values).any() else "converged"
        self.deviance = solution.deviance
        self.loss = float(estimates.deviance[0])
        self.scale = float(estimates.scale[0])
        self.df_resid = estimates.df_resid[0].item()
        self.title = f"{solution.model.law.title} graduation"
        self.row_counts = dict(solution.row_counts)

    def __getstate__(self) -> dict[str, Any]:
        return self._solution.state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Graduation.__init__(self, Solution.from_state(state))

    @property
    def params(self) -> pd.Series:
        """The law's parameters; with a formula, the link's and then the coefficients on eta."""
        solution, model = self._solution, self._solution.model
        names = model.names(solution.design.columns)
        return pd.Series(solution.reported[0][0], index=names, name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors, from the joint information: 0 if fixed, NaN if infinite."""
        errors = confidence.standard_errors(self._solution)
        return pd.Series(errors, index=self.params.index, name="std_error")

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of `params`, with NaN for an infinite parameter."""
        (params, root), names = self._solution.reported, self.params.index
        root = np.where(np.isfinite(params.T), root[0], np.nan)
        return pd.DataFrame(self.scale * root @ root.T, index=names, columns=names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals at level ``1 - alpha``.

        Returns
        -------
        DataFrame
            Columns low and high, a row a parameter. Link parameters, and those that move
            with them such as b, come from the deviance profile; an end may be infinite.
        """
        return confidence.confidence_intervals(self._solution, alpha)

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return estimate, std_error, low and high, a row a parameter."""
        frame = pd.concat([self.params, self.bse, self.conf_int(alpha)], axis=1)
        return frame.rename_axis("parameter")

    @property
    def llf(self) -> float:
        """The log-likelihood of the counts, with its constants."""
        solution, likelihood = self._solution, self._solution.model.likelihood
        deaths, exposure = solution.counts
        mean = likelihood.moments(solution.hazard)[0]
        return (
            np.nan
            if solution.model.rates_only
            else float(likelihood.loglike(deaths, exposure, mean).sum())
        )

    @property
    def aic(self) -> float:
        """Akaike's criterion, counting the link's estimated parameters."""
        return 2 * self._solution.parameters - 2 * self.llf

    @property
    def fitted(self) -> pd.DataFrame:
        """The cells, with the fit and its diagnostics.

        Columns are age, deaths, exposure, expected, residuals (deviance residuals),
        pearson_residuals, leverage, cooks_distance, exact_age, hazard, any covariates, and
        width if there are bands. The exposure is the kind that the likelihood uses.
        For rates only, there is a column rate, and residuals are the loss's own, standardised.
        """
        return cell_table(self._solution)

    def hazard(self, age: ArrayLike, **covariates: Any) -> Any:
        """Return the force of mortality at exact `age`, given any covariates of the formula."""
        return prediction.hazard_at(self._solution, age, covariates)

    def survival(self, t: ArrayLike, age: ArrayLike = 0, **covariates: Any) -> Any:
        """Return the probability that a life of exact `age` lives `t` more years."""
        return self.at(**covariates).survival(t, age)

    def at(self, /, **covariates: Any) -> Survival:
        """Return the curve at one value of each covariate: a named law, where it is one."""
        return prediction.curve_at(self._solution, covariates)

    @property
    def law(self) -> Survival:
        """The fitted curve; on a boundary, the simpler law. With covariates, use `at`."""
        return self.at()

    def predict(
        self,
        ages: ArrayLike | pd.DataFrame | None = None,
        *,
        alpha: float = 0.05,
        **covariates: Any,
    ) -> pd.DataFrame:
        """Return the hazard with a pointwise confidence band.

        Parameters
        ----------
        ages : array_like or DataFrame, optional
            Exact ages, or a frame with a column ``age`` of exact ages and columns of
            covariates. The fitted cells by default.
        alpha : float
            The band has level ``1 - alpha``. It includes the link parameters' uncertainty.
        **covariates
            One value, or one for each age.

        Returns
        -------
        DataFrame
            Columns age, the covariates, hazard, low and high.
        """
        return prediction.predict(self._solution, ages, alpha, covariates)

    def profile(
        self, parameter: str | None = None, values: ArrayLike | None = None, *, alpha: float = 0.05
    ) -> Profile:
        """Return the deviance profile, its intervals, and the tests against simpler laws.

        Parameters
        ----------
        parameter : str, optional
            One link parameter, with any other refitted at each value. All by default.
        values : array_like, optional
            Where to evaluate the curve of one parameter.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        Profile
        """
        return Profile(self._solution, parameter, values, alpha)

    def tests(
        self,
        *,
        variance_ratio: float = 1.0,
        cumulative_ages: tuple[float, float] | None = None,
        alpha: float = 0.05,
    ) -> GraduationTests:
        """Run the graduation tests.

        Parameters
        ----------
        variance_ratio : float
            A known factor on the variance. The fitted dispersion is not used, because
            chi-square would then pass by construction.
        cumulative_ages : (float, float), optional
            The range for the cumulative deviations test; all ages by default.
        alpha : float
            A test fails if its p-value is below this.

        Returns
        -------
        GraduationTests
        """
        return tests_of(self._solution, variance_ratio, cumulative_ages, alpha)

    def interval_for(
        self, figure: Callable[[Survival], float], /, *, alpha: float = 0.05, **covariates: Any
    ) -> pd.Series:
        """Carry the parameters' uncertainty through to any figure that the curve gives.

        Parameters
        ----------
        figure : callable
            Takes a `Survival` and returns a number.
        alpha : float
            The interval has level ``1 - alpha``. It is by the delta method, on the logarithm.
        **covariates
            One value of each in the formula.

        Returns
        -------
        Series
            estimate, std_error, low and high.
        """
        return with_interval(self._solution, figure, alpha, covariates)

    def bootstrap(
        self, replicates: int = 999, *, seed: int | None = None, n_jobs: int | None = None
    ) -> Bootstrap:
        """Refit to deaths simulated from this fit, overdispersion included.

        Parameters
        ----------
        replicates : int
            How many sets of deaths to draw.
        seed : int, optional
            By default one is drawn, and kept on the result.
        n_jobs : int, optional
            joblib's number of workers, -1 for every core. It does not change the figures.

        Returns
        -------
        Bootstrap
            Intervals for parameters, life expectancy and annuities, and the test of frailty.
        """
        return Bootstrap(self._solution, replicates, seed, n_jobs)

    @property
    def cells(self) -> pd.DataFrame:
        """The data as fitted: age, deaths, exposure, any covariates, and width."""
        return self._solution.cells.copy()

    @property
    def covariates(self) -> list[str]:
        """The columns, other than age, on which the curve depends."""
        return list(self._solution.model.covariates)

    @property
    def source(self) -> Origin:
        """Where its data came from, with their files' checksums."""
        return self._solution.origin

    @property
    def flags(self) -> dict[str, str]:
        """Each parameter that lies on a "bound", or is "weak": barely determined by the data."""
        return flags(self._solution.model, self._solution.estimates, 0, self._solution.matrix)

    def implied_frailty(self, /, **covariates: Any) -> pd.Series:
        """Return the frailty model behind the curve, for a mean frailty of 1 at birth.

        Returns
        -------
        Series
            beta (an individual's hazard at birth), delta (the frailty's shape, infinite
            for none), coefficient_of_variation (at birth) and inflection_age.
        """
        figures = implied_frailty(self.at(**covariates))
        if figures is None:
            raise ModelError(
                "No frailty model gives this curve. That needs a Gompertz or Perks family law "
                "whose linear predictor rises in a straight line with age."
            )
        return pd.Series(figures)

    @property
    def equation(self) -> str:
        """The fitted hazard as text, in exact age."""
        return Text(summary.equation(self._solution))

    @property
    def notes(self) -> tuple[str, ...]:
        """Every row left out, value converted and bound reached."""
        return summary.notes(self._solution)

    @cached_property
    def glm(self) -> Any:
        """The statsmodels ``GLMResults`` at the best link.

        Its degrees of freedom count the link's parameters, but its standard errors take
        them as known, and so are smaller than `bse`.
        """
        return fit_in_statsmodels(self._solution)

    def summary(self, *, variance_ratio: float = 1.0) -> str:
        """Return the data, equation, parameters, frailty, tests and notes as text."""
        return summary.as_text(self, self.tests(variance_ratio=variance_ratio))

    def __repr__(self) -> str:
        params = ", ".join(f"{name} = {value:.5g}" for name, value in self.params.items())
        title = self._solution.model.law.title
        fit = (
            f"sum of squares {self.loss:.5g}"
            if self._solution.model.method.loss
            else f"deviance {self.deviance:.3f}"
        )
        return f"<Graduation: {title}, {params}; {fit}, {self.status}>"

    def _repr_html_(self) -> str:
        return Text(self.summary())._repr_html_()
