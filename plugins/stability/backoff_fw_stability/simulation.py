"""Runs of the loop with its real QP, many side by side, and how each one ends."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np

from backoff_fw.api import Array
from backoff_fw_stability.locator import Locator
from backoff_fw_stability.program import Active, Program

FAILURES = ("diverges", "oscillates", "infeasible")

_SETTLED = 1e-6
_VISIBLE = 1e-4
_FADED = 0.02
_RUNAWAY = 1e8
_WORK = 40_000


class Runs:
    """A run for each column of `starts` and of `errors`, until each has an outcome.

    That is one of `FAILURES`, "settles", "undecided", or "no_start" where the first QP is
    infeasible. With `plain`, the solver solves every QP and the signals are kept in `history`.
    """

    def __init__(self, program: Program, starts: Array, errors: Array, *, plain: bool = False):
        self._program, self.starts, self.errors = program, starts, errors
        self._locator = Locator(program, plain=plain)
        count = starts.shape[1]
        self.outcomes, self.steps = ["undecided"] * count, [0] * count
        self.first_sets: list[Active] = [()] * count
        self.met: Counter[Active] = Counter()
        self.history: list[Array] = []
        self._plain, self._step = plain, 0
        self._live, self._sets = np.arange(count), self.first_sets.copy()
        self._signals = np.array([*program.loop.signals.values()])
        self._error_rows = np.flatnonzero(program.hit)
        self._error_maps = np.concatenate([program.errors_A, program.errors_B], axis=2)[
            :, program.hit
        ]
        self._states = program.starts.before @ starts
        self._advance(np.zeros((len(program.free_law), count)))
        self._size = abs(self._states).max(initial=0)
        self._run()

    def _run(self) -> None:
        """Watch each signal's swing over windows that double, and are longer than any dead time."""
        shortest = max(100, len(self._states))
        earlier = np.zeros((len(self._signals), len(self.outcomes)))
        # Swings are measured against what the controller would like to do, even if it cannot.
        wished = self._program.B @ self._program.free_law @ self._states
        largest = abs(self._signals @ np.c_[self._states, wished]).max(axis=1, keepdims=True)
        for length in (1, 1, 2, 4, 8, 16):
            swing, travel = self._window(length * shortest)
            largest = np.maximum(
                largest, swing[:, self._live].max(axis=1, initial=0, keepdims=True)
            )
            scale = np.maximum(largest, 1e-6 * largest.max())
            moving = swing > _SETTLED * scale
            fading = (swing < _FADED * largest) & (swing < earlier / 2) & (length > 1)
            self._end(~(moving & ~fading).any(axis=0)[self._live], "settles")
            if length >= 4:
                lasting = (swing > np.maximum(_VISIBLE * scale, 0.99 * earlier)) & (
                    travel > 4 * swing
                )
                self._end(lasting.any(axis=0)[self._live], "oscillates")
            if length == 16:
                self._end((moving & (swing > 20 * earlier)).any(axis=0)[self._live], "diverges")
            if self._locator.work > _WORK:
                restless = (swing / np.where(largest > 0, largest, 1)).max(axis=0)[self._live]
                self._end(np.argsort(np.argsort(-restless)) >= 4, "undecided")
            earlier = swing
        self._end(np.ones(len(self._live), dtype=bool), "undecided")

    def _window(self, length: int) -> tuple[Array, Array]:
        """For each signal and run: its range over the next steps, and the distance it travels."""
        shape = (len(self._signals), len(self.outcomes))
        values = np.zeros((length, *shape))
        for step in range(length):
            if not self._live.size:
                break
            values[step][:, self._live] = self._signals @ self._states
            if self._plain:
                self.history.append(values[step, :, 0])
            self._control()
        return np.ptp(values, axis=0), abs(np.diff(values, axis=0)).sum(axis=0)

    def _control(self) -> None:
        program = self._program
        program.context.check_time()
        before = self._sets
        self._sets, moves, lost = self._locator.locate(program.excess(self._states), before)
        for column, active in enumerate(self._sets):
            if (active is not before[column] or not self._step) and column not in lost:
                self.met[active] += 1
        if not self._step:
            self.first_sets = self._sets
        self._advance(moves + program.free_law @ self._states + program.free_offset)
        if lost:
            runs = self._live[list(lost)]
            self._end(np.isin(self._live, runs), "undecided")
            for run, outcome in zip(runs, lost.values(), strict=True):
                self.outcomes[run] = outcome if self._step or outcome == "undecided" else "no_start"
        self._step += 1
        size = abs(self._states).max(axis=0)
        if self._step <= 2:
            self._size = max(self._size, size.max(initial=0))
        self._end(size > _RUNAWAY * self._size, "diverges")

    def _advance(self, moves: Array) -> None:
        program, live = self._program, self._live
        changes = self._error_maps @ np.concatenate([self._states, moves])
        self._states = program.sparse_A @ self._states + program.B @ moves
        self._states += program.starts.forcing @ self.starts[:, live]
        self._states[self._error_rows] += (changes * self.errors[:, None, live]).sum(axis=0)

    def _end(self, ended: Any, outcome: str) -> None:
        if ended.any():
            for run in self._live[ended]:
                self.outcomes[run], self.steps[run] = outcome, self._step
            self._live, self._states = self._live[~ended], self._states[:, ~ended]
            self._sets = [active for active, e in zip(self._sets, ended, strict=True) if not e]
