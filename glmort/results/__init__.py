"""What every result shares: blocks for text, notebook and report; JSON; and named figures."""

from glmort.results.base import Fit, Result

__all__ = ["Fit", "Result"]
