"""A signal as a few numbers, its switching times and its levels, for a quasi-Newton method.

On a strongly nonlinear plant each switch shifts the best time of the others, which conditional
gradients cannot learn (Kaya and Noakes, 2003).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backoff_fw.api import Array, Box, Indices, Signal
from backoff_fw_direct.signals.adjoint import Influence
from backoff_fw_direct.signals.maximum_principle import in_the_set
from backoff_fw_direct.signals.waveforms import combined, without_needless_knots


class _Column(NamedTuple):
    """Where one disturbance has its numbers. The first level is that before time zero."""

    place: int
    times: Indices
    levels: Indices


class SwitchingTimes:
    """`start` is the signal's numbers, with levels as shares of their ranges.

    A disturbance with a `max_rate`, or in a set, stays as it is.
    """

    def __init__(self, signal: Signal, box: Box) -> None:
        self._signal, self._box, self._columns = signal, box, list[_Column]()
        numbers: list[tuple[float, float, float]] = []

        def add(values: Array, lower: Array | float, upper: Array | float) -> Indices:
            numbers.extend(zip(*np.broadcast_arrays(values, lower, upper), strict=True))
            return np.arange(len(numbers) - values.size, len(numbers))

        is_free = (box.width > 0) & np.isinf(box.max_rate) & ~in_the_set(box)
        is_tied, moment = (box.having("step") & ~is_free).any(), None
        for index in np.flatnonzero(is_free).tolist():
            motion, values = box.motion[index], signal.values[:, index]
            values = np.r_[values[0] if motion == "constant" else box.nominal[index], values]
            jumps = np.flatnonzero(np.diff(values))
            shares = (values[np.r_[0, jumps + 1]] - box.lower[index]) / box.width[index]
            is_set = (np.arange(shares.size) == 0) & (motion != "constant")
            levels = add(shares, np.where(is_set, shares, 0), np.where(is_set, shares, 1))
            time = signal.time[jumps]
            if motion == "step" and jumps.size:  # All steps come together.
                if moment is None:
                    moment = add(time, time, time) if is_tied else add(time, 0, np.inf)
                self._columns.append(_Column(index, moment, levels))
            else:
                self._columns.append(_Column(index, add(time, 0, np.inf), levels))
        self.start, self.lower, self.upper = np.reshape(numbers, (-1, 3)).T

    def table(self, numbers: Array) -> Array:
        box, own = self._box, []
        for column in self._columns:
            edges = np.r_[0, np.maximum.accumulate(numbers[column.times])]
            values = np.repeat(numbers[column.levels], 2)[:-1, None]
            own.append(Signal(np.repeat(edges, 2)[1:], values))

        def merge(found: list[Array]) -> Array:
            indices, shares = [c.place for c in self._columns], np.zeros(found[0].shape)
            shares[:, indices] = np.hstack(found[1:])
            return np.where(np.isin(np.arange(box.width.size), indices), box.at(shares), found[0])

        return without_needless_knots(combined([self._signal, *own], merge), box.width).table

    def slopes(self, numbers: Array, influence: Influence, end: float) -> tuple[Array, Array]:
        """The gradient of a peak at the time `end`, and a guess at the size of its curvatures."""
        lags, lengths = influence.lags, np.diff(influence.lags)
        gradient, curvature = np.zeros(numbers.size), np.zeros(numbers.size)
        for index, times, levels in self._columns:
            late, early, mean = (
                a[:, index] for a in (influence.late, influence.early, influence.mean)
            )
            at = end - np.maximum.accumulate(numbers[times])
            is_past, jumps = at > 0, np.diff(numbers[levels])
            # The effect of everything from the peak back to each switch, and the size of that.
            back_to = np.r_[np.inf, at, -1]
            for found, effects in ((gradient, mean), (curvature, abs(mean))):
                so_far = influence.direct[index] + np.r_[0, np.cumsum(effects * lengths)]
                found[levels] = -np.diff(np.interp(back_to, lags, so_far, left=0))
            effect = np.interp(
                at, lags, (np.r_[late, early[-1]] + np.r_[late[0], early]) / 2, right=0
            )
            turning = np.interp(at, lags[1:], abs(early - late) / lengths, right=0)
            # No switch should move by more than a spell beside it.
            gaps = abs(np.diff(np.r_[np.inf, at, 0]))
            room = np.maximum(np.minimum(gaps[:-1], gaps[1:]), lags[1])
            turning = np.maximum(turning, abs(effect) / room)
            np.add.at(gradient, times, -jumps * effect * is_past)
            np.add.at(curvature, times, abs(jumps) * turning * is_past)
        return gradient, abs(curvature)
