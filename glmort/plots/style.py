"""The look that all figures share."""

from matplotlib.axes import Axes

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, INK, GREY = "#0072b2", "#d55e00", "#222222", "#8a8a8a"
#: Above this many points, a vector figure draws them as one image.
MANY_POINTS = 600


def prepared(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Return the given axes, or new ones, with labels shown as typed."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#e8e8e8", linewidth=0.6)
    ax.set_axisbelow(True)
    return ax


def legend_above(ax: Axes) -> None:
    """Put the legend where it covers no data."""
    tight = {"columnspacing": 1, "handletextpad": 0.4, "handlelength": 1.5, "borderpad": 0}
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small", **tight
    )
