"""From a chunk of records to the spells for which each life is observed."""

import datetime
from collections import Counter
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from glmort._ages import DAYS_IN_YEAR
from glmort._types import Array
from glmort.errors import DataError
from glmort.experience.lives import Calendar, CalendarYears, EvenYears, Moment
from glmort.io.records.chunks import Chunk
from glmort.io.records.columns import Fields
from glmort.io.records.moments import OLDEST_RECORD, UNITS, Clock, Moments, as_years
from glmort.io.records.statuses import Said, Statuses
from glmort.reading.cells.dates import is_date
from glmort.reading.cells.numbers import is_missing


def tomorrow() -> float:
    """Return the first day on which nobody can have been observed, in days from 1970."""
    return float(np.datetime64(datetime.date.today()).astype(float) + 1)


@dataclass
class Observed:
    """Each record's time under observation, before the impossible ones are taken out."""

    start: Array
    stop: Array
    died: Array
    #: The moment from which each clock counts.
    birth: Array
    issue: Array
    #: Whether it ends in death, in the study or not.
    fatal: Array
    #: Whether the life has not left.
    staying: Array
    #: Whether it leaves as it enters.
    instant: Array
    faults: dict[str, Array]


@dataclass
class Observation:
    """How records are to be read."""

    fields: Fields
    clock: Clock
    statuses: Statuses
    #: The first day of the study, and the day after its last.
    window: tuple[float, float]
    age_basis: str
    #: The deaths dated after the exit ("late"), those of them within a month ("soon"), and those
    #: counted against the status ("unsaid").
    odd_deaths: Counter[str] = field(default_factory=Counter)

    @property
    def year(self) -> float:
        """The length of a year in the records' unit."""
        return DAYS_IN_YEAR if self.fields.dated else UNITS[self.clock.age_unit]

    def _said(self, chunk: Chunk) -> tuple[Said, int | None]:
        """Return what the statuses say, and any column of dates of death."""
        column, cells = self.fields.at["died"], chunk.distinct(self.fields.at["died"]).cells
        timed = self.fields.kind("died") == self.fields.kind("entry") == "year"
        if self.fields.dated and "death" not in self.fields:
            blank = all(is_missing(cell) or cell[0] == "#" for cell in cells)
            timed = blank or any(map(is_date, cells))
        if timed:
            return Said(*np.zeros((4, len(chunk)), dtype=bool)), column
        return self.statuses.read(chunk, column), self.fields.at.get("death")

    def _limits(self) -> tuple[float, float, float]:
        """Return the window and tomorrow, in the records' unit."""
        days = np.array([*self.window, tomorrow()])
        if self.fields.dated:
            return tuple(days)
        placed = self.clock.needs_calendar or self.fields.kind("entry") == "year"
        return tuple(as_years(days) * self.year) if placed else (-np.inf, np.inf, np.inf)

    def _ending(self, found: Moments, said: Said) -> tuple[Array, Array]:
        """Return when each life leaves, and whether by death."""
        leaving, death, (first, beyond, _) = found.leaving, found.death, self._limits()
        if found.due is not None:
            by_status = np.where(said.died, leaving, np.nan)
            death = by_status if death is None else np.where(np.isnan(death), by_status, death)
            undated = said.early & np.isnan(np.fmin(leaving, death))
            leaving = np.where(undated, np.nan, np.fmin(leaving, found.due))
        if death is None:
            return leaving, said.died
        late = (death > leaving) & (leaving > first) & (death < beyond)
        soon = late & (death - leaving < self.year / 12)
        died = np.where(np.isnan(death), said.died, ~(death > leaving))
        unsaid = died & ~said.died & ("death" in self.fields)
        self.odd_deaths.update(late=int(late.sum()), soon=int(soon.sum()), unsaid=int(unsaid.sum()))
        return np.fmin(leaving, death), died

    @np.errstate(invalid="ignore")
    def observe(self, chunk: Chunk) -> Observed:
        """Return each record's spell, cut to the study's window."""
        said, death = self._said(chunk)
        dated, (first, beyond, future) = self.fields.dated, self._limits()
        read = self.clock.from_dates if dated else self.clock.from_numbers
        found = read(chunk, death, said.died)
        birth, entry, left, silent = found.birth, found.entry, said.left, said.silent
        leaving, died = self._ending(found, said)
        unended = np.isinf(beyond) & (leaving >= future)
        staying = ~died & ~left & (np.isnan(leaving) | unended)
        sound = staying & ~np.any(list(found.faults.values()), axis=0)
        if np.isinf(beyond) and sound.any():
            raise DataError(
                f"{chunk.place(int(sound.argmax()))}: the life has not left, so the study needs a "
                "last day. Give it with end= (--end)."
            )
        # The day of death is a day exposed; the day of any other exit is not.
        stop = np.where(staying, np.inf, leaving + died * dated)
        unsaid = "the life has left, but it is not said whether by death"
        faults = found.faults | {
            "a death has no date": died & np.isnan(leaving),
            "the life has left, but has no date of exit": left & np.isnan(leaving),
            unsaid if dated else "it is not said whether the life died": silent & (stop < beyond),
            "entry is before birth": entry < birth,
            "exit is before entry": leaving < entry,
            "issue is after entry": found.issue > entry,
            "the exit is in the future": unended,
            f"the life would be over {OLDEST_RECORD}": (
                np.minimum(stop, beyond) - birth > OLDEST_RECORD * self.year
            ),
        }
        inside = (stop > first) & (stop <= beyond)
        start, end = np.maximum(entry, first), np.minimum(stop, beyond)
        return Observed(
            start,
            end,
            died & inside,
            birth,
            found.issue,
            died,
            staying,
            (stop == entry) & ~died,
            faults,
        )

    @property
    def calendar(self) -> Calendar:
        """How the records' time is cut into years."""
        return CalendarYears() if self.fields.dated else EvenYears(self.year)

    def age_origin(self, birth: Array) -> Moment:
        """Return the moment from which whole years are the age on the study's basis."""
        if self.age_basis == "nearest" and self.fields.dated:
            earlier = pd.DatetimeIndex(birth.astype("M8[D]")) - pd.DateOffset(months=6)
            birth = earlier.to_numpy().astype("M8[D]").astype(np.int64)
        elif self.age_basis == "nearest":
            birth = birth - self.year / 2
        year, place = self.calendar.moment(birth)
        return Moment(year - (self.age_basis == "next"), place)
