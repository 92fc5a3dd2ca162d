"""Long signals, thinned for a figure so that no peak is lost."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from backoff_fw._arrays import Array

BUCKETS = 300  # About one for each pixel of a figure.


class Envelope:
    """The lowest and the highest value of each signal in equal parts of the time up to `end`."""

    def __init__(self, end: float, signals: int) -> None:
        self._edges = np.linspace(0, end, BUCKETS + 1)[1:-1]
        self._heights = np.full((2, BUCKETS, signals), -np.inf)  # The lowest values are negated.
        self._times = np.zeros(self._heights.shape)

    def add(self, time: Array, values: Array) -> None:
        """A row of `values` for each time, in order."""
        cuts, each = np.r_[0, time.searchsorted(self._edges), time.size], np.arange(values.shape[1])
        spans = list(pairwise(cuts.tolist()))
        for bucket in np.flatnonzero(np.diff(cuts)):
            first, last = spans[bucket]
            for side, heights in enumerate([-values[first:last], values[first:last]]):
                rows = heights.argmax(axis=0)
                is_new = heights[rows, each] > self._heights[side, bucket]
                self._heights[side, bucket, is_new] = heights[rows, each][is_new]
                self._times[side, bucket, is_new] = time[first + rows][is_new]

    def line(self, signal: int) -> tuple[Array, Array]:
        """Its times and values."""
        values = (self._heights[..., signal] * [[-1], [1]]).ravel()
        is_seen = np.isfinite(values)
        time, rows = np.unique(self._times[..., signal].ravel()[is_seen][::-1], return_index=True)
        return time, values[is_seen][::-1][rows]
