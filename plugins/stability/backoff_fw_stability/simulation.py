"""Runs of the loop with its real QP, many side by side, and how each one ends."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from backoff_fw.api import Array
from backoff_fw_stability.polytope import TOLERANCE
from backoff_fw_stability.program import Active, Program, UnsolvedError, toggled

FAILURES = ("diverges", "oscillates", "infeasible")

_SETTLED = 1e-6
_RUNAWAY = 1e8
_HOPS = 16
_WORK = 40_000
_SOLVER_WORK = 20


class Locator:
    """Solves many QPs at once.

    Most are solved by the last step's piece or by one a few facets away. A piece is accepted only
    where it meets all the conditions of optimality; the rest go to the solver.
    """

    def __init__(self, program: Program, hops: int = _HOPS) -> None:
        self._program, self._hops = program, hops
        self.work = 0

    def locate(
        self, excess: Array, guesses: list[Active]
    ) -> tuple[list[Active], Array, dict[int, str]]:
        """For each column: its set and what that adds to the moves; and the columns with none."""
        program, found = self._program, list(guesses)
        moves, lost = np.zeros((len(program.free_law), len(found))), {}
        waiting, stuck = list(range(len(found))), []
        for _ in range(self._hops):
            groups, waiting = _grouped(found, waiting), []
            for active, columns in groups.items():
                self.work += 1
                if (piece := program.piece(active)) is None:
                    stuck += columns
                    continue
                own = excess[:, columns]
                moves[:, columns] = piece.moves @ own[piece.indices]
                margins = program.margins(piece, own)
                for index in np.flatnonzero(margins.min(axis=0, initial=0) < -TOLERANCE):
                    limit = int(margins[:, index].argmin())
                    neighbor = toggled(active, limit)
                    if program.piece(neighbor) is None:
                        shares = np.maximum(piece.relief[limit], 1e-300)
                        left = abs(piece.multipliers @ own[piece.indices, index]) + 1e-200
                        if shares.max(initial=0) < TOLERANCE:
                            stuck.append(columns[index])
                            continue
                        neighbor = toggled(neighbor, active[(shares / left).argmax()])
                    found[columns[index]] = neighbor
                    waiting.append(columns[index])
            if not waiting:
                break
        for column in waiting + stuck:
            self.work += _SOLVER_WORK
            try:
                solved = program.solve(excess[:, column])
            except UnsolvedError as error:
                program.context.warn(
                    f"The solver failed on a QP ({error}), so a run was left open."
                )
                lost[column] = "undecided"
                continue
            if solved is None:
                lost[column] = "infeasible"
            else:
                found[column], moves[:, column] = solved[0].active if solved[0] else (), solved[1]
        return found, moves, lost


def _grouped(sets: list[Active], columns: list[int]) -> dict[Active, list[int]]:
    groups = defaultdict(list)
    for column in columns:
        groups[sets[column]].append(column)
    return groups


class Runs:
    """A run for each column of `starts` and of `errors`, until each has an outcome.

    That is one of `FAILURES`, "settles", "undecided", or "no_start" where the first QP is
    infeasible. With `plain`, the solver solves every QP and the signals are kept in `history`.
    """

    def __init__(self, program: Program, starts: Array, errors: Array, *, plain: bool = False):
        self._program, self.starts, self.errors = program, starts, errors
        self._locator = Locator(program, hops=0 if plain else _HOPS)
        count = starts.shape[1]
        self.outcomes, self.steps = ["undecided"] * count, [0] * count
        self.first_sets: list[Active] = [()] * count
        self.met: Counter[Active] = Counter()
        self.met_by: dict[Active, int] = {}
        """The first run that met each set."""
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
        largest = np.zeros((len(self._signals), 1))
        for length in (1, 1, 2, 4, 8, 16):
            swing, travel = self._window(length * shortest)
            largest = np.maximum(
                largest, swing[:, self._live].max(axis=1, initial=0, keepdims=True)
            )
            moving = swing > _SETTLED * np.maximum(largest, 1e-6 * largest.max())
            self._end(~moving.any(axis=0)[self._live], "settles")
            if length >= 4:
                lasting = moving & (swing > 0.99 * earlier) & (travel > 4 * swing)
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
        for column, (run, active) in enumerate(zip(self._live.tolist(), self._sets, strict=True)):
            if (active is not before[column] or not self._step) and column not in lost:
                self.met[active] += 1
                self.met_by.setdefault(active, run)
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
