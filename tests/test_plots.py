import io

import matplotlib
import numpy as np
import pytest
from independent import TRUTHS, table
from matplotlib import pyplot
from matplotlib.figure import Figure

import glmort
from glmort import plots


def line(ax, label):
    return next(line for line in ax.lines if line.get_label().startswith(label))


@pytest.mark.parametrize("lives", [60, 50_000])
@pytest.mark.parametrize("law", [law for law in TRUTHS if law not in ("gompertz", "kannisto")])
def test_figures_draw_on_given_axes_and_leave_the_style_alone(law, lives):
    fit, style = (
        glmort.graduate(table("perks", seed=1, lives=lives), law),
        dict(matplotlib.rcParams),
    )
    figure = Figure()
    for draw, ax in zip(
        (plots.rates, plots.profile, plots.residuals), figure.subplots(3), strict=True
    ):
        assert draw(fit, ax=ax) is ax
    figure.savefig(io.BytesIO(), format="png")
    assert dict(matplotlib.rcParams) == style


def test_a_figure_is_made_if_none_is_given(small):
    ax = plots.residuals(glmort.graduate(small, "gompertz"))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


def test_ages_with_no_deaths_stay_on_the_log_scale(small):
    ax = plots.rates(
        glmort.graduate(small.assign(deaths=[0, 22, 35, 36, 8]), "gompertz"), ax=Figure().subplots()
    )
    assert line(ax, "No deaths").get_xdata().tolist() == [60.5]
    assert line(ax, "Crude").get_ydata().tolist() == [22 / 800, 35 / 500, 36 / 200, 8 / 20]


def test_covariates_are_summed_by_age(portfolio):
    fit = glmort.graduate(portfolio, "perks", formula="~ age + sex")
    sums = fit.fitted.groupby("age")[["expected", "exposure"]].sum()
    drawn = line(plots.rates(fit, ax=Figure().subplots()), "Fitted").get_ydata()
    np.testing.assert_allclose(drawn, sums["expected"] / sums["exposure"])


def test_a_profile_can_run_to_infinity():
    ax = plots.profile(glmort.graduate(table("makeham"), "perks"), ax=Figure().subplots())
    assert "\u221e" in [tick.get_text() for tick in ax.get_xticklabels()]
