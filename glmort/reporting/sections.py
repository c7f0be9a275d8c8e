"""What the report says about one graduation."""

import base64
import io
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from glmort import plots
from glmort._text import label, number
from glmort.diagnostics import GraduationTests
from glmort.diagnostics.battery import TITLES
from glmort.experience.ages import age_label
from glmort.graduation import Graduation, summary

_MOST_CELLS = 300
_FLAGS = {"bound": "on its bound", "weak": "weakly identified"}


def _image(draw: Callable[..., Any], fit: Graduation) -> str:
    """Return a figure as a data address. The same fit always gives the same bytes."""
    with matplotlib.rc_context({"svg.hashsalt": "glmort", "svg.fonttype": "path"}):
        figure, stream = Figure(figsize=(5.2, 3.7), layout="constrained"), io.BytesIO()
        draw(fit, ax=figure.subplots())
        blank = dict.fromkeys(("Date", "Creator", "Format", "Type"))
        figure.savefig(stream, format="svg", dpi=200, metadata=blank)
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def _adequacy(fit: Graduation, tests: GraduationTests) -> str:
    made = [test for test in tests.values() if test.verdict in ("pass", "fail")]
    if not made:
        return "There are too few cells to test the fit."
    if not tests.failed:
        return f"The curve passes all {len(made)} graduation tests that apply."
    names = "; ".join(TITLES[name] for name in tests.failed)
    words = f"The curve fails {len(tests.failed)} of {len(made)} graduation tests: {names}."
    if (
        set(tests.failed) <= {"chi_square", "standardised_deviations"}
        and fit.scale > 1
        and not fit._solution.model.method.loss
    ):
        words += (
            " The tests of pattern pass, which points to overdispersion rather than a wrong shape;"
            f" the intervals allow for a dispersion of {fit.scale:.3g}."
        )
    return words


def _cell_rows(fit: Graduation, cells: pd.DataFrame) -> list[list[str]]:
    covariates = fit._solution.model.covariates
    header = [*map(label, covariates), "Age", "Deaths", "Exposure", "Expected", "Hazard"]
    rows = [[*header, "Deviance residual", "Leverage", "Cook's distance", "Third difference"]]
    for cell in cells.to_dict("records"):
        rows.append(
            [
                *(label(cell[name]) for name in covariates),
                age_label(cell["age"], cell.get("width", 1)),
                f"{cell['deaths']:,.2f}".removesuffix(".00").replace("nan", "-"),
                f"{cell['exposure']:,.1f}".replace("nan", "-"),
                f"{cell['expected']:,.1f}".replace("nan", "-"),
                f"{cell['hazard']:.6f}" if cell["hazard"] > 1e-4 else number(cell["hazard"], 3),
                f"{cell['residuals']:.2f}",
                f"{cell['leverage']:.3f}",
                f"{cell['cooks_distance']:.3f}".replace("nan", "-"),
                f"{cell['third difference']:.1e}".replace("nan", "-"),
            ]
        )
    return rows


def describe(fit: Graduation, variance_ratio: float) -> dict[str, Any]:
    """Return the words, tables and figures for one fit."""
    solution, tests = fit._solution, fit.tests(variance_ratio=variance_ratio)
    profiled = bool(solution.model.free_links)
    # Of many parameters, the figure shows the one that is least well known.
    least_known = (
        (fit.bse / fit.params.abs()).fillna(0).idxmax()
        if len(solution.model.free_links) > 2
        else None
    )
    assert tests.third_differences is not None
    differences = tests.third_differences["third_difference"].to_numpy()
    cells = fit.fitted.assign(**{"third difference": differences})
    if shortened := len(cells) > _MOST_CELLS:
        cells = cells.loc[cells["residuals"].abs().nlargest(20).index]
    return {
        "equation": fit.equation,
        "convention": summary.age_convention(solution),
        "adequacy": _adequacy(fit, tests),
        "frailty": summary.frailty_sentences(solution) if solution.model.law.link else [],
        "doubts": [f"{name} is {_FLAGS[flag]}." for name, flag in fit.flags.items()],
        "facts": summary.facts(fit),
        "notes": fit.notes,
        "parameters": [
            ["Parameter", "Estimate", *map(str.capitalize, summary.PARAMETER_HEADER)],
            *summary.parameter_rows(fit),
        ],
        "covariates": len(solution.model.covariates),
        "rates": _image(plots.rates, fit),
        "residuals": _image(plots.residuals, fit),
        "profile": _image(partial(plots.profile, parameter=least_known), fit) if profiled else None,
        "profile_words": repr(fit.profile()).splitlines() if profiled else [],
        "tests": tests._rows(),
        "test_notes": tests.notes,
        "cells": _cell_rows(fit, cells),
        "cells_shortened": shortened,
    }
