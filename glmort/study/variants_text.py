"""A sensitivity analysis in words and tables."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from glmort._text import counted, label
from glmort.results.blocks import Table
from glmort.results.tabulating import Layout, count, decimals, joined, short, tabulated
from glmort.study.quantities import HEADINGS, SECOND_MINIMUM, at_second_minimum
from glmort.study.refitting import cell_names
from glmort.study.valuation import FIGURES

if TYPE_CHECKING:
    from glmort.study.sensitivity_analysis import Sensitivity

WITHOUT = ", without outliers"
_USUAL_RESIDUAL = 2


def percent(share: float) -> str:
    """Format a change."""
    return "-" if pd.isna(share) else f"{share:+z.2%}"


def kinds(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Sort the variants by the one thing in which they differ from the base."""
    same_ages, same_method = (frame[name] == frame[name].iloc[0] for name in ("ages", "method"))
    whole = frame["left_out"] == ""
    return {
        "ages": frame[~same_ages & whole],
        "outliers": frame[same_ages & same_method & ~whole],
        "method": frame[~same_method & whole],
    }


def _effect(rows: pd.DataFrame, age: float) -> tuple[str, str]:
    """Return the variant that moves the annuity most, and what it does."""
    name = rows["annuity_change"].abs().idxmax()
    return name, (
        f"the annuity at age {age:g} by {percent(rows['annuity_change'][name])} and life "
        f"expectancy by {percent(rows['expectation_change'][name])}"
    )


def conclusions(result: "Sensitivity") -> Iterator[str]:
    """Say what the ages, the outliers and the estimator each do."""
    frame, age = result.to_frame(), result._basis.age
    valued = {kind: rows.dropna(subset="annuity_change") for kind, rows in kinds(frame).items()}
    ages, outliers = next(iter(result._found.items()))
    if len(valued["ages"]):
        name, effect = _effect(valued["ages"], age)
        yield f"Of the other age ranges, fitting {name} changes most: {effect}."
    if len(outliers):
        names = joined(cell_names(outliers, result.base.covariates))
        words = f"At ages {ages} the search finds {counted(len(outliers), 'outlier')}: age {names}."
        if len(valued["outliers"]):
            them = "it" if len(outliers) == 1 else "them"
            words += f" Leaving {them} out changes {_effect(valued['outliers'], age)[1]}."
        swaying = outliers[outliers["found_by"] == "influence"]
        if len(sound := swaying[swaying["residual"].abs() < _USUAL_RESIDUAL]):
            names = joined(cell_names(sound, result.base.covariates))
            words += f" At age {names} the deaths agree with the curve: only their pull is large."
        yield words
    elif not any(ages in stopped for stopped in result._stops.values()):
        yield f"No cell at ages {ages} is an outlier."
    yield from (why for why, stopped in result._stops.items() if ages in stopped)
    if len(valued["method"]):
        name, effect = _effect(valued["method"], age)
        yield f"Of the other estimators, {name} changes most: {effect}."
    annuity, (low, high) = frame["annuity"].iloc[0], result._base_interval("annuity")
    if pd.notna(high):
        yield (
            f"For scale, the base annuity is {annuity:.3f}, and its 95% interval runs from "
            f"{percent(low / annuity - 1)} to {percent(high / annuity - 1)} about it."
        )
    if result.failures:
        yield f"There is no fit for {'; '.join(result.failures)}. The notes say why."


def notes(result: "Sensitivity") -> Iterator[str]:
    """Say why variants failed, where searches stopped, and which values are extrapolated."""
    for name, reason in result.failures.items():
        yield f"No fit for {name}. {reason}"
    for why, ages in result._stops.items():
        yield f"At ages {joined(ages)}: {why[0].lower()}{why[1:]}"
    yield from result._basis.extrapolation_notes(result.values())
    if leaping := [name for name, fit in result.items() if at_second_minimum(fit)]:
        yield f"For {'; '.join(leaping)}: {SECOND_MINIMUM}"


def outlier_layout(covariates: list[str]) -> Layout:
    """Return the columns of a list of outliers."""
    return {
        "ages": ("Fitted ages", None),
        "cell": ("Age" + f" ({', '.join(map(label, covariates))})" * bool(covariates), None),
        "deaths": ("Deaths", count),
        "expected": ("Expected", decimals(1)),
        "residual": ("Residual", decimals(2)),
        "cooks_distance": ("Cook's distance", decimals(2)),
        "found_by": ("Found by", None),
    }


def outlier_caption(result: "Sensitivity") -> str:
    """Say how outliers are found."""
    return (
        f"A cell is an outlier if its studentised residual is beyond {result._limits.residual:g} "
        f"or its Cook's distance above {result._limits.influence:g}. The worst goes first and the "
        "law is refitted; each row has its figures from when it went."
    )


def tables(result: "Sensitivity") -> list[Table]:
    """Return the effects on values and on parameters, and the outliers."""
    frame, covariates = result.to_frame().reset_index(), result.base.covariates
    figures = result._basis.layout
    effects: Layout = {
        "variant": ("Variant", None),
        "expectation": figures["expectation"],
        "expectation_change": ("Change", percent),
        "annuity": figures["annuity"],
        "annuity_change": ("Change", percent),
        "deviance": ("Deviance", decimals(1)),
        "df_resid": ("df", count),
        "tests_failed": ("Tests failed", count),
    }
    parameters: Layout = {
        "variant": ("Variant", None),
        **{
            name: (HEADINGS.get(name, label(name)), short)
            for name in result.quantities
            if name not in FIGURES
        },
        "status": ("Status", None),
    }
    found = [
        tabulated("Effect on values", frame, effects, "Changes are from the first row."),
        tabulated("Effect on parameters", frame, parameters),
    ]
    if len(result.outliers):
        outliers = result.outliers.assign(cell=cell_names(result.outliers, covariates))
        layout = outlier_layout(covariates)
        found.append(tabulated("Outliers", outliers, layout, outlier_caption(result)))
    return found
