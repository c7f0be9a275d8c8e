"""Choosing a report's sections, filling its template, and writing it."""

from pathlib import Path
from typing import Any

import jinja2

from glmort._text import label
from glmort._version import __version__
from glmort.errors import ModelError
from glmort.experience.origin import Origin
from glmort.graduation import Graduation, Graduations
from glmort.io.files import PAGE_SUFFIXES, FilePath, check_output, write_atomically
from glmort.reporting import many_fits, one_fit, studies
from glmort.reporting.blocks import Section
from glmort.reporting.rerun import rerun
from glmort.study.findings import Findings


def _origin(result: Any) -> Origin:
    if isinstance(result, Graduation):
        return result._solution.origin
    if isinstance(result, Graduations):
        return result._experience._origin
    if isinstance(result, Findings):
        return result._origin
    raise ModelError(
        "A report needs the result of graduate, graduate_each or a tool in glmort.study, not "
        f"{type(result).__name__}."
    )


def _content(result: Any, variance_ratio: float) -> tuple[str, list[Section]]:
    """Return the title, and the sections before the last."""
    if isinstance(result, Graduation):
        tests = result.tests(variance_ratio=variance_ratio)
        sections = one_fit.in_full(result, tests, variance_ratio)
        return f"{result._solution.model.law.title} graduation", sections
    if isinstance(result, Graduations):
        return f"{result._model.law.title} graduations", many_fits.sections(result, variance_ratio)
    if variance_ratio != 1:
        raise ModelError(
            "A study's tests take no variance ratio. Leave it out, or report on one of its fits."
        )
    return result.title, studies.sections(result)


def report(result: Any, path: FilePath, *, variance_ratio: float = 1.0) -> Path:
    """Write one HTML file, which needs no network, for a reviewer to read and sign.

    It opens with the conclusion in plain words, gives the evidence, and ends with what is
    needed to rerun it.

    Parameters
    ----------
    result : Graduation, Graduations or a result of `glmort.study`
        For a set of fits, an overview of every group comes first.
    path : path
        It is written whole or not at all, and never over a file that the data came from.
    variance_ratio : float
        A known factor on the variance, for the graduation tests of a fit or a set of fits.

    Returns
    -------
    Path

    Examples
    --------
    >>> import glmort, tempfile
    >>> fit = glmort.graduate(glmort.datasets.load("annuitants"), "perks")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     report(fit, f"{folder}/graduation.html").name
    'graduation.html'
    """
    origin = _origin(result)
    check_output(path, origin.files, PAGE_SUFFIXES)
    title, sections = _content(result, variance_ratio)
    sections.append(rerun(result, origin, variance_ratio))
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("glmort.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["kind"] = lambda block: type(block).__name__
    page = templates.get_template("page.html").render(
        title=title, sections=sections, source=label(origin), version=__version__
    )
    return write_atomically(path, page.lstrip().encode(errors="backslashreplace"), origin.files)
