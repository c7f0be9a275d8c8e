"""What a graduation says at any age: its curve, the frailty behind it, and their errors."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmort._arguments import check_alpha
from glmort._types import Array
from glmort.errors import ModelError
from glmort.experience import Experience
from glmort.graduation import prediction
from glmort.graduation.implied_frailty import FIGURES, frailty_estimates, implied_frailty
from glmort.graduation.prediction import covariates_given
from glmort.graduation.uncertainty import Valuations, with_interval
from glmort.laws import Survival


class FittedLaw(Valuations):
    """The methods of a `Graduation` that take covariates: by name, or in a mapping ``at``."""

    def hazard(self, age: ArrayLike, at: Any = None, **covariates: Any) -> Any:
        """Return the force of mortality at exact `age`, given any covariates of the formula."""
        covariates = covariates_given(self._solution, at, covariates)
        return prediction.hazard_at(self._solution, age, covariates)

    def survival(
        self, t: Any = None, /, age: ArrayLike = 0, at: Any = None, **covariates: Any
    ) -> Any:
        """Return the probability that a life of exact `age` lives `t` more years."""
        # By name, t is the term only if that has not been given, since a covariate may be called t.
        if t is None and (t := covariates.pop("t", None)) is None:
            raise ModelError("Give the years to survive, as in survival(10, age=65).")
        return self.at(at, **covariates).survival(t, age)

    def q(self, age: ArrayLike, t: ArrayLike = 1, at: Any = None, **covariates: Any) -> Any:
        """Return the probability that a life of exact `age` dies within `t` years."""
        if "t" in self._solution.covariates and "t" not in (at or {}):
            raise ModelError('Here t is the term. Give the covariate as at={"t": ...}.')
        return self.at(at, **covariates).q(age, t)  # type: ignore[attr-defined]

    def at(self, /, at: Any = None, **covariates: Any) -> Survival:
        """Return the curve at one value of each covariate: a named law, where it is one."""
        return prediction.curve_at(self._solution, covariates_given(self._solution, at, covariates))

    @property
    def law(self) -> Survival:
        """The fitted curve; on a boundary, the simpler law. With covariates, use `at`."""
        return self.at()

    def predict(
        self,
        ages: ArrayLike | pd.DataFrame | Experience | None = None,
        *,
        alpha: float = 0.05,
        at: Any = None,
        **covariates: Any,
    ) -> pd.DataFrame:
        """Return the hazard with a pointwise confidence band.

        Parameters
        ----------
        ages : array_like, DataFrame or Experience, optional
            Exact ages, alone or as the column ``age`` beside columns of covariates. Rows of data,
            which have deaths or exposure, are instead predicted as they are fitted: the row
            labelled 65 at exact age 65.5. The fitted cells by default.
        alpha : float
            The band has level ``1 - alpha``. It includes the link parameters' uncertainty.
        at, **covariates
            One value, or one for each age.

        Returns
        -------
        DataFrame
            Columns age (exact), the covariates, hazard, low and high.
        """
        covariates = covariates_given(self._solution, at, covariates)
        return prediction.predict(self._solution, ages, alpha, covariates)

    def interval_for(
        self,
        figure: Callable[[Survival], float],
        /,
        *,
        alpha: float = 0.05,
        at: Any = None,
        **covariates: Any,
    ) -> pd.Series:
        """Carry the parameters' uncertainty through to any figure that the curve gives.

        Parameters
        ----------
        figure : callable
            Takes a `Survival` and returns a number.
        alpha : float
            The interval has level ``1 - alpha``. It is by the delta method, on the logarithm.
        at, **covariates
            One value of each in the formula.

        Returns
        -------
        Series
            estimate, std_error, low and high.
        """
        return with_interval(
            self._solution, figure, alpha, covariates_given(self._solution, at, covariates)
        )

    def implied_frailty(self, /, at: Any = None, **covariates: Any) -> pd.Series:
        """Return the frailty model behind the curve, for a mean frailty of 1 at birth.

        Returns
        -------
        Series
            beta (an individual's hazard at birth), delta (the frailty's shape, infinite
            for none), coefficient_of_variation (at birth) and inflection_age. With both frailty
            and a Makeham term, also peak_age: where the rate of ageing is highest.
        """
        figures = implied_frailty(self.at(at, **covariates))
        if figures is None:
            raise ModelError(
                "No frailty model gives this curve. That needs a Gompertz or Perks family law "
                "whose linear predictor rises in a straight line with age."
            )
        return pd.Series(figures)

    def frailty_estimates(self, alpha: float = 0.05, at: Any = None) -> pd.DataFrame:
        """Return the `estimates` of beta, p, frailty's variance and delta, with profile limits."""
        check_alpha(alpha)
        self.implied_frailty(at)
        figures = frailty_estimates(self._solution, at or {}, alpha)
        return pd.DataFrame(figures, list(FIGURES), ["estimate", "std_error", "low", "high"])

    def design(self, age: ArrayLike | None = None, at: Any = None) -> Array:
        """Return the design matrix at exact ages; at the fitted cells by default."""
        if age is None:
            return self._solution.matrix.copy()
        return prediction.matrix_at(self._solution, age, at or {})

    def hazard_errors(self, age: ArrayLike | None = None, at: Any = None) -> Array:
        """Return rows whose products are the hazard's covariance, at ages as in `design`."""
        scale = self._solution.estimates.scale[0]
        return np.sqrt(scale) * self._solution.spread(self.design(age, at))
