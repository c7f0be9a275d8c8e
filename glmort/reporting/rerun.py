"""What is needed to make a result again: versions, options and the inputs' checksums."""

import platform
from importlib import metadata

from glmort._text import label
from glmort._version import __version__
from glmort.experience.origin import call
from glmort.graduation.model import Model
from glmort.results import Result
from glmort.results.blocks import Code, Facts, Paragraph, Section

_LIBRARIES = ("numpy", "scipy", "pandas", "statsmodels", "patsy")


def _conventions(model: object) -> dict[str, str]:
    if not isinstance(model, Model):
        return {}
    exposure = model.conventions.exposure or "none: rates only"
    return {"Ages": f"{model.age_basis.capitalize()} birthday", "Exposure": exposure.capitalize()}


def rerun(result: Result, variance_ratio: float) -> Section:
    """Return the last section of a report."""
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    facts = {
        "Version": f"glmort {__version__}",
        "Run on": f"Python {platform.python_version()}, {libraries}",
        **_conventions(getattr(result, "model", None)),
        **{name: f"SHA-256 {digest}" for name, digest in result.checksums().items() if digest},
    }
    if not (making := result.script()):
        options = call("", **result.options)[1:-1]
        return Section("To rerun it", [Facts(facts | ({"Options": options} if options else {}))])
    first, *steps = result.source.calls or [f"...  # {label(result.source)}"]
    ratio = f", variance_ratio={float(variance_ratio)}" * (variance_ratio != 1)
    lines = ["import glmort", "", f"data = {first}", *(f"data = data.{step}" for step in steps)]
    code = Code("\n".join([*lines, *making, f"glmort.report(result, 'report.html'{ratio})"]))
    advice = (
        "Run this in a folder that holds any input files."
        if result.source.calls
        else "The steps that made the data were not recorded, so supply them in the first line."
    )
    return Section("To rerun it", [Facts(facts), Paragraph(advice, "quiet"), code])
