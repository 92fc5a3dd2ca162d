"""The adjoint equation with true dead times, through which an effect passes backwards.

What leaves a line moves the peak; so does its signal, a dead time further back (Kharatishvili,
1961). A limit that reads a line itself gives an impulse, which gets a very short step of its own.
"""

from __future__ import annotations

import bisect

import numpy as np

from backoff_fw.api import Array
from backoff_fw_direct.delays.polynomials import Basis
from backoff_fw_direct.delays.record import Record
from backoff_fw_direct.signals.sweep import Effects, Frozen, Sweep

_PULSE = 0.1  # Of a step's own values. A change of the frozen Jacobian is a lesser jump.
_INSTANT = 1e-3  # Of the shortest step.


class DelayedSweep(Sweep):
    """The lines follow the states: in the `costates`, and in both the rows and columns of a block.

    A line's row is that of its signal. Its costate at the start is the impulse.
    """

    def __init__(
        self, costates: Array, total: Array, fastest: float, precision: float, dead_times: Array
    ) -> None:
        super().__init__(costates, total, fastest, precision)
        self._size, self._dead_times = costates.shape[1] - dead_times.size, dead_times
        self._basis, self._shape = Basis(precision), (len(costates), dead_times.size)
        columns = np.tile(dead_times, len(costates))
        self._record = Record(columns, self._basis, 0 * columns)
        self._quadrature = 1 / np.arange(1, self._basis.nodes.size + 1) @ self._basis.to_powers
        self._stops, self._impulses = list[float](), list[tuple[float, Array]]()
        self._last, self._lines_total = np.zeros(self._shape), np.zeros(len(costates))
        self._busy_until, self._is_at_a_stop = np.zeros(len(costates)), True
        self._send(0, costates[:, self._size :])

    def go_on(self, frozen: Frozen, until: float) -> None:
        self._transitions: dict[float, Array] = {}
        super().go_on(frozen, until)

    def _next_stop(self, until: float) -> float:
        return min([until, *self._stops[:1]])

    def _try(self, length: float) -> tuple[Effects, float]:
        lag, nodes, width = self.lags[-1], self._basis.nodes, len(self._block)
        arriving = self._record.leaving(lag, nodes * length).reshape(nodes.size, *self._shape)
        start = np.hstack([self._costates[:, : self._size], arriving[0]])
        if length not in self._transitions:
            self._transitions[length] = self._collocation(length)
        later = np.hstack([start, *arriving[1:]]) @ self._transitions[length]
        self._nodes = np.hstack([start, later]).reshape(len(start), nodes.size, -1).swapaxes(0, 1)
        found = self._nodes @ self._block
        self._sent, own = found[:, :, self._size : width], found[:, :, width:]
        effects, self._of_lines = (
            Effects(rows[0], rows[-1], (rows.T @ self._quadrature).T) for rows in (own, self._sent)
        )
        arriving = self._nodes[:, :, self._size :]
        miss = self._record.miss(lag, length, arriving.reshape(nodes.size, -1))
        allowed = (
            _PULSE * abs(arriving).max(axis=0) + self._slight * self._lines_total[:, None] / length
        )
        return effects, max(
            self._roughness(effects, length, self._total),
            self._roughness(self._of_lines, length, self._lines_total),
            (miss / (allowed.ravel() + 1e-300)).max(),
        )

    def _collocation(self, length: float) -> Array:
        """Radau's: from the first node's costates, and what the record gives at the others."""
        size, width, basis = self._size, len(self._block), self._basis
        jacobian, count = self._block[:, :width].T, basis.nodes.size
        system, given = np.zeros((count - 1, width, count, width)), np.zeros((count - 1, width))
        for node, share in enumerate(basis.nodes[1:]):
            system[node, :size] = np.eye(size, width)[:, None] * basis.slopes(share)[:, None]
            system[node, :size, node + 1] -= length * jacobian[:size]
            back = share - self._dead_times / length
            within = basis.weights(back.clip(0)) * (back > 0)[:, None]
            system[node, size:] = -within[:, :, None] * jacobian[size:, None]
            system[node, size:, node + 1] += np.eye(width)[size:]
            given[node, size:] = back <= 0
        first, later = np.hsplit(system.reshape(given.size, -1), [width])
        read = np.diag(given.ravel())[:, np.arange(given.size) % width >= size]
        return np.asarray(np.linalg.solve(later, np.hstack([-first, read])).T)

    def _accept(self, length: float) -> Array:
        begin, end = self.lags[-2:]
        self._record.record(begin, end, self._sent.reshape(len(self._sent), -1))
        self._costates = self._nodes[-1]
        sizes = self._of_lines.size(length)
        self._lines_total = self._lines_total + sizes
        if self._is_at_a_stop:  # A jump comes out as a jump, and once more around as a kink.
            jumps = abs(self._sent[0] - self._last) * length > self._negligible()[:, None]
            for lag in np.outer([1, 2], self._dead_times[jumps.any(axis=0)]).ravel().tolist():
                bisect.insort(self._stops, begin + lag)
        self._last = self._sent[-1]
        self._keep_busy(end, sizes * self._dead_times.max() / min(length, self._dead_times.max()))
        now = end + self._record.blur(end)
        reached = bisect.bisect(self._stops, now)
        self._is_at_a_stop, self._stops = reached > 0, self._stops[reached:]
        if arrived := [impulse for lag, impulse in self._impulses if lag <= now]:
            self._impulses = [pair for pair in self._impulses if pair[0] > now]
            self._take(np.sum(arrived, axis=0), _INSTANT * min(length, self._first))
        left = abs(self._costates[:, : self._size]).sum(axis=1)
        return np.asarray(np.where(self._busy_until > end, np.maximum(left, self._largest), left))

    def _take(self, impulses: Array, instant: float) -> None:
        """At the end of the last step, so that a pulse there comes out just after the peak."""
        size, width, end = self._size, len(self._block), self.lags[-1]
        found = impulses @ self._block[size:]
        self._costates = self._costates + np.pad(found[:, :size], ((0, 0), (0, width - size)))
        if (direct := found[:, width:]).any():
            self.lags.insert(-1, end - instant)
            self.steps.append(Effects(*[direct / (end - self.lags[-2])] * 3))
            self._total = self._total + abs(direct).sum(axis=1)
        self._step = self._first
        self._send(end, found[:, size:width])

    def _send(self, lag: float, impulses: Array) -> None:
        impulses = impulses * (abs(impulses) > self._negligible()[:, None])
        for dead_time in np.unique(self._dead_times[impulses.any(axis=0)]).tolist():
            self._impulses.append((lag + dead_time, impulses * (self._dead_times == dead_time)))
            bisect.insort(self._stops, lag + dead_time)
        self._lines_total = self._lines_total + abs(impulses).sum(axis=1)
        self._keep_busy(lag, abs(impulses).sum(axis=1))

    def _keep_busy(self, lag: float, sizes: Array) -> None:
        """Nothing is forgotten while a line holds something that matters."""
        self._busy_until[sizes > self._negligible()] = lag + self._dead_times.max()

    def _negligible(self) -> Array:
        return self._slight * self._lines_total
