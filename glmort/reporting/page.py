"""Filling the report's template, and writing it."""

from itertools import islice
from pathlib import Path
from typing import Any

import jinja2

from glmort._text import assignments, label, progress
from glmort._version import __version__
from glmort.errors import ModelError
from glmort.graduation import Graduation, Graduations
from glmort.io.files import FilePath, check_output, write_atomically
from glmort.reporting.sections import describe

# Each costs about 150 kB and half a second.
_MOST_IN_FULL = 24


def _one(fit: Graduation, variance_ratio: float) -> dict[str, Any]:
    title = f"{fit._solution.model.law.title} graduation"
    return {"title": title, "fit": describe(fit, variance_ratio)}


def _many(fits: Graduations, variance_ratio: float) -> dict[str, Any]:
    keys = list(islice(fits, _MOST_IN_FULL))
    return {
        "title": f"{fits._model.law.title} graduations",
        "headline": fits._headline(),
        "overview": fits._rows(),
        "keys": len(fits.by),
        "failures": fits._failure_sentences(),
        "notes": fits.notes,
        "fitted": len(fits),
        "groups": [
            (assignments(fits._values(key)), describe(fits[key], variance_ratio))
            for key in progress(keys, desc="Drawing")
        ],
    }


def report(
    result: Graduation | Graduations, path: FilePath, *, variance_ratio: float = 1.0
) -> Path:
    """Write one HTML file, which needs no network, with the fit, profile, residuals and tests.

    Parameters
    ----------
    result : Graduation or Graduations
        For a set, a table of every group comes first, and then the first 24 in full.
    path : path
        It is written whole or not at all, and never over a file that the data came from.
    variance_ratio : float
        A known factor on the variance, for the graduation tests.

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
    if not isinstance(result, Graduation | Graduations):
        raise ModelError(
            f"A report needs the result of graduate or graduate_each, not {type(result).__name__}."
        )
    origin = (
        result._solution.origin if isinstance(result, Graduation) else result._experience._origin
    )
    check_output(path, origin.files)
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("glmort.reporting"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    if isinstance(result, Graduation):
        name, content = "graduation.html", _one(result, variance_ratio)
    else:
        name, content = "graduations.html", _many(result, variance_ratio)
    page = templates.get_template(name).render(content, source=label(origin), version=__version__)
    return write_atomically(path, page.encode(errors="backslashreplace"), origin.files)
