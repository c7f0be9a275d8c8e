"""Figures of comparisons, sensitivity and trends."""

from glmort.plots.alternatives import (
    compared_criteria,
    compared_curves,
    held_out,
    sensitivity,
    sensitivity_curves,
)
from glmort.plots.over_time import forecast, forecast_rates, trend, trend_by_model, trend_by_variant

__all__ = [
    "compared_criteria",
    "compared_curves",
    "forecast",
    "forecast_rates",
    "held_out",
    "sensitivity",
    "sensitivity_curves",
    "trend",
    "trend_by_model",
    "trend_by_variant",
]
