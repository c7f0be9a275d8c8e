"""Study results as the objects that --json prints."""

from typing import Any

import pandas as pd

from glmort.study import Comparison, DevianceAnalysis, Forecast, Sensitivity, Study, Trends


def _rows(frame: pd.DataFrame) -> list[dict[str, Any]]:
    return (frame.reset_index() if frame.index.name else frame).to_dict("records")


def _with_params(result: Comparison | Sensitivity) -> list[dict[str, Any]]:
    frame = result.to_frame()
    params = [result[name].params.to_dict() if name in result else None for name in frame.index]
    return _rows(frame.assign(params=params))


def _comparison(result: Comparison) -> dict[str, Any]:
    return {
        "best": result.best,
        "criterion": result.criterion,
        "dispersion": result.dispersion,
        "models": _with_params(result),
        "lr_tests": _rows(result.lr_tests),
        "tests": result.tests.to_dict("index"),
        "held_out": _rows(result.held_out),
    }


def _analysis(result: DevianceAnalysis) -> dict[str, Any]:
    law = result._largest._solution.model.law.name
    return {"law": law, "dispersion": result.dispersion, "formulas": _rows(result.to_frame())}


def _sensitivity(result: Sensitivity) -> dict[str, Any]:
    law = result.base._solution.model.law.name
    return {"law": law, "variants": _with_params(result), "outliers": _rows(result.outliers)}


def _forecast(result: Forecast) -> dict[str, Any]:
    return {
        "approach": result.approach,
        "fans": {name: _rows(result.fan(name)) for name in result.quantities},
        "rates": _rows(result.to_frame()),
    }


def _trends(result: Trends) -> dict[str, Any]:
    return {
        "law": result.fits._model.law.name,
        "by": result.by,
        "periods": _rows(result.to_frame()),
        "changes": result.changes.to_dict("index"),
        "forecast": result.projection and _forecast(result.projection),
    }


def _study(result: Study) -> dict[str, Any]:
    periods = _rows(result.to_frame())
    for row in periods:
        if (key := row["period"]) in result.comparisons:
            row["comparison"] = _comparison(result.comparisons[key])
            row["sensitivity"] = _sensitivity(result.sensitivities[key])
    future = result.forecast and _forecast(result.forecast)
    return _trends(result.trends) | {"periods": periods, "forecast": future}


_RECORDS: dict[type, Any] = {
    Comparison: _comparison,
    DevianceAnalysis: _analysis,
    Sensitivity: _sensitivity,
    Trends: _trends,
    Study: _study,
}


def record(result: Any) -> dict[str, Any]:
    """Return a result's figures, the basis of its values, and its conclusions and notes."""
    basis = {"basis": vars(result._basis)} if hasattr(result, "_basis") else {}
    words = {"conclusions": result.conclusions, "notes": result.notes}
    return _RECORDS[type(result)](result) | basis | words
