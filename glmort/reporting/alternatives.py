"""Comparisons and sensitivity analyses, as blocks that several kinds of report share."""

from collections.abc import Iterable
from typing import Any

from glmort import plots, study
from glmort.errors import GlmortError
from glmort.graduation import Graduation
from glmort.reporting.blocks import Figures, Image
from glmort.reporting.drawing import TALL, image
from glmort.results.blocks import Bullets, Paragraph, Section, Table


def tables(found: Iterable[Any]) -> list[Table]:
    """Return a study's tables as blocks."""
    return [Table(each.rows, each.align, each.title, each.caption) for each in found]


def comparison_figures(result: study.Comparison) -> Figures:
    """Return the ranking, the curves and any predictions of held-out ages."""
    images = [
        image("The ranking", plots.compared_criteria, result, size=TALL),
        image("The fitted curves", plots.compared_curves, result, size=TALL),
    ]
    if len(result.held_out):
        name = "The oldest ages, predicted by fits that leave them out"
        images.append(image(name, plots.held_out, result, size=TALL))
    return Figures(images)


def estimators_image(result: study.Sensitivity) -> Image:
    """Return each estimator's curve, with the outliers."""
    return image("Estimators and outliers", plots.sensitivity_curves, result, size=TALL)


def variant_images(result: study.Sensitivity, quantities: Iterable[str]) -> list[Image]:
    """Return the effect of every variant on each quantity."""
    return [
        image(f"The effect on {quantity_name(name)}", plots.sensitivity, result, name, size=TALL)
        for name in quantities
    ]


def quantity_name(name: str) -> str:
    """Return a quantity's name as it reads in a sentence."""
    words = name.replace("expectation", "life expectancy").replace("annuity", "the annuity")
    if words.startswith("cohort_"):
        return f"{words.removeprefix('cohort_')} along the cohort"
    return words.replace("coefficient_of_variation", "frailty's coefficient of variation")


def sensitivity_of(fit: Graduation, *, drawn: bool = True, ratio: float = 1) -> Section:
    """Refit to other ages, without outliers and by other estimators, and say what changes."""
    try:
        result = study.sensitivity(fit)
    except GlmortError as error:
        return Section("Sensitivity", [Paragraph(f"There is no sensitivity analysis. {error}")])
    notes = [note for note in result.notes if note not in fit.notes]
    notes += ["Tests failed are counted here without the variance ratio."] * (ratio != 1)
    images = [*variant_images(result, ["annuity"]), estimators_image(result)] if drawn else []
    blocks = [
        Bullets(result.conclusions),
        Paragraph(f"The values are {result._basis}.", "quiet"),
        Figures(images),
        *tables(result._tables()),
        Bullets(notes),
    ]
    return Section("Sensitivity", blocks)
