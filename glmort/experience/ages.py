"""Age labels, and the exact ages that they cover."""

import math
import re
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from glmort._text import label
from glmort._types import Array

#: The exact age at which a row begins, less its label.
AGE_BASES = {"last": 0.0, "nearest": -0.5, "next": -1.0}
OLDEST = 150

_UNITS = re.compile(
    r"(?<![a-z])(?:years?(?: old| of"
    r" age)?|yrs?\.?|y|aged?|jahre?n?|ans?|a\u00f1os?|anni|jaar|\u00e5r)"
    r"(?![a-z\u00e4])|^'|_"
)
_OVER = (
    r"\+|plus|(?:and|or|&) (?:over|older|above|more|up)|(?:und|u\.|oder) (?:mehr|\u00e4lter)|"
    r"(?:et|ou) plus|y m\u00e1s|e oltre|(?:of|en) ouder"
)
_FORMS = {
    name: re.compile(pattern.replace("N", r"(\d+(?:[.,]\d*)?)").replace(" ", r"\s*"))
    for name, pattern in {
        "single": "N",
        "open": rf"N (?:{_OVER})",
        "from": "(?:>=|\u2265|ge|ab) N",
        "under": "(?:<|lt|under|unter|less than|moins de?'?) N",
        "inclusive": "N (?:-|\u2013|\u2014|to|bis|\u00e0|t/m) N",
        "half_open": "N (?:to under|bis unter|- <|to <) N",
        "bracketed": r"\[ (\d+(?:\.\d*)?) [,;] (\d+(?:\.\d*)?|inf) [)\[]",
    }.items()
}


@lru_cache(maxsize=4096)
def _parse(text: str) -> tuple[str, float, float]:
    text = _UNITS.sub(" ", text.casefold()).strip() if len(text) < 60 else ""
    for form, pattern in _FORMS.items():
        if match := pattern.fullmatch(text):
            ends = [float(end.replace(",", ".")) for end in match.groups()]
            first, last = ends[0], ends[-1]
            if form == "under":
                return form, 0.0, last
            width = math.inf if form in ("open", "from") else last - first
            return form, first, width + (form in ("single", "inclusive"))
    return "", math.nan, math.nan


def parse_age(value: Any) -> tuple[float, float]:
    """Return the first age and the width of a label such as 60, "60-64" or "100+"; else NaN."""
    if isinstance(value, pd.Interval):
        closed_left = value.closed == "left"
        return (float(value.left), float(value.length)) if closed_left else (math.nan, math.nan)
    return _parse(str(value))[1:]


def is_age(value: Any) -> bool:
    """Whether a label is an age that people reach."""
    age, width = parse_age(value)
    return age <= OLDEST and width > 0


def parse_ages(labels: Iterable[Any]) -> Array:
    """Return first ages and widths. Bands that share ends, as 60-65 and 65-70, exclude the last."""
    labels = list(labels)
    age, width = np.array([parse_age(value) for value in labels]).reshape(-1, 2).T
    ranged = np.array([_parse(str(value))[0] == "inclusive" for value in labels], dtype=bool)
    last = (age + width - 1)[ranged]
    meets_next = np.isin(last, age[width > 1]) & (last > age[ranged])
    if meets_next.any() and (meets_next | (last == last.max())).all():
        width[ranged] -= 1
    return np.array([age, width])


def age_label(age: float, width: float) -> str:
    """Return "60", "60-64" or "100+"."""
    if math.isinf(width):
        return f"{label(age)}+"
    if width == 1:
        return label(age)
    if float(width).is_integer():
        return f"{label(age)}-{label(age + width - 1)}"
    return f"[{label(age)}, {label(age + width)})"
