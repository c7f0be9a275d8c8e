"""A comparison in words and tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from glmort._text import label, p_value
from glmort.diagnostics.battery import TITLES
from glmort.results.blocks import Table
from glmort.results.tabulating import Layout, count, decimals, joined, tabulated
from glmort.study.refitting import ages_text, can_be_tested

if TYPE_CHECKING:
    from glmort.study.comparison import Comparison

CRITERIA = {"qaic": "quasi-AIC", "aic": "AIC"}
#: Models this close to the best, on AIC's scale, have about as much support.
CLOSE = 2
_TEST_HEADINGS = {
    "chi_square": "Chi-sq.",
    "standardised_deviations": "Std. dev.",
    "signs": "Signs",
    "runs": "Runs",
    "grouping_of_signs": "Groups",
    "serial_correlation_1": "Lag 1",
    "serial_correlation_2": "Lag 2",
    "serial_correlation_3": "Lag 3",
    "cumulative_deviations": "Cumul.",
    "kolmogorov_smirnov": "K-S",
}


def conclusions(result: "Comparison") -> Iterator[str]:
    """Say which model is best, whether it is adequate, and how much the choice matters."""
    frame, best = result.to_frame().loc[lambda rows: rows["status"] != "failed"], result.best
    criterion, close = CRITERIA[result.criterion], frame.index[frame["behind"] < CLOSE][1:]
    if len(frame) == 1:
        yield f"Only {label(best)} was fitted."
    elif len(close):
        yield (
            f"{label(best)} has the lowest {criterion}, but the data hardly tell it from "
            f"{joined(close)}, within {CLOSE} of it."
        )
    else:
        yield (
            f"{label(best)} has the lowest {criterion}, ahead of {label(frame.index[1])} by "
            f"{frame['behind'].iloc[1]:,.1f}."
        )
    if not can_be_tested(result[best], result[best].tests()):
        yield "It leaves too few degrees of freedom for the graduation tests."
    elif failed := result._failed_tests[best]:
        yield f"It fails these graduation tests: {'; '.join(TITLES[name] for name in failed)}."
    else:
        yield "It passes every graduation test that applies."
    # Rounded, so that a law on its bound ties with the simpler one, which ranks before it.
    if len(scored := frame["holdout_deviance"].dropna().round(3)) > 1:
        yield (
            f"Refitted without ages {ages_text(result._held)}, {label(scored.idxmin())} predicts "
            f"them best: actual deaths are {frame['holdout_ratio'][scored.idxmin()]:.1%} of its "
            "expected."
        )
    if len(values := frame["annuity"].dropna().round(6)) > 1:
        yield (
            f"The annuity at age {result._basis.age:g} runs from {values.min():.3f} "
            f"({label(values.idxmin())}) to {values.max():.3f} ({label(values.idxmax())}), a "
            f"spread of {values.max() / values.min() - 1:.2%}."
        )
    if result.failures:
        yield f"There is no fit for {joined(result.failures)}; the notes say why."


def notes(result: "Comparison") -> Iterator[str]:
    """Say why models failed, and which are scored on a likelihood other than their own."""
    reasons: dict[str, list[str]] = {}
    for name, reason in result.failures.items():
        reasons.setdefault(reason, []).append(name)
    for reason, names in reasons.items():
        yield f"No fit for {joined(names)}. {reason}"
    binomial = result._reference._solution.model.binomial
    if others := [name for name, fit in result.items() if fit._solution.model.binomial != binomial]:
        yield (
            f"Every model is scored on the {'binomial' if binomial else 'Poisson'} likelihood, "
            f"though it was not used to fit {joined(others)}."
        )


def tables(result: "Comparison") -> list[Table]:
    """Return the criteria, the predictions, and both kinds of test."""
    frame = result.to_frame().reset_index()
    model: Layout = {"model": ("Model", None)}
    # The deciding column comes first, where a phone shows it without scrolling.
    criteria: Layout = {
        "behind": ("Behind", decimals(1)),
        "parameters": ("Parameters", count),
        "deviance": ("Deviance", decimals(2)),
        "aic": ("AIC", decimals(1)),
        "bic": ("BIC", decimals(1)),
        "qaic": ("Quasi-AIC", decimals(1)),
        "status": ("Status", None),
    }
    held: Layout = {
        "holdout_deviance": ("Held-out deviance", decimals(1)),
        "holdout_ratio": ("Actual / expected", decimals(3)),
    }
    ratios: Layout = {
        "simpler": ("Simpler", None),
        "larger": ("Larger", None),
        "p_value": ("p-value", p_value),
        "fall": ("Fall in deviance", decimals(2)),
        "df": ("df", count),
        "on_boundary": ("On a bound", count),
        "statistic": ("Statistic", decimals(2)),
    }
    fitted, holding = frame[frame["status"] != "failed"], len(result._held) > 0
    found = [
        tabulated(
            "Criteria",
            frame,
            {**model, **criteria},
            f"Lower is better. Behind is the gap to the best {CRITERIA[result.criterion]}. Every "
            f"quasi-AIC uses the dispersion {result.dispersion:.3g}.",
        ),
        tabulated(
            "Predictions",
            fitted,
            {**model, **(held if holding else {}), **result._basis.layout},
            f"Held-out figures are for ages {ages_text(result._held)}, from a fit without them."
            if holding
            else "",
        ),
        tabulated(
            "Likelihood-ratio tests",
            result.lr_tests,
            ratios,
            "A small p-value rejects the simpler law. It allows for parameters on a bound.",
        ),
        tabulated(
            "Graduation tests",
            result.tests.loc[fitted["model"]].reset_index(),
            {**model, **{name: (text, p_value) for name, text in _TEST_HEADINGS.items()}},
            "These are p-values: a test fails below 0.05, and a dash means that it does not apply.",
        ),
    ]
    return [table for table in found if len(table.rows) > 1]
