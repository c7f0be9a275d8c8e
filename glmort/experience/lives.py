"""Splitting the time that single lives are observed by age, calendar year and duration."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from glmort._types import Array

DAYS_IN_YEAR = 365.25
#: Dates are counted in days from 1970, and lie between these years.
FIRST_YEAR, LAST_YEAR = 1500, 10_002
_NEW_YEARS_DAY = (
    (np.arange(FIRST_YEAR, LAST_YEAR + 1) - 1970).astype("M8[Y]").astype("M8[D]").astype(np.int64)
)
_LEAP = np.diff(_NEW_YEARS_DAY) == 366
_FIRST_OF_MARCH = 59
_ROUNDING = 1e-9


class Clock(Protocol):
    """Counts whole years from an origin that each life has."""

    def completed(self, time: Array) -> Array:
        """Return the years that every life has completed at its `time`."""

    def anniversary(self, lives: Array, years: Array) -> Array:
        """Return when these lives complete so many years."""


class EvenClock:
    """For exact ages, in which every year has the same length."""

    def __init__(self, origin: Array, year: float) -> None:
        self._origin, self._year = origin, year

    def completed(self, time: Array) -> Array:
        """Return the years that every life has completed at its `time`."""
        return np.floor((time - self._origin + _ROUNDING) / self._year).astype(np.int64)

    def anniversary(self, lives: Array, years: Array) -> Array:
        """Return when these lives complete so many years."""
        return self._origin[lives] + years * self._year


def _year_of(day: Array) -> Array:
    return np.searchsorted(_NEW_YEARS_DAY, day, side="right") - 1


class CalendarClock:
    """For dates. In a common year, 29 February's anniversary is 1 March."""

    def __init__(self, origin: Array, head_start: int = 0) -> None:
        self._head_start, year = head_start, _year_of(origin)
        day = origin - _NEW_YEARS_DAY[year]
        self._after_leap_day = day >= _FIRST_OF_MARCH + _LEAP[year]
        self._day, self._year = day - (self._after_leap_day & _LEAP[year]), year - head_start

    def completed(self, time: Array) -> Array:
        """Return the years that every life has completed at its `time`."""
        years = _year_of(time) - self._year
        return years - (self.anniversary(np.arange(len(time)), years) > time)

    def anniversary(self, lives: Array, years: Array) -> Array:
        """Return when these lives complete so many years."""
        year = self._year[lives] + years
        return _NEW_YEARS_DAY[year] + self._day[lives] + (self._after_leap_day[lives] & _LEAP[year])


def calendar_years(count: int) -> CalendarClock:
    """Return a clock whose completed years are the calendar year."""
    return CalendarClock(np.full(count, _NEW_YEARS_DAY[0]), FIRST_YEAR)


class Spells(NamedTuple):
    """When each life is observed. A death belongs with the last moment before `stop`."""

    start: Array
    stop: Array
    died: Array
    weight: Array
    group: Array


def split(spells: Spells, clocks: Mapping[str, Clock], year: float) -> pd.DataFrame:
    """Return deaths and years of exposure, indexed by group and by each clock's completed years."""
    lives, time, parts = np.arange(len(spells.start)), spells.start, list[pd.DataFrame]()
    years = {name: clock.completed(time) for name, clock in clocks.items()}
    # Each round takes every life on to the next tick of any of its clocks.
    while lives.size or not parts:
        ticks = {name: clock.anniversary(lives, years[name] + 1) for name, clock in clocks.items()}
        stop, weight = spells.stop[lives], spells.weight[lives]
        end = np.minimum.reduce(list(ticks.values()))
        going = end < stop - _ROUNDING
        end = np.where(going, end, stop)
        cells = {
            "group": spells.group[lives],
            **years,
            "deaths": weight * (spells.died[lives] & ~going),
            "exposure": weight * (end - time) / year,
        }
        parts.append(pd.DataFrame(cells).groupby(["group", *clocks], sort=False).sum())
        years = {name: (years[name] + (ticks[name] <= end + _ROUNDING))[going] for name in clocks}
        lives, time = lives[going], end[going]
    return pd.concat(parts).groupby(level=["group", *clocks], sort=False).sum()
