"""The adjoint equation's way back from a peak, over stretches with a frozen Jacobian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backoff_fw.api import Array, Mask, finite

_FIRST_STEP = 0.05  # Of the fastest time constant.
_LONGEST_STEP = 0.25  # Of the lag, so that no late pulse is stepped over.
# The share of a step's integral that the trapezoidal rule may miss. It gives an oscillation 18
# steps in a period, between which a parabola places its zeros to 1e-4.
_BEND = 1e-2
_SLIGHT = 0.03  # Of the precision: an error in a step, and a costate, that do not matter.
_ROUNDING = 1e-12  # Of the costate at its largest.
_MAX_STEPS = 10_000  # Some 400 periods of an oscillation, enough to see how it dies away.


class Effects(NamedTuple):
    """Of some columns, for each unit of time: at the two ends of a step, and over it."""

    late: Array
    early: Array
    mean: Array

    def size(self, length: float) -> Array:
        return np.asarray((abs(self.late) + abs(self.early)).sum(axis=1) * (length / 2))

    def bend(self, length: float) -> Array:
        """What the trapezoidal rule misses."""
        return np.asarray(abs(2 * self.mean - self.late - self.early).sum(axis=1) * (length / 2))


def transition(block: Array) -> Array:
    """For `[A, B]`: `[exp(A), the integral of exp(A t) B from 0 to 1]` (Van Loan, 1978)."""
    from scipy.linalg import expm

    square = np.zeros((block.shape[1],) * 2)
    square[: len(block)] = block
    return finite(expm(square)[: len(block)])


class Frozen:
    """A `block`, the Jacobian by the states followed by the columns, and its transitions."""

    def __init__(self, block: Array) -> None:
        self.block, self._transitions = block, dict[float, Array]()

    def over(self, length: float) -> Array:
        if length not in self._transitions:
            size, half = len(self.block), self._transitions.get(length / 2)
            if half is None:
                whole = transition(self.block * length)
            else:
                whole = finite(half[:, :size] @ half)
                whole[:, size:] += half[:, size:]
            self._transitions[length] = whole
        return self._transitions[length]


class Sweep:
    """A row of `costates` for each constraint, in steps short enough to show each change of sign.

    `total` is the size of all effects so far. `precision` is a share of the whole effect.
    """

    def __init__(self, costates: Array, total: Array, fastest: float, precision: float) -> None:
        self._costates, self._total, self._slight = costates, total, _SLIGHT * precision
        self._largest = abs(costates).sum(axis=1)
        self._step = self._first = _FIRST_STEP / fastest
        self.lags, self.steps = [0.0], list[Effects]()
        self.forgotten: Mask = np.zeros(len(costates), bool)

    @property
    def is_over(self) -> bool:
        return bool(self.forgotten.all()) or len(self.steps) >= _MAX_STEPS

    def go_on(self, frozen: Frozen, until: float) -> None:
        self._frozen, self._block = frozen, frozen.block
        while (lag := self.lags[-1]) < until and not self.is_over:
            stop = self._next_stop(until)
            length = min(self._step, stop - lag)
            effects, roughness = self._try(length)
            if length > self._first and roughness > 1:
                self._step = self._first * 2 ** (np.ceil(np.log2(length / self._first) - 1e-9) - 1)
                continue
            self.lags.append(min(lag + length, stop) if length == self._step else stop)
            self.steps.append(effects)
            self._total = self._total + effects.size(length)
            left = self._accept(length)
            self._largest = np.maximum(self._largest, left)
            self.forgotten = left <= self._slight * self._total + _ROUNDING * self._largest
            # The error grows with the square of the step.
            self._step *= 2 if 2 * self._step <= _LONGEST_STEP * lag and 4 * roughness <= 1 else 1

    def _next_stop(self, until: float) -> float:
        return until

    def _try(self, length: float) -> tuple[Effects, float]:
        """Those of a step, and its error as a share of what is allowed."""
        size, block = len(self._block), self._block
        moved = self._costates @ self._frozen.over(length)
        self._moved, gathered = moved[:, :size], moved[:, size:]
        late, early = self._costates @ block[:, size:], self._moved @ block[:, size:]
        effects = Effects(late, early, gathered / length)
        return effects, self._roughness(effects, length, self._total)

    def _accept(self, length: float) -> Array:
        """Takes the step that was last tried, and gives the size of what is left to follow."""
        self._costates = self._moved
        return np.asarray(abs(self._costates).sum(axis=1))

    def _roughness(self, effects: Effects, length: float, total: Array) -> float:
        allowed = _BEND * effects.size(length) + self._slight * total + _ROUNDING * self._largest
        return float((effects.bend(length) / (allowed + 1e-300)).max())
