"""From a chunk of records to the spells for which each life is observed."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmort._text import label, listed
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.ages import OLDEST
from glmort.experience.lives import DAYS_IN_YEAR, Calendar, CalendarYears, EvenYears, Moment
from glmort.io.cells.dates import INVALID, Dates, is_date
from glmort.io.cells.numbers import MISSING, parse_numbers
from glmort.io.records.chunks import Chunk
from glmort.io.records.packed import Distinct, first_of_each

AGE_UNITS = {"years": 1.0, "months": 12.0, "days": DAYS_IN_YEAR}
_DIED = {"1", "1.0", "true", "t", "yes", "y", "d", "death", "dead", "died", "deceased"}
_ALIVE_WORDS = (
    "0 0.0 false f no n a alive active in-force inforce censored lapse lapsed surrender "
    "surrendered withdrawal withdrawn withdrew maturity matured expiry expired retired survived"
)
_ALIVE = {*_ALIVE_WORDS.split(), "in force"}
_OLDEST_RECORD = 130


@dataclass
class Observed:
    """Each record's time under observation, before the impossible ones are taken out."""

    start: Array
    stop: Array
    died: Array
    #: The moment from which each clock counts.
    birth: Array
    issue: Array
    faults: dict[str, Array]


@dataclass
class Study:
    """How records are to be read."""

    names: Sequence[str]
    fields: dict[str, int]
    dates: Dates
    #: The first day of the study, and the day after its last.
    window: tuple[float, float]
    age_unit: str
    age_basis: str
    died: set[str] | None
    decimal: str | None
    statuses: dict[str, bool] = field(default_factory=dict)

    @property
    def dated(self) -> bool:
        """Whether the records have dates, and not exact ages."""
        return "birth" in self.fields

    @property
    def year(self) -> float:
        """The length of a year in the records' unit."""
        return DAYS_IN_YEAR if self.dated else AGE_UNITS[self.age_unit]

    def numbers(self, chunk: Chunk, column: int) -> Array:
        """Return a column of numbers."""
        codes, cells = chunk.distinct(column)
        lines = chunk.lines[first_of_each(codes)]
        grid = np.array(cells, dtype=object)[:, None]
        return parse_numbers(grid, chunk.sheet, lines, [self.names[column]], self.decimal)[codes, 0]

    def _deaths(self, chunk: Chunk, codes: Array, cells: list[str]) -> tuple[Array, Array]:
        """Return who died, and whose status is missing."""
        folded, name = [cell.casefold() for cell in cells], label(self.names[self.fields["died"]])
        unknown = [
            c for c, f in zip(cells, folded, strict=True) if f not in _DIED | _ALIVE | MISSING
        ]
        if self.died is None and unknown:
            raise DataError(
                f"{chunk.place(int((codes == cells.index(unknown[0])).argmax()))}: {name} is"
                f" '{label(unknown[0])}'. Say which of {listed(cells)} mean death, with died="
                " (--died)."
            )
        died = [cell in (self.died or _DIED) for cell in folded]
        self.statuses |= zip(cells, died, strict=True)
        return np.array(died)[codes], np.array([cell in MISSING for cell in folded])[codes]

    def _days(self, chunk: Chunk, columns: dict[str, Distinct]) -> dict[str, Array]:
        def place(text: str) -> str:
            codes, cells = next(column for column in columns.values() if text in column[1])
            return chunk.place(int((codes == cells.index(text)).argmax()))

        for name, (_, cells) in columns.items():
            if name == "died" or any(map(is_date, cells)):
                continue
            if filled := [cell for cell in cells if cell.casefold() not in MISSING]:
                raise DataError(
                    f"{place(filled[0])}: {label(self.names[self.fields[name]])} is"
                    f" '{label(filled[0])}', and holds no dates. Write them like 2001-12-31; in a"
                    " spreadsheet, format them as dates."
                )
        days = self.dates.days([column.cells for column in columns.values()], place)
        return {name: day[columns[name].codes] for name, day in zip(columns, days, strict=True)}

    def _from_dates(self, chunk: Chunk) -> Observed:
        columns = {name: chunk.distinct(column) for name, column in self.fields.items()}
        statuses = columns["died"][1]
        by_date = any(map(is_date, statuses)) or all(
            cell.casefold() in MISSING for cell in statuses
        )
        if not by_date:
            died, unsaid = self._deaths(chunk, *columns.pop("died"))
        days = self._days(chunk, columns)
        birth, entry, never = days["birth"], days["entry"], np.full(len(chunk), np.nan)
        leaving, issue = days.get("exit", never), days.get("issue", entry)
        if by_date:
            died, unsaid = (
                ~np.isnan(days["died"]) & ~(days["died"] > leaving),
                np.zeros(len(birth), dtype=bool),
            )
            leaving = np.fmin(leaving, days["died"])
        first, beyond = self.window
        staying = ~died & (np.isnan(leaving) | (leaving - birth > 500 * DAYS_IN_YEAR))
        if (
            staying.any()
            and np.isinf(beyond)
            and (sound := staying & np.isfinite(birth + entry)).any()
        ):
            raise DataError(
                f"{chunk.place(int(sound.argmax()))}: the life has not left, so the study needs a "
                "last day. Give it with end= (--end)."
            )
        # The day of death is a day exposed; the day of any other exit is not.
        stop = np.where(staying, np.inf, leaving + died)
        faults = {
            f"{label(self.names[self.fields[name]])} is not a date": values == INVALID
            for name, values in days.items()
        }
        faults |= {
            "the date of birth, entry or issue is missing": np.isnan(birth + entry + issue),
            "a death has no date": died & np.isnan(leaving),
            "the life has left, but it is not said whether by death": (
                unsaid & ~staying & (stop < beyond) & self._gaps_are_faults()
            ),
            "entry is before birth": entry < birth,
            "exit is before entry": leaving < entry,
            "issue is after entry": issue > entry,
            f"the life would be over {_OLDEST_RECORD}": (
                np.minimum(stop, beyond) - birth > _OLDEST_RECORD * DAYS_IN_YEAR
            ),
        }
        died = died & (stop > first) & (stop <= beyond)
        return Observed(
            np.maximum(entry, first), np.minimum(stop, beyond), died, birth, issue, faults
        )

    def _gaps_are_faults(self) -> bool:
        """Whether survivors have a label of their own, so that an empty status says nothing."""
        return any(
            not died and cell.casefold() not in MISSING for cell, died in self.statuses.items()
        )

    def _from_ages(self, chunk: Chunk) -> Observed:
        cells = chunk.distinct(self.fields["entry"])[1]
        if any(map(is_date, cells[:20])):
            raise DataError(
                f"{chunk.sheet.name}: the records have dates, but no column is known as the date of"
                ' birth. Name it with columns={"birth": ...} (--column birth=...).'
            )
        ages = {
            name: self.numbers(chunk, column)
            for name, column in self.fields.items()
            if name != "died"
        }
        entry, leaving, issue = ages["entry"], ages["exit"], ages.get("issue", ages["entry"])
        if np.mean(leaving > OLDEST * self.year) > 0.5:
            raise DataError(
                f"{chunk.sheet.name}: the ages reach {np.nanmax(leaving):g} {self.age_unit}. "
                'Give their unit, as age_unit="months" (--age-unit months).'
            )
        died, unsaid = self._deaths(chunk, *chunk.distinct(self.fields["died"]))
        faults = {
            "an age is missing": np.isnan(entry + leaving + issue),
            "it is not said whether the life died": unsaid & self._gaps_are_faults(),
            "entry is before birth": entry < 0,
            "exit is before entry": leaving < entry,
            "issue is after entry": issue > entry,
            f"the life would be over {_OLDEST_RECORD}": leaving > _OLDEST_RECORD * self.year,
        }
        return Observed(entry, leaving, died, np.zeros(len(entry)), issue, faults)

    @np.errstate(invalid="ignore")
    def observe(self, chunk: Chunk) -> Observed:
        """Return each record's spell, cut to the study's window."""
        return self._from_dates(chunk) if self.dated else self._from_ages(chunk)

    @property
    def calendar(self) -> Calendar:
        """How the records' time is cut into years."""
        return CalendarYears() if self.dated else EvenYears(self.year)

    def age_origin(self, birth: Array) -> Moment:
        """Return the moment from which whole years are the age on the study's basis."""
        if self.age_basis == "nearest" and self.dated:
            earlier = pd.DatetimeIndex(birth.astype("M8[D]")) - pd.DateOffset(months=6)
            birth = earlier.to_numpy().astype("M8[D]").astype(np.int64)
        elif self.age_basis == "nearest":
            birth = birth - self.year / 2
        year, place = self.calendar.moment(birth)
        return Moment(year - (self.age_basis == "next"), place)
