"""What can be said of a problem without a solver, and the problems that test a solver's word."""

from __future__ import annotations

import math
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from backoff_fw._arrays import Array, largest, or_one
from backoff_fw._solvers.problems import LinearProblem, NonlinearProblem, Problem, Solution

AnyProblem = TypeVar("AnyProblem", LinearProblem, NonlinearProblem)

INFINITE = 1e20  # From here on a bound is none. Solvers have their own, from 1e19 to 1e30.
_LARGEST = np.finfo(float).max
_SLIGHT_CURVATURE = 1e-3  # Small beside a cost of one, so that a ray still pays.


def screen(problem: AnyProblem, tolerance: float) -> AnyProblem | Solution:
    """The solution if it is plain; otherwise the problem, fit for any back end."""
    p = problem
    if not np.isfinite(np.concatenate(_figures(p))).all():
        return _no_number(p)
    if isinstance(p, LinearProblem) and p.integer is not None:
        lower, upper = np.ceil(p.lower - tolerance) + 0.0, np.floor(p.upper + tolerance)
        p = p.changed(
            lower=np.where(p.integer, lower, p.lower), upper=np.where(p.integer, upper, p.upper)
        )
    lower, upper = np.concatenate((p.row_lower, p.lower)), np.concatenate((p.row_upper, p.upper))
    ends = np.concatenate((lower, upper))
    if (is_vast := (abs(ends) >= INFINITE) & np.isfinite(ends)).any():
        ends[is_vast] *= np.inf
        return screen(_with_bounds(p, *np.split(ends, 2)), tolerance)
    # No finite number lies between bounds that are both infinite on one side.
    ordered = np.maximum(lower, -_LARGEST) <= np.minimum(upper, _LARGEST)
    if p.lower.size and ordered.all():
        return p
    if np.isnan(lower).any() or np.isnan(upper).any():
        return _no_number(p)
    low, high = lower[~ordered], upper[~ordered]
    if np.isinf([low, high]).any() or np.any(low - high > tolerance * np.maximum(1, abs(low))):
        return Solution("infeasible", message="a lower bound lies above its upper bound")
    if not p.lower.size:
        return _without_variables(p, tolerance)
    lower[~ordered] = upper[~ordered] = (low + high) / 2
    return _with_bounds(p, lower, upper)


def _with_bounds(p: AnyProblem, lower: Array, upper: Array) -> AnyProblem:
    """Those of the rows come first."""
    rows = p.row_lower.size
    return p.changed(
        row_lower=lower[:rows], row_upper=upper[:rows], lower=lower[rows:], upper=upper[rows:]
    )


def _figures(p: Problem) -> list[Any]:
    if not isinstance(p, LinearProblem):
        return [p.guess]
    return [p.cost, [p.offset], p.matrix.data, [] if p.hessian is None else p.hessian.data]


def _no_number(p: Problem) -> Solution:
    return Solution("failed", proven=False, message=f"'{p.name}' holds NaN or infinity")


def _without_variables(p: Problem, tolerance: float) -> Solution:
    x = np.zeros(0)
    objective, rows = p.evaluate(x)
    if not np.isfinite([objective, *rows]).all():
        return _no_number(p)
    excess = np.maximum(p.row_lower - rows, rows - p.row_upper) / np.maximum(1, abs(rows))
    residual = float(excess.max(initial=0))
    if residual > tolerance:
        return Solution("infeasible", message="there is no variable, and a row is out of bounds")
    return Solution("optimal", x, duals=np.zeros(rows.size), objective=objective, residual=residual)


def start(problem: Problem) -> Array:
    """The first point that anyone would try."""
    guess = 0.0 if isinstance(problem, LinearProblem) else problem.guess
    return np.asarray(np.clip(guess, problem.lower, problem.upper))


def feasibility_problem(problem: LinearProblem) -> LinearProblem:
    """The same limits with no objective."""
    return problem.changed(cost=np.zeros(problem.cost.size), offset=0.0, hessian=None)


def ray_problem(problem: LinearProblem) -> LinearProblem:
    """Its optimum is negative if and only if the problem, being feasible, is unbounded.

    It seeks a direction d in the unit box that no bound stops, with hessian d = 0 and cost . d < 0.
    """
    p = problem
    row_lower, row_upper = _cone(p.row_lower, -math.inf), _cone(p.row_upper, math.inf)
    lower, upper = _cone(p.lower, -1), _cone(p.upper, 1)
    matrix = p.matrix
    if p.hessian is not None:
        matrix = sparse.vstack([matrix, p.hessian])
        row_lower, row_upper = (np.pad(ends, (0, p.cost.size)) for ends in (row_lower, row_upper))
    # With rows of one size, no direction slips through a small one within the tolerance.
    sizes = or_one(largest(abs(matrix), 1))
    cost = np.where(lower < upper, p.cost, 0)
    return LinearProblem(
        cost=cost / (abs(cost).max() or 1),
        matrix=sparse.diags_array(1 / sizes) @ matrix,
        row_lower=row_lower,
        row_upper=row_upper,
        lower=lower,
        upper=upper,
    )


def slightly_curved(question: LinearProblem) -> LinearProblem:
    """Either of those two as a QP with the same verdict, for a solver that is poor at LPs."""
    return question.changed(hessian=_SLIGHT_CURVATURE * sparse.eye_array(question.cost.size))


def _cone(bounds: Array, open_end: float) -> Array:
    return np.where(np.isfinite(bounds), 0.0, open_end)
