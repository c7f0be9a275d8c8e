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
from glmort.plots.graduations import *  # noqa: F403
from glmort.plots.health_states import *  # noqa: F403
from glmort.plots.heterogeneity import *  # noqa: F403
from glmort.plots.physiology import *  # noqa: F403
from glmort.plots.projection import *  # noqa: F403
from glmort.plots.studies import *  # noqa: F403

__all__ = ["profile", "rates", "residuals"]
