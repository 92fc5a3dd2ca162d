"""Runs of the loop with its real QP, many side by side, and how each one ends."""

from __future__ import annotations

from collections import Counter

import numpy as np

from backoff_fw.api import Array, Mask
from backoff_fw.control import ActiveSet
from backoff_fw_stability.switched_loop import SwitchedLoop

FAILURES = ("diverges", "oscillates", "infeasible")

_SHORTEST = 100  # Steps in a window, or one for each state: that outlasts any dead time.
_WINDOWS = (1, 1, 2, 4, 8, 16)  # Each is as long as all before it.
_LONG_WINDOW = 4  # From this one on, a swing that lasts is no slow transient.
# These three are a signal's swing in a window, as a share of its largest in any run.
_SETTLED = 1e-6  # At rest, to the accuracy of a QP solver.
_VISIBLE = 1e-4  # Well clear of that noise.
_FADED = 0.02  # The usual settling band. The swing must also halve from window to window.
_LASTING, _GROWING = 0.99, 20  # Of the swing before. A ramp's only doubles with the window.
_SWEEPS = 4  # Of its range: a signal that travels further has gone back and forth twice.
_RUNAWAY = 1e8  # Times the first states. The limits are then lost in the QP's tolerance.
_MAX_QPS, _KEPT_RUNS = 200_000, 4  # Some seconds of work; then only the most restless runs go on.


class SimulationBatch:
    """A run for each column of `starts` and of `errors`, until each has an outcome.

    That is one of `FAILURES`, "settles", "undecided", or "no_start" where the first QP is
    infeasible. `met` counts the entries into each set. `history` has the first run's signals.
    """

    def __init__(self, system: SwitchedLoop, starts: Array, errors: Array) -> None:
        self._system, self._errors = system, errors
        count = starts.shape[1]
        self.outcomes, self.steps = ["undecided"] * count, [0] * count
        self.first_sets: list[ActiveSet] = [()] * count
        self.met: Counter[ActiveSet] = Counter()
        self.history: list[Array] = []
        self._step = self._qps = 0
        self._live, self._sets = np.arange(count), self.first_sets.copy()
        signals = np.array([*system.loop.signals.values()])
        self._units = np.where(signals.any(axis=1), abs(signals).max(axis=1), 1.0)
        self._signals = signals / self._units[:, None]
        self._error_maps = np.dstack([system.errors_A, system.errors_B])[:, system.uncertain]
        self._forcing = system.starts.forcing @ starts
        self._states = system.starts.before @ starts
        self._advance(np.zeros((len(system.free_gain), count)))
        self._size = abs(self._states).max(initial=0)
        self._run()

    def _run(self) -> None:
        """Judge each run by its signals' swings, from one window of time to the next."""
        shortest = max(_SHORTEST, len(self._states))
        earlier = np.zeros((len(self._signals), len(self.outcomes)))
        # Swings are measured against what the controller would like to do, even if it cannot.
        wished = self._system.B @ self._system.free_gain @ self._states
        largest = abs(self._signals @ np.c_[self._states, wished]).max(axis=1, keepdims=True)
        for length in _WINDOWS:
            swing, travel = self._window(length * shortest)
            largest = np.c_[largest, swing[:, self._live]].max(axis=1, keepdims=True)
            scale = np.maximum(largest, _SETTLED * largest.max())
            moving = swing > _SETTLED * scale
            fading = (swing < _FADED * largest) & (swing < earlier / 2) & (length > 1)
            self._end(~(moving & ~fading).any(axis=0)[self._live], "settles")
            if length >= _LONG_WINDOW:
                lasting = swing > np.maximum(_VISIBLE * scale, _LASTING * earlier)
                cycling = lasting & (travel > _SWEEPS * swing)
                self._end(cycling.any(axis=0)[self._live], "oscillates")
            if length == _WINDOWS[-1]:
                growing = moving & (swing > _GROWING * earlier)
                self._end(growing.any(axis=0)[self._live], "diverges")
            if self._qps > _MAX_QPS:
                restless = (swing / np.where(largest > 0, largest, 1)).max(axis=0)[self._live]
                self._end(np.argsort(np.argsort(-restless)) >= _KEPT_RUNS, "undecided")
            earlier = swing
        self._end(np.ones(len(self._live), dtype=bool), "undecided")

    def _window(self, length: int) -> tuple[Array, Array]:
        """For each signal and run: its range over the next steps, and the distance it travels."""
        values = np.zeros((length, len(self._signals), len(self.outcomes)))
        for step in range(length):
            if not self._live.size:
                break
            values[step][:, self._live] = self._signals @ self._states
            self.history.append(values[step, :, 0] * self._units)
            self._control()
        return np.ptp(values, axis=0), abs(np.diff(values, axis=0)).sum(axis=0)

    def _control(self) -> None:
        """One sample: solve each run's QP, and apply its moves."""
        system, before = self._system, self._sets
        system.context.check_time()
        self._sets, moves, lost = system.solve(system.excess(self._states))
        self._qps += sum(map(bool, self._sets))
        for column, active in enumerate(self._sets):
            if (active != before[column] or not self._step) and column not in lost:
                self.met[active] += 1
        if not self._step:
            self.first_sets = self._sets
        self._advance(moves + system.free_gain @ self._states + system.free_offset)
        for run, outcome in zip(self._live[list(lost)], lost.values(), strict=True):
            is_start = outcome == "infeasible" and not self._step
            self._end(self._live == run, "no_start" if is_start else outcome)
        self._step += 1
        size = abs(self._states).max(axis=0)
        if self._step <= 2:  # The first move has then reached the plant.
            self._size = max(self._size, size.max(initial=0))
        self._end(size > _RUNAWAY * self._size, "diverges")

    def _advance(self, moves: Array) -> None:
        system, live = self._system, self._live
        changes = self._error_maps @ np.concatenate([self._states, moves])
        self._states = system.sparse_A @ self._states + system.B @ moves + self._forcing[:, live]
        self._states[system.uncertain] += (changes * self._errors[:, None, live]).sum(axis=0)

    def _end(self, ended: Mask, outcome: str) -> None:
        if ended.any():
            for run in self._live[ended]:
                self.outcomes[run], self.steps[run] = outcome, self._step
            self._live, self._states = self._live[~ended], self._states[:, ~ended]
            self._sets = [active for active, e in zip(self._sets, ended, strict=True) if not e]
