"""A back end whose every answer is checked against the problem."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from attrs import evolve

from backoff_fw._solving.problems import LinearProblem, NonlinearProblem, Solution
from backoff_fw._solving.solver import Solver, SolverOptions


class CheckedSolver:
    """One solver instance, kept between problems so that it can start warm."""

    def __init__(
        self, solver: type[Solver], options: SolverOptions, seconds_left: Callable[[], float]
    ) -> None:
        self.backend = solver(options)
        self._seconds_left = seconds_left

    def solve(self, problem: LinearProblem | NonlinearProblem) -> Solution:
        """The solution, with its objective and residual recomputed."""
        seconds = min(self._seconds_left(), self.backend.options.time_limit or math.inf)
        if seconds <= 0:
            return Solution("limit", message="no time was left")
        solution = self.backend.solve(problem, seconds)
        if solution.x is None:
            return solution
        objective, rows = problem.evaluate(solution.x)
        outside = np.maximum(problem.row_lower - rows, rows - problem.row_upper)
        residual = float(np.max(outside / (1 + abs(rows)), initial=0))
        if solution.status == "optimal" and not residual <= 1e-5:
            return Solution("failed", message="the solver's point breaks the constraints")
        proven = "nlp" not in self.backend.problem_classes
        return evolve(solution, objective=objective, residual=residual, proven=proven)
