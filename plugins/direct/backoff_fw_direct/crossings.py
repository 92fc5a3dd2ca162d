"""Expressions along a whole trajectory at once, and the times at which they pass through zero."""

import itertools
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, finite
from backoff_fw_direct.peaks import by_column, refine

OfTime: TypeAlias = Callable[[Array], Array]

_BATCH = 128  # Rows in one call of CasADi, whose functions have a fixed size.
_RIPPLE = 1e-7  # Of its range: an argument that moves less is at rest on its kink.
JUST_BEFORE = 1e-3  # Of the last step. A sample there shows a turn within that step.
_FINER = 1e-3  # Than the noise, so that the search for a turn adds nothing to it.
_FALSE_POSITIONS = 5  # Within a step an argument is nearly straight, so each gains a digit or two.


class Batched:
    """A column of expressions, for many rows of states and unknowns at once.

    `symbols` are those variables, and what is held: one vector for all rows, or a row for each.
    """

    def __init__(self, symbols: tuple[Any, Any], column: Any) -> None:
        self._column = ca.Function("column", list(symbols), [column])
        self._functions: dict[int, Compiled] = {}

    def __call__(self, values: Array, held: Array) -> Array:
        if held.ndim not in self._functions:
            self._functions[held.ndim] = self._function(_BATCH if held.ndim > 1 else 1)
        helds = in_batches(held) if held.ndim > 1 else itertools.repeat(held)
        rows = [found[0] for found in map(self._functions[held.ndim], in_batches(values), helds)]
        return np.concatenate(rows).reshape(len(rows) * _BATCH, -1)[: len(values)]

    def _function(self, helds: int) -> Compiled:
        batch = ca.MX.sym("batch", self._column.numel_in(0), _BATCH)
        held = ca.MX.sym("held", self._column.numel_in(1), helds)
        return Compiled([batch, held], [self._column.map(_BATCH)(batch, held)])


def in_batches(rows: Array, size: int = _BATCH) -> Array:
    """A flat row for each batch. The last is filled up with its last row."""
    padded = np.vstack([rows, np.tile(rows[-1], (-len(rows) % size, 1))])
    return padded.reshape(len(padded) // size, -1)


class Crossings:
    """Of the `arguments` of some kinks."""

    def __init__(self, symbols: tuple[Any, Any], arguments: Any) -> None:
        self.arguments, self._count = Batched(symbols, arguments), arguments.numel()

    def times(
        self, time: Array, values: Array, held_at: OfTime, dense: OfTime, noise: float = _RIPPLE
    ) -> Array:
        """In order, by the rule of false position. `noise` is a share of an argument's range."""
        if not self._count:
            return np.zeros(0)

        def between(times: Array) -> Array:
            return self.arguments(dense(times), held_at(times))

        arguments = self.arguments(values, held_at(time))
        spans = np.ptp(arguments, axis=0)

        def with_times(more: Array) -> tuple[Array, Array]:
            places = np.searchsorted(time, more)
            return np.insert(time, places, more), np.insert(arguments, places, between(more), 0)

        if np.any(abs(arguments[-1]) < np.ptp(arguments[-3:], axis=0) - _RIPPLE * spans):
            time, arguments = with_times(time[-1:] - JUST_BEFORE * (time[-1] - time[-2]))
        if (turns := _near_misses(time, arguments, max(noise, _RIPPLE) * spans, between)).size:
            time, arguments = with_times(turns)
        clear = abs(np.diff(arguments, axis=0)) > _RIPPLE * spans
        steps, kinks = np.nonzero((arguments[:-1] * arguments[1:] < 0) & clear)
        each = np.arange(steps.size)
        times, ends = time[[steps, steps + 1]], arguments[[steps, steps + 1], kinks]
        at = times[0]
        for _ in range(_FALSE_POSITIONS if steps.size else 0):
            at = times[0] + (times[1] - times[0]) * finite(ends[0] / (ends[0] - ends[1]))
            there = between(at)[each, kinks]
            side = (there * ends[0] <= 0).astype(int)
            times[side, each], ends[side, each] = at, there
        return np.sort(at)


def _near_misses(time: Array, arguments: Array, least: Array, between: OfTime) -> Array:
    """When an argument turns back so near zero that it may have passed it between two steps."""
    signs, lengths = np.where(arguments[1:-1] > 0, 1, -1), np.diff(time)[:, None]
    changes = np.diff(arguments, axis=0)
    fall, rise = -signs * changes[:-1], signs * changes[1:]
    with np.errstate(all="ignore"):  # The most that a convex curve can dip below its lowest step.
        room = np.maximum(fall * lengths[1:] / lengths[:-1], rise * lengths[:-1] / lengths[1:])
    turns = (fall >= 0) & (rise > 0) & (fall + rise > least) & (abs(arguments[1:-1]) < room)
    steps, kinks = np.nonzero(turns)
    if not steps.size:
        return np.zeros(0)
    _, first = np.unique([steps, rise[steps, kinks]], True, axis=1)  # A table's turn together.
    steps, kinks = steps[first], kinks[first]
    rows, errors = kinks + least.size * (signs[steps, kinks] > 0), np.tile(_FINER * least, 2)

    def either_way(times: Array) -> Array:
        return np.hstack([found := between(times), -found])

    return np.unique(refine(time[steps], time[steps + 2], rows, by_column(either_way), errors)[0])
