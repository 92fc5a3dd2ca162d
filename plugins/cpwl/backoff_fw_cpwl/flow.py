"""The exact motion within one sector, `x' = A x + b`, as a ladder of matrix exponentials.

The paper's equation 14 needs the inverse of `A`. The exponential of `[[A, b], [0, 0]]` gives the
same motion without it, and so also holds for integrators and other singular sectors.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgebal

from backoff_fw.api import Array

OCTAVES = 5
LOOKS = 2**OCTAVES
SHARES = np.linspace(0, 1, 257)


def hermite(share: Array | float) -> Array:
    """The weights of a cubic on its first value and slope, and its last value and slope."""
    s, rest = share, 1 - share
    return np.array([(1 + 2 * s) * rest**2, s * rest**2, s**2 * (3 - 2 * s), -(s**2) * rest]).T


CUBIC = hermite(SHARES)


def increment(generator: Array, duration: float) -> Array:
    """The top rows of `expm([[A, B], [0, 0]] * duration) - I`, for `generator = [A, B]`.

    `scipy.linalg.expm` squares with the identity left in, which rounds away the slow modes of a
    stiff plant, and it works on the rows of zeros too.
    """
    doublings = max(math.ceil(math.log2(duration / _short_time(generator))), 0) if duration else 0
    change = _series(generator * (duration / 2**doublings))
    for _ in range(doublings):
        change = _doubled(change)
    return change


def _short_time(generator: Array) -> float:
    """A time over which `_series` is exact to rounding."""
    balanced = dgebal(generator[:, : len(generator)], scale=1, permute=0)[0]
    return 1 / (16 * float(abs(balanced).sum(axis=1).max()) + 1e-100)


def _series(step: Array) -> Array:
    square, change = step[:, : len(step)], step
    for order in range(8, 1, -1):
        change = step + square @ change / order
    return change


def _doubled(change: Array) -> Array:
    return 2 * change + change[:, : len(change)] @ change


class Looks(NamedTuple):
    """`LOOKS` even steps of `2**level` from `time`.

    `motion` has two rows for each look, `(x, 1)` and `(x', 0)`. `values` are what is watched at
    each look, and `slopes` their rates times the step.
    """

    time: float
    level: int
    motion: Array
    values: Array
    slopes: Array

    @property
    def step(self) -> float:
        return math.ldexp(1.0, self.level)

    def roughness(self, scales: Array) -> float:
        """How far every second look lies from the cubic through its neighbours."""
        values, slopes = self.values, self.slopes
        middle = (values[:-2:2] + values[2::2]) / 2 + (slopes[:-2:2] - slopes[2::2]) / 4
        return float((abs(middle - values[1::2]).max(axis=0) / scales).max())

    def hull(self, columns: slice) -> tuple[Array, Array]:
        """For each step, the least and the most of the cubic's control points, which bound it."""
        values, thirds = self.values[:, columns], self.slopes[:, columns] / 3
        leaving, arriving = values[:-1] + thirds[:-1], values[1:] - thirds[1:]
        return (
            np.minimum(np.minimum(leaving, arriving), values[1:]),
            np.maximum(np.maximum(leaving, arriving), values[1:]),
        )

    def between(self, look: int, columns: slice) -> Array:
        """The watched values at the `SHARES` of one step."""
        values, slopes = self.values[:, columns], self.slopes[:, columns]
        return CUBIC @ np.array([values[look], slopes[look], values[look + 1], slopes[look + 1]])

    def state(self, look: int, share: float) -> Array:
        weights = hermite(share) * [1, self.step, 1, self.step]
        return np.append(weights @ self.motion[2 * look : 2 * look + 4, :-1], 1.0)


class Flow:
    """`generator` is `[A, b]`, and `watched` a matrix on `(x, 1)`."""

    def __init__(self, generator: Array, watched: Array) -> None:
        self._generator, self.watched = generator, watched
        self.short_level = math.floor(math.log2(_short_time(generator)))
        self._ladder: dict[int, Array] = {}

    def start(self, state: Array) -> Array:
        """The first two rows of a motion. Rates are carried along, since `A x + b` cancels."""
        return np.array([state, np.append(self._generator @ state, 0.0)])

    def after(self, state: Array, duration: float) -> Array:
        return state + np.append(increment(self._generator, duration) @ state, 0.0)

    def look(self, time: float, start: Array, level: int) -> Looks:
        motion = np.empty((2 * LOOKS + 2, start.shape[1]))
        motion[:2] = start
        for octave in range(OCTAVES + 1):
            done = 2 << octave
            known = motion[: done if octave < OCTAVES else 2]
            later = motion[done : 2 * done]
            later[:] = known
            later[:, :-1] += known @ self._rung(level + octave).T
        seen = motion @ self.watched.T
        return Looks(time, level, motion, seen[::2], math.ldexp(1.0, level) * seen[1::2])

    def zoom(self, looks: Looks, look: int) -> Looks:
        """One step of `looks`, cut into as many again."""
        start = looks.motion[2 * look : 2 * look + 2]
        return self.look(looks.time + look * looks.step, start, looks.level - OCTAVES)

    def _rung(self, level: int) -> Array:
        ladder, known = self._ladder, level
        while known not in ladder and known > self.short_level:
            known -= 1
        if known not in ladder and known - 1 in ladder:
            known -= 1
        if known not in ladder:
            ladder[known] = _series(self._generator * math.ldexp(1.0, known))
        for rung in range(known, level):
            ladder[rung + 1] = _doubled(ladder[rung])
        return ladder[level]
