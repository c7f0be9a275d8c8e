"""Figures of Markov ageing models."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from glmort.plots.style import BLUE

__all__: list[str] = []


def draw_fan(
    ax: Axes,
    x: ArrayLike,
    paths: ArrayLike,
    levels: tuple[float, ...] = (0.5, 0.8, 0.95),
    *,
    color: str = BLUE,
    linestyle: str = "-",
    label: str | None = None,
) -> None:
    """Draw the median and central bands of simulated `paths`, which has a row for each.

    With a `label`, only the median is in the legend, so that several fans can share the axes.
    """
    at, values = np.asarray(x, dtype=float), np.asarray(paths, dtype=float)
    for rank, level in enumerate(sorted(levels, reverse=True)):
        low, high = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
        ax.fill_between(at, low, high, color=color, alpha=0.18, linewidth=0)
        if label is None:
            # The bands overlap, so the key needs the shade that they add up to.
            shade = 1 - 0.82 ** (rank + 1)
            key = f"{100 * level:g}% of paths"
            ax.fill_between([], [], [], color=color, alpha=shade, linewidth=0, label=key)
    median = np.median(values, axis=0)
    ax.plot(at, median, color=color, linestyle=linestyle, label=label or "Median")
