"""The HTML report."""

from glmort.reporting.page import report

__all__ = ["report"]
