"""Finding outlying cells, by residual and by influence."""

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmort._text import counted, label
from glmort.diagnostics.residuals import cooks_distance
from glmort.errors import GlmortError, ModelError
from glmort.graduation import Graduation
from glmort.study.refitting import Setup, cells_of

_MOST_SHARE, _SHARE_A_ROUND = 0.1, 0.01
_LEAST_FREEDOM = 3
#: The degrees of freedom that a search needs.
LEAST_TO_SEARCH = _LEAST_FREEDOM + 1


class Limits(NamedTuple):
    """A cell is an outlier beyond either of these."""

    residual: float
    influence: float

    def check(self) -> None:
        """Refuse a limit that is not a number above 0."""
        for name, value in self._asdict().items():
            if not (isinstance(value, Real) and float(value) > 0):
                raise ModelError(f"The {name} limit is {label(value)}. Give a number above 0.")


class Search(NamedTuple):
    """The outliers, the fit without them, and why the search stopped early, if it did."""

    outliers: pd.DataFrame
    fit: Graduation
    stopped: str


@np.errstate(all="ignore")
def _measured(fit: Graduation, limits: Limits) -> pd.DataFrame:
    """Return the cells, each judged by the dispersion of the others so that it cannot hide."""
    cells = cells_of(fit)
    room = (1 - cells["leverage"]).where(cells["leverage"] < 1 - 1e-8)
    others = (fit.deviance - cells["residuals"] ** 2 / room) / (fit.df_resid - 1)
    dispersion = others.clip(lower=1)
    residual = cells["residuals"] / np.sqrt(dispersion * room)
    influence = cooks_distance(
        (cells["residuals"] / np.sqrt(dispersion)).to_numpy(),
        cells["leverage"].to_numpy(),
        len(cells) - fit.df_resid,
        1.0,
    )
    far, strong = residual.abs() > limits.residual, influence > limits.influence
    found_by = np.select([far & strong, far, strong], ["both", "residual", "influence"], "")
    columns = [*fit.covariates, "age", "width", "deaths", "exposure", "expected"]
    return cells[columns].assign(residual=residual, cooks_distance=influence, found_by=found_by)


def find_outliers(setup: Setup, fit: Graduation, limits: Limits) -> Search:
    """Take out the worst cell and refit, until none is beyond the limits.

    One wild cell pulls the curve from its neighbours, which would look wild too if all were
    judged at once.
    """
    cells: Any = _measured(fit, limits)
    outliers, stopped = cells.iloc[:0], ""
    most = min(math.ceil(_MOST_SHARE * len(cells)), int(fit.df_resid) - _LEAST_FREEDOM)
    at_once = math.ceil(_SHARE_A_ROUND * len(cells))
    if fit.df_resid < LEAST_TO_SEARCH:
        return Search(outliers, fit, "There are too few cells to look for outliers.")
    while len(beyond := cells[cells["found_by"] != ""]):
        if len(outliers) == most:
            stopped = (
                f"The search stopped at {counted(most, 'outlier')}, the most that it takes from "
                "so many cells, with more beyond the limits. The law may have the wrong shape."
            )
            break
        worst = beyond["residual"].abs().nlargest(min(at_once, most - len(outliers))).index
        outliers = pd.concat([outliers, beyond.loc[worst]], ignore_index=True)
        try:
            fit = setup.without(outliers, fit.covariates).fit()
        except GlmortError as error:
            stopped = f"The search stopped, as there is no fit without these outliers. {error}"
            break
        cells = _measured(fit, limits)
    return Search(outliers.sort_values("age", kind="stable", ignore_index=True), fit, stopped)
