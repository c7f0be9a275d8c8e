"""The figures that a study follows from fit to fit: parameters, and the frailty they imply."""

import math

import numpy as np

from glmort._types import Array
from glmort.graduation import Graduation
from glmort.graduation.catalogue import law_of_line
from glmort.graduation.implied_frailty import implied_frailty
from glmort.laws.base import ORIGIN

FRAILTY = ("beta", "delta", "coefficient_of_variation")
FRAILTY_LAWS = ("perks", "modified_perks", "gompertz_ig")
HEADINGS = {"coefficient_of_variation": "CV"}
TITLES = {
    "a": "a: ceiling of the hazard (per year)",
    "alpha": "alpha: constant hazard (per year)",
    "beta": "beta: hazard at birth (per year)",
    "p": "p: rate of ageing (per year)",
    "delta": "delta: shape of the frailty",
    "coefficient_of_variation": "Frailty's coefficient of variation",
}
POOR_FIT = "A law that fits poorly can hide frailty, or feign it."
SECOND_MINIMUM = (
    "gompertz_ig fits best near its other Gompertz limit, where p is up to twice the slope of the "
    "rates. Its parameters and frailty cannot then be set beside those of other fits."
)
_ALONG_INTERVAL = (1 - np.cos(np.linspace(0, np.pi, 25))) / 2
_NUDGE = 1e-5
# A covariate may have the name of a column that results set beside its coefficient.
_OTHER_COLUMNS = {"ages", "annuity", "cells", "expectation", "method", "reason", "status", "time"}


def measures_frailty(fit: Graduation) -> bool:
    """Say whether the fit is a frailty law in its own parameters."""
    model = fit._solution.model
    return model.law.name in FRAILTY_LAWS and not model.formula


def at_second_minimum(fit: Graduation) -> bool:
    """Say whether an inverse Gaussian fit has most of its ages where its slope has halved."""
    if fit._solution.model.law.name != "gompertz_ig" or not measures_frailty(fit):
        return False
    b, p = fit.params[["b", "p"]]
    return bool(p > 0 and ORIGIN + b / p < fit.fitted["age"].median())


def _own_name(name: str) -> str:
    return f"{name}_coefficient" if name in _OTHER_COLUMNS else name


def estimates(fit: Graduation) -> dict[str, float]:
    """Return the parameters, and any frailty that they imply."""
    found = fit.params.rename(_own_name).to_dict()
    if measures_frailty(fit):
        frailty = implied_frailty(fit.law) or {}
        found |= {name: frailty.get(name, math.nan) for name in FRAILTY}
    return found


def _log_frailty(fit: Graduation, values: Array) -> Array:
    """Return the logarithms of `FRAILTY`, at the link's parameters and a line in age."""
    link, theta = fit._solution.model.link, values[:-2].clip(0)
    law = law_of_line(link, theta, *values[-2:])
    frailty = (law and implied_frailty(law)) or {}
    return np.log([frailty.get(name, math.nan) for name in FRAILTY])


@np.errstate(all="ignore")
def _frailty_limits(fit: Graduation, alpha: float) -> Array:
    """Return the extremes of each frailty figure over the fits that stay under the profile's cut.

    They move with kappa, whose likelihood is far from normal; at a given kappa theirs is not.
    """
    solution, model, gap = fit._solution, fit._solution.model, fit._solution.gap(alpha)
    index, limits = len(solution.theta) - 1, []
    if not np.isfinite(gap):
        return np.full((len(FRAILTY), 2), np.nan)
    points, roots = solution.estimates.values, solution.estimates.root
    rooms, ends = np.array([gap]), np.zeros(2)
    if index in model.free_links:
        ends = solution.link_intervals(alpha)[index]
        kappa = np.append(
            solution.slicer.spread(index, ends, _ALONG_INTERVAL), solution.theta[index]
        )
        theta = np.tile(solution.theta, (len(kappa), 1))
        theta[:, index] = kappa
        slices = solution.slicer.fit(theta, np.arange(index + 1) == index)
        points, roots = model.completed(slices.values, slices.root, solution.design.columns)
        rooms = fit.loss + gap - slices.deviance
    for values, root, room in zip(points, roots, rooms, strict=True):
        if room > -1e-4 * gap:
            centre = _log_frailty(fit, values)
            step = _NUDGE * math.sqrt(fit.scale) or _NUDGE
            moved = np.array([_log_frailty(fit, values + step * way) for way in root.T])
            slopes = np.where(np.isfinite(centre), moved - centre, 0) / step
            reach = math.sqrt(max(room, 0)) * np.linalg.norm(slopes, axis=0)
            limits += [centre - reach, centre + reach]
    found = np.exp([np.min(limits, axis=0), np.max(limits, axis=0)]).T
    if np.isinf(ends[1]):  # The scan stopped short of infinite frailty.
        found[1, 0], found[2, 1] = 0, np.inf
    return found


def with_intervals(fit: Graduation, alpha: float) -> dict[str, float]:
    """Return each estimate with its ``_low`` and ``_high``."""
    limits = dict(
        zip(map(_own_name, fit.params.index), fit.conf_int(alpha).to_numpy(), strict=True)
    )
    if measures_frailty(fit):
        limits |= dict(zip(FRAILTY, _frailty_limits(fit, alpha), strict=True))
    found: dict[str, float] = {}
    for name, value in estimates(fit).items():
        found |= {name: value, f"{name}_low": limits[name][0], f"{name}_high": limits[name][1]}
    return found
