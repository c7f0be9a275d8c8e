"""What a column holds, from its name."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from glmort._text import label, listed
from glmort.errors import DataError
from glmort.io.layout.labels import SEXES, year_label

#: m is deaths over central exposure, q over initial, and "rate" over the exposure as given.
RATES = ("m", "rate", "q")
#: l is a life table's survivors; "value" is figures whose kind the column's name does not give.
MEASURES = ("deaths", "exposure", *RATES, "l", "value")
KEYS = ("age", "width", "year", "cohort", "sex", "period", "duration")

# For each role: its sure names, then those that yield to a sure one. Spaces are ignored.
_NAMES = {
    "age": (
        (
            "age ages agex agegroup ageband agelast agelastbirthday attainedage completedage alb"
            " alter altersjahr altersgruppe vollendetesalter edad eta idade leeftijd alder"
        ),
        "x",
    ),
    "width": ("width", ""),
    "year": (
        "year calendaryear yearofdeath yr jahr kalenderjahr annee ano anno jaar",
        "time timeperiod",
    ),
    "cohort": ("cohort birthcohort birthyear yearofbirth yob geburtsjahr jahrgang", ""),
    "sex": ("sex gender geschlecht sexe sexo sesso geslacht", ""),
    "period": ("period", ""),
    "duration": ("duration", ""),
    "deaths": (
        (
            "deaths death dx ndx dxt dth dths ndeaths deathcount deathclaims tote todesfalle"
            " todesfaelle sterbefalle sterbefaelle gestorbene deces defunciones muertes decessi"
            " obitos"
        ),
        "d died dead claims events actual observed",
    ),
    "exposure": (
        (
            "exposure exposures exposed expo expos etr ex ext exc ecx exposedtorisk exposuretorisk "
            "exposurestorisk centralexposure initialexposure personyears lifeyears pyears pyrs "
            "exposition exposicion bestand"
        ),
        (
            "e ec py population pop lives inforce atrisk populationatrisk livesatrisk nx"
            " midyearpopulation bevolkerung bevoelkerung poblacion"
        ),
    ),
    "m": ("mx nmx mxt", "m"),
    "rate": ("rate rates deathrate deathrates mortalityrate mortalityrates sterberate", ""),
    "q": (
        "qx nqx qxt deathprobability probabilitydeath probabilitydying sterbewahrscheinlichkeit",
        "q",
    ),
    "l": ("lx survivors uberlebende", ""),
    "value": ("value values obsvalue wert", "count counts freq"),
    "derived": (
        (
            "tx ax nax px npx nlx lifeexpectancy expectationlife expected expecteddeaths hazard mu"
            " mux fitted residuals pearsonresiduals leverage cooksdistance exactage ageadjustedrate"
        ),
        "",
    ),
    "remarks": ("notes note remarks remark comments comment openinterval", ""),
}
_ROLES = {
    word: (role, rank)
    for role, ranks in _NAMES.items()
    for rank, words in enumerate(ranks, 1)
    for word in words.split()
}
_CONVENTIONS = {"initial": "initial", "central": "central", "nearest": "nearest", "anb": "nearest"}
_CONVENTIONS |= {"next": "next", "last": "last"}
_BANDS = {"group", "groups", "band", "bands", "bracket", "class", "interval"}
_FILLERS = {*_CONVENTIONS, *_BANDS, "number", "num", "no", "nr", "of", "in", "the", "at", "n", "x"}
_FILLERS |= {"actual", "observed", "crude", "raw", "count", "counts", "years", "birthday", "total"}
_FILLERS |= {"single", "five", "ten", "anzahl", "person", "sum"}
_PER = re.compile(
    r"(?:\bper|\bpro|\bje|/)\s*(10[0,."
    r" ]*0|mille|thousand|cent)\b|^(10*0)\s*[*x\u00d7]?\s*(?=[qm])|([%\u2030])"
)
_THOUSANDS = re.compile(r"\bthousands\b|\bin 1[,. ]?000s?\b|['\u2019(]000s?\b")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_]+")
_STATISTIC = re.compile(r"confidence interval|standard error|% of total", re.IGNORECASE)


@dataclass(frozen=True)
class Meaning:
    """What a name says. `role` is None for a covariate."""

    role: str | None = None
    #: 0 if the user gave the role, 1 for a sure name, 2 for one that yields.
    rank: int = 1
    #: The kind of exposure, or the age basis.
    convention: str | None = None
    banded: bool = False
    #: What the figures must be multiplied by.
    scale: float = 1.0
    sex: str | None = None
    year: str | None = None


def words_in(text: str) -> list[str]:
    """Split a name into lower-case words without accents."""
    letters = unicodedata.normalize("NFKD", text)
    return [
        word.casefold()
        for word in _WORDS.findall("".join(c for c in letters if not unicodedata.combining(c)))
    ]


def _scale(name: str) -> tuple[float, str]:
    """Return the factor that a name implies, and the name without it."""
    lower = name.lower()
    if len(lower) == len(name) and (match := _PER.search(lower) or _THOUSANDS.search(lower)):
        rest = f"{name[: match.start()]} {name[match.end() :]}"
        if match.re is _THOUSANDS:
            return 1000.0, rest
        size = match[match.lastindex or 0]
        named = {"mille": 1000, "thousand": 1000, "\u2030": 1000, "cent": 100, "%": 100}
        return 1 / (named.get(size) or int(re.sub(r"\D", "", size))), rest
    return 1.0, name


def _role(words: list[str]) -> tuple[str, int] | None:
    kept = [word for word in words if word not in _FILLERS]
    if "age" in kept or "ages" in kept:
        kept = [word for word in kept if word != "year"]
    return _ROLES.get("".join(words)) or _ROLES.get("".join(kept))


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Meaning:
    """Recognise a name such as Dx, "Initial exposure", male_deaths or "Rate per 1,000"."""
    if len(name) > 120:
        return Meaning()
    if year := year_label(name):
        return Meaning("value", year=year)
    if _STATISTIC.search(name):
        return Meaning("derived")
    scale, rest = _scale(name)
    words = words_in(rest)
    sex = year = None
    found = _role(words)
    if not found and (symbol := re.search(r"\[(\w\(x\))\]$", name)):
        found = _role(words_in(symbol[1]))
    if not found:
        sexes = [word for word in words if word in SEXES]
        years = [word for word in words if year_label(word)]
        others = [word for word in words if word not in sexes + years]
        found = _role(others) if others else ("value", 1) if sexes else None
        if not found or found[0] not in MEASURES or len(sexes) > 1 or len(years) > 2:
            found = None
        else:
            sex, year = SEXES[sexes[0]] if sexes else None, "-".join(years) or None
    role, rank = found or (None, 1)
    convention = next((_CONVENTIONS[word] for word in words if word in _CONVENTIONS), None)
    if role == "rate" and convention:
        role = "q" if convention == "initial" else "m"
    convention = "initial" if "".join(words) == "initialexposure" else convention
    banded = not _BANDS.isdisjoint(words) or "".join(words) in (
        "agegroup",
        "ageband",
        "altersgruppe",
    )
    return Meaning(role, rank, convention, banded, scale, sex, year)


def named_role(name: str) -> str | None:
    """Return the role that a key of ``columns=`` stands for."""
    name = name.strip().casefold()
    return {"mx": "m", "qx": "q", "lx": "l"}.get(name, name if name in (*KEYS, *MEASURES) else None)


class Names:
    """Recognises names, after the user's own ``columns=``, which may be either way round."""

    def __init__(self, columns: Mapping[str, str] | None) -> None:
        if not isinstance(columns, Mapping | None):
            raise DataError(f'columns is {columns!r}. Give roles and names, as {{"deaths": "D"}}.')
        self._pairs = [(str(key), str(value)) for key, value in (columns or {}).items()]
        self._met: set[tuple[str, str]] = set()

    def given(self, cells: Sequence[str], *, remember: bool = False) -> dict[int, str]:
        """Return what the user calls each of the cells that ``columns=`` mentions, by position."""
        found: dict[int, str] = {}
        folded = [cell.casefold() for cell in cells] if self._pairs else []
        for pair in self._pairs:
            ways = [pair, pair[::-1]]
            ways = [way for way in ways if named_role(way[0])] or ways
            for new, old in ways:
                places = [i for i, cell in enumerate(cells) if cell == old.strip()]
                if places := places or [
                    i for i, c in enumerate(folded) if c == old.strip().casefold()
                ]:
                    found |= dict.fromkeys(places, new)
                    self._met |= {pair} if remember else set()
                    break
        return found

    def meanings(self, cells: Sequence[str]) -> list[Meaning]:
        """Return what each cell of a header says."""
        meanings = [meaning_of(cell) for cell in cells]
        for index, new in self.given(cells).items():
            meanings[index] = replace(meanings[index], role=named_role(new), rank=0)
        # Beside f, m is a sex and not a rate.
        letters = [cell.casefold() for cell in cells]
        if "f" in letters or "w" in letters:
            for index, letter in enumerate(letters):
                if letter == "m" and meanings[index].rank:
                    meanings[index] = Meaning("value", sex="male")
        return meanings

    def check_all_met(self, source: str, seen: Sequence[str]) -> None:
        """Refuse an entry of ``columns=`` that named no column."""
        for key, value in self._pairs:
            if (key, value) not in self._met:
                raise DataError(
                    f"{source}: {label(key)}={label(value)} in columns= (--column) names no column."
                    f" Choose from: {listed(seen, 30)}."
                )
