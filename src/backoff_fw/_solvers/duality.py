"""A bound on an LP's optimum that does not rest on the solver's word."""

from __future__ import annotations

import math

import numpy as np

from backoff_fw._solvers.problems import LinearProblem, Solution

_CANCELLED = 1e-7  # Of its terms: what a solver's duals leave of a sum that should be zero.


def dual_bound(
    problem: LinearProblem, optimum: Solution, *, row_error: float = 0.0, reach: float = math.inf
) -> float:
    """A cost that no point of an LP undercuts, even with each row widened by `row_error`.

    This is weak duality, so it holds whatever a solver's tolerances did to the duals. A variable
    without a bound is taken to stay within `reach`.
    """
    if optimum.duals is None:
        return -math.inf
    sides = np.where(optimum.duals > 0, problem.row_lower, problem.row_upper)
    duals, sides = (np.where(np.isfinite(sides), part, 0) for part in (optimum.duals, sides))
    reduced = problem.cost - problem.matrix.T @ duals
    ends = np.where(reduced > 0, problem.lower, problem.upper)
    ends = np.nan_to_num(ends, posinf=reach, neginf=-reach)
    terms = abs(problem.cost) + abs(problem.matrix).T @ abs(duals)
    counts = abs(reduced) > np.isinf(ends) * _CANCELLED * terms
    rounding = row_error * abs(duals).sum()
    return float(problem.offset + duals @ sides + reduced[counts] @ ends[counts] - rounding)
