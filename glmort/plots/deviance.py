"""Deviance profiles."""

import math

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from glmort._types import Array
from glmort.glm import Parameter
from glmort.graduation import Graduation, Profile
from glmort.plots.style import BLUE, GREY, INK, ORANGE, legend_above, prepared


def _title(parameter: Parameter) -> str:
    if parameter.reciprocal == "a":
        return f"{parameter.label} (spaced as 1 / {parameter.label})"
    return parameter.label


def _lay_axis(ax: Axes, name: str, parameter: Parameter, values: Array) -> None:
    """Space an axis in the link's own parameter, so that a = infinity is a point on it."""
    axis, low, high = getattr(ax, f"{name}axis"), values.min(), values.max()
    margin = 0.03 * (high - low)
    set_limits = getattr(ax, f"set_{name}lim")
    if parameter.reciprocal:
        digits = 2 + max(0, math.floor(math.log10(high / (high - low)) + 0.5))
        spaced = np.linspace(low, high, 6)
        shown = [float(f"{value:.{digits}g}") for value in parameter._shown(spaced)]
        labels = ["\u221e" if math.isinf(value) else f"{value:g}" for value in shown]
        axis.set_ticks(parameter._shown(shown), labels)
        set_limits(high + margin, low - margin)
    elif low >= 0 and high > 20 * np.median(values) > 0:
        least = 10 ** math.ceil(math.log10(values[values > 0].min()))
        getattr(ax, f"set_{name}scale")("symlog", linthresh=least)
        axis.get_major_locator().set_params(numticks=7)
        set_limits(low - 0.1 * least if low == 0 else low / 1.2, high * 1.2)
    else:
        axis.set_major_locator(ticker.MaxNLocator(5))
        set_limits(low - margin, high + margin)


def _smoothing(result: Profile, parameter: Parameter, estimate: float, ax: Axes) -> Axes:
    curve = result.curve[result.curve[parameter.name] > 0]
    ax.semilogx(curve[parameter.label], curve["deviance"], color=BLUE, linewidth=1.6)
    ax.axhline(result.cut, color=ORANGE, linestyle="--", linewidth=1, label="95% cut")
    if estimate:
        ax.plot(1 / estimate, result.deviance, "o", color=INK, markersize=5, label="Estimate")
    return ax


def _curve(result: Profile, parameter: Parameter, estimate: float, ax: Axes | None) -> Axes:
    ax = prepared(ax, _title(parameter), result._criterion)
    values, deviance = (result.curve[name].to_numpy() for name in (parameter.name, "deviance"))
    if parameter.name == "roughness":  # It spans many powers of ten, so plot the smoothing itself.
        return _smoothing(result, parameter, estimate, ax)
    ax.plot(values, deviance, color=BLUE, linewidth=1.6)
    ax.plot(estimate, result.deviance, "o", color=INK, markersize=5, label="Estimate")
    if result.cut > result.deviance:
        ax.axhline(
            result.cut,
            color=ORANGE,
            linestyle="--",
            linewidth=1,
            label="95% cut",
        )
        ends = parameter._shown(result.interval.iloc[0][["low", "high"]].to_numpy())
        ends = ends.clip(values.min(), values.max())
        ax.axvspan(*ends, color=BLUE, alpha=0.1, linewidth=0, label="Interval")
    ax.ticklabel_format(axis="y", useOffset=False)
    _lay_axis(ax, "x", parameter, values)
    return ax


def _contours(result: Profile, pair: list[Parameter], estimate: Array, ax: Axes | None) -> Axes:
    first, second = pair
    ax = prepared(ax, _title(second), _title(first))
    surface = result.curve.pivot(index=first.name, columns=second.name, values="deviance")
    x, y = surface.columns.to_numpy(), surface.index.to_numpy()
    gap = result.cut - result.deviance
    rise = np.ma.masked_invalid(surface.to_numpy() - result.deviance)
    levels = (gap if gap > 0 else 1) * np.array([1, 2, 4, 8])
    lines = ax.contour(x, y, rise, levels[1:], colors=GREY, linewidths=0.8)
    ax.clabel(lines, fmt="+%.3g", fontsize="x-small")
    ax.plot(*estimate[::-1], "o", color=INK, markersize=5, zorder=3, label="Estimate")
    if gap > 0:
        ax.contourf(x, y, rise, [-gap, gap], colors=BLUE, alpha=0.15)
        ax.contour(x, y, rise, [gap], colors=ORANGE, linestyles="--", linewidths=1.2)
        ax.plot([], [], "--", color=ORANGE, label=f"+{gap:.3g}: spans the 95% intervals")
    _lay_axis(ax, "x", second, x)
    _lay_axis(ax, "y", first, y)
    return ax


def profile(fit: Graduation, parameter: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the deviance profile: a curve for one link parameter, contours for two.

    Parameters
    ----------
    fit : Graduation
    parameter : str, optional
        One link parameter, with any other refitted at each value. All by default.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import glmort
    >>> from matplotlib.figure import Figure
    >>> fit = glmort.graduate(glmort.datasets.load("annuitants"), "perks")
    >>> profile(fit, ax=Figure().subplots()).get_xlabel()
    'a (spaced as 1 / a)'
    """
    result = fit.profile(parameter)
    chosen, estimate = list(result._chosen.values()), fit._solution.theta[list(result._chosen)]
    result._check_drawable()
    if len(chosen) == 1:
        ax = _curve(result, chosen[0], estimate[0], ax)
    else:
        ax = _contours(result, chosen, estimate, ax)
    legend_above(ax)
    return ax
