"""Why a table has no fit, in words."""

import numpy as np
import pandas as pd

from glmort._ages import age_label
from glmort._text import assignments, counted, listed
from glmort.errors import DataError, FitError
from glmort.glm.engine import Estimates
from glmort.glm.existence import Outcome
from glmort.graduation.model import Model


def _aliased(model: Model, terms: pd.DataFrame, culprit: int) -> str:
    matrix, columns = terms.to_numpy(), terms.columns
    name, scaled = columns[culprit], matrix / np.linalg.norm(matrix, axis=0).clip(1e-300)
    if not matrix[:, culprit].any():
        advice = " ".join(model.warnings) or "Take it out of the formula, or merge levels."
        return f"No fitted cell has the term {name}. {advice}"
    weights = np.linalg.lstsq(scaled[:, :culprit], scaled[:, culprit])[0]
    partners = listed(columns[index] for index in np.flatnonzero(np.abs(weights) > 1e-8).tolist())
    return (
        f"The term {name} is aliased with {partners}: the cells cannot tell their effects apart. "
        "Take one out of the formula, or add cells in which they differ."
    )


def _place(model: Model, cells: pd.DataFrame, position: int) -> str:
    cell = {name: column.iloc[position] for name, column in cells.items()}
    labels = f" ({assignments({name: cell[name] for name in model.covariates})})"
    return f"age {age_label(cell['age'], cell['width'])}{labels if model.covariates else ''}"


def unusable(model: Model, cells: pd.DataFrame, position: int, fault: str) -> DataError:
    """Return the error for a cell that a least-squares method cannot use."""
    advice = "Use the likelihood method, which can, or leave the age out or pool it."
    if model.rates_only:
        advice = "Select one row for each age, and ages that it can use."
    return DataError(
        f"At {_place(model, cells, position)}, {fault}, which {model.method.name} cannot use."
        f" {advice}"
    )


def _separated(model: Model, cells: pd.DataFrame, culprit: int) -> str:
    place = _place(model, cells, culprit)
    found, limit = (
        ("no survivors", "q to 1")
        if cells["deaths"].iloc[culprit]
        else ("no deaths", "the rate to 0")
    )
    return (
        f"No finite estimate exists: there are {found} at {place}, and the model can push {limit} "
        "there without worsening the fit elsewhere. Pool more data, or use fewer terms."
    )


def explain(
    estimates: Estimates,
    row: int,
    model: Model,
    cells: pd.DataFrame,
    terms: pd.DataFrame,
) -> FitError:
    """Return the error for one table of a batch; `terms` are its design's free columns."""
    culprit, df_resid = int(estimates.culprit[row]), int(estimates.df_resid[row])
    match Outcome(estimates.outcome[row]):
        case Outcome.TOO_FEW_CELLS:
            message = (
                f"There are fewer cells ({len(cells)}) than parameters "
                f"({len(cells) - df_resid}). Widen the ages, fix a parameter or use a simpler law."
            )
        case Outcome.ALIASED:
            message = _aliased(model, terms, culprit)
        case Outcome.NO_DEATHS:
            message = (
                "No finite estimate exists: there are no deaths in the "
                f"{counted(len(cells), 'fitted cell')}. Widen the ages or pool more data."
            )
        case Outcome.SEPARATED:
            message = _separated(model, cells, culprit)
        case Outcome.UNDEFINED:
            message = (
                f"{model.law.title} gives no positive, finite hazard on these data. "
                "Check the link and any fixed values."
            )
        case _:
            message = (
                (
                    f"No finite estimate exists: the {model.law.title} deviance keeps falling, or "
                    "stays level, as the curve tends to a step or a flat line. Use a simpler law, "
                    "fix a parameter (or free one), or pool more data."
                )
                + " A negative Makeham term can take the hazard to 0, too."
                * model.spec.negative_makeham
            )
    return FitError(message)
