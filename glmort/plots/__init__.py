"""Figures of finished results. Each takes ``ax=``, returns its axes, and sets no global style.

Examples
--------
>>> import glmort
>>> from matplotlib.figure import Figure
>>> fit = glmort.graduate(glmort.datasets.load("annuitants"), "perks")
>>> left, right = Figure().subplots(1, 2)
>>> glmort.plots.rates(fit, ax=left) is left, glmort.plots.residuals(fit, ax=right) is right
(True, True)
"""

from glmort.plots.deviance import profile
from glmort.plots.fitted import rates, residuals

__all__ = ["profile", "rates", "residuals"]
