"""From counts of people to exposure, where a row is for less than a year of time."""

import re

import numpy as np

from glmort._text import label
from glmort.reading.checks.rates import typical
from glmort.reading.counts.bands import bands_of
from glmort.reading.layout.labels import typed
from glmort.reading.layout.names import LIKELY, STATED, meaning_of, words_in
from glmort.reading.layout.pieces import Piece

_PERIODS = {
    "(iso|epi|calendar|kalender)?(week|woche|semaine|semana|settimana)(no|number)?": 7 / 365.25,
    "(calendar)?(month|monat|mois|mes|mese)(ofdeath)?": 1 / 12,
    "quarter|quartal|trimestre": 1 / 4,
}


def period_label(piece: Piece) -> tuple[str, float] | None:
    """Return any label of weeks, months or quarters, and their length in years."""
    for name in piece.texts:
        for pattern, length in _PERIODS.items():
            if re.fullmatch(pattern, "".join(words_in(name[:60]))):
                return name, length
    return None


def counts_people(piece: Piece) -> bool:
    """Whether the exposure is a population or the like, and is not called exposure."""
    meaning, heading = piece.meanings["exposure"], piece.headings.get("exposure", "")
    if meaning.rank == STATED:
        meaning = meaning_of(heading)
    return meaning.rank == LIKELY and heading.casefold() not in ("e", "ec", "py")


def _by_triangle(piece: Piece) -> bool:
    """Whether each year and age is split in two, by year of birth."""
    if any(re.search("triangle|lexis|dreieck", name.casefold()) for name in piece.texts):
        return True
    if not {"year", "cohort"} <= set(piece.texts):
        return False
    year, cohort = (typed(piece.frame[name]) for name in ("year", "cohort"))
    if not all(each.dtype.kind in "if" for each in (year, cohort)):
        return False
    return set((year - cohort - bands_of(piece.frame["age"])[0]).dropna()) == {0, 1}


def time_lived(piece: Piece, kind: str | None) -> str | None:
    """Turn a population into exposure in place, and return the kind of exposure."""
    if set(piece.measures) != {"deaths", "exposure"} or not counts_people(piece):
        return kind
    deaths, people = (piece.frame[name].to_numpy() for name in ("deaths", "exposure"))
    if _by_triangle(piece):
        # Those who enter a triangle spend half a year in it, and those who die there a sixth.
        central = people / 2 - np.nan_to_num(deaths) / 3
        piece.frame["exposure"] = central + (kind != "central") * np.nan_to_num(deaths) / 2
        piece.notes.append(
            "Each row is a Lexis triangle, with the people who enter it. Took its central exposure"
            " as half of them, less a third of the deaths."
        )
        return kind or "initial"
    if period := period_label(piece):
        (name, length), age = period, bands_of(piece.frame["age"])[0]
        adults = (age >= 40) & np.isfinite(deaths + people)
        # A month may also be one of birth, whose people are there all year.
        if deaths[adults].sum() <= np.sqrt(length) * people[adults] @ typical(age[adults]):
            piece.frame["exposure"] = people * length
            piece.notes.append(
                f"Multiplied the population by {length:.4g}, the years in one {label(name)}."
            )
    return kind
