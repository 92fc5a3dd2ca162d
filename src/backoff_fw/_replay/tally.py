"""What a response does to each limit, gathered stretch by stretch in bounded memory."""

from __future__ import annotations

import numpy as np

from backoff_fw._arrays import Array, Indices
from backoff_fw._backoff.verification import PASSING_VIOLATION, excess_scales
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.records import Trajectory
from backoff_fw._replay.envelope import Envelope

MOST_SPELLS = 20  # Of one limit, in a result.


class Spells:
    """The times for which one limit is broken. A spell is its start, its end and its worst excess.

    Until the next stretch has been seen, the `last` one may yet go on.
    """

    def __init__(self) -> None:
        self.count, self.time = 0, 0.0
        self._longest, self._last = np.zeros((0, 3)), np.zeros((0, 3))

    def add(self, time: Array, excess: Array, allowed: float) -> None:
        """The excess is straight between its rows, the first of which is the last one's end."""
        is_beyond = np.r_[False, excess > allowed, False]
        first, after = np.flatnonzero(np.diff(is_beyond)).reshape(-1, 2).T

        def crossing(inside: Indices, outside: Indices) -> Array:
            rise = excess[inside] - excess[outside]
            share = (excess[inside] - allowed) / np.where(rise > 0, rise, np.inf)
            return np.asarray(time[inside] + share * (time[outside] - time[inside]))

        starts = crossing(first, np.maximum(first - 1, 0))
        ends = crossing(after - 1, np.minimum(after, time.size - 1))
        found = np.column_stack([starts, ends, np.maximum.reduceat(excess, first)])
        self.count, self.time = self.count + len(found), self.time + float(np.sum(ends - starts))
        if self._last.size and self._last[0, 1] >= starts[0]:
            found[0] = self._last[0, 0], ends[0], max(self._last[0, 2], found[0, 2])
            self.count, self._last = self.count - 1, self._last[:0]
        self._longest, self._last = _longest(self._longest, self._last, found[:-1]), found[-1:]

    @property
    def longest(self) -> Array:
        return _longest(self._longest, self._last)


def _longest(*spells: Array) -> Array:
    rows = np.vstack(spells)
    return rows[np.argsort(rows[:, 0] - rows[:, 1], kind="stable")[:MOST_SPELLS]]


class Tally:
    """Of one point, up to the time `reached`. A limit is broken as it is in a verification."""

    def __init__(self, algebra: Algebra, point: OperatingPoint, end: float) -> None:
        count, self._algebra, self._point = len(algebra.layout.constraints), algebra, point
        self.reached, self._end, self.scales = 0.0, end, np.ones(count)
        self.peak, self.peak_time = np.full(count, -np.inf), np.zeros(count)
        self.spells, self.envelope = [Spells() for _ in range(count)], Envelope(end, count)
        self._lowest, self._latest = np.full(count, np.inf), np.zeros((0, count))

    def add(self, path: Trajectory) -> None:
        """The next stretch. A last sample may go past the end, where there are no readings."""
        rows = slice(max(int(path.time.searchsorted(self._end * (1 + 1e-9), "right")), 1))
        time = np.r_[[self.reached] * len(self._latest), path.time[rows]]
        excess = np.vstack([self._latest, path.excess[rows]])
        is_between = (path.peak > excess.max(axis=0)) & (path.peak_time <= time[-1])
        for limit in np.flatnonzero(is_between):
            at = path.peak_time[limit]
            row = int(np.clip(time.searchsorted(at), 1, time.size - 1))
            share = (at - time[row - 1]) / (time[row] - time[row - 1] or 1)
            new = excess[row - 1] + np.clip(share, 0, 1) * (excess[row] - excess[row - 1])
            new[limit] = path.peak[limit]
            time, excess = np.insert(time, row, at), np.insert(excess, row, new, axis=0)
        peak = excess.max(axis=0)
        self.peak_time = np.where(peak > self.peak, time[excess.argmax(axis=0)], self.peak_time)
        self.peak = np.maximum(self.peak, peak)
        self._lowest = np.minimum(self._lowest, excess.min(axis=0))
        self.scales = excess_scales(self._algebra, self._point, self.peak - self._lowest)
        allowed = PASSING_VIOLATION * self.scales
        for limit in np.flatnonzero(peak > allowed):
            self.spells[limit].add(time, excess[:, limit], allowed[limit])
        self.envelope.add(time, excess)
        self.reached, self._latest = float(time[-1]), excess[-1:]
