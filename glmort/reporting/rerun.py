"""What is needed to make a result again: versions, options and the inputs' checksums."""

import hashlib
import platform
from importlib import metadata
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from glmort._text import label
from glmort._version import __version__
from glmort.experience.origin import Origin
from glmort.graduation import Graduation, Graduations
from glmort.graduation.model import Model
from glmort.reading.cells.files import opened
from glmort.reporting.blocks import Code, Facts, Paragraph, Section
from glmort.reporting.script import script

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy")


def _fitted(result: Any) -> tuple[Model, pd.DataFrame]:
    """Return the main model of any result, and the rows or cells that it was given."""
    if isinstance(result, Graduation):
        return result._solution.model, result._solution.cells
    if isinstance(result, Graduations):
        return result._model, result._experience._frame
    parts = ("fits", "trends", "base", "_reference", "_largest")
    return _fitted(next(getattr(result, name) for name in parts if hasattr(result, name)))


def _checksum_now(file: Path) -> str:
    """Return the checksum of a life table's file, of which none is taken as it is read."""
    if not file.is_file():
        return "No checksum: the file is no longer there."
    with opened(file) as stream:
        digest = hashlib.file_digest(stream, "sha256").hexdigest()
    return f"SHA-256 {digest} (when this report was written)"


def _checksums(origin: Origin, counts: pd.DataFrame) -> dict[str, str]:
    found: dict[str, str] = {}
    for file, digest in zip_longest(map(Path, origin.files), origin.checksums):
        name = label(file.name) + " (second file)" * (label(file.name) in found)
        found[name] = f"SHA-256 {digest}" if digest else _checksum_now(file)
    # This one can be compared between reports, even where the data came from no file.
    figures = counts[["age", "deaths", "exposure"]].to_numpy("<f8").tobytes()
    return found | {"Ages, deaths and exposure": f"SHA-256 {hashlib.sha256(figures).hexdigest()}"}


def rerun(result: Any, origin: Origin, variance_ratio: float) -> Section:
    """Return the last section of a report."""
    model, counts = _fitted(result)
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    facts = {
        "Version": f"glmort {__version__}",
        "Run on": f"Python {platform.python_version()}, {libraries}",
        "Ages": f"{model.age_basis.capitalize()} birthday",
        "Exposure": str(model.options["exposure"] or "none: rates only").capitalize(),
    }
    advice = (
        "Run this in a folder that holds any input files."
        if origin.calls
        else "The steps that made the data were not recorded, so supply them in the first line."
    )
    code = Code(script(result, origin, variance_ratio))
    blocks = [Facts(facts | _checksums(origin, counts)), Paragraph(advice, "quiet"), code]
    return Section("To rerun it", blocks)
