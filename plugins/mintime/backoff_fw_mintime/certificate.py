"""A second look at an LP whose optimum is to prove that something cannot be done."""

from __future__ import annotations

import math

import numpy as np

from backoff_fw.api import LinearProblem, Solution
from backoff_fw_mintime.controllability import NEW_DIRECTION

_ROW_ERROR = NEW_DIRECTION  # So much of a scaled row may have been dropped as rounding.
_REACH = 1e3  # Times the optimum's largest entry: how far a variable without a limit may go.


def dual_bound(problem: LinearProblem, optimum: Solution) -> float:
    """A cost that no point undercuts, even with every row widened by its rounding.

    This is weak duality, so it holds whatever a solver's tolerances did to the duals. Above the
    cost that was wanted, it makes them a Farkas certificate.
    """
    if optimum.x is None or optimum.duals is None:
        return -math.inf
    sides = np.where(optimum.duals > 0, problem.row_lower, problem.row_upper)
    duals, sides = (np.where(np.isfinite(sides), part, 0) for part in (optimum.duals, sides))
    reduced = problem.cost - problem.matrix.T @ duals
    reach = _REACH * abs(optimum.x).max(initial=1)
    ends = np.where(reduced > 0, problem.lower, problem.upper)
    ends = np.nan_to_num(ends, posinf=reach, neginf=-reach)
    return float(duals @ sides + reduced @ ends - _ROW_ERROR * abs(duals).sum())


def widened(problem: LinearProblem) -> LinearProblem:
    """With room for rounding in every row, so that rows which repeat each other cannot clash."""
    lower, upper = problem.row_lower - _ROW_ERROR, problem.row_upper + _ROW_ERROR
    return problem.changed(row_lower=lower, row_upper=upper)
