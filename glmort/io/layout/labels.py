"""The values in columns of labels: sexes, years, totals and the rest."""

import re
import unicodedata
from functools import lru_cache

import numpy as np
import pandas as pd

from glmort.io.cells.numbers import MISSING

_SEX_WORDS = {
    "female": (
        "f w female females woman women weiblich frau frauen femme femmes féminin feminin "
        "mujer mujeres femmine vrouw vrouwen kvinnor"
    ),
    "male": (
        "m male males man men männlich mannlich maennlich mann männer manner homme hommes "
        "masculin hombre hombres maschi mannen män"
    ),
}
SEXES = {word: sex for sex, words in _SEX_WORDS.items() for word in words.split()}
_TOTAL = re.compile(
    r"\(?(?:(?:grand |sub-? ?)?totals?(?:\b.*)?|.*\b(?:sub)?total|all(?: ages| years| sexes|"
    r" persons)?|"
    r"both(?:"
    r" sexes)?|persons|sum|summe|gesamt|insgesamt|zusammen|ensemble|totaal|totale|overall)\)?:?"
)
_BARE_TOTAL = re.compile(r"(?:grand |sub-? ?)?totals?:?|(?!total)(?!.*total$).*")
_UNSTATED = re.compile(
    r"ns|unk|unknown|(?:age )?(?:not stated|unknown|unspecified)|unbekannt|y?_?unk"
)
_YEAR = re.compile(
    r"[xy']?(1[5-9]\d\d|2[01]\d\d)(?:[.,]0+)?|([12])[,.\s](\d{3})(?:[.,]00?)?", re.IGNORECASE
)
_PERIOD = re.compile(r"(1[5-9]\d\d|2[01]\d\d)(?:\s*[-\u2013/]\s*(\d{4}|\d\d)|[-+])")
_WHOLE = re.compile(r"(-?\d+)[.,](?:0|00|0{4,})")
_NUMBER = re.compile(r"-?(?:0|[1-9]\d{0,14})(?:\.\d+|,(?!\d{3}$)\d+)?(?:[eE][-+]?\d{1,2})?")
_GUARDED = re.compile(r"'+[=+\-@\t\r]")


def is_total(cell: str) -> bool:
    """Whether a row's first words say that it is a total, as "Total" and "Total 2001" do."""
    return len(cell) < 80 and bool(_TOTAL.fullmatch(cell.casefold()))


def is_margin(cell: str) -> bool:
    """Whether a label means all the others. "Total disability" does not."""
    return is_total(cell) and bool(_BARE_TOTAL.fullmatch(cell.casefold()))


def is_unstated(cell: str) -> bool:
    """Whether a label says that the age is not known."""
    return bool(_UNSTATED.fullmatch(cell.casefold()))


@lru_cache(maxsize=4096)
def year_label(cell: str) -> str | None:
    """Return "1947" for 1947.00 or X1947, a period such as 2017-2019 as it is, or else None."""
    if match := _YEAR.fullmatch(cell):
        year = match[1] or match[2] + match[3]
        return year if 1500 <= int(year) < 2200 else None
    return cell.replace("\u2013", "-").replace(" ", "") if _PERIOD.fullmatch(cell) else None


def guarded(text: str) -> str:
    """Return text that a spreadsheet will not take for a formula; `tidy_labels` undoes it."""
    return "'" + text if _GUARDED.match("'" + text) else text


def unguarded(cell: str) -> str:
    """Return a label as it was before `guarded`."""
    return cell[1:] if _GUARDED.match(cell) else cell


def tidy_labels(name: str, cells: pd.Series) -> pd.Series:
    """Spell each label of a column one way, still as text."""
    spellings = {}
    distinct = cells.unique()
    # H and M are hombre and mujer.
    plain_sexes = name == "sex" and not {"h", "m"} <= {cell.casefold() for cell in distinct}
    for cell in distinct:
        tidy = unguarded(cell)
        if plain_sexes:
            tidy = SEXES.get(unicodedata.normalize("NFKC", cell).casefold().rstrip("."), tidy)
        elif name in ("year", "cohort"):
            tidy = year_label(cell) or tidy
        elif match := _WHOLE.fullmatch(cell):
            tidy = match[1]
        spellings[cell] = str(tidy)
    return cells.map(spellings).astype(object)


def holds_numbers(cells: pd.Series) -> bool:
    """Whether every label is a plain number or a gap. 007 is a code, not a number."""
    return all(_NUMBER.fullmatch(cell) or cell.casefold() in MISSING for cell in cells.unique())


def typed(cells: pd.Series) -> pd.Series:
    """Return tidy labels as numbers if they all are, and with empty ones missing."""
    if not holds_numbers(cells):
        return cells.mask(cells == "").infer_objects()
    values = {
        c: float(c.replace(",", ".")) if _NUMBER.fullmatch(c) else np.nan for c in cells.unique()
    }
    numbers = cells.map(values).astype(float)
    return (
        numbers.astype(np.int64) if ((numbers % 1 == 0) & (numbers.abs() < 1e15)).all() else numbers
    )
