"""The frailty that a fitted law implies (Butt and Haberman, sections 5.2, 5.3 and 6)."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from glmort import glm, laws
from glmort._types import Array
from glmort.graduation.confidence import fits_under_cut
from glmort.graduation.prediction import matrix_at
from glmort.graduation.solution import Solution
from glmort.laws.base import ORIGIN

#: What `frailty_figures` gives.
FIGURES = ("beta", "p", "variance", "delta")
#: The links whose rising part is w / (1 + kappa w) ** power, with what they do not estimate.
_SHAPES: dict[type, dict[str, float]] = {
    glm.PerksLink: {"power": 1},
    glm.ModifiedPerksLink: {"power": 1},
    glm.KannistoLink: {"kappa": 1, "power": 1},
    glm.GompertzIGLink: {"power": 0.5},
    glm.PowerVarianceLink: {},
}
_SPAN, _NUDGE = 50.0, 1e-5


def has_frailty(link: glm.MortalityLink) -> bool:
    """Whether a link is one that frailty gives."""
    return type(link) in _SHAPES


@np.errstate(all="ignore")
def frailty_figures(log_w: Any, p: Any, kappa: Any, power: Any) -> Array:
    """Return the `FIGURES` of w / (1 + kappa w) ** power, given log(w) at birth and its slope."""
    log_crowding = np.log1p(kappa * np.exp(log_w))
    variance = power * p * kappa * np.exp((power - 1) * log_crowding)
    return np.array([np.exp(log_w - power * log_crowding), p, variance, power / variance]).T


def shape_of(law: Any) -> tuple[float, float, float, float] | None:
    """Return a law as the arguments of `frailty_figures`, less any Makeham term."""
    match law if type(law).__module__.startswith("glmort.") else None:
        case laws.Perks() | laws.ModifiedPerks():
            return math.log(law.a) - law.b - ORIGIN * law.p, law.p, 1 / law.a, 1.0
        case laws.Kannisto() | laws.KannistoMakeham():
            return math.log(law.beta), law.p, 1.0, 1.0
        case laws.GompertzIG():
            return -law.d - ORIGIN * law.p, law.p, math.exp(law.d - law.b), 0.5
        case laws.GompertzPV():
            return math.log(law.beta), law.p, law.kappa, law.power
        case laws.Gompertz() | laws.Makeham():
            return math.log(law.beta), law.p, 0.0, 1.0
    return None


def implied_frailty(law: Any) -> dict[str, float] | None:
    """Return beta, delta, the coefficient of variation at birth, and the inflection and peak ages.

    Frailty has mean 1 at birth, so beta is the hazard at birth less any Makeham term.
    Returns None where no frailty model gives the curve.
    """
    if (shape := shape_of(law)) is None or not law.p > 0:
        return None
    (log_w, p, kappa, power), (beta, _, variance, delta) = shape, frailty_figures(*shape).tolist()
    return {
        "beta": beta,
        "delta": delta,
        "coefficient_of_variation": math.sqrt(variance),
        "inflection_age": -(log_w + math.log(kappa)) / p if kappa and power == 1 else math.nan,
        **({"peak_age": law.peak_age} if kappa and hasattr(law, "alpha") else {}),
    }


@np.errstate(all="ignore")
def log_errors(figures: Callable[[Array], Array], points: Array, roots: Array) -> Array:
    """Return the standard error of the log of some positive figures, at each row of `points`."""
    centre = np.log(figures(points))
    moved = [np.log(figures(points + _NUDGE * way)) for way in np.moveaxis(roots, 2, 0)]
    return np.linalg.norm(np.array(moved) - centre, axis=0) / _NUDGE


@np.errstate(all="ignore")
def extremes(figures: Callable[[Array], Array], points: Array, roots: Array, room: Array) -> Array:
    """Return the lowest and highest of some positive figures, over fits along a profile.

    Each row of `points` is the best fit at one value of the profiled parameter, with the root of
    its covariance and the `room` left under the cut. The others move by the delta method.
    """
    centre = np.log(figures(points))
    reach = np.sqrt(room.clip(0))[:, None] * log_errors(figures, points, roots)
    reach = np.where(np.isfinite(centre), np.nan_to_num(reach, nan=np.inf), 0)
    centre = np.where(np.isnan(centre), -np.inf, centre)  # A slope below 0 has no frailty.
    return np.exp(np.column_stack([(centre - reach).min(0), (centre + reach).max(0)]))


def frailty_estimates(solution: Solution, covariates: Mapping[str, Any], alpha: float) -> Array:
    """Return the estimate, standard error, low and high of each of the `FIGURES`."""
    model, gap, named = solution.model, solution.gap(alpha), len(solution.theta)
    line = matrix_at(solution, [0.0, _SPAN], covariates)
    usual = {"kappa": float(type(model.link) is glm.KannistoMakehamLink), "power": 1.0}

    def figures(values: Array) -> Array:
        theta = {each.name: values[:, index] for index, each in enumerate(model.parameters)}
        theta = usual | _SHAPES.get(type(model.link), {}) | theta  # type: ignore[assignment]
        at_birth, later = line @ values[:, named:].T
        return frailty_figures(at_birth, (later - at_birth) / _SPAN, theta["kappa"], theta["power"])

    # In units of a standard error, as the roots of a sum of squares can be of any size.
    unit, best = np.sqrt(gap) or 1.0, solution.estimates
    values, roots, room = fits_under_cut(solution, alpha)
    limits = extremes(figures, values, roots * unit, room / unit**2)
    kappa = model.position("kappa")
    if kappa in model.free_links and np.isinf(solution.link_intervals(alpha)[kappa, 1]):
        limits[[0, 2], 1] = np.inf  # Frailty can grow on past the last curve that the law can draw.
        limits[3, 0] = 0
    estimate = figures(best.values)[0]
    with np.errstate(invalid="ignore"):
        error = estimate * log_errors(figures, best.values, best.root * np.sqrt(best.scale[0]))[0]
    return np.column_stack([estimate, error, limits if np.isfinite(gap) else limits * np.nan])
