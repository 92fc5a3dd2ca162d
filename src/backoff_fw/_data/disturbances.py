"""A study's disturbances, with the figures that it leaves to plant data filled in."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve, fields_dict

from backoff_fw._data.figures import correlation_time, fastest_rate, mean_and_deviation, value_range
from backoff_fw._data.history import History, Readings, read_history
from backoff_fw._data.keys import DataKeys, read_data_keys
from backoff_fw._errors import Mistake, StudyError
from backoff_fw._files import reading
from backoff_fw._study.schema import TableReader
from backoff_fw._study.study import Study

_USUAL = ("min", "max", "nominal")
_BY_MOTION = {"any": (*_USUAL, "max_rate"), "random": ("nominal", "std", "correlation_time")}
_USED_UP = ("data", "coverage")  # A replay still needs the keys that say how to read a file.
_KEPT_HISTORIES = 12  # Each takes 17 MB for a year of minutes.
_SIZES = range(1, 2001)  # Those of a vector. A slip in `size` must not exhaust the memory here.
_NEED_TIMES = {"max_rate", "correlation_time"}
_FAR_OUT, _BULK = 10, 0.9  # So many times the span of that share of the readings is suspect.
_FEW_MEMORIES = 50  # With fewer correlation times in a record, its deviation is uncertain by 10 %.


class _Taken(NamedTuple):
    """A disturbance's figures, a record of where each element's came from, and the warnings."""

    figures: dict[str, Any]
    records: list[dict[str, Any]]
    warnings: list[str]


def with_data(study: Study, mistakes: list[Mistake]) -> Study:
    """The study that needs no data file. A disturbance with `mistakes` gets stand-ins."""
    model = study.tables.get("model")
    if not isinstance(model, dict) or not isinstance(entries := model.get("disturbances"), dict):
        return study
    filled, records, warnings = dict(entries), [*study._data], [*study._warnings]
    for name, entry in entries.items():
        key, reader = f"model.disturbances.{name}", TableReader()
        if not isinstance(entry, dict) or entry.keys().isdisjoint(_USED_UP):
            continue
        keys, taken = read_data_keys(entry, reader, key), _Taken(_stand_ins(entry), [], [])
        if keys.data is None and not reader.mistakes:
            reader.report(f"{key}.coverage", "is a share of plant data. Give `data`, or remove it.")
        try:
            if not reader.mistakes:
                taken = _take(name, entry, keys, str(model.get("time_unit", "")), study.folder)
        except StudyError as error:
            reader.mistakes += [_at_its_key(mistake, key) for mistake in error.mistakes]
        gone = fields_dict(DataKeys) if reader.mistakes else _USED_UP
        filled[name] = taken.figures | {k: v for k, v in entry.items() if k not in gone}
        mistakes += reader.mistakes
        records += taken.records
        warnings += taken.warnings
    tables = {**study.tables, "model": model | {"disturbances": filled}}
    return evolve(
        study, tables=tables, _data=tuple(records), _warnings=tuple(dict.fromkeys(warnings))
    )


def _stand_ins(entry: Mapping[str, Any]) -> dict[str, Any]:
    """They agree with any figures that are given, so that no second mistake follows."""
    middle = next((entry[key] for key in ("nominal", "min", "max") if key in entry), 0)
    return {key: middle if key in _USUAL else 1 for key in _wanted(entry)}


def _wanted(entry: Mapping[str, Any]) -> list[str]:
    motion = str(entry.get("motion", "")).strip().casefold()
    return [figure for figure in _BY_MOTION.get(motion, _USUAL) if figure not in entry]


def _at_its_key(mistake: Mistake, key: str) -> Mistake:
    """A mistake in the file is shown at the study's key that can mend it."""
    if not mistake.source:
        return mistake
    return Mistake(f"{key}.{mistake.key or 'data'}", str(evolve(mistake, key="")))


def _take(
    name: str, entry: Mapping[str, Any], keys: DataKeys, time_unit: str, folder: Path
) -> _Taken:
    key, wanted = f"model.disturbances.{name}", _wanted(entry)
    size = int(entry["size"]) if entry.get("size") in _SIZES else None  # The model names others.
    is_vector = isinstance(keys.column, tuple) or (keys.column is None and size is not None)
    columns = [keys.column] if isinstance(keys.column, str) else [*(keys.column or ())]
    labels = [f"{name}[{i}]" for i in range(len(columns) or size or 0)] if is_vector else [name]
    if not (columns := columns or labels):
        raise StudyError.at(f"{key}.column", "names no column. Give one for each element.")
    path = (folder / str(keys.data).replace("\0", "")).absolute()
    with reading(path) as stream:
        state = os.fstat(stream.fileno())
    unit = None if _NEED_TIMES.isdisjoint(wanted) else time_unit
    history = _history(path, tuple(columns), keys, unit, (state.st_mtime_ns, state.st_size))
    found = _Taken({}, [], [*history.notes])
    if not wanted:
        found.warnings.append(f"Not used: {key}.data. The study gives all that it could.")
    each = []
    for index, (label, column) in enumerate(zip(labels, columns, strict=True)):
        readings = history.readings[column]
        each.append(_of_one(key, readings, keys.coverage or 1, wanted, _given(entry, index)))
        found.warnings.extend(_doubts(history, column, each[-1], entry, index))
        found.records.append(
            {
                "disturbance": label,
                "file": keys.data,
                "column": column,
                "readings": readings.values.size,
                "left_out": readings.left_out,
                "first": history.date(readings.time[0]),
                "last": history.date(readings.time[-1]),
                "coverage": keys.coverage or 1.0,
                "taken": wanted,
            }
        )
    found.figures.update({k: [one[k] for one in each] if is_vector else each[0][k] for k in wanted})
    return found


@lru_cache(_KEPT_HISTORIES)
def _history(
    path: Path, columns: tuple[str, ...], keys: DataKeys, unit: str | None, _: Any
) -> History:
    """Each case of a sweep asks for it again. The last argument tells whether the file changed."""
    return read_history(path, columns, keys, unit)


def _given(entry: Mapping[str, Any], index: int) -> dict[str, float]:
    """One element's own figures. The model reports those that are no numbers."""
    figures = {key: np.ravel(entry[key]) for key in _USUAL if key in entry}
    return {
        key: float(values[min(index, values.size - 1)])
        for key, values in figures.items()
        if values.size and values.dtype.kind in "if"
    }


def _of_one(
    key: str, readings: Readings, coverage: float, wanted: list[str], given: dict[str, float]
) -> dict[str, float]:
    """Readings beyond the range count as at its ends, so that a wild one spoils no other figure."""
    low, high = value_range(readings.values, coverage)
    if low == high and wanted not in ([], ["nominal"]):
        message = f"is {low:g} throughout, so it shows no disturbance. Is the instrument stuck?"
        raise StudyError.at(f"{key}.data", message)
    # A range must hold the nominal value that the study gives.
    low, high = min(low, given.get("nominal", low)), max(high, given.get("nominal", high))
    within = readings._replace(values=np.clip(readings.values, low, high))
    mean, deviation = mean_and_deviation(within)
    mean = min(max(mean, given.get("min", mean)), given.get("max", np.inf))
    figures = {"min": low, "max": high, "nominal": mean, "std": deviation}
    if "max_rate" in wanted:
        figures["max_rate"] = fastest_rate(within)
    if "correlation_time" in wanted:
        figures["correlation_time"] = correlation_time(within)
    return {name: figures[name] for name in wanted}


def _doubts(
    history: History, column: str, taken: dict[str, float], entry: Mapping[str, Any], index: int
) -> Iterator[str]:
    (time, values, _), who = history.readings[column], f"{history.path.name}: '{column}'"
    least, most = covered = value_range(values, entry.get("coverage", 1))
    ends = {"min": least, "max": most} | taken | _given(entry, index)
    if outside := np.sum((values < ends["min"]) | (values > ends["max"])):
        yield (
            f"{who} is outside {ends['min']:g} to {ends['max']:g} in {outside} of {values.size} "
            f"readings, which span {values.min():g} to {values.max():g}. The answer does not "
            "hold against those."
        )
    low, high = value_range(values, _BULK)
    farthest = max(covered, key=lambda end: abs(end - low))
    if taken and max(farthest - high, low - farthest) > _FAR_OUT * (high - low) > 0:
        yield (
            f"{who} reaches {farthest:g}, far from its usual {low:g} to {high:g}. If that is an "
            "instrument's fault, empty its cell or lower `coverage`."
        )
    if "max_rate" in taken:
        yield f"{who} gave its max_rate from reading to reading. In between it may be faster."
    if memory := taken.get("correlation_time"):
        if memory < np.median(np.diff(time)):
            yield f"{who} is read too seldom to show its correlation_time, which may be shorter."
        if time[-1] - time[0] < _FEW_MEMORIES * memory:
            yield f"{who} is too short a record to be sure of its std and correlation_time."
