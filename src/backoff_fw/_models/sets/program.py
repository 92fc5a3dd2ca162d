"""Linear and least-distance programmes over the inequalities of an uncertainty set."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Mask, finite, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.instructions import operations
from backoff_fw._models.sets import support_points
from backoff_fw._models.sets.epigraph import epigraph

# Lengths and rows are in a frame in which the set is about a unit ball.
_ROOM = 1e-11  # On each inequality. Rounding could make two opposite ones exclude each other.
_SLSQP = {"ftol": 1e-12, "maxiter": 300}  # An ellipsoid in 20 dimensions takes a few dozen.
_AT_REST = 1e-8  # The root of rounding: no line search can place a smooth top more exactly.
_ACTIVE = 1e-8  # A row so near zero holds the solution.
_RESTORATIONS = 3  # Each squares the distance to those rows.
_DIFFERENCE = 1e-7  # Of a Jacobian, for a Hessian: about the root of rounding.
_WITHIN = 1e-2  # A step that meets no bound, and is long enough for a quadratic's exact Hessian.
_CHORD_STEPS, _SOLVED = 14, 1e-8  # Enough for directions some twenty degrees away.
_RANK = 1e-7  # Of the largest singular value: less is the error of those differences.

_ARITHMETIC = {ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_NEG, ca.OP_TWICE, ca.OP_SQ}
_ARITHMETIC |= {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV}


class _AtRest(Exception):
    pass


class SetProgram:
    """The rows without their kinks, and the bounds. A point is `origin + axes @ y` at first.

    The variables that stand for the kinks follow those of the point, and callers never see them.
    """

    def __init__(self, point: Any, excess: Any, lower: Array, upper: Array, samples: Array) -> None:
        kinks, rows, values = epigraph(point, excess, samples)
        variables, weights = ca.vertcat(point, kinks), ca.SX.sym("weights", rows.numel())
        self._lift = Compiled([point], [ca.vertcat(point, values)])
        self._rows = Compiled([variables], [rows])
        self._by_variables = Compiled([variables], [ca.jacobian(rows, variables)], (0,))
        normal = ca.densify(ca.jtimes(rows, variables, weights, True))
        self._batch = ca.Function("batch", [variables, weights], [ca.densify(rows), normal])
        self._size, self._count, unbounded = (
            lower.size,
            rows.numel(),
            np.full(kinks.numel(), np.inf),
        )
        self._degrees = np.array([_degree(row, variables) for row in ca.vertsplit(rows)])
        self.bent = np.flatnonzero(self._degrees > 1)
        self._lower, self._upper = np.r_[lower, -unbounded], np.r_[upper, unbounded]
        self.set_frame((lower + upper) / 2, np.diag(upper - lower) / 2)

    def set_frame(self, origin: Array, axes: Array) -> None:
        """Work in other coordinates. The columns of `axes` should span the set."""
        size = self._size
        self._origin = self._lifted(origin)
        ends = np.array([self._lifted(end) for end in origin + np.vstack([axes.T, -axes.T])])
        self._axes = np.diag(or_one(finite(abs(ends - self._origin)).max(axis=0)))
        self._axes[:size, :size] = axes
        self._inverse = np.linalg.inv(self._axes)
        self._reach = np.linalg.norm(axes, axis=1)
        self._scales = np.ones(self._count)
        steps = np.vstack([np.eye(len(self._axes)), -np.eye(len(self._axes))])
        moves = np.array([self._values(y) for y in steps]) - self._values(0 * steps[0])
        self._scales = or_one(finite(abs(moves[:, : self._count])).max(axis=0))
        by_bounds = self._axes[:size] / self._reach[:, None]
        self._by_bounds = np.vstack([by_bounds, -by_bounds])
        values, jacobian = self._at_origin = (
            self._values(0 * steps[0]),
            self._jacobian(0 * steps[0]),
        )
        self._ellipsoid = None
        if self._degrees[self.bent].tolist() == [2] and len(self._axes) == size:
            (row,) = self.bent
            moved = np.array([self._jacobian(_WITHIN * y)[row] for y in steps[:size]])
            hessian = (moved - jacobian[row]) / _WITHIN
            self._ellipsoid = support_points.Ellipsoid.of(hessian, jacobian[row], values[row])

    def farthest(self, direction: Array, start: Array) -> Array:
        """A local maximum of `direction @ point`."""
        gradient = -self._turned(direction[None])[0]
        return self._minimum(lambda y: (float(gradient @ y), gradient), start)

    def at_once(self, directions: Array) -> tuple[Array, Mask]:
        """The maxima that need no iteration, and which: a polytope's, and a whole ellipsoid's."""
        gradients, (values, jacobian) = self._turned(directions), self._at_origin
        places = np.full(gradients.shape, np.nan)
        if not self.bent.size:
            places = support_points.of_polytope(jacobian, -values, gradients)
        elif self._ellipsoid:
            places = self._ellipsoid.farthest(gradients)
            places[self._is_cut_off(places)] = np.nan
        return self._variables(places)[:, : self._size], np.isfinite(places).all(axis=1)

    def nearest(self, target: Array, units: Array, start: Array) -> Array:
        """A local minimum of the distance to the `target`, in these `units`."""
        matrix = self._axes[: self._size] / units[:, None]
        offset = (target - self._origin[: self._size]) / units
        if self._ellipsoid and not self._is_cut_off(y := self._ellipsoid.nearest(matrix, offset)):
            return self._variables(y)
        # From far away the distance is nearly linear, and its gradient sets the scale.
        scale = max(np.linalg.norm(matrix.T @ offset), np.square(matrix).sum(axis=0).max())

        def cost(y: Array) -> tuple[float, Array]:
            moved = matrix @ y
            return float(moved @ (moved / 2 - offset) / scale), matrix.T @ (moved - offset) / scale

        return self._minimum(cost, start)

    def angles(self, directions: Array) -> Array:
        """The directions as unit vectors in the frame, where like ones have like maxima."""
        return self._turned(directions)[:, : self._size]

    def stretched(self, ways: Array) -> Array:
        """Directions in the frame, as moves that cross the whole set."""
        lengths = or_one(np.linalg.norm(ways, axis=1, keepdims=True))
        return np.asarray(2 * ways / lengths @ self._axes[: self._size, : self._size].T)

    def beside(self, top: Array, direction: Array, others: Array) -> tuple[Array, Mask]:
        """The maxima along `others` that lie on the face of the `top` along `direction`, and which.

        The chord method solves their optimality conditions, all at once. On a polytope its first
        step is exact, and only asks whether the vertex is still the best.
        """
        from scipy.optimize import nnls

        y, gradients = self._place(top), self._turned(others)
        jacobian, active = self._jacobian(y), self._values(y) > -_ACTIVE
        weights = np.zeros(len(jacobian))
        if active.any():
            weights[active] = nnls(jacobian[active].T, self._turned(direction[None])[0])[0]
        face = np.flatnonzero(weights > 0)
        moved = [self._jacobian(y + step) for step in _DIFFERENCE * np.eye(y.size)]
        hessian = weights @ (np.array(moved) - jacobian) / _DIFFERENCE
        conditions = np.block(
            [[hessian, jacobian[face].T], [jacobian[face], np.zeros((face.size, face.size))]]
        )
        inverse = np.linalg.pinv(conditions, _RANK)
        places, prices = np.tile(y, (len(others), 1)), np.tile(weights, (len(others), 1))
        for _ in range(_CHORD_STEPS if hessian.any() else 2):
            rows, normals = self._many(places, prices)
            errors = np.hstack([normals - gradients, rows[:, face]])
            steps = finite(errors @ inverse.T).clip(-1, 1)
            places -= steps[:, : y.size]
            prices[:, face] -= steps[:, y.size :]
        worst = np.hstack([abs(errors), rows, -prices]).max(axis=1)
        return self._variables(places)[:, : self._size], worst < _SOLVED

    def _is_cut_off(self, places: Array) -> Mask:
        """Whether points of the ellipsoid break a linear row or a bound."""
        values, jacobian = self._at_origin
        excess = np.delete(values + places @ jacobian.T, self.bent, axis=-1)
        return np.asarray(excess.max(axis=-1) > _ACTIVE)

    def _minimum(self, cost: Callable[[Array], tuple[float, Array]], start: Array) -> Array:
        from scipy.optimize import minimize

        room = _ROOM * (np.arange(self._count + 2 * self._size) < self._count)
        rows = {
            "type": "ineq",
            "fun": lambda y: room - np.nan_to_num(self._values(y), nan=1, posinf=1, neginf=-1),
            "jac": lambda y: -self._jacobian(y),
        }
        path = [self._place(start)]

        def note(y: Array) -> None:
            path.append(y.copy())
            if len(path) > 3 and not np.ptp(path[-3:], axis=0).max() > _AT_REST:
                raise _AtRest  # SLSQP's own test can go on failing on rounding.

        with suppress(_AtRest):
            options = {"jac": True, "constraints": rows, "callback": note, "options": _SLSQP}
            path.append(minimize(cost, path[0], method="SLSQP", **options).x)
        y = path[-1] if np.isfinite(path[-1]).all() else path[0]
        for _ in range(_RESTORATIONS):
            values = finite(self._values(y))
            active = values > -_ACTIVE
            y = y - np.linalg.lstsq(self._jacobian(y)[active], values[active], _RANK)[0]
        return self._variables(y)[: self._size]

    def _turned(self, directions: Array) -> Array:
        turned = directions @ self._axes[: self._size]
        return np.asarray(turned / or_one(np.linalg.norm(turned, axis=1, keepdims=True)))

    def _lifted(self, point: Array) -> Array:
        return finite(
            self._lift(point.clip(self._lower[: point.size], self._upper[: point.size]))[0]
        )

    def _place(self, point: Array) -> Array:
        return self._inverse @ (self._lifted(point) - self._origin)

    def _variables(self, y: Array) -> Array:
        """Within the bounds, beyond which an inequality need not give a number."""
        return np.minimum(np.maximum(self._origin + y @ self._axes.T, self._lower), self._upper)

    def _values(self, y: Array) -> Array:
        return self._with_bounds(self._rows(self._variables(y))[0], y)

    def _jacobian(self, y: Array) -> Array:
        own = finite(self._by_variables(self._variables(y))[0]) @ self._axes
        return np.concatenate([own / self._scales[:, None], self._by_bounds])

    def _many(self, places: Array, prices: Array) -> tuple[Array, Array]:
        """At each place, the rows, and their gradients summed with these prices."""
        own, of_bounds = np.hsplit(prices, [self._count])
        results = self._batch(self._variables(places).T, (own / self._scales).T)
        rows, normals = (result.full().T for result in results)
        return self._with_bounds(rows, places), normals @ self._axes + of_bounds @ self._by_bounds

    def _with_bounds(self, rows: Array, y: Array) -> Array:
        size = self._size
        point = self._origin[:size] + y @ self._axes[:size].T
        ends = (
            (point - self._upper[:size]) / self._reach,
            (self._lower[:size] - point) / self._reach,
        )
        return np.concatenate([rows / self._scales, *ends], axis=-1)


def _degree(row: Any, variables: Any) -> float:
    """That of a polynomial, up to two. Derivatives alone would overlook a kink or a jump."""
    if not operations(ca.Function("row", [variables], [row])) <= _ARITHMETIC:
        return np.inf
    return 1 if ca.is_linear(row, variables) else 2 if ca.is_quadratic(row, variables) else np.inf
