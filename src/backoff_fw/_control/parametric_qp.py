"""A predictive controller's QP, whose solution is affine in the state on each critical region.

See Bemporad, Morari, Dua and Pistikopoulos (2002). With `hessian = L L'`, `w = L' (v - v0)` for
the optimum `v0` without limits, and one more element of `w` for each soft limit, the QP is the
least-distance problem

    minimise  w' w / 2    subject to    directions w + excess <= 0

where `excess`, affine in the state, is by how much `v0` breaks each limit.
"""

from __future__ import annotations

from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from backoff_fw._arrays import Array, Indices, Mask
from backoff_fw._control.predictive_loop import PredictiveLoop
from backoff_fw._solvers.checked import CheckedSolver
from backoff_fw._solvers.problems import LinearProblem, Solution

ActiveSet: TypeAlias = tuple[int, ...]
"""The limits that are active, by index, in rising order."""

_INDEPENDENT = 1e-7  # The least singular value of unit rows that count as independent.
_DEPENDENT = _INDEPENDENT**2  # Added to their products, so that dependent limits share a gradient.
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
        self._descents = -self.directions
        self._regions = lru_cache(maxsize=2048)(self._region)

    def solve(self, excess: Array, sizes: Array | float, near: Array | None = None) -> QpSolutions:
        """The QP for each row of `excess`. `sizes` are what the limits' rounding is a share of.

        Where `v0` breaks no limit it is the answer. Every other QP goes to the solver, and one that
        it finds no optimum of is tried as a least-squares problem. The solver may start from the
        multipliers of QPs that are `near`, such as those of the sample before.
        """
        w, multipliers = np.zeros((len(excess), self.directions.shape[1])), np.zeros(excess.shape)
        waiting, unsolved = np.arange(len(excess)), dict[int, Solution]()
        for easing in _EASINGS:
            room = (easing * sizes - excess)[waiting]
            scales = -room.min(axis=1, initial=0, keepdims=True)
            if not (is_limited := scales[:, 0] > 0).all():
                waiting, room, scales = waiting[is_limited], room[is_limited], scales[is_limited]
            unsolved = {}
            if not waiting.size:
                break
            bounds = room / scales
            bounds[bounds > _OUT_OF_REACH] = np.inf
            active = (multipliers if near is None else near)[waiting] > _LEAST_MULTIPLIER
            found, weights, left = self._together(bounds, active)
            for index in left:
                found[index], weights[index], solution = self._alone(bounds[index])
                if solution.status != "optimal":
                    unsolved[int(waiting[index])] = solution
            w[waiting], multipliers[waiting] = found * scales, weights
            if not unsolved:
                break
            waiting = np.array([*unsolved])
        return QpSolutions(w[:, : len(self._to_plan)] @ self._to_plan.T, multipliers, unsolved)

    def _together(self, bounds: Array, active: Mask) -> tuple[Array, Array, Indices]:
        """`w` and the multipliers from the solver's batch, and the QPs that it has left unsolved.

        With `w = -multipliers directions`, the optimum is where all limits hold, and those with a
        multiplier are tight.
        """
        duals = self._solver._batch_duals(self._problem, bounds, active)
        multipliers = np.zeros(bounds.shape) if duals is None else np.maximum(-duals, 0)
        with np.errstate(all="ignore"):
            w = multipliers @ self._descents
            broken = w @ self.directions.T - bounds
            residuals = np.where(multipliers > 0, abs(broken), broken).max(axis=1)
        is_solved, tally = residuals <= _TIGHT, self._solver.tally
        tally.solves += int(np.count_nonzero(is_solved))
        tally.residual = float(residuals.max(initial=tally.residual, where=is_solved))
        return w, multipliers, (~is_solved).nonzero()[0]

    def _alone(self, bounds: Array) -> tuple[Array | float, Array | float, Solution]:
        """`w`, the multipliers and the answer of one QP. Without an optimum, the two are zero."""
        solution = self._solver._solve_or_pass_on(self._problem.changed(row_upper=bounds))
        if solution.status != "optimal":
            solution = _by_least_squares(self.directions, bounds) or solution
        if solution.status != "optimal" or solution.x is None:
            return 0.0, 0.0, solution
        is_tight = self.directions @ solution.x - bounds > -_TIGHT
        weights = 1.0 if solution.duals is None else abs(solution.duals)
        return solution.x, np.where(is_tight, weights, 0.0), solution

    @cached_property
    def _problem(self) -> LinearProblem:
        width = self.directions.shape[1]
        return LinearProblem(
            cost=np.zeros(width), hessian=np.eye(width), matrix=self.directions, name="controller"
        )

    def gradients(self, multipliers: Array, by_change: Array) -> Array:
        """Gradients by the excess, from those by the `change`, while the same limits are active.

        For each row of `multipliers`, `by_change` has a matrix with a gradient in each row.
        """
        active = multipliers > _LEAST_MULTIPLIER
        gradients = np.zeros((*by_change.shape[:2], active.shape[1]))
        if (rows := np.flatnonzero(active.any(axis=1))[:, None]).size:
            # Each set is filled up with inactive limits, so that one call solves for all of them.
            limits = np.argsort(~active[rows[:, 0]], kind="stable")[:, : active.sum(axis=1).max()]
            used = active[rows, limits][..., None]
            gram = self._gram[limits[..., None], limits[:, None]] * (used & used.mT)
            pulls = self._changes[limits] @ by_change[rows[:, 0]].mT * used
            gram += _DEPENDENT * np.eye(limits.shape[1])
            gradients[rows, :, limits] = np.linalg.solve(gram, pulls)
        return gradients

    @cached_property
    def _gram(self) -> Array:
        return self.directions @ self.directions.T

    @cached_property
    def _changes(self) -> Array:
        """What a unit of each multiplier adds to `v0`."""
        return np.asarray(self._descents[:, : len(self._to_plan)] @ self._to_plan.T)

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
