"""Age labels, and the exact ages that they cover."""

import math
import re
from typing import Any

import pandas as pd

from glmort._text import label

#: The exact age at which a row begins, less its label.
AGE_BASES = {"last": 0.0, "nearest": -0.5, "next": -1.0}

_NUMBER = r"(\d+(?:\.\d*)?)"
_SINGLE = re.compile(_NUMBER)
_OPEN = re.compile(_NUMBER + r"\s*\+")
_INCLUSIVE = re.compile(r"(\d+)\s*(?:-|\u2013|to)\s*(\d+)")
_HALF_OPEN = re.compile(rf"\[\s*{_NUMBER}\s*,\s*(\d+(?:\.\d*)?|inf)\s*\)", re.IGNORECASE)


def parse_age(value: Any) -> tuple[float, float]:
    """Return the first age and the width of a label such as 60, "60-64" or "100+"; else NaN."""
    if isinstance(value, pd.Interval):
        if value.closed == "left":
            return float(value.left), float(value.length)
        return math.nan, math.nan
    text = str(value).strip()
    if _SINGLE.fullmatch(text):
        return float(text), 1.0
    if match := _OPEN.fullmatch(text):
        return float(match[1]), math.inf
    if match := _INCLUSIVE.fullmatch(text):
        return float(match[1]), float(match[2]) - float(match[1]) + 1
    if match := _HALF_OPEN.fullmatch(text):
        return float(match[1]), float(match[2]) - float(match[1])
    return math.nan, math.nan


def age_label(age: float, width: float) -> str:
    """Return "60", "60-64" or "100+"."""
    if math.isinf(width):
        return f"{label(age)}+"
    if width == 1:
        return label(age)
    if float(width).is_integer():
        return f"{label(age)}-{label(age + width - 1)}"
    return f"[{label(age)}, {label(age + width)})"
