"""What titles, sheet names and file names say about the figures under them."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from glmort.io.layout.labels import SEXES, year_label
from glmort.io.layout.names import MEASURES, Meaning, meaning_of, words_in

HMD_TITLE = re.compile(
    r"(?P<country>.+?),? (?P<content>deaths|exposure to risk|death rates|population size|"
    r"life tables|births|life expectancy[^(]*)"
    r" ?\((?P<layout>(?:period|cohort|abridged|1-year)[^)]*)\)",
    re.IGNORECASE,
)
_HMD_MEASURES = {"deaths": "deaths", "exposure to risk": "exposure", "death rates": "m"}
_YEARS = re.compile(r"(?<![\d.])\d{4}(?: ?[-\u2013/] ?(?:\d{4}|\d\d))?(?!\d)")
_WEAK_BUT_CLEAR = ("population", "in force", "inforce")


@dataclass(frozen=True)
class Hints:
    """What is said of a block outside its own columns."""

    measure: Meaning | None = None
    #: The words that gave the measure.
    named_by: str = ""
    sex: str | None = None
    year: str | None = None
    hmd: re.Match[str] | None = None

    def after(self, texts: Iterable[str]) -> "Hints":
        """Return the hints that stand after more titles, of which later ones prevail."""
        hints = self
        for text in texts:
            text = text[:300]
            hmd = HMD_TITLE.match(text)
            measure = _measure_in(text)
            if hmd:
                measure = Meaning(_HMD_MEASURES.get(hmd["content"].casefold(), "derived"))
            sexes = {
                SEXES[word]
                for word in re.findall(r"[^\W\d_]{3,}", text.casefold())
                if word in SEXES
            }
            years = set() if hmd else {year_label(found) for found in _YEARS.findall(text)} - {None}
            hints = replace(
                hints,
                measure=measure or hints.measure,
                named_by=text if measure else hints.named_by,
                sex=sexes.pop() if len(sexes) == 1 else hints.sex,
                year=years.pop() if len(years) == 1 else hints.year,
                hmd=hmd or hints.hmd,
            )
        return hints


def _measure_in(text: str) -> Meaning | None:
    """Return the one measure that a title names. The longest phrase wins, as in "death rates"."""
    whole = meaning_of(text)
    if whole.role in MEASURES and whole.role != "value" and (whole.rank < 2 or len(text) > 1):
        return whole
    words, found, start = words_in(text), {}, 0
    while start < len(words):
        for end in range(min(start + 3, len(words)), start, -1):
            phrase = " ".join(words[start:end])
            meaning = meaning_of(phrase)
            if meaning.role in MEASURES[:5] and (meaning.rank < 2 or phrase in _WEAK_BUT_CLEAR):
                found[meaning.role, meaning.rank] = replace(meaning, scale=whole.scale)
                start = end - 1
                break
        start += 1
    sure = [meaning for meaning in found.values() if meaning.rank < 2] or list(found.values())
    return sure[0] if len(sure) == 1 else None
