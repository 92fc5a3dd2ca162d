"""Signals from a historian's export, with a word on all that was left out."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from attrs import evolve, frozen

from backoff_fw._arrays import Array
from backoff_fw._data.dates import written
from backoff_fw._data.headings import Place, find_place, headings, plain
from backoff_fw._data.keys import DataKeys
from backoff_fw._data.times import TimeColumn, Times
from backoff_fw._data.values import ValueColumn
from backoff_fw._errors import StudyError, suggest
from backoff_fw._files import file_error
from backoff_fw._study.numerals import Cell, is_numeral
from backoff_fw._study.rows import Row, read_rows, sheets_of
from backoff_fw._study.units import seconds_in

MAX_DATA_BYTES = 1_000_000_000
MAX_ROWS = 5_000_000  # Ten years of minutes, or two months of seconds.
GAP = 10  # Times the usual step between two readings.

_HEAD_ROWS = 200  # Titles and headings end well before.
_ROWS_AT_ONCE = 2000  # Their text stays within the processor's cache.
_MOST_QUOTED = 4


class Readings(NamedTuple):
    """The good readings of one signal, at times that only rise, and how many were left out."""

    time: Array
    values: Array
    left_out: int = 0


@frozen(eq=False)
class History:
    """`readings` are by column. Their time is in the model's unit, from the file's first row."""

    path: Path
    readings: dict[str, Readings]
    notes: list[str]
    has_dates: bool
    _time: Array
    _clock: Array
    _unit: float

    def date(self, time: float) -> str:
        """As the file's clock has it, or a number in the model's unit where it has no dates."""
        row = max(int(np.searchsorted(self._time, time, "right")) - 1, 0)
        clock = self._clock[row] + (time - self._time[row]) * self._unit
        return written(clock) if self.has_dates else f"{clock / self._unit:.10g}"


def read_history(
    path: Path | str,
    columns: Sequence[str],
    keys: DataKeys,
    time_unit: str | None,
    *,
    optional: Collection[str] = (),
    progress: Callable[[float], None] | None = None,
) -> History:
    """Those `optional` columns that the file lacks are left out. `progress` gets the share read.

    Without a `time_unit` the times need only be in order, and the file may have none.
    """
    path = Path(path)
    with _naming(path):
        signals = _read(path, columns, keys, optional, progress)
        times = {
            column: column.times(keys.date_order, is_exact=time_unit is not None)
            for column in {signal.times: None for signal in signals.values()}
            if column
        }
    if time_unit is not None and any(s.lines and not s.times for s in signals.values()):
        raise file_error(path, "has no column of times. Name it with the key `time_column`.")
    by_name = {
        name: times[signal.times] if signal.times else _by_row(len(signal.lines))
        for name, signal in signals.items()
    }
    unit, notes = _unit(path, [*by_name.values()], time_unit)
    every = [*times.values()] or [*by_name.values()] or [_by_row(1)]
    elapsed, clock = (np.concatenate([t[part] for t in every]) for part in (1, 0))
    elapsed, rows = np.unique(elapsed[known := ~np.isnan(elapsed)], return_index=True)
    if not elapsed.size:
        raise file_error(path, "has no row with a time under its headings. Export some.")
    time = (elapsed - elapsed[0]) / unit
    history = History(path, {}, notes, every[0].has_dates, time, clock[known][rows], unit)
    for name, signal in signals.items():
        history.notes.extend(by_name[name].notes)
        own = (by_name[name].elapsed - elapsed[0]) / unit
        history.readings[name] = _good_readings(history, name, signal, own)
    return evolve(history, notes=[f"{path.name}: {note}" for note in dict.fromkeys(history.notes)])


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except StudyError as error:
        raise StudyError(
            *(evolve(m, source=m.source or str(path)) for m in error.mistakes)
        ) from None


class _Signal(NamedTuple):
    """Signals that stand in the same rows share their `lines`, and may share their `times`."""

    place: Place
    lines: array[int]
    times: TimeColumn | None
    values: ValueColumn


def _read(
    path: Path,
    columns: Sequence[str],
    keys: DataKeys,
    optional: Collection[str],
    progress: Callable[[float], None] | None,
) -> dict[str, _Signal]:
    rows, head, places = _sheet_with(path, columns, keys, progress)
    groups: dict[Place, _Signal] = {}
    signals, tags = {}, set[str]()
    for name, place in places.items():
        times = (
            TimeColumn(place.time_heading, not place.has_stamps, keys.decimal)
            if place.times
            else None
        )
        new = _Signal(place, array("l"), times, ValueColumn(keys.decimal))
        shared = groups.setdefault(place._replace(value=0, quality=None), new)
        signals[name] = new._replace(lines=shared.lines, times=shared.times)
    rows = chain(head, rows)
    while signals and (chunk := list(islice(rows, _ROWS_AT_ONCE))):
        if chunk[-1][0] > MAX_ROWS:
            raise file_error(path, f"has more than {MAX_ROWS:,} rows. Export a shorter period.")
        for group in groups.values():
            own = _rows_of(path, chunk, group.place, tags)
            group.lines.extend(line for line, _ in own)
            if group.times:
                group.times.add(_cells(own, *group.place.times))
            for place, lines, _, values in signals.values():
                if lines is group.lines:
                    qualities = [] if place.quality is None else _cells(own, place.quality)
                    beside = (cell for _, cells in own[:_HEAD_ROWS] for cell in cells)
                    values.add(_cells(own, place.value), qualities, beside)
    signals = {name: signal for name, signal in signals.items() if signal.lines or not tags}
    for name in columns:
        if name not in signals and name not in optional:
            known = sorted(tags) or headings(head)
            advice = suggest(name, known) if known else "Put a row of names above the numbers."
            raise file_error(path, f"has no column '{name}'. {advice}")
    return signals


def _sheet_with(
    path: Path, columns: Sequence[str], keys: DataKeys, progress: Callable[[float], None] | None
) -> tuple[Iterator[Row], list[Row], dict[str, Place]]:
    """The later rows, the first ones and the columns' places, in the sheet that has any."""
    found = {}
    for sheet in [keys.sheet] if keys.sheet else sheets_of(path):
        rows = read_rows(path, MAX_DATA_BYTES, sheet, progress)
        head = list(islice(rows, _HEAD_ROWS))
        places = {name: find_place(head, name, keys.time_column) for name in columns}
        found[sheet] = rows, head, {name: place for name, place in places.items() if place}
    if len(full := [sheet for sheet in found if found[sheet][2]]) > 1:
        raise StudyError.at("sheet", f'{full[0]} and {full[1]} both fit. Give sheet = "{full[0]}".')
    return found[full[0]] if full else max(found.values(), key=lambda one: len(one[1]))


def _rows_of(path: Path, chunk: list[Row], place: Place, tags: set[str]) -> list[Row]:
    """Each is filled up to the header's width. The `tags` that are met are added to those."""
    rows = [row for row in chunk if row[0] > place.header and any(c != "" for c in row[1])]
    for line, cells in rows:
        if len(cells) != place.width:
            if any(map(is_numeral, cells[place.width :])):
                raise file_error(
                    f"{path}:{line}",
                    f"has {len(cells)} cells under {place.width} headings. Give each column a "
                    "heading; with decimal commas, separate cells by semicolons.",
                )
            cells += [""] * (place.width - len(cells))
    if place.tag is None:
        return rows
    column, tag = place.tag
    met = {cells[column] for _, cells in rows}
    tags.update(map(str, met))
    spellings = {cell for cell in met if plain(cell) == tag}
    return [row for row in rows if row[1][column] in spellings]


def _cells(rows: list[Row], column: int, then: int | None = None) -> list[Cell]:
    if then is None:
        return [cells[column] for _, cells in rows]
    return [f"{str(cells[column]).removesuffix(' 00:00:00')} {cells[then]}" for _, cells in rows]


def _by_row(count: int) -> Times:
    rows = np.arange(count, dtype=float)
    return Times(rows + 1, rows, False, False, [])


def _unit(path: Path, times: list[Times], time_unit: str | None) -> tuple[float, list[str]]:
    """The model's unit of time in that of the file, and what must be said of that."""
    if time_unit is None or not times:
        return 1.0, []
    if not times[0].is_in_seconds:
        return 1.0, [
            f"Its times have no unit, so they were taken in {time_unit or 'that of the model'}."
        ]
    if (seconds := seconds_in(time_unit)) is None:
        message = f'must be "s", "min", "h" or "d", to match the times of {path.name}.'
        raise StudyError.at("model.time_unit", message)
    return seconds, []


def _good_readings(history: History, name: str, signal: _Signal, time: Array) -> Readings:
    path, notes, values, timed = history.path, history.notes, signal.values.values, ~np.isnan(time)
    if (row := signal.values.garbled(timed)) is not None:
        message = f"has {signal.values.words[row][:40]!r} under '{name}', which is no number."
        raise file_error(f"{path}:{signal.lines[row]}", f"{message} Mend or empty that cell.")
    if (strays := np.flatnonzero(~timed & ~np.isnan(values))).size:
        notes.append(
            f"{strays.size} numbers under '{name}' have no time that can be read, and were left "
            f"out. The first is on line {signal.lines[strays[0]]}."
        )
    if words := signal.values.tally(timed):
        quoted = [
            f"{n} {w[:20]!r}" if w else f"{n} empty" for w, n in words.most_common(_MOST_QUOTED)
        ]
        others = " and others" * (len(words) > _MOST_QUOTED)
        total = f"{words.total()} of the {timed.sum()} readings of '{name}'"
        notes.append(f"{total} were left out: {', '.join(quoted)}{others}.")
    rows = np.flatnonzero(timed & ~np.isnan(values))
    if rows.size < 2:
        raise file_error(path, f"has fewer than two good readings of '{name}'. Export more.")
    rows = rows[np.argsort(time[rows], kind="stable")]
    time, values = _apart(history, name, time[rows], values[rows])
    steps = np.diff(time)
    if signal.times and (gaps := steps > GAP * np.median(steps)).any():
        start, end = map(history.date, time[steps.argmax() :][:2])
        notes.append(f"'{name}' has gaps: {gaps.sum()}, the longest from {start} to {end}.")
    return Readings(time, values, words.total() + strays.size)


def _apart(history: History, name: str, time: Array, values: Array) -> tuple[Array, Array]:
    """Readings that differ at one time share the step to the next, so that none of them is lost."""
    is_new = np.append(True, (np.diff(time) > 0) | (np.diff(values) != 0))
    time, values = time[is_new], values[is_new]
    distinct, first, place, count = np.unique(time, True, True, True)
    if distinct.size < 2:
        raise file_error(history.path, f"has all of '{name}' at one time. Export the seconds too.")
    if distinct.size < time.size:
        history.notes.append(
            f"'{name}' has several readings at {np.sum(count > 1)} of its times, first at "
            f"{history.date(distinct[np.argmax(count > 1)])}. They were spread over the next step."
        )
        steps = np.diff(distinct)
        steps = np.minimum(np.append(steps, np.inf), np.median(steps))
        time = time + (np.arange(time.size) - first[place]) * (steps / count)[place]
    return time, values
