"""What has entered the dead times in the course of one scenario, and so what leaves them."""

from __future__ import annotations

import bisect
from collections.abc import Iterable
from typing import TypeAlias

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Compiled, Indices, Model
from backoff_fw_direct.delays.polynomials import Basis

_SAME_TIME = 1e-13  # Of the clock: what rounding makes of a time plus a dead time, less that again.
_SHORTEST = 1e-11  # Of the clock, so that a step's nodes stay apart.
_NO_JUMP = 0.1  # In tolerances: no step's error would show it.

Group: TypeAlias = tuple[float, Indices]
"""A dead time, and the lines that have it."""


class Lines:
    """A model's dead times. `places` are among the states and unknowns together."""

    def __init__(self, model: Model) -> None:
        dead_times, own = model.layout.dead_times, np.flatnonzero(model.layout.dead_times)
        self.places, self.times = model.layout.states.size + own, dead_times[own]
        self.groups = [(t, np.flatnonzero(self.times == t)) for t in np.unique(self.times).tolist()]
        self.algebra = a = Algebra(model, opened=True)
        self.signals = Compiled([a.states, a.unknowns, a.held], [a.signals])
        self.are_explicit = not ca.depends_on(a.signals, a.unknowns)
        """Whether the signals follow from the states and disturbances, with nothing to solve."""


class Past:
    """Each signal as a polynomial for each step, and level before the first.

    Times are on the scenario's clock. `starts` are those of its pieces so far, and `arrivals` those
    at which a jump will leave a line. `echoes` counts those since the disturbances last jumped.
    """

    def __init__(
        self, lines: Lines, basis: Basis, rest: Array, swing: Array, tolerance: float
    ) -> None:
        self.lines, self.starts, self.arrivals = lines, list[float](), list[float]()
        self.basis = basis
        self.allowed = tolerance * swing[lines.places]
        self._level, self._count, self.echoes = rest[lines.places], 0, 0
        self._begins, self._ends = np.zeros(64), np.zeros(64)
        self._values = np.zeros((64, self.basis.nodes.size, lines.times.size))
        self._each = np.arange(lines.times.size)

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

    def blur(self, time: float) -> float:
        return float(_SAME_TIME * (abs(time) + self.lines.groups[-1][0]))

    def shortest_step(self, time: float) -> float:
        return self.blur(time) * (_SHORTEST / _SAME_TIME)

    def leaving(self, began: float, times: Array) -> Array:
        """A row for each time of a piece. At a jump it is the value within that piece."""
        return self.at((began + times)[:, None] - self.lines.times, began - self.lines.times)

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

    def miss(self, begin: float, length: float, leaving: Array, groups: Iterable[Group]) -> float:
        """In tolerances, how far the polynomials through `leaving` pass by what was recorded.

        A pulse that was short on its way into a line must not be stepped over on its way out.
        """
        worst = 0.0
        for dead_time, own in groups:
            if steps := self.spans_steps(begin, length, dead_time):
                begins = self._begins[steps, None]
                times = begins + self.basis.nodes[1:-1] * (self._ends[steps, None] - begins)
                shares = (times - (begin - dead_time)) / length
                inside = (shares > 0) & (shares < 1)
                recorded = self._values[steps, 1:-1][inside][:, own]
                gaps = abs(self.basis.weights(shares[inside]) @ leaving[:, own] - recorded)
                worst = max(worst, (gaps / self.allowed[own]).max(initial=0))
        return worst

    def held(self, plain: Array, offsets: Array, own: Array | None = None) -> Array:
        """The numbers for the `held` of the opened lines."""
        return np.concatenate([plain, offsets, 0 * offsets if own is None else own])

    def begin_piece(self, time: float, values: Array, held: tuple[Array, Array]) -> Array | None:
        """The unknowns once `held` has jumped, and all that arrives then has; or None."""
        lines, size = self.lines, self.lines.algebra.layout.states.size
        states, unknowns = values[:size], values[size:]
        before = self.held(held[0], values[lines.places])
        after = self.held(held[1], self.leaving(time, np.zeros(1))[0])
        if (found := lines.algebra.after_jump(states, unknowns, before, after)) is None:
            return None
        jumps = lines.signals(states, found, after)[0] - lines.signals(states, unknowns, before)[0]
        self.starts.append(time)
        self.echoes = (self.echoes + 1) * np.array_equal(*held)
        del self.arrivals[: bisect.bisect(self.arrivals, time + self.blur(time))]
        for dead_time in np.unique(lines.times[abs(jumps) > _NO_JUMP * self.allowed]):
            bisect.insort(self.arrivals, time + float(dead_time))
        return found
