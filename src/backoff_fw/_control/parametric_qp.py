"""A predictive controller's QP, whose solution is affine in the state on each critical region.

See Bemporad, Morari, Dua and Pistikopoulos (2002). With `hessian = L L'`, `w = L' (v - v0)` for
the optimum `v0` without limits, and one more element of `w` for each soft limit, the QP is the
least-distance problem

    minimise  w' w / 2    subject to    directions w + excess <= 0

where `excess`, affine in the state, is by how much `v0` breaks each limit.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from backoff_fw._arrays import Array, Indices
from backoff_fw._control.predictive_loop import PredictiveLoop
from backoff_fw._solvers.checked import CheckedSolver
from backoff_fw._solvers.problems import LinearProblem, Solution

ActiveSet: TypeAlias = tuple[int, ...]
"""The limits that are active, by index, in rising order."""

_INDEPENDENT = 1e-7  # The least singular value of unit rows that count as independent.
# Shares of a limit's size. A plan that rides on a limit must not be infeasible by rounding, so
# each limit is eased by the first; and by the second before a QP is given up.
_EASINGS = (1e-10, 1e-6)
# Of the problem scaled to a largest excess of 1. Interior-point solvers leave a trace of a
# multiplier on every limit.
_TIGHT, _LEAST_MULTIPLIER = 1e-6, 1e-9
_OUT_OF_REACH = 1e10  # No solution is this long, and such bounds upset solvers.
# Least squares resolve a solution whose length is within a few orders of the unit they work in.
_UNITS = (1.0, 1e4, 1e8)
_STATIONARY = 1e-5  # Of a solution: what its multipliers may leave unexplained, as in any check.
_SWAPS = 100  # For each limit. SciPy's default of 3 is too few on a degenerate vertex.


class CriticalRegion(NamedTuple):
    """The solution while one set of limits is active. Each matrix acts on those limits' excess.

    The region is where no multiplier is negative, and no limit's excess is above its `relief`.
    """

    active: ActiveSet
    indices: Indices
    multipliers: Array
    relief: Array
    change: Array
    """What the limits add to `v0`."""


class QpSolutions(NamedTuple):
    """For each QP: a row with what the limits add to `v0`, and one with their multipliers.

    The multipliers are scaled to a largest excess of 1. `unsolved` holds the solver's answer to
    each QP without an optimum, by its row; that row is then zero.
    """

    change: Array
    multipliers: Array
    unsolved: dict[int, Solution]


class ParametricQp:
    """The QP of a `PredictiveLoop`, with a limit for each finite side of each of its rows.

    `v0 = gain z + offset`, and `excess = excess_by_state z + excess_offset`. Limit `i` is the side
    `sides[i]` (0 is the upper) of the loop's row `rows[i]`.
    """

    def __init__(self, loop: PredictiveLoop, solver: CheckedSolver) -> None:
        self._solver = solver
        self._to_plan = np.linalg.inv(np.linalg.cholesky(loop.hessian).T)
        cost = np.c_[loop.cost_by_state, loop.cost + np.zeros(len(loop.hessian))]
        plan = -self._to_plan @ (self._to_plan.T @ cost)
        self.gain: Array = plan[:, :-1]
        self.offset: Array = plan[:, -1]
        softness, bounds = loop.softness + np.zeros(len(loop.rows)), np.c_[loop.upper, -loop.lower]
        # A soft limit that no move can reach only adds a constant to the cost.
        matters = loop.rows.any(axis=1) | (softness == 0)
        self.rows, self.sides = rows, sides = np.nonzero(np.isfinite(bounds) & matters[:, None])
        self.is_hard, sign = softness[rows] == 0, (1.0 - 2 * sides)[:, None]
        slack = np.diag(np.sqrt(softness[rows]))[:, ~self.is_hard]
        directions = np.c_[sign * loop.rows[rows] @ self._to_plan, -slack]
        length = np.linalg.norm(directions, axis=1, keepdims=True)
        length[length == 0] = 1
        self.directions: Array = directions / length
        excess = sign * (
            loop.rows[rows] @ plan + np.pad(loop.rows_by_state[rows], ((0, 0), (0, 1)))
        )
        self.excess_by_state: Array = excess[:, :-1] / length
        self.excess_offset: Array = (excess[:, -1] - bounds[rows, sides]) / length[:, 0]
        width = directions.shape[1]
        self._problem = LinearProblem(
            cost=np.zeros(width), hessian=np.eye(width), matrix=self.directions, name="controller"
        )
        self._regions = lru_cache(maxsize=2048)(self._region)

    def solve(self, excess: Array, sizes: Array | float) -> QpSolutions:
        """The QP for each row of `excess`. `sizes` are what the limits' rounding is a share of.

        Where `v0` breaks no limit it is the answer. Every other QP goes to the solver, and one that
        it finds no optimum of is tried as a least-squares problem.
        """
        w, multipliers = np.zeros((len(excess), self.directions.shape[1])), np.zeros(excess.shape)
        waiting, unsolved = np.arange(len(excess)), dict[int, Solution]()
        for easing in _EASINGS:
            eased = (excess - easing * sizes)[waiting]
            scales = eased.max(axis=1, initial=0)
            waiting, eased, scales = (part[scales > 0] for part in (waiting, eased, scales))
            unsolved = {}
            if not waiting.size:
                break
            bounds = -eased / scales[:, None]
            bounds[bounds > _OUT_OF_REACH] = np.inf
            solutions = self._solver.solve_batch(self._problem, bounds)
            for row, own, solution in zip(waiting.tolist(), bounds, solutions, strict=True):
                if solution.status != "optimal":
                    solution = _by_least_squares(self.directions, own) or solution
                if solution.status == "optimal":
                    w[row] = solution.x
                    multipliers[row] = 1.0 if solution.duals is None else solution.duals
                else:
                    unsolved[row] = solution
            is_tight = w[waiting] @ self.directions.T - bounds > -_TIGHT
            multipliers[waiting] = abs(multipliers[waiting]) * is_tight
            w[waiting] *= scales[:, None]
            if not unsolved:
                break
            waiting = np.array([*unsolved])
        return QpSolutions(w[:, : len(self._to_plan)] @ self._to_plan.T, multipliers, unsolved)

    def active_set(self, multipliers: Array) -> ActiveSet:
        """The independent limits that carry a solution; of dependent ones, the weightiest."""
        active: ActiveSet = tuple((multipliers > _LEAST_MULTIPLIER).nonzero()[0].tolist())
        if self.region(active):
            return active
        by_weight, active = sorted(active, key=lambda limit: -multipliers[limit]), ()
        for limit in by_weight:
            if self.region(larger := tuple(sorted([*active, limit]))):
                active = larger
        return active

    def region(self, active: ActiveSet) -> CriticalRegion | None:
        """The solution on an active set, or None if its limits are linearly dependent."""
        return self._regions(active)

    def _region(self, active: ActiveSet) -> CriticalRegion | None:
        indices = np.array(active, dtype=np.intp)
        if len(active) > self.directions.shape[1]:
            return None
        U, singular, Vt = np.linalg.svd(self.directions[indices], full_matrices=False)
        if singular.min(initial=1) < _INDEPENDENT:
            return None
        inverse = (U / singular).T
        nearest = Vt.T @ inverse
        change = -self._to_plan @ nearest[: len(self._to_plan)]
        return CriticalRegion(
            active, indices, inverse.T @ inverse, self.directions @ nearest, change
        )


def _by_least_squares(directions: Array, bounds: Array) -> Solution | None:
    """The shortest `w` with `directions w <= bounds`, if one is found that passes its check.

    This is algorithm LDP of Lawson and Hanson (1974). A heavy soft limit that conflicts with a hard
    one is all but parallel to it. QP solvers square that small angle, and this method does not.
    """
    from scipy.optimize import nnls

    rows = np.flatnonzero(np.isfinite(bounds))
    for unit in _UNITS:
        system = -np.vstack([directions[rows].T, bounds[rows] / unit])
        try:
            weights, miss = nnls(system, np.eye(len(system))[-1], maxiter=_SWAPS * rows.size)
        except (RuntimeError, ValueError):
            continue
        active, multipliers = rows[weights > 0], np.zeros(bounds.size)
        w = np.linalg.lstsq(directions[active], bounds[active])[0]
        broken = directions @ w - bounds
        if miss > 0 and max(broken.max(), -broken[active].min(initial=0)) <= _TIGHT:
            multipliers[rows] = unit * weights / miss**2
            if np.linalg.norm(w + multipliers @ directions) <= _STATIONARY * np.linalg.norm(w):
                return Solution("optimal", w, duals=-multipliers)
    return None
