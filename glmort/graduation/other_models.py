"""Models that are no line through a link: whole laws, and smoothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmort._text import listed
from glmort._types import Array
from glmort.errors import ModelError
from glmort.glm.engine import Estimates, Tables
from glmort.glm.law_link import LawLink
from glmort.glm.smoothing import SmoothingLink, smooth_tables
from glmort.graduation.catalogue import look_up
from glmort.graduation.design import AgeDesign, Design, KnotDesign
from glmort.graduation.model import Model


class _WithoutCoefficients(Model):
    """Every reported parameter is the link's."""

    def _hold(self, fixed: dict[str, Any]) -> None:
        if self.formula:
            raise ModelError(
                f"{self.law.title} takes no formula. Fit each group apart, or use a law that is a "
                "link, such as perks."
            )
        if unknown := [name for name in fixed if not self.link._parameter(name)]:
            raise ModelError(
                f"There is no parameter {unknown[0]!r} to fix. Choose from:"
                f" {listed(self.names(()))}."
            )
        super()._hold(fixed)

    def names(self, columns: Sequence[str]) -> list[str]:
        return [parameter.label for parameter in self.link.parameters]

    def reported(self, values: Array, root: Array) -> tuple[Array, Array]:
        links = len(self.link.parameters)
        return super().reported(values[:, :links], root[:, :links])


class LawModel(_WithoutCoefficients):
    """A law that is not a link. Its predictor is the age, with a coefficient held at 1."""

    link: LawLink
    # Profiling every parameter costs far more than the fit, so it waits to be asked for.
    intervals_with_fit = False
    batch_cells = 25_000

    def _hold(self, fixed: dict[str, Any]) -> None:
        super()._hold(fixed)
        self.stepped = self.link.family.stepped
        self.line, self.held = AgeDesign(0.5 if self.stepped else 0.0), {"age": 1.0}


class SmoothModel(_WithoutCoefficients):
    """Whittaker-Henderson smoothing, whose coefficients are the log hazards at each age."""

    batch_cells = 1_000

    def _hold(self, fixed: dict[str, Any]) -> None:
        super()._hold(fixed)
        if self.method.loss:
            raise ModelError("Smoothing is by penalised likelihood. Leave the method out.")

    @property
    def one_design(self) -> bool:
        """Whether all tables have the same design."""
        return False

    def design(self, cells: pd.DataFrame) -> Design:
        """Return a knot for each year of age that the cells span."""
        assert isinstance(self.link, SmoothingLink)
        ages = self.middles(cells)
        return KnotDesign(ages.min(), max(int(np.ceil(np.ptp(ages) - 1e-9)), self.link.order) + 1)

    def estimate(self, tables: Tables, alpha: float | None) -> Estimates:
        """Fit every table."""
        return smooth_tables(tables, alpha or 0.05)


def make_model(law: Any, **options: Any) -> Model:
    """Return the kind of model that a law needs."""
    kinds = {LawLink: LawModel, SmoothingLink: SmoothModel}
    return kinds.get(type(look_up(law)[1]), Model)(law, **options)
