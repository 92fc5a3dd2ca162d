"""From a column of times to seconds that only rise."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from backoff_fw._arrays import Array, Indices
from backoff_fw._data.dates import DAY, day_number, orders, read_stamp, written
from backoff_fw._data.values import ValueColumn
from backoff_fw._errors import StudyError
from backoff_fw._study.numerals import Cell, Mark
from backoff_fw._study.units import seconds_in

_HOUR = 3600.0
_NIGHT = 4 * _HOUR  # Clocks go back before this hour, or at midnight,
_AUTUMN_MONTHS = (3, 4, 9, 10, 11)  # and in these months, in one half of the world or the other.
_SPREADSHEET_EPOCH = 25569  # The serial number of 1 January 1970.
# Counts that are dates from about 1990 to 2090: their range, their seconds and their zero.
_COUNTED_DATES = {
    "a spreadsheet's serial days": (3.3e4, 7e4, DAY, _SPREADSHEET_EPOCH),
    "seconds since 1970": (6e8, 4e9, 1.0, 0),
    "milliseconds since 1970": (6e11, 4e12, 1e-3, 0),
}


class Times(NamedTuple):
    """For each row, NaN where it has no time. `clock` is as written, and `elapsed` as it passed.

    Both are seconds, since 1970 if there are dates. Plain numbers without a unit stay as they are.
    """

    clock: Array
    elapsed: Array
    has_dates: bool
    is_in_seconds: bool
    notes: list[str]


class TimeColumn:
    """Takes the cells a few at a time. Their meaning is settled at the end, by all of them."""

    def __init__(self, heading: str, is_numeric: bool, mark: Mark | None) -> None:
        self._heading, self._is_numeric = heading, is_numeric
        self._counts = ValueColumn(mark)
        self._dates: dict[str, int] = {}
        self._days, self._seconds, self._offsets = array("l"), array("d"), array("d")

    def add(self, cells: Sequence[Cell]) -> None:
        if self._is_numeric:
            self._counts.add(cells, (), ())
            return
        for cell in cells:
            date, seconds, offset = read_stamp(str(cell)) or ("", math.nan, None)
            self._days.append(self._dates.setdefault(date, len(self._dates)))
            self._seconds.append(seconds or 0.0)  # Spreadsheets leave out midnight.
            self._offsets.append(math.nan if offset is None else offset)

    def times(self, date_order: str | None, *, is_exact: bool) -> Times:
        """Unless they must be `is_exact`, dates may be read in any order that fits them."""
        if self._is_numeric:
            return self._counted(self._counts.values)
        seconds = np.array(self._seconds)
        if not any(self._dates):
            known = np.flatnonzero(~np.isnan(seconds))
            midnights = np.cumsum(np.diff(seconds[known], prepend=-np.inf) < -DAY / 2)
            seconds[known] += DAY * midnights
            return Times(seconds, seconds, False, True, [])
        days, notes = self._day_numbers(date_order, is_exact)
        clock = DAY * days[np.array(self._days)] + seconds
        if not np.isnan(offsets := np.array(self._offsets)).all():
            return Times(clock, clock - offsets, True, True, notes)
        return _with_dates(clock, notes)

    def _counted(self, counts: Array) -> Times:
        *_, unit = ["", *re.findall(r"[^\W\d_]+", self._heading)]
        seconds, (least, most) = seconds_in(unit), np.nanquantile(counts, [0, 1])
        for what, (low, high, size, zero) in _COUNTED_DATES.items():
            if low < least and most < high and seconds in (None, size):
                clock = np.round((counts - zero) * size, 3 if size < DAY else 0)
                return _with_dates(clock, [f"'{self._heading}' was read as {what}."])
        return Times(counts * (seconds or 1), counts * (seconds or 1), False, bool(seconds), [])

    def _day_numbers(self, given: str | None, is_exact: bool) -> tuple[Array, list[str]]:
        dates = [date for date in self._dates if date]
        possible = [given] if given else max(map(orders, dates), key=len)
        days = {
            order: np.array([day_number(date, order) for date in self._dates], dtype=float)
            for order in possible
        }
        fitting = [o for o in possible if np.count_nonzero(~np.isnan(days[o])) == len(dates)]
        if not fitting:
            misfit = next(date for date in dates if day_number(date, possible[0]) is None)
            raise StudyError.at(
                "date_order",
                f"'{misfit}' is no date in the order {possible[0]}, and no other order fits all. "
                "Export the dates as 2025-04-03.",
            )
        if len({days[order].tobytes() for order in fitting}) == 1:
            return days[fitting[0]], []
        # A record that runs through midnight in one order leaps by months in the others.
        daily = [o for o in fitting if _is_daily(days[o]) and len(self._days) > len(self._dates)]
        choices = " or ".join(f'"{order}"' for order in fitting)
        doubt = f"'{dates[0]}' can be read in more than one way."
        if is_exact and len(daily) != 1:
            raise StudyError.at("date_order", f"{doubt} Give date_order = {choices}.")
        order = (daily or fitting)[0]
        return days[order], [f'{doubt} It was read with date_order = "{order}".']


def _is_daily(days: Array) -> bool:
    known = np.unique(days[~np.isnan(days)])
    return bool(known.size > 1 and np.all(np.diff(known) == 1))


def _with_dates(clock: Array, notes: list[str]) -> Times:
    """Where the clocks went back, all later times are an hour later than they say."""
    elapsed, rows = clock.copy(), np.flatnonzero(~np.isnan(clock))
    if np.sum(np.sign(np.diff(clock[rows]))) < 0:
        rows = rows[::-1]  # The newest comes first.
    seen = clock[rows]
    steps, months = np.diff(seen), (seen[1:].astype("datetime64[s]").astype("datetime64[M]"))
    at_night = ((seen[1:] + _HOUR) % DAY < _NIGHT + _HOUR) & (steps <= 0) & (steps > -_HOUR - 1)
    backs = 1 + np.flatnonzero(at_night & np.isin(months.astype(int) % 12 + 1, _AUTUMN_MONTHS))
    for hour in np.unique(seen[backs] // _HOUR) * _HOUR:
        own = backs[(seen[backs] >= hour) & (seen[backs] < hour + _HOUR)]
        if (second := _second_time_round(seen, own, hour)) is not None:
            elapsed[rows[seen >= hour + _HOUR]] += _HOUR
            elapsed[rows[second]] += _HOUR
            notes.append(f"The hour from {written(hour)} comes twice, as the clocks went back.")
    return Times(clock, elapsed, True, True, notes)


def _second_time_round(clock: Array, backs: Indices, hour: float) -> Indices | None:
    """The rows of an hour that repeats. None if only a stray row does."""
    within = np.flatnonzero((clock >= hour) & (clock < hour + _HOUR))
    if 2 * backs.size == within.size and np.all(clock[backs] == clock[backs - 1]):
        return backs  # Sorted by the clock, so that each time stands twice.
    is_long = clock[backs[0] - 1] - clock[backs[0]] >= _HOUR / 2 - 1
    return within[within >= backs[0]] if backs.size == 1 and is_long else None
