"""A graduation in words, for the text summary and the report alike."""

from typing import TYPE_CHECKING, Any

import numpy as np

from glmort import glm, laws
from glmort._ages import AGE_BASES, age_label
from glmort._text import (
    Text,
    assignments,
    columns,
    counted,
    label,
    listed,
    number,
    paragraphs,
    wrapped,
)
from glmort.diagnostics import GraduationTests
from glmort.glm.smoothing import SmoothingLink
from glmort.graduation.confidence import profiled_names
from glmort.graduation.estimators import LIKELIHOODS
from glmort.graduation.flags import flags
from glmort.graduation.implied_frailty import implied_frailty
from glmort.graduation.other_models import LawModel, SmoothModel
from glmort.graduation.prediction import curve_at
from glmort.graduation.solution import Solution

if TYPE_CHECKING:
    from glmort.graduation.result import Graduation

PARAMETER_HEADER = ["std. error", "95% low", "95% high", "interval"]


def equation(solution: Solution) -> str:
    """Return the fitted hazard as text."""
    link = solution.model.link
    if isinstance(link, SmoothingLink):
        return (
            f"No formula: log mu is smoothed by penalising its differences of order {link.order}, "
            f"which leaves {solution.parameters:.2f} effective parameters."
        )
    named = solution.model.levels or isinstance(solution.model, LawModel)
    if named and isinstance(law := curve_at(solution, {}), laws.Law):
        return law.equation
    pairs = zip(link.parameters, solution.theta, strict=True)
    shown = {parameter.label: f"{parameter._shown(value):.10g}" for parameter, value in pairs}
    # A subclass that changes the hazard must not print its parent's expression.
    owner = next(
        kind for kind in type(link).__mro__ if vars(kind).keys() & {"hazard", "expression"}
    )
    if expression := vars(owner).get("expression"):
        hazard = expression.format(**shown).replace(" / (1 + exp(eta) / inf)", "")
    else:
        hazard = f"{type(link).__name__}({assignments(shown)}).inverse(eta)"
    terms = []
    for name, value in zip(solution.design.columns, solution.values[len(shown) :], strict=True):
        factor = f" * ({name})" if name.startswith("age -") else f" * {label(name)}"
        terms.append(
            f"{'-' if value < 0 else '+'} {abs(value):.12g}{factor * (name != 'Intercept')}"
        )
    eta = "\n      ".join(terms).removeprefix("+ ")
    return f"mu = {hazard}\neta = {'-' + eta[2:] if eta.startswith('- ') else eta}"


def age_convention(solution: Solution) -> str:
    """Say at which exact age a row is fitted."""
    shift = AGE_BASES[solution.model.age_basis] + 0.5
    at = f"x {'+' if shift > 0 else '-'} 0.5" if shift else "x"
    words = f"Ages in the equation are exact: a row labelled x is fitted at {at}."
    if solution.model.stepped:
        at = f"x - {0.5 - shift:g}" if shift < 0.5 else "x"
        words = (
            "The equation gives q from exact age x to x + 1: a row labelled x has the rate -log(1"
            f" - q({at}))."
        )
    if isinstance(solution.model, SmoothModel):
        words = (
            f"A row labelled x is fitted at exact age {at}; between rows, log mu is a straight"
            " line."
        )
    if (solution.cells["width"] > 1).any():
        words += " A wider band is fitted where the hazard equals the band's mean rate."
    if solution.model.binomial:
        words += " Its probability of death is q = 1 - exp(-mu)."
    return words


def facts(fit: "Graduation") -> dict[str, str]:
    """Return what was fitted to what, and how closely."""
    solution = fit._solution
    model, cells = solution.model, solution.cells
    bands = cells[["age", "width"]].sort_values(["age", "width"]).to_numpy()
    extent = f"{len(cells):,}, ages {age_label(*bands[0])} to {age_label(*bands[-1])}; "
    counts = (
        f"{cells['deaths'].sum():,.0f} deaths on {model.rule.exposure} exposure of"
        f" {cells['exposure'].sum():,.0f}"
    )
    freedom = f"{counted(round(fit.df_resid, 2), 'degree')} of freedom"
    estimator = {
        "Likelihood": (
            LIKELIHOODS[model.likelihood_name]
            + f", dispersion {number(fit.scale)}" * model.overdispersed
        )
    }
    closeness = (
        f"deviance {fit.deviance:.3f} on {freedom}; log-likelihood {fit.llf:.3f}; AIC {fit.aic:.3f}"
    )
    if model.method.loss:
        estimator = {"Method": model.method.title}
        closeness = (
            f"sum of squares {fit.loss:.6g} on {freedom}"
            + f"; deviance {fit.deviance:.3f}" * (not model.rates_only)
        )
    return {
        "Data": label(solution.origin),
        "Cells": extent + ("rates only" if model.rates_only else counts),
        **({"Formula": label(model.formula.text)} if model.formula else {}),
        **estimator,
        "Fit": closeness,
        "Status": fit.status,
    }


def parameter_rows(fit: "Graduation") -> list[list[str]]:
    """Return each parameter's name, estimate, standard error, interval and its method."""
    profiled, held = profiled_names(fit._solution), fit._solution.model.held_names
    return [
        (
            [label(name), number(estimate, 7), "-", "-", "-", "fixed"]
            if name in held
            else [
                label(name),
                number(estimate, 7),
                *(number(figure) for figure in figures),
                "profile" if name in profiled else "Wald",
            ]
        )
        for name, estimate, *figures in fit.to_frame().itertuples()
    ]


def largest_series(solution: Solution) -> dict[str, Any]:
    """Return the covariates of the series with the most deaths."""
    largest = np.bincount(solution.series, solution.cells["deaths"]).argmax()
    row = int((solution.series == largest).argmax())
    return {name: solution.cells[name].iloc[row] for name in solution.model.covariates}


def has_frailty(solution: Solution) -> bool:
    """Whether the law is one that frailty can produce."""
    kinds = (glm.PerksLink, glm.ModifiedPerksLink, glm.GompertzIGLink, glm.KannistoLink)
    return type(solution.model.link) in kinds


def frailty_sentences(solution: Solution) -> list[str]:
    """Describe the frailty that the fit implies."""
    if not has_frailty(solution):
        return ["This law has no frailty: perks and gompertz_ig measure it."]
    at = largest_series(solution)
    law = curve_at(solution, at)
    figures = implied_frailty(law)
    if figures is None:
        return ["No frailty model gives this curve: eta does not rise in a straight line with age."]
    kind = "Inverse Gaussian" if isinstance(law, laws.GompertzIG) else "Gamma"
    lead = "No frailty" if np.isinf(figures["delta"]) else f"{kind} frailty"
    if at:
        lead += f" at {assignments(at)} (the series with most deaths)"
    inflection = figures["inflection_age"]
    sentences = [
        f"{lead}: beta = {number(figures['beta'])}, delta = {number(figures['delta'])}, "
        f"coefficient of variation {figures['coefficient_of_variation']:.4f}"
        + (" at birth" if isinstance(law, laws.GompertzIG) else "")
        + (
            ", no inflection age."
            if np.isnan(inflection)
            else f", inflection age {inflection:.2f}."
        )
    ]
    if len(solution.theta) - 1 not in solution.model.free_links:
        sentences.append(
            "The amount of frailty follows from a fixed parameter; it is not estimated."
        )
    elif solution.theta[-1] > 0 and not solution.estimates.intervals[0, -1, 0] > 0:
        sentences.append(
            "The data do not show that there is any frailty: its interval includes none."
        )
    if isinstance(law, laws.ModifiedPerks):
        sentences.append("The Makeham term alpha is outside the frailty.")
    sentences.append(
        "This assumes Gompertz individuals: other models give the same population curve."
    )
    return sentences


def notes(solution: Solution) -> tuple[str, ...]:
    """Return everything that was left out, converted or met."""
    model, estimates = solution.model, solution.estimates
    found = [*solution.origin.notes, *solution.design.notes]
    for index in np.flatnonzero(model.on_bound(estimates.values)[0]):
        parameter, value = model.link.parameters[index], solution.theta[index]
        simpler = parameter.simpler if value == parameter.lower else None
        found.append(
            f"The fit is best at the bound {parameter.label} = {parameter._shown(value):g}"
            + (f", where the law is {simpler}" if simpler else "")
            + "; the interval is one-sided."
        )
    if weak := [
        name for name, flag in flags(model, estimates, 0, solution.matrix).items() if flag == "weak"
    ]:
        found.append(
            f"Weakly identified: {listed(weak)}. The curve may be sound, but read little into these"
            " values."
        )
    if model.method.loss:
        found.append(
            "Standard errors and intervals take the weighted errors to have equal variance, "
            "which rates seldom have. The likelihood method does not need that."
        )
    if type(model.link) is glm.GompertzIGLink and np.isinf(estimates.intervals[0, 0, 1]):
        found.append(
            "The amount of frailty is not identified: the law is Gompertz at both kappa = 0 and "
            "kappa = inf, and the data do not rule that out. Wald errors understate the doubt."
        )
    if isinstance(model, SmoothModel) and model.overdispersed and estimates.scale[0] == 1:
        found.append("The dispersion is held at 1, the least that smoothing allows.")
    if model.overdispersed and not estimates.df_resid[0]:
        found.append(
            "There are as many parameters as cells, so the dispersion, standard errors and "
            "intervals cannot be estimated. The Poisson likelihood gives them."
        )
    return tuple(found)


def as_text(fit: "Graduation", tests: GraduationTests) -> Text:
    """Return the whole summary."""
    solution = fit._solution
    rows = parameter_rows(fit)
    width = max(len(row[0]) for row in rows)
    table = [[f"{name:<{width}} = {estimate}", *rest] for name, estimate, *rest in rows]
    parameters = columns([["Parameter", *PARAMETER_HEADER], *table], "<>>><")
    if solution.model.free_links:
        parameters += wrapped(fit.profile()._test_sentences())
    blocks = [
        [f"{solution.model.law.title} graduation", *columns(list(facts(fit).items()), "<<")],
        [equation(solution), *wrapped([age_convention(solution)])],
        parameters,
        ["Implied frailty", *frailty_sentences(solution)] if solution.model.law.link else [],
        [repr(tests)],
        ["Notes", *wrapped(fit.notes, "- ")] if fit.notes else [],
    ]
    return paragraphs(blocks)
