"""The parts of a whole study, and its frames."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from glmort._text import label
from glmort.study import quantities
from glmort.study.comparison import Comparison
from glmort.study.findings import Findings
from glmort.study.forecasting import Forecast
from glmort.study.over_time import Trends
from glmort.study.sensitivity_analysis import (
    Sensitivity,
)


def _stacked(frames: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(frames, names=["period"], sort=False).reset_index()


class StudyParts(Findings):
    """The figures of a `Study`, apart from its words."""

    def __init__(
        self,
        past: Trends,
        comparisons: dict[Any, Comparison],
        sensitivities: dict[Any, Sensitivity],
        options: dict[str, Any],
    ) -> None:
        self.trends, self.fits, self.options = past, past.fits, options
        self.comparisons, self.sensitivities = comparisons, sensitivities
        self.title = f"{past.fits.model.law.title} study by {label(past.by)}"
        self.source, self.basis = past.source, past.basis
        fit = next(iter(past.fitted.values()))
        self.has_frailty = quantities.measures_frailty(fit)
        own = list(quantities.estimates(fit))
        self.frailty_quantities = ["beta", "p", "delta"] if self.has_frailty else own
        self.forecast: Forecast | None = None

    @property
    def main(self) -> Any:
        """The main law's fits."""
        return self.fits

    def to_frame(self) -> pd.DataFrame:
        """Return `Trends.to_frame`, with each period's deaths, tests_failed and best model."""
        fits = self.trends.fitted
        return self.trends.to_frame().assign(
            deaths=pd.Series({key: fit.fitted["deaths"].sum() for key, fit in fits.items()}),
            tests_failed=pd.Series({key: len(fit.tests().failed) for key, fit in fits.items()}),
            best=pd.Series({key: each.best for key, each in self.comparisons.items()}),
        )

    def models(self) -> pd.DataFrame:
        """Return a row for each period and model: its comparison's figures and its estimates."""
        frames = {}
        for key, comparison in self.comparisons.items():
            found = {name: quantities.estimates(fit) for name, fit in comparison.items()}
            frames[key] = comparison.to_frame().join(pd.DataFrame.from_dict(found, orient="index"))
        return _stacked(frames)

    def variants(self) -> pd.DataFrame:
        """Return a row for each period and variant of its sensitivity analysis."""
        return _stacked({key: each.to_frame() for key, each in self.sensitivities.items()})

    def outliers(self) -> pd.DataFrame:
        """Return every outlier, by period and range of ages."""
        found = _stacked({key: each.outliers for key, each in self.sensitivities.items()})
        return found.drop(columns="level_1")

    def facts(self) -> dict[str, str]:
        """Return what was fitted to what."""
        return self.trends.facts()
