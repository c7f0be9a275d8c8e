"""Figures of mortality improvement."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from glmort._arguments import optional_ages
from glmort._text import label
from glmort.errors import ModelError
from glmort.improvement import FrailtyScale, HazardScale, ObservedImprovement, Projection
from glmort.improvement.conversion import ON_HAZARD
from glmort.plots import style
from glmort.plots.style import GREY, INK, legend_above, prepared
from glmort.plots.subjects import explain_series, labelled, series_styles
from glmort.tables import ImprovementScale

_AGE = "Age (years)"


def _between(frame: Any, ages: Any) -> Any:
    low, high = optional_ages(ages) or (None, None)
    chosen = frame.sort_index().loc[low:high]
    if chosen.empty:
        raise ModelError(f"There is nothing to draw at ages {ages}. Check them.")
    return chosen


def _series(source: Any, name: str | None) -> tuple[str, bool, pd.DataFrame]:
    """Return a name, whether the rates are on the hazard, and the rates with any limits."""
    if isinstance(source, ObservedImprovement):
        frame = source.to_frame().rename(columns={"improvement": "observed"})
        frame.index = pd.Index(frame["age"] + (frame["width"] - 1) / 2)
        return name or "Observed, {:g} to {:g}".format(*source.years), True, frame
    if isinstance(source, FrailtyScale):
        name = name or f"Frailty scale, kappa = {source.kappa:.4g}"
        return name, True, source.rates.to_frame("line")
    scale = isinstance(source, ImprovementScale | HazardScale)
    rates = source.rates if scale else source
    if not isinstance(rates, pd.Series):
        raise ModelError(
            "This figure needs improvements by age alone. For those that change with the year,"
            " give one year's Series, or use improvement_surface."
        )
    name = name or (label(source.name) if scale else "") or "Improvement"
    return name, rates.name == ON_HAZARD, rates.to_frame("line")


def _draw_fitted_to(ax: Axes, scale: FrailtyScale, ages: Any) -> Any:
    """Draw the observations behind a fitted scale, and return the ages to show."""
    frame = _between(scale.to_frame().set_index("age"), ages)
    used, place = frame["weight"] > 0, frame["exact_age"] - 0.5
    for rows, name, fill in ((used, "Observed", INK), (~used, "Observed, not fitted", "white")):
        if rows.any():
            look: dict[str, Any] = {
                "color": INK,
                "markerfacecolor": fill,
                "markersize": 3.5,
                "label": name,
            }
            ax.plot(place[rows], 100 * frame["observed"][rows], "o", **look)
    return ages or (frame.index[0], frame.index[-1] + 10)


def improvement(
    scales: Any, *, ages: tuple[float, float] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot yearly improvement by age.

    Parameters
    ----------
    scales : scale, Series or ObservedImprovement, or a list or mapping of them
        A fitted `FrailtyScale`, given alone, is drawn with its observations. Where some are on q
        and some on the hazard, the legend says which.
    ages : (float, float), optional
        The youngest and oldest age.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import glmort
    >>> from matplotlib.figure import Figure
    >>> improvement(glmort.datasets.wang_brown()[1], ax=Figure().subplots()).get_ylabel()
    'Fall in q (% a year)'
    """
    named = isinstance(scales, Mapping)
    series = [_series(source, name if named else None) for name, source in labelled(scales)]
    frames = [100 * _between(frame, ages) for _, _, frame in series]
    bases = {on_hazard for _, on_hazard, _ in series}
    what = "mortality" if len(bases) > 1 else "the hazard" if True in bases else "q"
    ax = prepared(ax, _AGE, f"Fall in {what} (% a year)")
    if isinstance(scales, FrailtyScale) and scales.fitted is not None:
        frames[0] = _between(frames[0], _draw_fitted_to(ax, scales, ages))
    names = [
        name + ((", on the hazard" if on_hazard else ", on q") if len(bases) > 1 else "")
        for name, on_hazard, _ in series
    ]
    looks = zip(series_styles(len(names)), series_styles(len(names), points=True), strict=True)
    for name, frame, (line, point) in zip(names, frames, looks, strict=True):
        if "line" in frame:
            ax.plot(frame.index, frame["line"], linewidth=1.6, label=name, **line)
            continue
        limits = {"color": point["color"], "alpha": 0.5, "linewidth": 0.8}
        ax.vlines(frame.index, frame["low"], frame["high"], **limits)
        ax.plot(frame.index, frame["observed"], ls="none", markersize=3.5, label=name, **point)
    ax.axhline(0, color=GREY, linewidth=0.8)
    # The limits at ages with a handful of deaths would flatten everything else.
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    margin, (bottom, top) = max((high - low) / 2, 0.5), ax.get_ylim()
    ax.set_ylim(max(bottom, low - margin), min(top, high + margin))
    explain_series(ax, names, None)
    return ax


def improvement_surface(
    source: Any,
    years: tuple[int, int] | None = None,
    *,
    ages: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot yearly improvement by age and calendar year, as a heat map.

    Parameters
    ----------
    source : Projection, or a scale by age and year
    years : (int, int), optional
        The first and last year; by default the scale's own, or 50 from a projection's base.
    ages : (float, float), optional
        The youngest and oldest age.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import glmort
    >>> from matplotlib.figure import Figure
    >>> table, _ = glmort.datasets.wang_brown()
    >>> projection = glmort.improvement.project(table, glmort.improvement.CMI1980(), 1994)
    >>> improvement_surface(projection, ax=Figure().subplots()).get_xlabel()
    'Calendar year'
    """
    if isinstance(source, Projection):
        source = source.between(*optional_ages(ages) or (0,))
        rates = source.improvements(years or (source.base_year + 1, source.base_year + 50))
    else:
        rates = getattr(source, "rates", source)
        if not isinstance(rates, pd.DataFrame):
            raise ModelError("This figure needs a projection, or a scale by age and year.")
        rates = _between(rates.T, years).T
    rates = 100 * _between(rates, ages)
    ax = prepared(ax, "Calendar year", _AGE)
    ax.grid(False)
    norm = colors.CenteredNorm(0, max(np.abs(rates.to_numpy()).max(), 0.01))
    shades = style.DIVERGING.removesuffix("_r")  # Red stays the side of more deaths.
    look: dict[str, Any] = {"cmap": shades, "norm": norm, "shading": "nearest", "rasterized": True}
    mesh = ax.pcolormesh(rates.columns, rates.index, rates.to_numpy(), **look)
    what = "the hazard" if isinstance(source, HazardScale) else "q"
    ax.figure.colorbar(mesh, ax=ax).set_label(f"Fall in {what} (% a year)")
    return ax


def projected_rates(
    projection: Projection,
    years: ArrayLike | None = None,
    cohorts: ArrayLike = (),
    *,
    ages: tuple[float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot q by age for the base year, for later years and for generations, on a log scale.

    Parameters
    ----------
    projection : Projection
    years : array_like, optional
        By default 25 and 50 years after the base, unless `cohorts` are given.
    cohorts : array_like
        Years of birth.
    ages : (float, float), optional
        The youngest and oldest age.
    ax : matplotlib Axes, optional
        Where to draw; a new figure by default.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import glmort
    >>> from matplotlib.figure import Figure
    >>> projection = glmort.improvement.project(*glmort.datasets.wang_brown(), 1994)
    >>> ax = projected_rates(projection, [2030], [1960], ax=Figure().subplots())
    >>> [line.get_label() for line in ax.lines]
    ['Base, 1994', 'Year 2030', 'Born 1960']
    """
    if not isinstance(projection, Projection):
        raise ModelError("This figure needs a projection. Make one with improvement.project.")
    projection = projection.between(*optional_ages(ages) or (0,))
    if years is None:
        years = [] if np.size(cohorts) else projection.base_year + np.array([25, 50])
    tables = {f"Year {label(year)}": projection.period(year) for year in np.ravel(years).tolist()}
    for born in np.ravel(cohorts).tolist():
        tables[f"Born {label(born)}"] = projection.generational(born)
    base = projection.base.q
    lines = [table.q.reindex(base.index) for table in tables.values()]
    ax = prepared(ax, _AGE, "Probability of dying within a year")
    ax.plot(base.where(base > 0), color=INK, linewidth=2.2, label=f"Base, {projection.base_year}")
    for name, q, look in zip(tables, lines, series_styles(len(lines)), strict=True):
        ax.plot(q.where(q > 0), linewidth=1.3, label=name, **look)
    style.log_scale(ax, np.concatenate([base, *lines]))
    style.mark_no_deaths(ax, base.index[base == 0])
    if tables:
        explain_series(ax, list(tables), None)
    else:
        legend_above(ax)
    return ax
