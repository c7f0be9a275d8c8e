"""Python that makes a result again."""

from collections.abc import Mapping
from typing import Any

from glmort import study
from glmort.experience.origin import call
from glmort.graduation import Graduation, Graduations
from glmort.graduation.model import Model

_MODEL = ("law", "formula", "ages", "method", "likelihood", "fixed", "open_group")
_VERBS: dict[type, Any] = {
    study.Comparison: study.compare,
    study.DevianceAnalysis: study.anova,
    study.Sensitivity: study.sensitivity,
    study.Trends: study.trends,
    study.Forecast: study.forecast,
    study.Study: study.run,
}


class _Source:
    """Code, which a call shows as it is."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text


def _written(value: Any) -> Any:
    """Name a class as glmort exports it, or as its owner would."""
    if isinstance(value, list):
        return [_written(item) for item in value]
    if not isinstance(value, type):
        return None if isinstance(value, dict) and not value else value
    package = ".".join(value.__module__.split(".")[:2])
    return _Source(f"{package}." * package.startswith("glmort.") + value.__name__)


def _call(function: str, first: str, options: Mapping[str, Any]) -> list[str]:
    given = [call("", **{name: _written(value)})[1:-1] for name, value in options.items()]
    return [f"result = {function}(", *(f"    {text}," for text in [first, *given] if text), ")"]


def _options(model: Model) -> dict[str, Any]:
    return {name: model.options[name] for name in _MODEL}


def _fit(fit: Graduation) -> str:
    options = {name: _written(value) for name, value in _options(fit._solution.model).items()}
    return call("glmort.graduate", _Source("data"), **options)


def _follows_its_options(result: study.Comparison) -> bool:
    """Whether a comparison is of plain laws by name, as `compare` would fit them from the data."""
    options, models = result.options, [fit._solution.model for fit in result.values()]
    crossed = len(options["laws"]) * len(options["methods"]) == len(result.to_frame())
    return crossed and all(
        isinstance(model.options["law"], str)
        and name.partition(" by ")[0] == model.law.name
        and not model.options["fixed"]
        and all(model.options[each] == options[each] for each in ("formula", "ages", "open_group"))
        and (model.method.loss or model.options["likelihood"] == options["likelihood"])
        for name, model in zip(result, models, strict=True)
    )


def _study(result: Any) -> list[str]:
    verb, options, first, before = _VERBS[type(result)], dict(result.options), "data", []
    if isinstance(result, study.Comparison) and not _follows_its_options(result):
        before = ["fits = {", *(f"    {n!r}: {_fit(fit)}," for n, fit in result.items()), "}"]
        first, settled = "fits", (*_MODEL, "laws", "methods")
        options = {name: value for name, value in options.items() if name not in settled}
    elif isinstance(result, study.Sensitivity) and options.pop("method") != "likelihood":
        before, first = [f"fit = {_fit(result.base)}"], "fit"
        options = {name: value for name, value in options.items() if name not in _MODEL}
    elif isinstance(result, study.DevianceAnalysis):
        options.pop("method", None)
    lines = [*before, *_call(f"glmort.study.{verb.__name__}", first, options)]
    if future := getattr(result, "projection", None):
        own = {n: future.options[n] for n in ("to", "approach", "formula", "simulations", "seed")}
        lines.append(f"result.projection = {call('result.forecast', **own)}")
    return lines


def script(result: Any) -> list[str]:
    """Return the code that makes a result from its data, with every option."""
    if isinstance(result, Graduation):
        return _call("glmort.graduate", "data", _options(result._solution.model))
    if isinstance(result, Graduations):
        return _call("glmort.graduate_each", "data", _options(result._model) | {"by": result.by})
    return _study(result) if type(result) in _VERBS else result.script()
