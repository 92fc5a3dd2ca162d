"""The exact motion within one sector, `x' = A x + b`, from a ladder of matrix exponentials.

The paper's equation 14 needs the inverse of `A`. The exponential of `[[A, b], [0, 0]]` gives the
same motion without it, and so also holds for integrators and other singular sectors.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from backoff_fw.api import Array

LARGE = 48
"""The number of states from which a product of matrices costs more than the calls around it."""
OCTAVES = 5
LOOKS = 2**OCTAVES
SHARES = np.linspace(0, 1, 257)
_ORDER = 16
_SERIES = np.array([1 / math.factorial(order) for order in range(1, _ORDER + 1)])

_CUBIC = np.array(
    [(1 - SHARES) ** 3, 3 * SHARES * (1 - SHARES) ** 2, 3 * SHARES**2 * (1 - SHARES), SHARES**3]
).T


def _weights() -> Array:
    """From the looks' values and slopes to the points and the misses of `Looks`."""
    values, slopes = np.eye(2 * LOOKS + 2)[::2], np.eye(2 * LOOKS + 2)[1::2]
    points = np.stack([values, values + slopes / 3, np.roll(values - slopes / 3, -1, axis=0)], 1)
    middle = (values[:-2:2] + values[2::2]) / 2 + (slopes[:-2:2] - slopes[2::2]) / 4
    return np.vstack([points.reshape(-1, 2 * LOOKS + 2)[:-2], middle - values[1::2]])


_WEIGHTS = _weights()


def increment(generator: Array, duration: float) -> Array:
    """The top rows of `expm([[A, B], [0, 0]] * duration) - I`, for `generator = [A, B]`.

    `scipy.linalg.expm` squares with the identity left in, which rounds away the slow modes of a
    stiff plant, and it works on the rows of zeros too.
    """
    return _doubled(generator, duration, _doublings(generator, duration))


def carry_back(rows: Array, slopes: Array, duration: float) -> tuple[Array, Array]:
    """`rows @ expm(slopes * t)` at the duration, and its integral up to then."""
    size, generator = len(slopes), np.concatenate([slopes.T, rows.T], axis=1)
    if size < LARGE * len(rows):
        change = increment(generator, duration).T
        return rows + rows.dot(change[:size]), change[size:]
    # For a few rows, sixteen steps of theirs are cheaper than the last four doublings.
    doublings = _doublings(generator, duration)
    steps = 2 ** min(doublings, 4)
    change = _doubled(generator, duration / steps, max(doublings - 4, 0)).T
    both, integral = np.concatenate([rows, change[size:]]), np.zeros(rows.shape)
    for _ in range(steps):
        integral += both[len(rows) :]
        both = both + both.dot(change[:size])
    return both[: len(rows)], integral


def _doublings(generator: Array, duration: float) -> int:
    return max(math.ceil(math.log2(duration / _short_time(generator))), 0)


def _doubled(generator: Array, duration: float, doublings: int) -> Array:
    change, two = _series(generator * (duration / 2**doublings)), 2 * np.eye(len(generator))
    for _ in range(doublings):
        change = (change[:, : len(two)] + two).dot(change)
    return change


def _short_time(generator: Array) -> float:
    """A time over which `_series` is exact to rounding."""
    balanced = scipy.linalg.lapack.dgebal(generator[:, : len(generator)], scale=1, permute=0)[0]
    return 1 / (1.5 * float(abs(balanced).sum(axis=1).max()) + 1e-100)


def _series(step: Array) -> Array:
    """The series of `expm - I`, four terms at a time (Paterson and Stockmeyer)."""
    powers, size = np.empty((4, *step.shape)), len(step)
    powers[0] = step
    for order in range(1, 4):
        step[:, :size].dot(powers[order - 1], out=powers[order])
    parts = _SERIES.reshape(-1, 4).dot(powers.reshape(4, -1)).reshape(-1, *step.shape)
    total = parts[-1]
    for part in parts[-2::-1]:
        total = part + powers[3, :, :size].dot(total)
    return np.asarray(total)


class Looks(NamedTuple):
    """`LOOKS` even steps of `2**level` from `time`, and what is watched along them.

    `states` has a row `(x, 1)` for each look, and `rates` is `(x', 0)` at the last. Between two
    looks a watched value is close to a cubic, which stays among its four control points: `points`
    has three rows for each step, the first of them the look itself. `misses` say how far every
    second look is from the cubic through its neighbours.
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

    def between(self, look: int, columns: Any) -> Array:
        """Some of the watched values at the `SHARES` of one step."""
        return np.asarray(_CUBIC.dot(self.points[3 * look : 3 * look + 4, columns]))


class Flow:
    """`generator` is `[A, b]`, and `watched` a matrix on `(x, 1)`."""

    def __init__(self, generator: Array, watched: Array) -> None:
        self.watched = watched
        self._lowest = math.floor(math.log2(_short_time(generator)))
        self.short_level = self._lowest - 3
        self._one = np.eye(generator.shape[1])
        self._generator = np.vstack([generator, np.zeros(generator.shape[1])])
        self._ladder: list[Array] = []

    def rates(self, state: Array) -> Array:
        return np.asarray(self._generator.dot(state))

    def look(self, time: float, state: Array, rates: Array, level: int) -> Looks:
        """The rates are carried along with the state, since `A x + b` cancels as it settles."""
        motion, step = np.empty((2 * LOOKS + 2, state.size)), math.ldexp(1.0, level)
        motion[0], motion[1] = state, step * rates
        for octave, rung in enumerate(self._rungs(level, level + OCTAVES)):
            later = motion[2 << octave : 4 << octave]
            motion[: len(later)].dot((rung + self._one).T, out=later)
        seen = _WEIGHTS.dot(motion).dot(self.watched.T)
        points, misses = seen[: 3 * LOOKS + 1], abs(seen[3 * LOOKS + 1 :])
        return Looks(time, level, motion[::2], motion[-1] / step, points, misses)

    def reach(self, looks: Looks, look: int, share: float, bits: int = 16) -> tuple[float, Array]:
        """A time just past a share of a step, to so many bits, and the exact state then."""
        ticks = min(int(share * 2**bits) + 1, 2**bits)
        state = looks.states[look]
        time = looks.time + (look + ticks / 2**bits) * looks.step
        lowest = max(self._lowest, looks.level - bits)
        whole, part = divmod(ticks, 2 ** (bits - looks.level + lowest))
        for bit, rung in enumerate(self._rungs(lowest, looks.level)):
            if whole >> bit & 1:
                state = state + rung.dot(state)
        if part:  # What is shorter than the ladder's lowest rung.
            terms = np.empty((_ORDER + 1, state.size))
            terms[0], step = state, self._generator * math.ldexp(part, looks.level - bits)
            for order in range(_ORDER):
                step.dot(terms[order], out=terms[order + 1])
            state = state + _SERIES.dot(terms[1:])
        return time, state

    def crest(self, looks: Looks, look: int, column: int) -> tuple[float, Array]:
        """When a watched value is highest within a step, and the state then."""
        share = float(SHARES[looks.between(look, column).argmax()])
        for _ in range(2):  # Newton's steps: the slopes of a peak need its exact time.
            rates = self.rates(self.reach(looks, look, share, bits=24)[1])
            rise, bend = (self.watched[column].dot(r) for r in (rates, self.rates(rates)))
            # In a stiff plant the bend can be mere rounding, and the cubic's time is then kept.
            if bend < 0 and abs(move := rise / bend / looks.step) < 0.1:
                share = min(max(share - move, 0.0), 1.0)
        return self.reach(looks, look, share, bits=24)

    def _rungs(self, first: int, last: int) -> list[Array]:
        """`expm(generator * 2**level) - I` for a range of levels."""
        if not self._ladder or first < self._lowest:
            self._lowest = min(first, self._lowest)
            self._ladder = [_series(self._generator * math.ldexp(1.0, self._lowest))]
        ladder, two = self._ladder, 2 * self._one
        for _ in range(last - self._lowest + 1 - len(ladder)):
            ladder.append((ladder[-1] + two).dot(ladder[-1]))
        return ladder[first - self._lowest : last - self._lowest + 1]
