"""A model's dead times in the course of one scenario."""

from __future__ import annotations

import bisect

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Compiled, Model
from backoff_fw_direct.delays.polynomials import Basis
from backoff_fw_direct.delays.record import Record

_NO_JUMP = 0.1  # In tolerances: no step's error would show it.


class Lines:
    """A model's dead times. `places` are among the states and unknowns together."""

    def __init__(self, model: Model) -> None:
        dead_times, own = model.layout.dead_times, np.flatnonzero(model.layout.dead_times)
        self.places, self.times = model.layout.states.size + own, dead_times[own]
        self.algebra = a = Algebra(model, opened=True)
        self.signals = Compiled([a.states, a.unknowns, a.held], [a.signals])
        self.are_explicit = not ca.depends_on(a.signals, a.unknowns)
        """Whether the signals follow from the states and disturbances, with nothing to solve."""

    def slopes(self, states: Array, unknowns: Array, held: Array) -> tuple[Array, Array]:
        """As `Algebra` gives them, with the lines as further states and their signals as rates."""
        opened = self.held(held, unknowns[self.places - states.size])
        dynamics, excess = self.algebra.slopes(states, unknowns, opened)
        given, count = states.size + held.size, len(self.algebra.layout.constraints)
        order = np.r_[: states.size, given : given + self.times.size, states.size : given]
        return np.vstack([dynamics, excess[count:]])[:, order], excess[:count, order]

    @staticmethod
    def held(plain: Array, offsets: Array, own: Array | None = None) -> Array:
        """The numbers for the `held` of the opened lines."""
        return np.concatenate([plain, offsets, 0 * offsets if own is None else own])


class Past(Record):
    """On the scenario's clock. `starts` are those of its pieces so far.

    `arrivals` are the times at which a jump will leave a line, and `echoes` counts those since the
    disturbances last jumped. `reach` is how far each signal has been from its level.
    """

    def __init__(
        self, lines: Lines, basis: Basis, rest: Array, swing: Array, tolerance: float
    ) -> None:
        super().__init__(lines.times, basis, rest[lines.places])
        self.lines, self.reach, self.echoes = lines, np.zeros(lines.times.size), 0
        self._swing, self._tolerance = swing[lines.places], tolerance
        self.starts, self.arrivals = list[float](), list[float]()

    @property
    def allowed(self) -> Array:
        """Each signal's error. One that is flat at rest can go far beyond its swing."""
        return self._tolerance * np.maximum(self._swing, self.reach)

    def shortest_step(self, time: float, fastest: float) -> float:
        """The width that a jump is given, in a plant with this fastest rate."""
        return max(self._tolerance / fastest, self.resolution(time))

    def record(self, begin: float, end: float, signals: Array) -> None:
        super().record(begin, end, signals)
        self.reach = np.maximum(self.reach, abs(signals[-1] - self._level))

    def begin_piece(self, time: float, values: Array, held: tuple[Array, Array]) -> Array | None:
        """The unknowns once `held` has jumped, and all that arrives then has; or None."""
        lines, size = self.lines, self.lines.algebra.layout.states.size
        states, unknowns = values[:size], values[size:]
        before = lines.held(held[0], values[lines.places])
        after = lines.held(held[1], self.leaving(time, np.zeros(1))[0])
        if (found := lines.algebra.after_jump(states, unknowns, before, after)) is None:
            return None
        jumps = lines.signals(states, found, after)[0] - lines.signals(states, unknowns, before)[0]
        self.starts.append(time)
        self.echoes = (self.echoes + 1) * np.array_equal(*held)
        del self.arrivals[: bisect.bisect(self.arrivals, time + self.blur(time))]
        for dead_time in np.unique(lines.times[abs(jumps) > _NO_JUMP * self.allowed]):
            bisect.insort(self.arrivals, time + float(dead_time))
        return found
