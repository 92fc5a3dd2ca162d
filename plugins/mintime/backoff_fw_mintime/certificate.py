"""A second look at an LP whose optimum is to prove that something cannot be done."""

from __future__ import annotations

import math

from backoff_fw.api import LinearProblem, Solution, dual_bound
from backoff_fw_mintime.controllability import NEW_DIRECTION

_ROW_ERROR = NEW_DIRECTION  # So much of a scaled row may have been dropped as rounding.
_REACH = 1e3  # Times the optimum's largest entry: how far a variable without a limit may go.


def least_cost(problem: LinearProblem, optimum: Solution) -> float:
    """Above the cost that was wanted, it makes the duals a Farkas certificate."""
    reach = _REACH * abs(optimum.x).max(initial=1) if optimum.x is not None else math.inf
    return dual_bound(problem, optimum, row_error=_ROW_ERROR, reach=reach)


def widened(problem: LinearProblem) -> LinearProblem:
    """With room for rounding in every row, so that rows which repeat each other cannot clash."""
    lower, upper = problem.row_lower - _ROW_ERROR, problem.row_upper + _ROW_ERROR
    return problem.changed(row_lower=lower, row_upper=upper)
