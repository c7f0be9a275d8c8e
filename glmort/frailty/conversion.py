"""From a fitted population curve to the frailty model behind it."""

from functools import partial
from typing import Any

import numpy as np

from glmort import glm, laws
from glmort._text import assignments, number
from glmort._types import Array
from glmort.errors import ModelError
from glmort.frailty.distributions import Gamma, InverseGaussian
from glmort.frailty.model import FrailtyModel
from glmort.frailty.result import FrailtyFit, extremes
from glmort.graduation import Graduation
from glmort.graduation.estimators import LIKELIHOODS
from glmort.graduation.implied_frailty import implied_frailty
from glmort.graduation.prediction import matrix_at
from glmort.graduation.solution import Solution

# Dense near both ends, where the other parameters' limits turn sharply.
_ALONG_INTERVAL = (1 - np.cos(np.linspace(0, np.pi, 65))) / 2
_SPAN = 50.0
_ADULT = 30


def from_law(law: laws.Survival) -> FrailtyModel:
    """Return the cohort of Gompertz lives whose population hazard is a given law.

    Parameters
    ----------
    law : Law
        Perks or Kannisto gives gamma frailty, GompertzIG inverse Gaussian, and Gompertz none.
        The constant of ModifiedPerks, KannistoMakeham or Makeham stays outside the frailty.

    Returns
    -------
    FrailtyModel

    Examples
    --------
    >>> from glmort import laws
    >>> from_law(laws.Perks(a=0.5, b=6, p=0.125)).frailty
    Gamma(variance=0.25)
    """
    if isinstance(law, Graduation):
        raise ModelError("This is a graduation. Give it to from_graduation, which has intervals.")
    rising: Any = laws.Kannisto(law.beta, law.p) if isinstance(law, laws.KannistoMakeham) else law
    figures = implied_frailty(rising)
    if figures is None or not figures["beta"] > 0:
        raise ModelError(f"No frailty model of Gompertz lives gives this curve: {_why_not(law)}")
    kind = InverseGaussian if isinstance(law, laws.GompertzIG) else Gamma
    return FrailtyModel(
        laws.Gompertz(figures["beta"], rising.p),
        kind(figures["coefficient_of_variation"] ** 2),
        background=getattr(law, "alpha", 0.0),
    )


def _why_not(law: Any) -> str:
    if getattr(law, "p", 1) <= 0:
        return f"its slope p is {number(law.p)}, so mortality does not rise. Use adult ages."
    if isinstance(law, laws.Perks | laws.ModifiedPerks | laws.GompertzIG):
        return "it is so steep that its hazard at birth is 0. Use a wider range of ages."
    return (
        "that needs perks, modified_perks, gompertz_ig or kannisto, with a linear predictor that"
        " is a straight line in age."
    )


def _figures(solution: Solution, line: Array, values: Array) -> Array:
    """Return beta, p and the variance, for rows of link parameters and coefficients."""
    link, links = solution.model.link, len(solution.theta)
    theta = {each.name: values[:, index] for index, each in enumerate(link.parameters)}
    kappa = theta.get("kappa", float(isinstance(link, glm.KannistoLink | glm.KannistoMakehamLink)))
    at_birth, later = line @ values[:, links:].T
    p, crowding = (later - at_birth) / _SPAN, 1 + kappa * np.exp(at_birth)
    fall = 0.5 if isinstance(link, glm.GompertzIGLink) else 1.0
    variance = fall * p * kappa * crowding ** (fall - 1)
    return np.column_stack([np.exp(at_birth) / crowding**fall, p, variance])


def _profiled(solution: Solution) -> int | None:
    """Return the position of kappa, if it is estimated."""
    parameters = solution.model.link.parameters
    return next((i for i in solution.model.free_links if parameters[i].name == "kappa"), None)


def _limits(fit: Graduation, covariates: dict[str, Any], alpha: float) -> Array:
    """Return the extremes of each parameter over the fits that stay under the profile's cut."""
    solution, gap = fit._solution, fit._solution.gap(alpha)
    points, roots, room = solution.estimates.values, solution.estimates.root, np.array([gap])
    index, unbounded = _profiled(solution), False
    if index is not None and np.isfinite(gap):
        ends = solution.link_intervals(alpha)[index]
        theta = np.tile(solution.theta, (len(_ALONG_INTERVAL) + 1, 1))
        theta[1:, index] = solution.slicer.spread(index, ends, _ALONG_INTERVAL)
        fits = solution.slicer.fit(theta, np.arange(theta.shape[1]) == index)
        points, roots = solution.model.completed(fits.values, fits.root, solution.design.columns)
        room, unbounded = np.append(gap, fit.loss + gap - fits.deviance[1:]), np.isinf(ends[1])
    under = ~(room < -1e-4 * gap)
    line = matrix_at(solution, [0.0, _SPAN], covariates)
    # In units of a standard error, as the roots of a sum of squares can be of any size.
    unit = np.sqrt(gap) or 1.0
    figures = partial(_figures, solution, line)
    limits = extremes(figures, points[under], roots[under] * unit, room[under] / unit**2)
    if unbounded:  # Frailty can grow on past the last curve that the law can draw.
        limits[[0, 2], 1] = np.inf
    if not np.isfinite(gap):
        limits[:] = np.nan
    if _has_background(fit):
        limits = np.vstack([limits, fit.conf_int(alpha).loc["alpha"]])
    return limits


def _has_background(fit: Graduation) -> bool:
    return any(each.name == "alpha" for each in fit._solution.model.link.parameters)


def _no_frailty(solution: Solution, baseline: Any) -> list[str]:
    if not isinstance(solution.model.link, glm.GompertzIGLink):
        return ["The best fit has no frailty: its variance is on the boundary at 0."]
    return [
        "The variance is on the boundary at 0, but is not determined: a variance of"
        f" {number(baseline.p / baseline.beta)} with twice the slope p gives exactly the same"
        " curve. Larger variances, which this law cannot draw, may fit a little better."
    ]


def _notes(fit: Graduation, cohort: FrailtyModel, covariates: dict[str, Any]) -> list[str]:
    solution, notes = fit._solution, []
    if covariates:
        notes.append(f"The figures are for {assignments(covariates)}.")
    if (index := _profiled(solution)) is None:
        notes.append("The amount of frailty is fixed by the law or its parameters, not estimated.")
    else:
        low, high = solution.link_intervals(0.05)[index]
        if not cohort.frailty.variance:
            notes += _no_frailty(solution, cohort.baseline)
        elif low == 0:
            notes.append("The data do not show that there is any frailty: the interval includes 0.")
        if np.isinf(high):
            notes.append(
                "The variance has no upper limit: along a ridge, ever frailer lives that age"
                " faster give nearly the same curve."
            )
    if not np.isfinite(solution.gap(0.05)):
        notes.append("There are as many parameters as cells, so there are no intervals.")
    if _has_background(fit) and not cohort.background:
        notes.append("The Makeham term, which is outside the frailty, is 0.")
    if failed := fit.tests().failed:
        notes.append(
            f"The curve fails these graduation tests: {', '.join(failed).replace('_', ' ')}."
        )
    if solution.cells["age"].min() < _ADULT:
        notes.append(f"Ages below {_ADULT} are fitted, which Gompertz's law does not describe.")
    if solution.model.method.loss:
        notes.append(
            "The intervals take the gaps from the curve as independent noise. In a smoothed table"
            " they are not, so also try other ranges of ages."
        )
    # The graduation's own remarks on its link's parameters have been put in terms of frailty.
    return [*notes, *solution.origin.notes, *solution.design.notes]


def from_graduation(fit: Graduation, /, **covariates: Any) -> FrailtyFit:
    """Return the frailty model behind a graduation, with intervals.

    Parameters
    ----------
    fit : Graduation
        Of perks, modified_perks, gompertz_ig, or another law that `from_law` takes.
    **covariates
        One value of each in the formula.

    Returns
    -------
    FrailtyFit
        Its population hazard is the graduation's.

    Raises
    ------
    ModelError
        If no frailty model gives the curve.

    Examples
    --------
    >>> import glmort
    >>> fit = glmort.graduate(glmort.datasets.load("annuitants"), "perks", formula="~ age + sex")
    >>> cohort = from_graduation(fit, sex="male")
    >>> print(f"{cohort.hazard(80) / fit.hazard(80, sex='male'):.9f}")
    1.000000000
    """
    if not isinstance(fit, Graduation):
        raise ModelError(
            f"This needs one graduation, not {type(fit).__name__}. For a law, use from_law."
        )
    cohort, model = from_law(fit.at(**covariates)), fit._solution.model
    frailty = cohort.frailty
    if isinstance(model.link, glm.GompertzIGLink):  # On the boundary, its law is Gompertz.
        frailty = InverseGaussian(frailty.variance)
    likelihood = f"mean frailty, by {LIKELIHOODS[model.likelihood_name]} likelihood"
    return FrailtyFit(
        cohort.baseline,
        frailty,
        background=cohort.background,
        status=fit.status,
        method=model.method.title or likelihood,
        criterion="sum of squares" if model.method.loss else "deviance",
        loss=fit.loss,
        graduation=fit,
        notes=tuple(_notes(fit, cohort, covariates)),
        at=covariates,
        _limits=partial(_limits, fit, covariates),
        _has_background=_has_background(fit),
    )
