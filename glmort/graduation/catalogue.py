"""The laws that `graduate` knows by name, and their published parameters."""

import math
from dataclasses import dataclass
from typing import Any

from glmort import glm, laws
from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.laws.base import ORIGIN


@dataclass(frozen=True)
class NamedLaw:
    """A link, and what its intercept is called when eta is a line in age."""

    name: str
    title: str
    link: type[glm.MortalityLink]
    #: "beta" is exp(eta) at age 0. At age 40, "d" is -eta and "b" is -eta - log(kappa).
    levels: tuple[str, ...] = ()


CATALOGUE = {
    law.name: law
    for law in (
        NamedLaw("gompertz", "Gompertz", glm.GompertzLink, ("beta",)),
        NamedLaw("makeham", "Makeham", glm.MakehamLink, ("beta",)),
        NamedLaw("perks", "Perks", glm.PerksLink, ("b",)),
        NamedLaw("modified_perks", "Modified Perks", glm.ModifiedPerksLink, ("b",)),
        NamedLaw("gompertz_ig", "Gompertz-inverse Gaussian", glm.GompertzIGLink, ("d", "b")),
        NamedLaw("kannisto", "Kannisto", glm.KannistoLink, ("beta",)),
        NamedLaw("logit", "Logit", glm.LogitLink),
        NamedLaw("cloglog", "Complementary log-log", glm.CLogLogLink),
    )
}


def look_up(law: Any) -> tuple[NamedLaw, glm.MortalityLink]:
    """Return the entry and the link for a law's name, a link class or a link."""
    if isinstance(law, str):
        name = law.strip().lower().replace("-", "_").replace(" ", "_")
        if name in CATALOGUE:
            law = CATALOGUE[name].link
    if isinstance(law, type) and issubclass(law, glm.MortalityLink):
        law = law()
    if not isinstance(law, glm.MortalityLink):
        raise ModelError(f"Unknown law {law!r}. Choose from: {listed(CATALOGUE)}.")
    kind = type(law)
    if len(law.parameters) - len(law._values) > 2:
        raise ModelError(f"{kind.__name__} has more than two free parameters. Fix the others.")
    own = NamedLaw(kind.__name__, kind.__name__, kind)
    return next((entry for entry in CATALOGUE.values() if entry.link is kind), own), law


def law_of_line(link: glm.MortalityLink, theta: Array, eta: float, p: float) -> laws.Law | None:
    """Return the simplest law for a line with value `eta` at age 40, if the link has one."""
    if type(link) not in [law.link for law in CATALOGUE.values() if law.name != "logit"]:
        return None
    values = {each.name: float(value) for each, value in zip(link.parameters, theta, strict=True)}
    alpha, kappa = values.get("alpha", 0.0), values.get("kappa", 0.0)
    if kappa:
        b = -eta - math.log(kappa)
        if isinstance(link, glm.GompertzIGLink):
            return laws.GompertzIG(-eta, b, p)
        return laws.ModifiedPerks(alpha, 1 / kappa, b, p) if alpha else laws.Perks(1 / kappa, b, p)
    if abs(eta - ORIGIN * p) > 700:  # beta is beyond floating point
        return None
    beta = math.exp(eta - ORIGIN * p)
    if isinstance(link, glm.KannistoLink):
        return laws.Kannisto(beta, p)
    return laws.Makeham(alpha, beta, p) if alpha else laws.Gompertz(beta, p)
