"""What is on its way through the dead times, in a form that compiled steps can read and write.

An *entry* is one step of one signal: its end, its length, and the signal at each of the `NODES`.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.delays.past import Past

NODES = np.linspace(0, 1, 5)
TO_POWERS = np.linalg.inv(np.vander(NODES))
"""From a quartic's values at the `NODES` to its coefficients, the highest first."""

ENTRY = 2 + NODES.size
IN_VIEW = 4  # Entries that one step may read.
_SNAP = 0.2, 1 - 1e-6  # Shares of a step between which the end of an entry may take its place.
UNWRITTEN = np.r_[1e300, np.ones(ENTRY - 1)]


def leaving(view: Any, time: Any) -> Any:
    """A signal at a time, from its entries in view, which are columns."""
    entry = view[:, -1]
    for k in reversed(range(IN_VIEW - 1)):
        entry = ca.if_else(time <= view[0, k], view[:, k], entry)
    share = ca.fmin(ca.fmax(1 - (entry[0] - time) / entry[1], 0), 1)
    return ca.polyval(ca.mtimes(TO_POWERS, entry[2:]), share)


def misses(view: Any, time: Any, step: Any) -> Any:
    """How far the quartic of a step passes by the entries that it spans, as by a short pulse."""
    quartic = ca.mtimes(TO_POWERS, ca.vertcat(*(leaving(view, time + s * step) for s in NODES)))
    shares = (ca.horzcat(view[0, :] - view[1, :] / 2, view[0, :]).T - time) / step
    recorded = ca.horzcat(view[2 + NODES.size // 2, :], view[-1, :]).T
    gaps = recorded - ca.vertcat(*(ca.polyval(quartic, share) for share in ca.vertsplit(shares)))
    return ca.if_else((shares > 0) * (shares < 1), gaps, 0)


def snapped(view: Any, time: Any, step: Any) -> Any:
    """The step, cut at the last end of an entry that it spans: a kink mostly lies on one."""
    ends = view[0, :] - time
    last = ca.mmax(ca.if_else(ends < _SNAP[1] * step, ends, 0))
    return ca.if_else(last > _SNAP[0] * step, last, step)


class RecentPast:
    """Each line gets a *shelf* for some `tries`: the entries that they can reach, and spare room.

    Before time zero, the signals are at their `level`.
    """

    def __init__(self, dead_times: Array, level: Array, tries: int) -> None:
        self._dead_times, self._reach = dead_times, IN_VIEW * tries
        self._length = self._reach + tries + IN_VIEW
        self.size = dead_times.size * self._length * ENTRY
        self._origins = np.arange(dead_times.size) * self._length
        times = np.tile([0, dead_times.max(initial=0)], (level.size, 1))
        self._entries = np.hstack([times, np.tile(level[:, None], NODES.size)])[None]
        self._first = np.zeros(dead_times.size, int)

    def shelves(self) -> tuple[Array, Array]:
        """Their entries; and on each, where to read and then where to write."""
        shelves = np.tile(UNWRITTEN, (self._first.size, self._length, 1))
        counts = np.minimum(len(self._entries) - self._first, self._reach)
        for line, (first, count) in enumerate(zip(self._first, counts, strict=True)):
            shelves[line, :count] = self._entries[first : first + count, line]
        return shelves.ravel(), np.concatenate([self._origins, self._origins + counts])

    def advance(self, places: Array, entries: Array) -> None:
        """After the tries, which have read up to some places and made new entries."""
        if self._first.size:
            first = self._first + places[: self._first.size].astype(int) - self._origins
            new = entries.reshape(-1, self._first.size, ENTRY)
            self._entries = np.concatenate([self._entries, new])[first.min() :]
            self._first = first - first.min()

    def copy_to(self, past: Past) -> None:
        """For an implicit integrator that takes over."""
        weights = np.vander(past.basis.nodes, NODES.size) @ TO_POWERS
        for entry in self._entries:
            end, length = entry[0, :2]
            if end - length < end:
                past.record(end - length, end, weights @ entry[:, 2:].T)
