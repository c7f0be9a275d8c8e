"""Numbers as people write them."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from glmort._text import label
from glmort._types import Array
from glmort.errors import DataError

MISSING = frozenset({"", ".", "..", "na", "n/a", "#n/a", "nan", "null", "none"})


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping}\s'\u2019]\d{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_GROUPING = {mark: re.compile(rf"[{other}\s'\u2019]") for mark, other in (".,", ",.")}


def _decimal_mark(texts: Sequence[str], separator: str, place: Callable[[int], str]) -> str:
    """Return the mark that the figures prove; `place` locates one of `texts`."""
    proof: dict[str, int] = {}
    doubt = None
    for index, text in enumerate(texts):
        if "." in text or "," in text:
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
            if len(marks) == 1:
                proof.setdefault(marks[0], index)
            elif marks and doubt is None:
                doubt = index
    if len(proof) == 2:
        first, second = sorted(proof.values())
        raise DataError(
            f"{place(second)}: {texts[second]} has another decimal mark than {texts[first]} "
            f"({place(first)}). Use one mark throughout."
        )
    if proof or doubt is None or separator == ",":
        return next(iter(proof), ".")
    raise DataError(
        f"{place(doubt)}: {texts[doubt]} could have a decimal mark or a thousands mark. "
        "Save the file without thousands marks, and with commas between the columns."
    )


def parse_numbers(cells: Array, separator: str, place: Callable[[int], str]) -> Array:
    """Read a block of cells, with one decimal mark for all; `place` locates a row."""
    codes, texts = pd.factorize(cells.ravel())

    def place_of(index: int) -> str:
        return place(int((codes == index).argmax()) // cells.shape[1])

    mark = _decimal_mark(texts, separator, place_of)
    values = np.full(len(texts), np.nan)
    for index, text in enumerate(texts):
        if _PATTERNS[mark].fullmatch(text):
            values[index] = float(_GROUPING[mark].sub("", text).replace(",", "."))
        elif text.casefold() not in MISSING:
            raise DataError(
                f"{place_of(index)}: '{label(text)}' is not a number. Correct it or leave it empty."
            )
    return values[codes].reshape(cells.shape)
