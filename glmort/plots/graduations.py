"""Figures of graduations and closed tables."""

from glmort.plots.checks import autocorrelation, influence, qq, residual_map
from glmort.plots.closed_tables import closing, closing_r_squared
from glmort.plots.crude import crude_rates, rates_by_year
from glmort.plots.deviance import profiles
from glmort.plots.shapes import components, curves, lifetimes

__all__ = [
    "autocorrelation",
    "closing",
    "closing_r_squared",
    "components",
    "crude_rates",
    "curves",
    "influence",
    "lifetimes",
    "profiles",
    "qq",
    "rates_by_year",
    "residual_map",
]
