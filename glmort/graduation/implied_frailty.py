"""The frailty that a fitted law implies (Butt and Haberman, sections 5.2 and 6)."""

import math

from scipy.special import expit

from glmort import laws
from glmort.laws.base import ORIGIN


def implied_frailty(law: laws.Survival) -> dict[str, float] | None:
    """Return beta, delta, the coefficient of variation at birth and the inflection age.

    Frailty has mean 1 at birth, so beta is the hazard at birth less any Makeham term.
    Returns None where no frailty model gives the curve.
    """
    if isinstance(law, laws.Kannisto):
        law = law._perks
    if not (isinstance(law, laws.Law) and getattr(law, "p", 0) > 0):
        return None
    inflection = math.nan
    if isinstance(law, laws.Perks | laws.ModifiedPerks):
        beta, delta = law.a * float(expit(-law.b - ORIGIN * law.p)), law.a / law.p
        variance, inflection = 1 / delta, ORIGIN + law.b / law.p
    elif isinstance(law, laws.GompertzIG):
        beta = float(law.hazard(0))
        delta = math.exp(law.b - law.d) / law.p / math.sqrt(expit(law.b + ORIGIN * law.p))
        variance = 1 / (2 * delta)
    elif isinstance(law, laws.Gompertz | laws.Makeham):
        beta, delta, variance = law.beta, math.inf, 0.0
    else:
        return None
    return {
        "beta": beta,
        "delta": delta,
        "coefficient_of_variation": math.sqrt(variance),
        "inflection_age": inflection,
    }
