"""The rows of a life table, from rates, survivors, a curve or an experience."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glmort._text import label, listed
from glmort._types import Array
from glmort.errors import DataError, ModelError
from glmort.experience import Experience
from glmort.experience.ages import age_label
from glmort.experience.cells import CellRule, make_cells
from glmort.laws import Survival
from glmort.tables.rows import by_age, check_range
from glmort.tables.valuation import expectation


class Rows(NamedTuple):
    """Adjoining bands, each one's q, and the rate of the last if it is open."""

    edges: Array
    q: Array
    open_rate: float | None = None


def from_q(q: Any, abridged: bool) -> Rows:
    """Take probabilities of death."""
    edges, values = by_age(q, "q", abridged)
    if np.isinf(edges[-1]):
        # With no rate to say how long they live, q can only be for the first year.
        edges[-1] = edges[-2] + 1
    return Rows(edges, values)


def from_m(m: Any, abridged: bool, open_last: bool, fractional: str) -> Rows:
    """Take central rates."""
    edges, rate = by_age(m, "m", abridged)
    edges[-1] = np.inf if open_last else edges[-1]
    check_range(edges, rate, "m", np.inf)
    closed = np.isfinite(edges[1:])
    risk = rate[closed] * np.diff(edges)[closed]
    if fractional == "uniform" and (risk > 2).any():
        raise DataError(
            f"At age {edges[(risk > 2).argmax()]:g}, the rate is too high for uniform deaths, which"
            " would make q exceed 1. Use a constant force."
        )
    q = risk / (1 + risk / 2) if fractional == "uniform" else -np.expm1(-risk)
    return Rows(edges, q) if closed[-1] else Rows(edges, np.append(q, 1), float(rate[-1]))


def from_l(survivors: Any) -> Rows:
    """Take survivors at exact ages, of which the last only ends the table."""
    edges, alive = by_age(survivors, "l", True)
    check_range(edges, alive, "l", np.inf)
    if (rising := np.diff(alive) > 0).any():
        raise DataError(
            f"At age {edges[rising.argmax() + 1]:g}, l rises. Give survivors, which never do."
        )
    rows = np.flatnonzero(alive[:-1] > 0)
    return Rows(edges[: len(rows) + 1], (alive[rows] - alive[rows + 1]) / alive[rows])


def from_survival(source: Survival, ages: Any, open_last: bool) -> Rows:
    """Take any curve at whole ages from one to another, or at the starts of bands."""
    pair = isinstance(ages, tuple) and len(ages) == 2
    starts = np.arange(ages[0], ages[1] + 1.0) if pair else np.asarray(ages, dtype=float)
    if starts.ndim != 1 or not len(starts) or not (np.diff(starts) > 0).all():
        raise ModelError(
            f"ages is {ages!r}. Give (youngest, oldest), or a rising list of the starts of bands."
        )
    edges = np.append(
        starts, np.inf if open_last else starts[-1] + np.diff(starts, prepend=starts[0] - 1)[-1]
    )
    closed = edges[np.isfinite(edges)]
    q = 1 - np.asarray(source.survival(np.diff(closed), age=closed[:-1]))
    if (q == 1).any():
        rows = int((q == 1).argmax()) + 1
        return Rows(edges[: rows + 1], q[:rows])
    return (
        Rows(edges, np.append(q, 1), 1 / expectation(source, starts[-1]))
        if open_last
        else Rows(edges, q)
    )


def cells_of(
    experience: Experience | pd.DataFrame, ages: Any, *, open_group: bool
) -> tuple[pd.DataFrame, list[str]]:
    """Return deaths and central exposure by age, summed over everything else, and notes."""
    experience = experience if isinstance(experience, Experience) else Experience(experience)
    counted = experience._rates_as_counts() if experience._rates_only else experience
    cells = make_cells(counted, CellRule(ages, open_group, "central", [], False))
    if cells.faults:
        raise DataError(cells.faults[0])
    if experience._rates_only and (cells.frame["exposure"] > 1).any():
        raise DataError(
            f"Several rows give a rate for one age. Select on: {listed(experience.covariates)}."
        )
    return cells.frame, [*experience.notes, *cells.notes]


def crude_rates(
    experience: Experience | pd.DataFrame, ages: Any
) -> tuple[pd.Series, tuple[str, ...]]:
    """Return the central rate of each band, up to where the last few lives give out, and notes."""
    cells, notes = cells_of(experience, ages, open_group=True)
    bands = [age_label(*band) for band in cells[["age", "width"]].to_numpy()]
    after_gap = cells["age"] > (cells["age"] + cells["width"]).shift()
    unusable = (after_gap | (np.isinf(cells["width"]) & (cells["deaths"] == 0))).cummax()
    if unusable.any() and cells["exposure"][unusable].sum() < 1e-3 * cells["exposure"].sum():
        notes.append(
            f"Ended the table before age {bands[unusable.argmax()]}, where the data give out."
        )
        cells = cells[~unusable]
    return (cells["deaths"] / cells["exposure"]).set_axis(bands[: len(cells)]), tuple(notes)


def path_through(q: pd.DataFrame, year: int | None, cohort: int | None) -> pd.Series:
    """Return one calendar year's column, or one cohort's diagonal, of q by age and year."""
    if not isinstance(q, pd.DataFrame) or (year is None) == (cohort is None):
        raise ModelError(
            "Give q as a DataFrame of ages by calendar years, and either year or cohort."
        )
    years = q.columns.get_indexer([year] * len(q) if cohort is None else cohort + q.index)
    if not (years >= 0).any():
        wanted = f"year {label(year)}" if cohort is None else f"year of cohort {label(cohort)}"
        raise DataError(f"The rates have no {wanted}. They cover {listed(q.columns, 4)}.")
    rows = np.flatnonzero(years >= 0)
    return pd.Series(q.to_numpy()[rows, years[rows]], q.index[rows])
