"""The Karush-Kuhn-Tucker conditions at a point, judged from the problem alone.

See Nocedal and Wright (2006), theorem 12.1.
With v = (rows, x) between its bounds, and multipliers m = (duals, gradient - Jacobian' duals),
no point of a convex problem is better than x by more than

    loss = sum |m_i| * (the distance of v_i from the bound that the sign of m_i points to).

Errors are measured against the size of the terms that they come from, so that units do not matter.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from backoff_fw._arrays import Array, finite, flat, largest, or_one
from backoff_fw._solvers.problems import LinearProblem, NonlinearProblem, Problem

_LEAST_ALLOWED = 1e-6  # The residual that always passes: some solvers print few digits.
_ALLOWED_TOLERANCES = 100  # A solver meets its tolerance in its own scaling, not in ours.
_LOSS_PER_RESIDUAL = 10  # The objective sums the errors of several rows.
_NONLINEAR_LOSS = 1e-3  # Of the objective: an NLP's gradients may come from differences.
_BARRIER_TRACE = 1e-2  # Of the allowed residual: what an interior-point method leaves at a bound.
_LEAST_OBJECTIVE = 0.1  # Of its unit, so that an optimum at zero still has a size.
_ROUNDING = 1e-14  # Of the terms of a product with the Hessian.
_SMALLEST_SCALE = 1e-6  # Smaller rows and columns look like noise.
_DENSE_UP_TO = 20_000  # Entries up to which a dense product is quicker than a sparse one.
_FIT_UP_TO = 300  # Variables or near limits. The fit of duals is dense, and cubic in them.
_NEARLY_ACTIVE = 1e-2  # Of its size: a limit with more room gets no fitted dual.
_FIT_ITERATIONS = 100  # For each dual. SciPy's default of 3 is too few on a degenerate vertex.


class Finding(NamedTuple):
    """The point inside its bounds and with whole integers, and what is wrong with it, if any."""

    x: Array
    objective: float
    residual: float
    feasible: bool = True
    flaw: str = ""


class _RowGradients:
    """The Jacobian of the rows, with the sizes of its entries."""

    def __init__(self, matrix: Any) -> None:
        self.matrix, self.sizes = matrix, abs(matrix)
        self.row_scales: Array | float = 1.0
        """The least size of each row."""
        self.column_reach: Array | float = 1.0
        """The step in each variable that moves a row by one."""


class _FirstOrder(NamedTuple):
    """A problem at a point: values, derivatives, and the sizes that errors are measured against."""

    objective: Any
    rows: Array
    gradient: Array
    jacobian: _RowGradients
    gradient_noise: Array
    objective_size: Any
    objective_unit: float


class OptimalityCheck:
    """Keeps what it derives from a matrix or a function, for a run of like problems.

    On a small problem each call of NumPy costs more than its arithmetic, so the calls are few.
    """

    def __init__(self, tolerance: float) -> None:
        self.allowed = max(_LEAST_ALLOWED, _ALLOWED_TOLERANCES * tolerance)
        self._loaded: LinearProblem | None = None
        self._derived = lru_cache(maxsize=16)(_with_derivatives)

    @np.errstate(all="ignore")
    def examine(self, problem: Problem, given: Array, duals: Array | None) -> Finding:
        """Check feasibility and, where there are duals, optimality."""
        # The rows are checked after rounding, which exposes a leak through a big coefficient.
        x = np.minimum(np.maximum(given, problem.lower), problem.upper)
        moved = abs(x - given) / np.maximum(1.0, abs(given))
        integer = getattr(problem, "integer", None)
        if integer is not None:
            whole = np.where(integer, np.round(x) + 0.0, x)
            outside = np.maximum(problem.lower - whole, whole - problem.upper)
            x, moved = whole, np.maximum(moved, np.maximum(abs(whole - x), outside))
        try:
            at, broken, loss = self._measure(problem, problem.row_upper, x, duals)
        except RuntimeError:  # CasADi's, as from an integrator inside the function.
            return Finding(x, np.nan, np.inf, False, "gives no number")
        errors = np.concatenate((broken, moved))
        worst, rows = errors.argmax(), broken.size
        objective, residual = float(at.objective), errors.item(worst) + 0.0
        if not abs(objective + residual) < np.inf:
            return Finding(x, np.nan, np.inf, False, "gives no number")
        if residual > self.allowed:
            what = f"row {worst}" if worst < rows else f"a bound or integrality of x{worst - rows}"
            flaw = f"breaks {what} by {residual:.2g} of its size"
            return Finding(x, objective, residual, False, flaw)
        least = _NONLINEAR_LOSS if isinstance(problem, NonlinearProblem) else 0.0
        if (
            duals is None
            or loss <= max(least, _LOSS_PER_RESIDUAL * self.allowed) * at.objective_size
        ):
            return Finding(x, objective, residual)
        flaw = f"is not optimal: by its duals, about {loss:.2g} is still to be gained"
        return Finding(x, objective, residual, True, flaw)

    @np.errstate(all="ignore")
    def fit_duals(self, problem: LinearProblem, x: Array) -> Array | None:
        """The duals with the least loss, for a solver that gives none; None for too many."""
        from scipy.optimize import nnls

        p, at = problem, self._linear(problem, x, abs(x))
        sizes = np.maximum(1, np.concatenate((at.jacobian.sizes @ abs(x), abs(x))))
        room = np.r_[at.rows - p.row_lower, x - p.lower, p.row_upper - at.rows, p.upper - x].clip(0)
        near = np.flatnonzero(room <= _NEARLY_ACTIVE * np.tile(sizes, 2))
        if max(x.size, near.size) > _FIT_UP_TO or not np.isfinite(x @ x):
            return None
        upper, places = np.divmod(near, sizes.size)
        signs, reach = 1 - 2 * upper, np.maximum(at.jacobian.column_reach, abs(x))
        normals = sparse.vstack([p.matrix, sparse.eye_array(x.size)], format="csr")
        system = np.vstack([(normals[places].toarray() * reach).T * signs, np.diag(room[near])])
        lengths, duals = np.maximum(np.linalg.norm(system, axis=0), 1e-300), np.zeros(sizes.size)
        if near.size:
            wanted = np.pad(at.gradient * reach, (0, near.size))
            try:
                fitted = nnls(system / lengths, wanted, maxiter=_FIT_ITERATIONS * near.size)[0]
            except RuntimeError:
                return None
            np.add.at(duals, places, signs * fitted / lengths)
        return duals[: at.rows.size]

    def _measure(
        self, p: Problem, row_upper: Array, x: Array, duals: Array | None
    ) -> tuple[_FirstOrder, Array, Any]:
        """Also by what share of its size each row is broken, and the loss."""
        size = abs(x)
        at = self._linear(p, x, size) if isinstance(p, LinearProblem) else self._nonlinear(p, x)
        jacobian, from_lower, from_upper = at.jacobian, at.rows - p.row_lower, row_upper - at.rows
        row_sizes = np.maximum(jacobian.row_scales, _times(jacobian.sizes, size) + abs(at.rows))
        broken = -np.minimum(from_lower, from_upper) / row_sizes
        if duals is None:
            return at, broken, None
        dual_sizes, reduced = abs(duals), at.gradient - _times(jacobian.matrix.T, duals)
        noise = at.gradient_noise + self.allowed * _times(jacobian.sizes.T, dual_sizes)
        # An infinite distance is cut to a step of the usual size.
        row_room = np.minimum(np.where(duals > 0.0, from_lower, from_upper), row_sizes)
        reach = np.maximum(jacobian.column_reach, size)
        room = np.minimum(np.where(reduced > 0.0, x - p.lower, p.upper - x), reach)
        losses = dual_sizes * row_room, np.maximum(abs(reduced) - noise, 0.0) * room
        trace = _BARRIER_TRACE * self.allowed * at.objective_unit
        return at, broken, np.maximum(np.concatenate(losses, -1) - trace, 0.0).sum(-1)

    def _linear(self, p: LinearProblem, x: Array, size: Array) -> _FirstOrder:
        last = self._loaded
        if not (last and p.matrix is last.matrix and p.hessian is last.hessian):
            self._load(p)
        gradient, terms, rounding = p.cost, abs(p.cost), 0.0
        unit = min(1.0, max(terms.item(terms.argmax()), self._curvature)) or 1.0
        objective = x.dot(p.cost) + p.offset
        if p.hessian is not None:
            curving, rounding = _times(self._hessian, x), _times(self._hessian_rounding, size)
            gradient, terms = gradient + curving, terms + abs(curving)
            objective += np.vecdot(curving, x) / 2
        rows, noise = _times(self._jacobian.matrix, x), self.allowed * terms + rounding
        objective_size = _LEAST_OBJECTIVE * unit + np.vecdot(terms, size)
        return _FirstOrder(objective, rows, gradient, self._jacobian, noise, objective_size, unit)

    def _load(self, p: LinearProblem) -> None:
        self._loaded, self._curvature = p, 0.0
        self._jacobian = jacobian = _RowGradients(_quickest(p.matrix))
        rows, columns = (or_one(largest(jacobian.sizes, axis)) for axis in (1, 0))
        jacobian.row_scales = rows.clip(_SMALLEST_SCALE, 1.0)
        jacobian.column_reach = 1 / columns.clip(_SMALLEST_SCALE, 1.0)
        if p.hessian is not None:
            self._hessian, self._curvature = (
                _quickest(p.hessian),
                abs(p.hessian.data).max(initial=0),
            )
            self._hessian_rounding = _ROUNDING * abs(self._hessian)

    def _nonlinear(self, p: NonlinearProblem, x: Array) -> _FirstOrder:
        objective, rows, gradient, matrix = self._derived(p.function)(x, p.parameters)
        # An infinite derivative, as of a root at zero, must not make every error look small.
        objective, rows, gradient = float(objective), flat(rows), finite(flat(gradient))
        if matrix.numel() <= _DENSE_UP_TO:
            matrix = finite(matrix.full())
        else:
            matrix = sparse.csc_array(matrix.sparse())
            matrix.data = finite(matrix.data)
        noise, size = self.allowed * abs(gradient), 1 + abs(objective) + abs(gradient) @ abs(x)
        return _FirstOrder(objective, rows, gradient, _RowGradients(matrix), noise, size, 1.0)


def _times(matrix: Any, vectors: Array) -> Any:
    """The product with one vector, or with each row of a batch."""
    return matrix.dot(vectors.T).T


def _quickest(matrix: Any) -> Any:
    """A sparse matrix in the form that is quickest to multiply."""
    rows, columns = matrix.shape
    return matrix.toarray() if rows * columns <= _DENSE_UP_TO else matrix


def _with_derivatives(function: Any) -> Any:
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    x, parameters = (kind.sym("input", function.numel_in(place)) for place in (0, 1))
    objective, rows = function(x, parameters)
    outputs = [objective, ca.vec(rows), ca.gradient(objective, x), ca.jacobian(ca.vec(rows), x)]
    return ca.Function("with_derivatives", [x, parameters], outputs)
