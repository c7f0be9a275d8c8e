"""Sums over sexes or many years, whose rates are those of no real lives."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmort._types import Array
from glmort.errors import Doubt
from glmort.experience.pooling import band_of

_MANY_YEARS = 20
_LEAD = "The data are summed over "


def sums(
    columns: Mapping[str, Any], pooled: list[str], rows: Array, firsts: Array
) -> Iterator[str]:
    """Yield the doubts about cells that start at `firsts` among the rows, summed over `pooled`."""
    for name in pooled:
        if name.casefold() == "sex":
            yield Doubt(
                f"{_LEAD}the sexes, so a figure is for their mix at each age and for neither."
                " Select one sex, or put sex in the formula, unless a unisex figure is meant."
            )
        elif name.casefold() in ("year", "period"):
            codes, values = pd.factorize(columns[name].iloc[rows], use_na_sentinel=False)
            first, beyond = np.array([band_of(value) for value in values])[codes].T
            low, high = np.fmin.reduceat(first, firsts), np.fmax.reduceat(beyond, firsts)
            if (span := np.nan_to_num(high - low, posinf=0)).max() > _MANY_YEARS:
                yield Doubt(
                    f"{_LEAD}{span.max():g} years, in which mortality changes, so a figure is for"
                    f" no one time. Select recent years, or put {name} in the formula."
                )


def sums_among(notes: Iterable[str]) -> dict[str, str]:
    """Return those of some notes that are such doubts, under a kind for each."""
    found = [str.__str__(note) for note in notes if note.startswith(_LEAD)]
    return {"sexes" if "sexes" in note else "years": note for note in found}
