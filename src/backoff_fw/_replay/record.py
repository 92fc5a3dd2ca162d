"""A study's disturbances, as a file of plant data has them."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import Any

import numpy as np
from attrs import evolve, frozen

from backoff_fw._arrays import Array
from backoff_fw._data.history import History, Readings, read_history
from backoff_fw._data.keys import DataKeys, dotted_data_keys, read_data_keys
from backoff_fw._errors import StudyError
from backoff_fw._files import file_error
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.disturbances import Signal
from backoff_fw._replay.envelope import Envelope
from backoff_fw._study.rows import sheets_of
from backoff_fw._study.schema import TableReader

_HOW_TO_READ = ("sheet", "time_column", "date_order", "decimal")
_BAR = 20  # Characters.
_MOST_NAMED = 10
_TICKS = 4  # Dates that fit under a figure.
_ROUNDING = 1e-9  # Of a range or a rate that these very readings gave.
_LATE = 0.01  # Of the record: a column that starts so late, or ends so early, gets a warning.
_ROWS_AT_ONCE = 10_000  # For an uncertainty set.


def show_share(context: Context, what: str, share: float) -> None:
    done = int(_BAR * share)
    context.progress(f"{what} [{'#' * done}{'-' * (_BAR - done)}] {int(100 * share)} %")
    context.check_time()


@frozen(eq=False)
class Record:
    """`signal` has every disturbance, on a clock that starts with the `first` good reading.

    `columns` holds those that the file has, by their place among the disturbances.
    """

    history: History
    columns: Mapping[int, str]
    signal: Signal
    first: float

    @property
    def end(self) -> float:
        return float(self.signal.time[-1])

    def date(self, time: float) -> str:
        return self.history.date(self.first + time)


def read_record(context: Context, path: Path) -> Record:
    disturbances = context.model.layout.disturbances
    entries = context._run.study.tables["model"].get("disturbances") or {}
    keys = {
        w.name: read_data_keys(entries.get(w.name) or {}, TableReader(), "") for w in disturbances
    }
    if not keys:
        raise StudyError.at("model.disturbances", "is missing, so there is nothing to replay.")
    context._run.key_log.asked |= dotted_data_keys(keys)
    names, written = list(disturbances.labels), set[str]()
    for name, span in disturbances.spans.items():
        if (column := keys[name].column) is not None:
            own = [column] if isinstance(column, str) else list(column)
            if len(own) != span.stop - span.start:
                message = f"needs {span.stop - span.start} names, one for each element."
                raise StudyError.at(f"model.disturbances.{name}.column", message)
            names[span], written = own, written | {*own}
    try:
        history = read_history(
            path,
            list(dict.fromkeys(names)),
            _shared(keys, path),
            context.model.layout.time_unit,
            optional=set(names) - written,
            progress=lambda share: show_share(context, "Reading the data", share),
        )
    except StudyError as error:
        full = {key: f"model.disturbances.{next(iter(keys))}.{key}" for key in _HOW_TO_READ}
        raise StudyError(*(evolve(m, key=full.get(m.key, m.key)) for m in error.mistakes)) from None
    columns = {place: name for place, name in enumerate(names) if name in history.readings}
    if not columns:
        raise file_error(
            path,
            f"has no column for any disturbance ({', '.join(names[:_MOST_NAMED])}). Name its "
            f'heading, as in --set model.disturbances.{next(iter(keys))}.column="HEADING".',
        )
    time = reduce(np.union1d, (readings.time for readings in history.readings.values()))
    values = np.tile(disturbances.nominal, (time.size, 1))
    for place, name in columns.items():
        values[:, place] = np.interp(time, *history.readings[name][:2])
    moves = np.any(values[1:] != values[:-1], axis=1)
    is_corner = np.r_[True, moves[1:] | moves[:-1], True]
    signal = Signal(time[is_corner] - time[0], values[is_corner])
    record = Record(history, columns, signal, float(time[0]))
    _warn(context, record)
    return record


def _shared(keys: Mapping[str, DataKeys], path: Path) -> DataKeys:
    """All columns are read together, on one clock. A sheet may be that of another file."""
    found: dict[str, Any] = {}
    is_text = sheets_of(path) == [None]
    for name, own in keys.items():
        for key in _HOW_TO_READ[is_text:]:
            value = getattr(own, key)
            if value is not None and found.setdefault(key, value) != value:
                message = (
                    f"differs from another disturbance's ({found[key]}), but a replay reads all "
                    "of them from one table. Give them the same."
                )
                raise StudyError.at(f"model.disturbances.{name}.{key}", message)
    return DataKeys(**found)


def _warn(context: Context, record: Record) -> None:
    history, labels = record.history, context.model.layout.disturbances.labels
    for note in history.notes:
        context.warn(note)
    if absent := [label for place, label in enumerate(labels) if place not in record.columns]:
        context.warn(
            f"{history.path.name} has no column for {', '.join(absent[:_MOST_NAMED])}"
            f"{' and others' * (len(absent) > _MOST_NAMED)}. Each of those stays at its nominal "
            "value, and not at its worst. The key `column` names a heading."
        )
    for name, readings in history.readings.items():
        first, last = readings.time[[0, -1]]
        if last - first < (1 - _LATE) * record.end:
            context.warn(
                f"'{name}' has readings only from {history.date(first)} to {history.date(last)}. "
                "Outside those, it is held at its nearest one."
            )
    if context.model.matrices and (errors := context.model.matrices.gain_errors):
        context.warn(
            f"Not used: the gain_error {', '.join(errors)}. The replay has the nominal gains."
        )


def data_values(context: Context, record: Record) -> dict[str, Any]:
    """The result's `record`."""
    times = np.linspace(0, record.end, _TICKS)
    return {
        "file": record.history.path.name,
        "first": record.date(0),
        "last": record.date(record.end),
        "duration": record.end,
        "has_dates": record.history.has_dates,
        "dates": [{"time": time, "date": record.date(time)} for time in times],
        "disturbances": [_column(context, record, place) for place in record.columns],
        "outside_set": _outside_the_set(context, record.signal.values),
    }


def _column(context: Context, record: Record, place: int) -> dict[str, Any]:
    box, disturbances = context.box, context.model.layout.disturbances
    readings: Readings = record.history.readings[record.columns[place]]
    time, values = readings[:2]
    low, high, rate = box.lower[place], box.upper[place], box.max_rate[place]
    has_range, slack = box.motion[place] != "random", _ROUNDING * (high - low)
    is_outside = (values < low - slack) | (values > high + slack)
    is_too_fast = abs(np.diff(values)) > (1 + _ROUNDING) * rate * np.diff(time)
    return {
        "name": disturbances.labels[place],
        "column": record.columns[place],
        "unit": disturbances._units[place],
        "readings": values.size,
        "lowest": values.min(),
        "highest": values.max(),
        "motion": box.motion[place],
        "min": low if has_range else None,
        "max": high if has_range else None,
        "max_rate": rate,
        "outside_range": is_outside.mean() if has_range else None,
        "beyond_rate": is_too_fast.mean() if np.isfinite(rate) else None,
    }


def _outside_the_set(context: Context, values: Array) -> float | None:
    if context.box.uncertainty is None:
        return None
    inside = 0
    for first in range(0, len(values), _ROWS_AT_ONCE):
        context.check_time()
        inside += int(context.box.contains(values[first : first + _ROWS_AT_ONCE]).sum())
    return 1 - inside / len(values)


def data_trajectories(context: Context, record: Record, most: int) -> list[dict[str, Any]]:
    labels = context.model.layout.disturbances.labels
    envelope = Envelope(record.end, len(labels))
    envelope.add(record.signal.time, record.signal.values)
    found = []
    for place in list(record.columns)[:most]:
        label, (time, values) = labels[place], envelope.line(place)
        entry = {"name": f"{label} as recorded", "disturbance": label}
        found.append(entry | {"time": time, "series": {label: values}})
    return found
