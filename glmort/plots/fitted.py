"""The fitted curve against the data."""

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from scipy import special

from glmort._types import Array
from glmort.graduation import Graduation
from glmort.graduation.fitting import USUAL_ALPHA
from glmort.graduation.prediction import band
from glmort.graduation.solution import Solution
from glmort.plots.style import BLUE, GREY, INK, MANY_POINTS, ORANGE, legend_above, prepared


def _by_age(solution: Solution) -> pd.DataFrame:
    """Sum the cells of each age, and give the band of their fitted rate."""
    cells = solution.cells
    mean, _, response = solution.model.likelihood.moments(solution.hazard)
    exposure, keys = cells["exposure"].to_numpy(), [cells["age"], cells["width"]]
    sums = cells[["deaths", "exposure"]].assign(
        fitted=exposure * mean, age=exposure * solution.exact_age
    )
    sums = sums.groupby(keys).sum()
    sums[["fitted", "age"]] = sums[["fitted", "age"]].div(sums["exposure"], axis=0)
    spread = pd.DataFrame(solution.spread(solution.matrix) * (exposure * response)[:, None])
    spread = spread.groupby(keys).sum().div(sums["exposure"], axis=0).to_numpy()
    low, high = band(solution, sums["fitted"].to_numpy(), spread, USUAL_ALPHA)
    return sums.assign(low=low, high=high).reset_index(drop=True).sort_values("age")


def _curve(fit: Graduation, ages: pd.DataFrame) -> tuple[Array, Array]:
    """Return ages, and the fitted rate, low and high at each."""
    model = fit._solution.model
    if model.formula or model.stepped:
        return ages["age"].to_numpy(), ages[["fitted", "low", "high"]].to_numpy().T
    grid = np.linspace(ages["age"].min(), ages["age"].max(), 200)
    hazards = fit.predict(grid)[["hazard", "low", "high"]].to_numpy().T
    return grid, model.likelihood.moments(hazards)[0]


def _crude_limits(deaths: Array, exposure: Array, binomial: bool) -> Array:
    """Return exact limits for rates with at least some deaths."""
    tail = USUAL_ALPHA / 2
    if not binomial:
        limits = [special.gammaincinv(deaths, tail), special.gammainccinv(deaths + 1, tail)]
        return np.array(limits) / exposure
    survivors = exposure - deaths
    high = special.betaincinv(deaths + 1, survivors.clip(1e-9), 1 - tail)
    return np.array([special.betaincinv(deaths, survivors + 1, tail), high])


def rates(fit: Graduation, *, ax: Axes | None = None) -> Axes:
    """Plot crude rates and the fitted curve on a log scale, each with 95% limits.

    With covariates, actual and expected deaths are summed at each age. An age with no
    deaths is marked on the lower edge.

    Parameters
    ----------
    fit : Graduation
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
    >>> rates(fit, ax=Figure().subplots()).get_yscale()
    'log'
    """
    binomial = fit._solution.model.binomial
    ax = prepared(
        ax, "Exact age (years)", "Probability of death" if binomial else "Deaths per year lived"
    )
    ages = _by_age(fit._solution)
    grid, (fitted, low, high) = _curve(fit, ages)
    age, deaths, exposure = ages[["age", "deaths", "exposure"]].to_numpy().T
    some = deaths > 0
    crude, limits = (
        deaths[some] / exposure[some],
        _crude_limits(deaths[some], exposure[some], binomial),
    )

    ax.set_yscale("log")
    shown = np.concatenate([crude, fitted.clip(crude.min() / 100)])
    ax.set_ylim(shown.min() / 1.8, shown.max() * 1.8)
    if counted := not fit._solution.model.rates_only:
        ax.vlines(age[some], *limits.clip(1e-300), color=GREY, linewidth=0.8)
    ax.plot(
        age[some],
        crude,
        "o",
        color=INK,
        markersize=3,
        zorder=3,
        label="Crude rate" + ", 95% limits" * counted,
    )
    ax.plot(grid, fitted, color=BLUE, linewidth=1.4, label="Fitted, 95% band")
    ax.fill_between(grid, *np.clip([low, high], 1e-100, 1e100), color=BLUE, alpha=0.2, linewidth=0)
    if not some.all():
        edge = np.full(len(age[~some]), 0.02)
        along_edge = ax.get_xaxis_transform()
        ax.plot(
            age[~some],
            edge,
            "v",
            color=ORANGE,
            markersize=4,
            transform=along_edge,
            label="No deaths",
        )
    steps = (1, 2, 5) if shown.max() < 200 * shown.min() else (1,)
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    legend_above(ax)
    return ax


def residuals(fit: Graduation, *, ax: Axes | None = None) -> Axes:
    """Plot each cell's deviance residual by age, with the range that should hold 95%.

    Parameters
    ----------
    fit : Graduation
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
    >>> residuals(fit, ax=Figure().subplots()).get_ylabel()
    'Deviance residual'
    """
    cells, model = fit.fitted, fit._solution.model
    ax = prepared(
        ax, "Exact age (years)", f"{'Standardised' if model.rates_only else 'Deviance'} residual"
    )
    many = len(cells) > MANY_POINTS
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.plot(
        cells["exact_age"],
        cells["residuals"],
        "o",
        color=INK,
        markersize=2 if many else 3.5,
        markeredgewidth=0,
        alpha=0.5 if many else 1,
        rasterized=many,
    )
    reach = -special.ndtri(USUAL_ALPHA / 2)
    variance = "binomial" if model.binomial else "normal" if model.rates_only else "Poisson"
    ax.axhspan(-reach, reach, color=BLUE, alpha=0.12, linewidth=0, label=f"95% range if {variance}")
    if model.overdispersed and not model.method.loss and fit.scale > 0:
        for sign, name in ((1, f"With dispersion {fit.scale:.3g}"), (-1, None)):
            wider = sign * reach * np.sqrt(fit.scale)
            ax.axhline(wider, color=ORANGE, linestyle="--", linewidth=1, label=name)
    limit = 1.03 * np.abs(ax.get_ylim()).max()
    ax.set_ylim(-limit, limit)
    legend_above(ax)
    return ax
