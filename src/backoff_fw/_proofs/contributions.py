"""What each kind of motion can add to a linear plant's limit, as bounds that can be refined."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from backoff_fw._arrays import Array, Indices, Mask
from backoff_fw._plugins.disturbances import Signal
from backoff_fw._proofs.rate_program import chain_bound, solve_chain
from backoff_fw._proofs.step_curve import DEGREE, StepCurve
from backoff_fw._proofs.support import Support

_EXACT = 1e-9  # Of the limit: a piece whose bound is this near its true value is left as it is.
_FORGOTTEN = 1e-8  # Of the limit: what the past that a worst signal leaves out may add.
_MOST_PIECES_IN_A_SET = 1000  # Each takes a dozen small solves.
_SOLVED = 1e-7  # How well a set's extreme points are known, as a share of their distance.
_SEARCHED = 2e-7  # Of the limit: how near the global solver's bounds come.
_SAME_LEVEL = 1e-13  # Of the highest: where two pieces meet, their ends differ by rounding.
_STRAIGHT = 1e-9  # Of its greatest rate: a signal whose rate changes less goes straight on.


class Contribution(ABC):
    """`bound` is above all that the `columns` can add, and `worst` is thought to add `reached`."""

    bound: float
    reached: float

    def __init__(self, curve: StepCurve, columns: Indices, support: Support) -> None:
        self._curve, self.columns, self._support = curve, columns, support
        self._marked = self._measure()

    def refine(self) -> bool:
        """Returns whether anything was left to gain."""
        if self._marked is None:
            return False
        self._curve = self._curve.halved(self._marked)
        self._marked = self._measure()
        return True

    @abstractmethod
    def _measure(self) -> Mask | None:
        """Set `bound` and `reached`, and mark the pieces that are worth halving."""

    @abstractmethod
    def worst(self) -> Signal:
        """The `columns` backwards in time, from the peak."""


class Steps(Contribution):
    """Steps at one moment, and constants, whose curves are level. The last column is the drift."""

    reached = -np.inf
    time: float
    disturbance: Array

    def _measure(self) -> Mask | None:
        curve, support, columns = self._curve, self._support, self.columns
        directions, drift = curve.points[..., :-1], curve.points[..., -1]
        in_the_box = (support.of_box(directions, columns) + drift).max(axis=1)
        ends = directions[:, [0, -1]].reshape(2 * len(directions), columns.size)
        values, points = support.reached(ends, columns)
        values += drift[:, [0, -1]].ravel()
        if values[best := int(values.argmax())] > self.reached:
            self.reached, self.disturbance = values[best], points[best]
            self.time = curve.starts[best // 2] + best % 2 * curve.lengths[best // 2]
        # The support function is convex, so on a piece's chord it is largest at an end.
        bulge = curve.points - np.linspace(
            curve.points[:, 0], curve.points[:, -1], DEGREE + 1, axis=1
        )
        beside = (support.of_box(bulge[..., :-1], columns) + bulge[..., -1]).max(axis=1)
        at_ends = support.bound(ends, columns).reshape(-1, 2) + drift[:, [0, -1]]
        bounds = np.minimum(in_the_box, at_ends.max(axis=1) + beside)
        top = int(bounds.argmax())
        near = self.reached + (_SEARCHED if support.is_searched else _EXACT)
        self.bound = max(bounds[top], near)
        if not (kept := bounds > near).any():
            return None
        self._curve = curve.taken(kept)
        if support.search(ends[2 * top + at_ends[top].argmax()], columns):
            return np.zeros(kept.sum(), bool)
        return beside[kept] >= beside[top] / 4 if beside[top] > _EXACT else None

    def worst(self) -> Signal:
        box = self._support.box
        before = np.where(box.having("constant"), self.disturbance, box.nominal)
        return Signal(np.full(2, self.time), np.array([self.disturbance, before])[:, self.columns])


class AnySignal(Contribution):
    """The integral of the support function along the impulse response."""

    def __init__(self, curve: StepCurve, columns: Indices, support: Support) -> None:
        self._measured: dict[bytes, tuple[float, float, Array]] = {}
        super().__init__(curve, columns, support)

    def _measure(self) -> Mask | None:
        support, columns, points = self._support, self.columns, self._curve.points
        keys = [piece.tobytes() for piece in points]
        if new := [place for place, key in enumerate(keys) if key not in self._measured]:
            sides = np.diff(points[new], axis=1).reshape(-1, columns.size)
            found = zip(
                support.bound(sides, columns).reshape(-1, DEGREE).sum(axis=1),
                *support.reached(points[new, -1] - points[new, 0], columns),
                strict=True,
            )
            self._measured |= zip([keys[place] for place in new], found, strict=True)
        rows = [self._measured[key] for key in keys]
        bounds, self._gains, self._values = map(np.array, zip(*rows, strict=True))
        (at_once,), self._last = support.reached(points[0, :1], columns)
        self.bound = support.bound(points[0, :1], columns)[0] + bounds.sum()
        self.reached = at_once + self._gains.sum()
        gaps = bounds - self._gains - _SOLVED * bounds * support.is_cut(columns)
        if support.is_cut(columns) and (gaps.size > _MOST_PIECES_IN_A_SET or not support.is_convex):
            return None
        return gaps > max(_EXACT, gaps.mean() / 2) if gaps.max() > _EXACT else None

    def worst(self) -> Signal:
        curve, count = self._curve, _remembered(self._gains)
        times = np.append(curve.starts, curve.starts[-1] + curve.lengths[-1])[: count + 1]
        values = np.vstack([self._last, self._values[:count], self._support.box.nominal])
        values = values[:, self.columns]
        jumps = np.append(np.flatnonzero(np.diff(values[:-1], axis=0).any(axis=1)), count)
        return Signal(np.repeat(times[jumps], 2), values[np.add.outer(jumps, [0, 1]).ravel()])


class LimitedRate(Contribution):
    """One disturbance with a `max_rate`.

    Each side of the control polygon meets a weighted mean of the signal. Those means keep to the
    range, and to the rate, so the LP over them is a bound on every signal.
    """

    def _measure(self) -> Mask | None:
        box, curve, (column,) = self._support.box, self._curve, self.columns
        low, high = (end[column] - box.nominal[column] for end in (box.lower, box.upper))
        self._levels = levels = curve.points[..., 0].ravel()
        self._waits = np.repeat(curve.lengths / (DEGREE + 1), DEGREE + 1)[:-1]
        moves = box.max_rate[column] * self._waits
        self._signal, dual = solve_chain(levels, moves, low, high)
        self.bound = self.reached = chain_bound(levels, moves, low, high, dual)
        # The bound is exact on a piece where the signal stays on one ramp, or at one end.
        is_apart = abs(levels - dual) > _SAME_LEVEL * abs(levels).max()
        ramps = (np.sign(levels - dual) * is_apart).reshape(-1, DEGREE + 1)
        turns = np.sign(np.diff(curve.points[..., 0], axis=1))
        is_plain = (np.ptp(ramps, axis=1) == 0) & np.where(
            ramps[:, 0] == 0, np.ptp(turns, axis=1) == 0, np.ptp(dual.reshape(ramps.shape), 1) == 0
        )
        is_plain[1:] &= ramps[1:, 0] == ramps[:-1, -1]
        is_open = np.convolve(~is_plain, np.ones(3))[1:-1] > 0  # A ramp may yet end next door.
        room = np.minimum(high - low, box.max_rate[column] * curve.lengths)
        marked = is_open & (np.ptp(curve.points[..., 0], axis=1) * room > _EXACT)
        return marked if marked.any() else None

    def worst(self) -> Signal:
        box, (column,) = self._support.box, self.columns
        rate = box.max_rate[column]
        count = _remembered(abs(np.diff(self._levels, prepend=0)) * box.width[column])
        # Where two pieces meet the polygon has no side, and the LP leaves the signal open.
        places = np.append(0, np.flatnonzero(np.arange(count) % (DEGREE + 1)))
        times, first = np.unique(np.append(0, np.cumsum(self._waits))[places], return_index=True)
        values = self._signal[places[first]]
        rates = np.diff(values) / np.diff(times)
        kept = np.unique(
            [0, *np.flatnonzero(abs(np.diff(rates)) > _STRAIGHT * rate) + 1, len(rates)]
        )
        times = np.append(times[kept], times[-1] + abs(values[-1]) / rate)
        return Signal(times, box.nominal[column] + np.append(values[kept], 0)[:, None])


def _remembered(gains: Array) -> int:
    return max(int(np.count_nonzero(np.cumsum(gains[::-1]) > _FORGOTTEN)), 1)
