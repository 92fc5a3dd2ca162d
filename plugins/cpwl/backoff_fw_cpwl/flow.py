"""The exact motion within one sector, `x' = A x + b`, by scaling and squaring.

Equation 14 of Figueroa and Desages (2003) needs the inverse of `A`. The exponential of
`[[A, b], [0, 0]]` does not (Van Loan, 1978), and so also holds in singular sectors.

`scipy.linalg.expm` does not serve here. It discards the squarings, each of which is needed as a
time step. It also squares with the identity left in, which rounds away a stiff plant's slow modes.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy

from backoff_fw.api import Array

_OCTAVES = 5  # Each doubles the steps of a block, with one product of matrices.
STEPS = 2**_OCTAVES
SHARES = np.linspace(0, 1, 257)  # Of a step: so close that a cubic is straight in between.
_ORDER, _SERIES_NORM = 16, 2 / 3  # A series of this order is exact to rounding up to this norm.
_SHORT_LEVELS = 3  # This far below the series' time, a cubic follows even the fastest mode.
_CROSSING_BITS, _PEAK_BITS = 16, 24  # Of a step. The gradient of a peak needs its exact time.
_NEWTON_STEPS, _LONGEST_NEWTON_STEP = 2, 0.1  # The cubic's peak is near, so more is only rounding.
_TAYLOR = np.array([1 / math.factorial(order) for order in range(_ORDER + 3)])

_CUBIC = np.array(
    [(1 - SHARES) ** 3, 3 * SHARES * (1 - SHARES) ** 2, 3 * SHARES**2 * (1 - SHARES), SHARES**3]
).T


def _weights() -> Array:
    """From the nodes' values and rates to the points and the misses of `DenseOutput`."""
    values, rates = np.eye(2 * STEPS + 2)[::2], np.eye(2 * STEPS + 2)[1::2]
    points = np.stack([values, values + rates / 3, np.roll(values - rates / 3, -1, axis=0)], 1)
    middle = (values[:-2:2] + values[2::2]) / 2 + (rates[:-2:2] - rates[2::2]) / 4
    return np.vstack([points.reshape(-1, 2 * STEPS + 2)[:-2], middle - values[1::2]])


_WEIGHTS = _weights()


def _series_level(generator: Array) -> int:
    """The level of a time over which `_series` is exact to rounding."""
    balanced = scipy.linalg.lapack.dgebal(generator[:, : len(generator)], scale=1, permute=0)[0]
    return math.floor(math.log2(_SERIES_NORM / (abs(balanced).sum(axis=1).max() + 1e-100)))


def _series(step: Array, skipped: int = 0) -> Array:
    """The sum of `step**k / (k + skipped)!` from k = 1, four terms at a time."""
    powers = np.empty((4, *step.shape))
    powers[0] = step
    for order in range(1, 4):
        step.dot(powers[order - 1], out=powers[order])
    parts = _TAYLOR[skipped + 1 :][:_ORDER].reshape(-1, 4).dot(powers.reshape(4, -1))
    parts = parts.reshape(-1, *step.shape)
    total = parts[-1]
    for part in parts[-2::-1]:
        total = part + powers[3].dot(total)
    return np.asarray(total)


class DenseOutput(NamedTuple):
    """`STEPS` even steps of `2**level` from `time`, and what is watched along them.

    `states` has a row `(x, 1)` for each node, and `rates` is `(x', 0)` at the last. Between two
    nodes a watched value is close to a cubic, which stays among its four control points: `points`
    has three rows for each step, the first of them its first node. `misses` say how far every
    second node is from the cubic through its neighbours.
    """

    time: float
    level: int
    states: Array
    rates: Array
    points: Array
    misses: Array

    @property
    def step(self) -> float:
        return math.ldexp(1.0, self.level)

    def between(self, index: int, columns: Any) -> Array:
        """Some of the watched values at the `SHARES` of one step."""
        return np.asarray(_CUBIC.dot(self.points[3 * index : 3 * index + 4, columns]))


class Flow:
    """`generator` is `[A, b]`, and `watched` a matrix on `(x, 1)`.

    A *level* is the time `2**level`. The *ladder* has a *rung* for each: its exponential, less `I`.
    """

    def __init__(self, generator: Array, watched: Array) -> None:
        self.watched = watched
        self._lowest = _series_level(generator)
        self.short_level = self._lowest - _SHORT_LEVELS
        self._one = np.eye(generator.shape[1])
        self._generator = np.vstack([generator, np.zeros(generator.shape[1])])
        self._ladder: list[Array] = []

    def rates(self, state: Array) -> Array:
        return np.asarray(self._generator.dot(state))

    def advance(self, time: float, state: Array, rates: Array, level: int) -> DenseOutput:
        """The rates are carried along with the state, since `A x + b` cancels as it settles."""
        motion, step = np.empty((2 * STEPS + 2, state.size)), math.ldexp(1.0, level)
        motion[0], motion[1] = state, step * rates
        for octave, rung in enumerate(self._rungs(level, level + _OCTAVES)):
            later = motion[2 << octave : 4 << octave]
            motion[: len(later)].dot((rung + self._one).T, out=later)
        seen = _WEIGHTS.dot(motion).dot(self.watched.T)
        points, misses = seen[: 3 * STEPS + 1], abs(seen[3 * STEPS + 1 :])
        return DenseOutput(time, level, motion[::2], motion[-1] / step, points, misses)

    def state_at(
        self, block: DenseOutput, index: int, share: float, bits: int = _CROSSING_BITS
    ) -> tuple[float, Array]:
        """A time just past a share of a step, to so many bits, and the exact state then."""
        ticks = min(int(share * 2**bits) + 1, 2**bits)
        state = block.states[index]
        time = block.time + (index + ticks / 2**bits) * block.step
        lowest = max(self._lowest, block.level - bits)
        whole, part = divmod(ticks, 2 ** (bits - block.level + lowest))
        for bit, rung in enumerate(self._rungs(lowest, block.level)):
            if whole >> bit & 1:
                state = state + rung.dot(state)
        if part:  # What is shorter than the ladder's lowest rung.
            terms = np.empty((_ORDER + 1, state.size))
            terms[0], step = state, self._generator * math.ldexp(part, block.level - bits)
            for order in range(_ORDER):
                step.dot(terms[order], out=terms[order + 1])
            state = state + _TAYLOR[1 : _ORDER + 1].dot(terms[1:])
        return time, state

    def peak(self, block: DenseOutput, index: int, column: int) -> tuple[float, Array]:
        """When a watched value is highest within a step, and the state then."""
        share = float(SHARES[block.between(index, column).argmax()])
        for _ in range(_NEWTON_STEPS):
            rates = self.rates(self.state_at(block, index, share, _PEAK_BITS)[1])
            rise, bend = (self.watched[column].dot(r) for r in (rates, self.rates(rates)))
            # In a stiff plant the bend can be mere rounding, and the cubic's time is then kept.
            if bend < 0 and abs(move := rise / bend / block.step) < _LONGEST_NEWTON_STEP:
                share = min(max(share - move, 0.0), 1.0)
        return self.state_at(block, index, share, _PEAK_BITS)

    def _rungs(self, first: int, last: int) -> list[Array]:
        """`expm(generator * 2**level) - I` for a range of levels."""
        if not self._ladder or first < self._lowest:
            self._lowest = min(first, self._lowest)
            self._ladder = [_series(self._generator * math.ldexp(1.0, self._lowest))]
        ladder, two = self._ladder, 2 * self._one
        for _ in range(last - self._lowest + 1 - len(ladder)):
            ladder.append((ladder[-1] + two).dot(ladder[-1]))
        return ladder[first - self._lowest : last - self._lowest + 1]


class ForcedFlow:
    """`y' = A y + g(t)` from zero, for a `g` that is straight between the nodes of a block.

    A rung holds `expm - I` and the functions phi 1 and phi 2 of Hochbruck and Ostermann (2010).
    """

    def __init__(self, A: Array) -> None:
        self.A, self.series_level = A, _series_level(A)
        self._lowest, self._ladder, self._one = self.series_level, list[Array](), np.eye(len(A))

    def advance(self, forcing: Array, level: int) -> Array:
        """`y` at each node, as the columns of `forcing` give `g`."""
        rung, moves = self._rung(level), np.zeros(forcing.shape[::-1])
        kicks = rung[1].dot(forcing[:, :-1]) + rung[2].dot(forcing[:, 1:] - forcing[:, :-1])
        moves[1:], exponential = kicks.T * 2.0**level, rung[0] + self._one
        for earlier, later in pairwise(moves[1:]):
            later += exponential.dot(earlier)
        return moves.T

    def kick(self, forcing: Array, level: int) -> Array:
        """Where each column leads, if it is held for one step."""
        return np.asarray(self._rung(level)[1].dot(forcing) * 2.0**level)

    def _rung(self, level: int) -> Array:
        if not self._ladder or level < self._lowest:
            self._lowest = min(level, self._lowest)
            step = self.A * 2.0**self._lowest
            second = self._one / 2 + _series(step, 2)
            first = self._one + step.dot(second)
            self._ladder = [np.array([step.dot(first), first, second])]
        while len(self._ladder) <= level - self._lowest:
            rung = self._ladder[-1]
            doubled = rung.reshape(-1, len(self.A)).dot(rung[0] + 2 * self._one).reshape(rung.shape)
            doubled[1] /= 2
            doubled[2] = (doubled[2] + rung[1]) / 4
            self._ladder.append(doubled)
        return self._ladder[level - self._lowest]


def carry_back(rows: Array, A: Array, durations: Array) -> tuple[Array, Array]:
    """Each row times `expm(A t)` at its own duration, and the integral of that up to then.

    One ladder serves all: a duration is a short rest, and the rungs of its binary digits.
    """
    longest = float(durations.max())
    if not (longest and A.size):
        return rows, 0.0 * rows
    step = min(2.0 ** _series_level(A), longest)
    ticks, rests = np.divmod(durations / step, 1)
    terms = np.empty((_ORDER + 1, *rows.shape))
    terms[0], short = rows, A * step
    for order in range(_ORDER):
        terms[order].dot(short, out=terms[order + 1])
    shares = rests ** np.arange(_ORDER + 2)[:, None] * _TAYLOR[:-1, None]
    ends, integral = (np.einsum("kr,krs->rs", s, terms) for s in (shares[:-1], shares[1:] * step))
    over_rung = np.tensordot(_TAYLOR[1:-1] * step, terms, 1)
    rung, two = _series(short), 2 * np.eye(len(A))
    while True:
        ticks, digits = np.divmod(ticks, 2)
        if (odd := digits.nonzero()[0]).size:
            ends[odd] += ends[odd].dot(rung)
            integral[odd] += integral[odd].dot(rung) + over_rung[odd]
        if not ticks.any():
            return ends, integral
        over_rung, rung = over_rung.dot(rung + two), rung.dot(rung + two)
