"""The QP at many states at once."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from backoff_fw.api import Array
from backoff_fw_stability.polytope import TOLERANCE
from backoff_fw_stability.program import Active, Piece, Program, UnsolvedError, toggled

_HOPS = 16
_SOLVER_WORK = 20


class Locator:
    """Most QPs are solved by the last step's piece, or by one a few facets away.

    A piece is accepted only where it meets all the conditions of optimality. The other QPs go to
    the solver, and with `plain` all do. `work` counts the pieces tried, as a measure of effort.
    """

    def __init__(self, program: Program, *, plain: bool = False) -> None:
        self._program, self._hops = program, 0 if plain else _HOPS
        self.work = 0

    def sets_at(self, starts: Array) -> dict[Active, Array]:
        """The sets of the first QP at these starts, each with one of them."""
        sets, _, lost = self.locate(self._program.first_excess() @ starts, [()] * starts.shape[1])
        return {active: starts[:, i] for i, active in enumerate(sets) if i not in lost}

    def locate(
        self, excess: Array, guesses: list[Active]
    ) -> tuple[list[Active], Array, dict[int, str]]:
        """For each column: its set and what that adds to the moves; and the columns with none."""
        program, found = self._program, list(guesses)
        moves = np.zeros((len(program.free_law), len(found)))
        waiting, stuck = list(range(len(found))), list[int]()
        for _ in range(self._hops):
            groups, waiting = _grouped(found, waiting), []
            self.work += len(groups)
            for active, columns in groups.items():
                piece, own = program.piece(active), excess[:, columns]
                assert piece is not None
                moves[:, columns] = piece.moves @ own[piece.indices]
                margins = program.margins(piece, own)
                if margins.min(initial=0) >= -TOLERANCE:
                    continue
                for index in np.flatnonzero(margins.min(axis=0) < -TOLERANCE):
                    neighbor = self._across(piece, int(margins[:, index].argmin()), own[:, index])
                    if neighbor is not None:
                        found[columns[index]] = neighbor
                    (stuck if neighbor is None else waiting).append(columns[index])
            if not waiting:
                break
        lost = {}
        for column in waiting + stuck:
            self.work += _SOLVER_WORK
            try:
                solved = program.solve(excess[:, column])
            except UnsolvedError as error:
                program.context.warn(f"The solver failed on a QP ({error}). Its run is undecided.")
                lost[column] = "undecided"
                continue
            if solved is None:
                lost[column] = "infeasible"
            else:
                found[column], moves[:, column] = solved
        return found, moves, lost

    def _across(self, piece: Piece, limit: int, excess: Array) -> Active | None:
        """A dependent limit replaces the active one whose multiplier would run out first."""
        neighbor = toggled(piece.active, limit)
        if self._program.piece(neighbor):
            return neighbor
        if piece.relief[limit].max(initial=0) < TOLERANCE:
            return None
        multipliers = abs(piece.multipliers @ excess[piece.indices]) + 1e-100
        neighbor = toggled(neighbor, piece.active[(piece.relief[limit] / multipliers).argmax()])
        return neighbor if self._program.piece(neighbor) else None


def _grouped(sets: list[Active], columns: list[int]) -> dict[Active, list[int]]:
    groups = defaultdict(list)
    for column in columns:
        groups[sets[column]].append(column)
    return groups
