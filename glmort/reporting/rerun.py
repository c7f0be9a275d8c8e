"""What is needed to make a result again: versions, options and the inputs' checksums."""

import hashlib
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from glmort._text import label
from glmort._version import __version__
from glmort.experience.origin import Origin, call
from glmort.graduation.model import Model
from glmort.reporting.blocks import Code, Facts, Paragraph, Section

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy")
_OPTIONS = ("law", "formula", "ages", "method", "likelihood", "fixed", "open_group")


class _Named:
    """A class, which a call shows by its name alone."""

    def __init__(self, kind: type) -> None:
        self._name = kind.__name__

    def __repr__(self) -> str:
        return self._name


def model_options(model: Model) -> dict[str, Any]:
    """Return the arguments of `graduate` that give this model, defaults included."""
    options = {name: model.options[name] for name in _OPTIONS}
    law = options["law"]
    if isinstance(law, type):
        options["law"] = model.law.name if model.law.kind is law else _Named(law)
    return options | {"fixed": options["fixed"] or None}


def _inputs(origin: Origin, counts: pd.DataFrame | None) -> dict[str, str]:
    checksums = [f"SHA-256 {digest}" for digest in origin.checksums]
    checksums += ["No checksum was taken"] * (len(origin.files) - len(checksums))
    found: dict[str, str] = {}
    for file, checksum in zip(origin.files, checksums, strict=True):
        name = label(Path(file).name)
        found[f"{name} (second file)" if name in found else name] = checksum
    if counts is not None:
        figures = counts[["age", "deaths", "exposure"]].to_numpy("<f8").tobytes()
        found["Ages, deaths and exposure"] = f"SHA-256 {hashlib.sha256(figures).hexdigest()}"
    return found


def rerun(
    origin: Origin,
    function: str,
    options: Mapping[str, Any],
    variance_ratio: float,
    counts: pd.DataFrame | None = None,
    conventions: str = "",
) -> Section:
    """Return the last section of a report, for `function` called on the data with `options`."""
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    facts = {
        "Version": f"glmort {__version__}",
        "Run on": f"Python {platform.python_version()}, {libraries}",
        **({"Conventions": conventions} if conventions else {}),
    }
    first, *steps = origin.calls or [f"...  # {label(origin)}"]
    given = [call("", **{name: value})[1:-1] for name, value in options.items()]
    ratio = f", variance_ratio={variance_ratio:g}" * (variance_ratio != 1)
    lines = [
        "import glmort",
        "",
        f"data = {first}",
        *(f"data = data.{step}" for step in steps),
        f"result = {function}(",
        *(f"    {argument}," for argument in ["data", *given] if argument),
        ")",
        f'glmort.report(result, "report.html"{ratio})',
    ]
    advice = (
        "Run this in a folder that holds the input files."
        if origin.calls
        else "The steps that made the data were not recorded: supply them as described above."
    )
    blocks = [Facts(facts | _inputs(origin, counts)), Paragraph(advice, "quiet")]
    return Section("To rerun it", [*blocks, Code("\n".join(lines))])


def conventions_of(model: Model) -> str:
    """Return how the data's exposure and ages were taken."""
    exposure = model.options["exposure"]
    kind = f"{exposure} exposure" if exposure else "rates only"
    return f"{kind}, age {model.age_basis} birthday".capitalize()
