"""From a user's data frame to the standard columns."""

import numpy as np
import pandas as pd

from glmort._text import label, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.ages import OLDEST, parse_ages
from glmort.experience.origin import Origin

REQUIRED = ("age", "deaths", "exposure")
STANDARD = (*REQUIRED, "width")


def _named(frame: pd.DataFrame, origin: Origin) -> pd.DataFrame:
    names = [str(name) for name in frame.columns]
    names = [key if (key := name.strip().casefold()) in STANDARD else name for name in names]
    where = f"{origin.name}: there" if origin.files else "There"
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DataError(f"{where} are two columns named {repeated[0]!r}. Rename or remove one.")
    if "rate" in names and "deaths" not in names and "exposure" not in names:
        frame = frame.set_axis(names, axis=1).assign(deaths=np.nan, exposure=np.nan)
        names = list(frame)
    if missing := [name for name in REQUIRED if name not in names]:
        raise DataError(
            f"{where} is no column named {' or '.join(missing)}; the columns are "
            f"{listed(names)}. Name them age, deaths and exposure."
        )
    if not len(frame):
        raise DataError(f"{where} are no rows of data. Give at least one row for each age.")
    return frame.set_axis(names, axis=1)


def _numbers(column: pd.Series, origin: Origin) -> Array:
    numbers = pd.to_numeric(
        column.astype(object) if column.dtype.kind in "mM" else column, "coerce"
    )
    if (bad := np.flatnonzero(numbers.isna() & column.notna())).size:
        raise DataError(
            f"{origin.place(column.index[bad[0]])}: {column.name} is "
            f"'{label(column.iloc[bad[0]])}', which is not a number. Correct it or leave it empty."
        )
    return numbers.to_numpy(dtype=float, na_value=np.nan)


def _ages(frame: pd.DataFrame, origin: Origin, fractions_allowed: bool) -> tuple[Array, Array]:
    codes, labels = pd.factorize(frame["age"], use_na_sentinel=False)
    age, width = parse_ages(labels)[:, codes]
    if (bad := np.flatnonzero(~((age <= OLDEST) & (width > 0)))).size:
        given = frame["age"].iloc[bad[0]]
        found = "missing" if pd.isna(given) else f"'{label(given)}'"
        raise DataError(
            f"{origin.place(frame.index[bad[0]])}: the age is {found}. Give years from 0 to "
            f"{OLDEST}, as 60, 60-64, [60, 65) or 100+, or remove the row."
        )
    if "width" in frame:
        stated = _numbers(frame["width"], origin)
        if (bad := np.flatnonzero(~(stated > 0) | ((width != 1) & (width != stated)))).size:
            raise DataError(
                f"{origin.place(frame.index[bad[0]])}: width {stated[bad[0]]:g} does not suit age "
                f"{label(frame['age'].iloc[bad[0]])}. Give the years that the row covers."
            )
        return age, stated
    if not fractions_allowed and (bad := np.flatnonzero((age % 1 != 0) & (width == 1))).size:
        raise DataError(
            f"{origin.place(frame.index[bad[0]])}: age {age[bad[0]]:g} is not a whole number. If "
            "it is the middle of its year, set the age basis to 'nearest'; if the start, to 'last'."
        )
    return age, width


def has_rates_only(frame: pd.DataFrame) -> bool:
    """Whether a column named rate stands in for deaths and exposure."""
    return "rate" in frame and bool(frame[["deaths", "exposure"]].isna().all(axis=None))


def standardise(frame: pd.DataFrame, origin: Origin, fractions_allowed: bool) -> pd.DataFrame:
    """Return age, deaths, exposure, the covariates and width, on the frame's own index."""
    frame = _named(frame, origin)
    age, width = _ages(frame, origin, fractions_allowed)
    covariates = [name for name in frame if name not in STANDARD]
    if has_rates_only(frame):
        frame = frame.assign(rate=_numbers(frame["rate"], origin))
        covariates = ["rate", *(name for name in covariates if name != "rate")]
    return frame[[*REQUIRED, *covariates]].assign(
        age=age if (age % 1).any() else age.astype(np.int64),
        deaths=_numbers(frame["deaths"], origin),
        exposure=_numbers(frame["exposure"], origin),
        width=width,
    )
