"""What has entered some dead times, and so what leaves them."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from backoff_fw.api import Array, Indices
from backoff_fw_direct.delays.polynomials import Basis

_SAME_TIME = 1e-13  # Of the clock: what rounding makes of a time plus a dead time, less that again.
_SHORTEST = 1e-11  # Of the clock, so that a step's nodes stay apart.

Group: TypeAlias = tuple[float, Indices]
"""A dead time, and the lines that have it."""


class Record:
    """Each line's signal as a polynomial for each step, and at its `level` before the first."""

    def __init__(self, dead_times: Array, basis: Basis, level: Array) -> None:
        self.dead_times, self.basis, self._level = dead_times, basis, level
        self.groups = [(t, np.flatnonzero(dead_times == t)) for t in sorted({*dead_times.tolist()})]
        self._begins, self._ends, self._count = np.zeros(64), np.zeros(64), 0
        self._values = np.zeros((64, basis.nodes.size, dead_times.size))
        self._each = np.arange(dead_times.size)

    def record(self, begin: float, end: float, signals: Array) -> None:
        """A step, with a row for each of its nodes."""
        if (k := self._count) == self._ends.size:
            self._begins, self._ends, self._values = (
                np.concatenate([a, a]) for a in (self._begins, self._ends, self._values)
            )
        self._begins[k], self._ends[k], self._values[k], self._count = begin, end, signals, k + 1

    def forget_after(self, time: float) -> None:
        """An integrator may take steps back."""
        self._count = int(self._ends[: self._count].searchsorted(time + self.blur(time), "right"))

    def forget_before(self, time: float) -> None:
        """A long record would fill the memory with steps that have left every line."""
        gone = int(self._ends[: self._count].searchsorted(time - self.blur(time)))
        for array in (self._begins, self._ends, self._values):
            array[: self._count - gone] = array[gone : self._count]
        self._count -= gone

    def blur(self, time: float) -> float:
        return float(_SAME_TIME * (abs(time) + self.groups[-1][0]))

    def resolution(self, time: float) -> float:
        return self.blur(time) * (_SHORTEST / _SAME_TIME)

    def leaving(self, began: float, times: Array) -> Array:
        """A row for each time of a piece. At a jump it is the value within that piece."""
        return self.at((began + times)[:, None] - self.dead_times, began - self.dead_times)

    def at(self, times: Array, earliest: Array | float) -> Array:
        """Each line's signal at a column of times: just before those, but after the `earliest`."""
        if not self._count:
            return np.tile(self._level, (len(times), 1))
        blur = self.blur(times[-1, 0])
        inside = np.maximum(times - blur, earliest + blur)
        steps = self._ends[: self._count - 1].searchsorted(inside)
        begins = self._begins[steps]
        shares = np.minimum(np.maximum(times - begins, 0) / (self._ends[steps] - begins), 1)
        found = (self.basis.weights(shares) * self._values[steps, :, self._each]).sum(axis=-1)
        return np.where(inside < self._begins[0], self._level, found)

    def spans_steps(self, begin: float, length: float, dead_time: float) -> slice | None:
        """The recorded steps that leave a line within this time, unless they are one or none."""
        ends, blur = self._ends[: self._count], self.blur(begin + length)
        first = int(ends.searchsorted(begin - dead_time + blur))
        last = min(int(ends.searchsorted(begin + length - dead_time - blur)) + 1, ends.size)
        return slice(first, last) if last - first > 1 else None

    def miss(self, begin: float, length: float, leaving: Array, only: Group | None = None) -> Array:
        """For each line, how far the polynomial through `leaving` passes by what was recorded.

        A pulse that was short on its way into a line must not be stepped over on its way out.
        """
        worst = np.zeros(self.dead_times.size)
        for dead_time, own in [only] if only else self.groups:
            if steps := self.spans_steps(begin, length, dead_time):
                begins = self._begins[steps, None]
                times = begins + self.basis.nodes[1:-1] * (self._ends[steps, None] - begins)
                shares = (times - (begin - dead_time)) / length
                inside = (shares > 0) & (shares < 1)
                recorded = self._values[steps, 1:-1][inside][:, own]
                gaps = abs(self.basis.weights(shares[inside]) @ leaving[:, own] - recorded)
                worst[own] = gaps.max(axis=0, initial=0)
        return worst
