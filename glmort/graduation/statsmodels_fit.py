"""The same fit, made by statsmodels."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from glmort.errors import ModelError
from glmort.glm import BinomialRate, PoissonRate, QuasiPoissonRate
from glmort.graduation.model import Model
from glmort.graduation.solution import Solution

_FAMILIES = {"poisson": PoissonRate, "quasipoisson": QuasiPoissonRate, "binomial": BinomialRate}


def fit_in_statsmodels(solution: Solution) -> Any:
    """Return the GLMResults at the best link, started from the engine's coefficients."""
    model, cells = solution.model, solution.cells
    if type(model) is not Model or model.method.loss:
        raise ModelError("Only a likelihood fit of a law that is a link has a statsmodels GLM.")
    best = {model.link.parameters[i].name: solution.theta[i] for i in model.free_links}
    free = np.array([name not in model.held for name in solution.design.columns])
    if not free.any():
        raise ModelError("Every coefficient is fixed, so statsmodels has nothing to fit.")
    coefficients = solution.values[len(solution.theta) :]
    regression = GLM(
        (cells["deaths"] / cells["exposure"]).rename("rate"),
        pd.DataFrame(solution.matrix, columns=solution.design.columns).loc[:, free],
        family=_FAMILIES[model.likelihood_name](model.link._with(**best)),
        var_weights=cells["exposure"],
        offset=None if free.all() else solution.matrix[:, ~free] @ coefficients[~free],
    )
    # statsmodels takes the link as known, but its parameters were estimated too.
    regression.df_model += len(best)
    regression.df_resid -= len(best)
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        # An exact fit is no fault here: the engine has already ruled out separation.
        warnings.simplefilter("ignore", PerfectSeparationWarning)
        return regression.fit(
            start_params=coefficients[free], tol_criterion="params", atol=1e-9, rtol=1e-9
        )
