"""Residuals and graduation tests, for any series of actual against expected deaths."""

from glmort.diagnostics.battery import GraduationTests, graduation_tests
from glmort.diagnostics.finding import Finding
from glmort.diagnostics.residuals import deviance_residuals, pearson_residuals

__all__ = [
    "Finding",
    "GraduationTests",
    "deviance_residuals",
    "graduation_tests",
    "pearson_residuals",
]
