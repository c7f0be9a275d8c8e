"""A published scale of mortality improvement."""

import numpy as np
import pandas as pd

from glmort._text import label
from glmort.errors import DataError


class ImprovementScale:
    """The share by which q falls each year. `glmort.read_table` returns one for such a file.

    Parameters
    ----------
    rates : Series or DataFrame
        By age; or by age, with a column for each calendar year.
    name : str, optional

    Examples
    --------
    >>> import pandas as pd
    >>> ImprovementScale(pd.Series({65: 0.014, 66: 0.013}), name="Example")
    <ImprovementScale: Example; ages 65 to 66>
    """

    #: The files that it was read from, which `glmort.write` will not overwrite.
    _files: tuple[str, ...] = ()

    def __init__(self, rates: pd.Series | pd.DataFrame, *, name: str = "") -> None:
        self.name, self._rates = name, rates.astype(float).sort_index().rename_axis("age")
        if isinstance(rates, pd.DataFrame):
            self._rates = self._rates.sort_index(axis=1).rename_axis(columns="year")
        else:
            self._rates.name = "improvement"
        sound = (np.abs(self._rates.to_numpy()) < 1).reshape(len(rates), -1).all(axis=1)
        if not sound.all():
            raise DataError(
                f"At age {label(self._rates.index[sound.argmin()])}, an improvement is missing or "
                "is not between -1 and 1. Give 0.01 for 1% a year."
            )

    @property
    def rates(self) -> pd.Series | pd.DataFrame:
        """The improvements by age, and by year if they depend on it."""
        return self._rates.copy()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ImprovementScale) and bool(self._rates.equals(other._rates))

    def __repr__(self) -> str:
        ages, years = self._rates.index, getattr(self._rates, "columns", [])
        by_year = f", years {years[0]} to {years[-1]}" if len(years) else ""
        name = f"{label(self.name)}; " if self.name else ""
        return f"<ImprovementScale: {name}ages {ages[0]} to {ages[-1]}{by_year}>"
