"""A frailty model with the estimates behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from glmort._arguments import check_alpha
from glmort._text import Text, columns, number, paragraphs, wrapped
from glmort._types import Array
from glmort.experience.origin import Origin
from glmort.frailty.model import CAVEAT, FrailtyModel

#: The order in which estimators give their limits.
PARAMETERS = ("beta", "p", "variance", "background")
_NUDGE = 1e-5


@np.errstate(all="ignore")
def extremes(figures: Callable[[Array], Array], points: Array, roots: Array, room: Array) -> Array:
    """Return the lowest and highest of some positive figures, over fits along a profile.

    Each row of `points` is the best fit at one value of the profiled parameter, with the root of
    its covariance and the `room` left under the cut. The others move by the delta method.
    """
    centre = np.log(figures(points))
    slopes = [
        (np.log(figures(points + _NUDGE * way)) - centre) / _NUDGE
        for way in np.moveaxis(roots, 2, 0)
    ]
    reach = np.sqrt(room.clip(0))[:, None] * np.linalg.norm(slopes, axis=0)
    reach = np.where(np.isfinite(centre), np.nan_to_num(reach, nan=np.inf), 0)
    centre = np.where(np.isnan(centre), -np.inf, centre)  # A slope below 0 has no frailty.
    return np.exp(np.column_stack([(centre - reach).min(0), (centre + reach).max(0)]))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FrailtyFit(FrailtyModel):
    """A `FrailtyModel` with a Gompertz baseline, estimated by `fit` or `from_graduation`.

    Attributes
    ----------
    status : str
        "converged"; "boundary" if the best fit has no frailty or no Makeham term; or "ridge" if
        it improves without end as the variance grows, so that the curve is estimated but the
        variance is not.
    method : str
        The estimator, in words.
    criterion : str
        What `loss` is: "deviance", "sum of squares" or "-2 log-likelihood".
    loss : float
        What was minimised.
    graduation : Graduation
        The population curve's own fit, with its cells and tests. Under the normal likelihood,
        that of the Poisson estimate.
    poisson : FrailtyFit or None
        Under the normal likelihood, the Poisson estimate from the same cells.
    notes : tuple of str

    Examples
    --------
    >>> import glmort
    >>> women = glmort.datasets.load("annuitants").select(sex="female", duration="5+")
    >>> fit = glmort.frailty.fit(women, "gamma", ages=(60, 99))
    >>> fit.conf_int().index.tolist()
    ['beta', 'p', 'variance']
    """

    status: str
    method: str
    criterion: str
    loss: float
    graduation: Any
    notes: tuple[str, ...]
    poisson: "FrailtyFit | None" = None
    #: The values of the graduation's covariates at which it holds.
    at: dict[str, Any] = field(default_factory=dict)
    #: From alpha to the limits of the first three or all four `PARAMETERS`.
    _limits: Callable[[float], Array]
    _has_background: bool = False

    @property
    def source(self) -> Origin:
        """Where its data came from."""
        return self.graduation.source

    @property
    def params(self) -> pd.Series:
        """The baseline's beta and p, the variance of frailty at birth, and any background."""
        values = [*vars(self.baseline).values(), self.frailty.variance, self.background]
        estimates = pd.Series(values, index=PARAMETERS, name="estimate")
        return estimates if self._has_background else estimates.drop("background")

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return low and high for each of `params`, from the profile. An end may be infinite."""
        check_alpha(alpha)
        return pd.DataFrame(self._limits(alpha), index=self.params.index, columns=["low", "high"])

    def estimates(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return estimate, low and high of `params`, delta and the coefficient of variation."""
        frame = pd.concat([self.params, self.conf_int(alpha)], axis=1)
        variance = frame.loc["variance"].to_numpy()
        with np.errstate(divide="ignore"):
            frame.loc["delta"] = 1 / variance[[0, 2, 1]] / (self.frailty.power - 1)
        frame.loc["coefficient_of_variation"] = np.sqrt(variance)
        return frame.rename_axis("parameter")

    def _estimate_lines(self) -> list[str]:
        header, frame = ["", "estimate", "95% low", "95% high"], self.estimates()
        if self.poisson is not None:
            header += ["Poisson", "95% low", "95% high"]
            frame = pd.concat([frame, self.poisson.estimates()], axis=1)
        rows = [[name.replace("_", " "), *map(number, row)] for name, *row in frame.itertuples()]
        return columns([header, *rows], "<" + ">" * frame.shape[1])

    def summary(self, ages: ArrayLike | None = None) -> Text:
        """Return the estimates, frailty among the survivors at some ages, and notes, as text."""
        cells = self.graduation._solution.cells
        last = (cells["age"] + cells["width"].replace(math.inf, 1)).max() - 1
        facts = [
            ["Data", str(self.graduation._solution.origin)],
            ["Ages", f"{cells['age'].min():g} to {last:g}"],
            ["Estimator", self.method],
            [self.criterion.capitalize(), number(self.loss, 7)],
            ["Status", self.status],
        ]
        return paragraphs(
            [
                [f"Gompertz lives with {self.frailty.name} frailty", *columns(facts, "<<")],
                wrapped(self._description()),
                self._estimate_lines(),
                self._table(ages),
                ["Notes", *wrapped(self.notes, "- ")] if self.notes else [],
                [CAVEAT],
            ]
        )

    def __repr__(self) -> str:
        params = ", ".join(f"{name} = {number(value)}" for name, value in self.params.items())
        return f"<FrailtyFit: {self.frailty.name}, {params}; {self.status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
