"""Signals of least complexity that make the most of a linear effect, and their arithmetic."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence

import numpy as np

from backoff_fw.api import Array, Indices, Signal

MAX_SPELLS = 200  # Each is a fresh start of the integrator.
_STRAIGHT = 1e-9  # Of a range: a knot that is no further off the line through its neighbours.


def spell_starts(shares: Array, weights: Array, loss: float) -> Indices:
    """Where to start each level spell, for rows of values that matter by their `weights`.

    A spell goes on until holding its first value has cost the `loss`, as a squared distance.
    """
    runs = np.flatnonzero(np.r_[True, np.diff(shares, axis=0).any(axis=1)])
    values, sizes = shares[runs].tolist(), np.add.reduceat(weights, runs).tolist()
    while True:
        starts, lost = [0], 0.0
        for run, (value, size) in enumerate(zip(values, sizes, strict=True)):
            lost += size * sum((a - b) ** 2 for a, b in zip(value, values[starts[-1]], strict=True))
            if lost > loss:
                starts.append(run)
                lost = 0.0
        if len(starts) <= MAX_SPELLS:
            return np.asarray(runs[starts])
        loss *= 2


def staircase(edges: Array, levels: Array) -> Signal:
    """A level for each spell between two edges."""
    return Signal(np.repeat(edges, 2)[1:-1], np.repeat(levels, 2, axis=0))


def rate_limited(weights: Array, reaches: Array, start: float) -> Array:
    """Values from 0 to 1 that maximise `weights @ values`, with each within reach of the last.

    The first is `start`. This LP is a chain, so dynamic programming solves it exactly. The best
    sum from a value onward is concave in it, and is kept as its segments on each side of its top.
    """
    rising, falling = deque[list[float]](), deque([[1.0, 0.0]])  # Lengths, and slopes less `tilt`.
    tilt, top, tops = 0.0, 0.0, []
    for weight, reach in zip(weights[:0:-1].tolist(), reaches[::-1].tolist(), strict=True):
        tilt += weight
        while falling and falling[0][1] + tilt > 0:
            top += falling[0][0]
            rising.append(falling.popleft())
        while rising and rising[-1][1] + tilt < 0:
            top -= rising[-1][0]
            falling.appendleft(rising.pop())
        top = 0.0 if not rising else 1.0 if not falling else top
        tops.append(top)
        below, above = _shorten(rising, reach, 0), _shorten(falling, reach, -1)
        falling.appendleft([below + above, -tilt])
        top -= below
    values = [start]
    for best, reach in zip(tops[::-1], reaches.tolist(), strict=True):
        values.append(min(max(best, values[-1] - reach), values[-1] + reach))
    return np.clip(values, 0, 1)


def _shorten(segments: deque[list[float]], length: float, end: int) -> float:
    """Take up to this length off one end, and return how much there was."""
    left = length
    while segments and segments[end][0] <= left:
        left -= (segments.pop() if end else segments.popleft())[0]
    if segments:
        segments[end][0] -= left
    return length if segments else length - left


def without_needless_knots(signal: Signal, width: Array) -> Signal:
    """The same signal, but for the knots on a straight line and on the level end."""
    time, values = signal.time, signal.values / np.where(width > 0, width, 1)
    is_new = np.r_[True, (np.diff(time) > 0) | np.diff(values, axis=0).any(axis=1)]
    kept = np.flatnonzero(is_new)
    time, values = np.append(time[kept], time[-1] + 1), values[np.append(kept, kept[-1])]
    before, after = np.diff(time)[:-1, None], np.diff(time)[1:, None]
    changes = np.diff(values, axis=0)
    # The two slopes differ, as measured over the shorter piece.
    turns = abs(changes[:-1] * after - changes[1:] * before) > _STRAIGHT * np.maximum(before, after)
    kept = kept[np.r_[True, turns.any(axis=1) | (before == 0)[:, 0] | (after == 0)[:, 0]]]
    return Signal(signal.time[kept], signal.values[kept])


def combined(signals: Sequence[Signal], rule: Callable[[list[Array]], Array]) -> Signal:
    """At every knot of any of them, what the `rule` makes of their values."""
    time = np.unique(np.concatenate([signal.time for signal in signals]))
    before, after = (
        rule([signal.at(time, side) for signal in signals]) for side in ("left", "right")
    )
    values = np.stack([before, after], axis=1).reshape(2 * time.size, -1)
    return Signal(np.repeat(time, 2)[1:], values[1:])


def spliced(first: Signal, time: float, second: Signal) -> Signal:
    """The first until the time, and from then the second, whose own clock must stand there."""
    kept = first.time < time
    end = first.at(np.array([time]), "left")
    return Signal(
        np.r_[first.time[kept], time, np.maximum(second.time, time)],
        np.vstack([first.values[kept], end, second.values]),
    )


def delayed(signal: Signal, time: float, before: Array) -> Signal:
    if not time:
        return signal
    return Signal(np.r_[0, time, signal.time + time], np.vstack([before, before, signal.values]))
