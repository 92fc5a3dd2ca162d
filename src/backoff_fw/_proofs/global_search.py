"""Upper bounds from a solver that provides global optima."""

from __future__ import annotations

import math
import time
from functools import cached_property

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, Indices
from backoff_fw._errors import StudyError
from backoff_fw._plugins.context import Context
from backoff_fw._proofs.proof import OUT_OF_TIME, NoProofError
from backoff_fw._solvers.checked import CheckedSolver
from backoff_fw._solvers.problems import NonlinearProblem, Solution
from backoff_fw._solvers.solver import GLOBAL, Solver

_GAP = 0.25  # Of the objective's unit, which each problem chooses to suit the digits that it needs.
_SECONDS = 60.0  # For one proof, in a study without a time limit. A global search may never end.
_TOO_SLOW = (
    f"the global solver did not finish in {_SECONDS:g} s. With study.time_limit, it gets all "
    "of the time that is left."
)
_MOST_PIECES = 200  # Of the ranges. Each halving quarters the span of a square.


class GlobalSearch:
    """The study's NLP solver if that is a global one, or else the first that is installed.

    `obstacle` says why the last search gave no bound, if it gave none.
    """

    def __init__(self, context: Context) -> None:
        self._context, self.obstacle = context, ""
        self._deadline = time.monotonic() + (math.inf if context.settings.time_limit else _SECONDS)

    @property
    def name(self) -> str:
        return f"'{self._solver.backend.name}'"

    @cached_property
    def _solver(self) -> CheckedSolver:
        run = self._context._run
        solver, options = run.solvers["nlp"].solver, run.solvers["nlp"].options
        if GLOBAL not in solver.provides:
            able = (
                entry.component
                for entry in run.registry.entries
                if issubclass(entry.component, Solver)
                and GLOBAL in entry.component.provides
                and not run.registry.obstacle(entry)
            )
            if (found := next(able, None)) is None:
                raise NoProofError(
                    "it takes a global solver, and none is installed. Install SCIP: "
                    "pip install 'backoff-fw[scip]'"
                )
            solver, options = found, found.Options()
        return CheckedSolver(solver, evolve(options, gap=_GAP), self._seconds_left)

    def least(self, problem: NonlinearProblem, divisible: Indices) -> tuple[float, Array | None]:
        """A bound below the objective, and the best point found. The `guess` must be feasible.

        Where the solver is not sure of its bound, the `divisible` variables' ranges are halved.
        """
        waiting, bound, points = [problem], math.inf, {}
        for _ in range(_MOST_PIECES):
            found = self._solve(piece := waiting.pop())
            if found.x is not None and found.objective is not None:
                points[found.objective] = found.x
            widths = (piece.upper - piece.lower)[divisible]
            self.obstacle = f"the solver {self.name} gave no sure bound ({found.message})."
            if self._seconds_left() <= 0:
                self.obstacle = OUT_OF_TIME if self._context.settings.time_limit else _TOO_SLOW
                break
            if found.proven and (found.status == "infeasible" or found.bound is not None):
                bound = min(bound, math.inf if found.bound is None else found.bound)
            elif widths.any():
                is_cut = np.arange(piece.guess.size) == divisible[widths.argmax()]
                middle = (piece.lower + piece.upper) / 2
                waiting.append(piece.changed(lower=np.where(is_cut, middle, piece.lower)))
                waiting.append(piece.changed(upper=np.where(is_cut, middle, piece.upper)))
            else:
                break
            if not waiting:
                # The solver is not told of the guess, so this is a test of its word.
                is_wrong = bound > problem.evaluate(problem.guess)[0] + _GAP
                self.obstacle = f"the solver {self.name} gave a bound that is wrong." * is_wrong
                break
        return -math.inf if self.obstacle else bound, points[min(points)] if points else None

    def _solve(self, problem: NonlinearProblem) -> Solution:
        try:
            return self._solver.solve(problem)
        except StudyError:
            message = f"the equations hold an operation that the solver {self.name} lacks."
            raise NoProofError(message) from None

    def _seconds_left(self) -> float:
        return min(self._context.seconds_left(), self._deadline - time.monotonic())
