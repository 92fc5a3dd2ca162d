"""Bounds on a set's support function: how far along a direction the disturbances can go."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Indices, flat, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.sets.epigraph import epigraph
from backoff_fw._plugins.context import Context
from backoff_fw._proofs.fixed_plant import is_polynomial
from backoff_fw._proofs.global_search import GlobalSearch
from backoff_fw._proofs.proof import NoProofError
from backoff_fw._solvers.problems import NonlinearProblem

_ROUNDING = 1e-12  # Of the terms of a sum that should be zero, or of the largest curvature.
_ACTIVE = 1e-6  # Of the ranges: a point lies on a face that is nearer than this.
_SAMPLES = 32  # They show which kinks can be lifted. A wrong choice only loosens the bound.
_RESOLUTION = 4e-7  # Of the limit: the unit of a global search, which ends within a part of it.


class Support:
    """Directions are rows over some `columns` of the disturbances. Distances are from nominal."""

    def __init__(self, context: Context, search: GlobalSearch) -> None:
        self._context, self._search, self.box = context, search, context.box
        self._low, self._high = self.box.lower - self.box.nominal, self.box.upper - self.box.nominal
        self._known: dict[bytes, tuple[Array, float]] = {}

    @property
    def is_searched(self) -> bool:
        """Whether a bound rests on the global solver."""
        return bool(self._known)

    @property
    def is_convex(self) -> bool:
        """By its form, which is more than samples can show."""
        return self.box.uncertainty is None or self._tangents is not None

    def is_cut(self, columns: Indices) -> bool:
        uncertainty = self.box.uncertainty
        return uncertainty is not None and bool(uncertainty.reads[:, columns].any())

    def of_box(self, directions: Array, columns: Any = slice(None)) -> Array:
        ends = self._low[columns], self._high[columns]
        return np.asarray(np.maximum(*(directions * end for end in ends)).sum(axis=-1))

    def reached(self, directions: Array, columns: Indices) -> tuple[Array, Array]:
        """How far some disturbances in the set get, and those."""
        full = self._full(directions, columns)
        points = self.box.farthest(full)
        return np.vecdot(full, points - self.box.nominal), points

    def bound(self, directions: Array, columns: Indices) -> Array:
        """Tight for a box and a convex set; for any other, at the directions that were searched."""
        bounds = self.of_box(directions, columns)
        if not self.is_cut(columns):
            return bounds
        full = self._full(directions, columns)
        if self.is_convex:
            pairs = zip(full, self.box.farthest(full), strict=True)
            return np.fmin(bounds, [self._by_duality(*pair) for pair in pairs])
        for known, distance in self._known.values():
            along = known * self.box.width**2
            shares = np.maximum(full @ along / (known @ along), 0)
            rest = self.of_box(full - shares[:, None] * known)
            bounds = np.minimum(bounds, shares * distance + rest)
        return bounds

    def search(self, direction: Array, columns: Indices) -> bool:
        """Make the bound tight along one direction. Returns whether there was a need to."""
        full = self._full(direction[None], columns)[0]
        if not self.is_cut(columns) or self.is_convex or not full.any():
            return False
        if full.tobytes() in self._known:
            return False
        (reached,), (point,) = self.reached(direction[None], columns)
        weights = -np.append(full * self.box.width, -reached) / _RESOLUTION
        guess = (point - self.box.nominal) / or_one(self.box.width)
        problem = self._program.changed(guess=guess, parameters=weights)
        least, _ = self._search.least(problem, self.box.free)
        if self._search.obstacle:
            raise NoProofError(self._search.obstacle)
        self._known[full.tobytes()] = full, reached - least * _RESOLUTION
        return True

    def _full(self, directions: Array, columns: Indices) -> Array:
        full = np.zeros((len(directions), self.box.nominal.size))
        full[:, columns] = directions
        return full

    def _in_shares(self) -> tuple[Any, Any]:
        """The set's rows, in shares of the ranges."""
        assert self.box.uncertainty is not None
        shares = ca.SX.sym("shares", self.box.nominal.size)
        return shares, self.box.uncertainty.excess(self.box.nominal + self.box.width * shares)

    @cached_property
    def _ends(self) -> Array:
        return np.array([self._low, self._high]) / or_one(self.box.width)

    @cached_property
    def _program(self) -> NonlinearProblem:
        shares, rows = self._in_shares()
        weights = ca.SX.sym("weights", shares.numel() + 1)
        objective = ca.dot(weights, ca.vertcat(shares, 1))
        function = ca.Function("support", [shares, weights], [objective, rows])
        low, high = self._ends
        return NonlinearProblem(
            function=function, guess=0 * low, lower=low, upper=high, row_upper=0
        )

    @cached_property
    def _tangents(self) -> Compiled | None:
        """The values and gradients of the rows with lifted kinks, if all are convex quadratics."""
        shares, excess = self._in_shares()
        samples = self._ends[0] + self._context.rng("support").random((_SAMPLES, shares.numel()))
        lifted, rows, values = epigraph(shares, excess, samples)
        variables = ca.vertcat(shares, lifted)
        if not is_polynomial(rows, variables, 2):
            return None
        for row in ca.vertsplit(rows):
            curvatures = np.linalg.eigvalsh(ca.evalf(ca.hessian(row, variables)[0]).full())
            if curvatures[0] < -_ROUNDING * curvatures[-1]:
                return None
        parts = ca.substitute([rows, ca.jacobian(rows, variables)], [lifted], [values])
        return Compiled([shares], parts, matrices=(1,))

    def _by_duality(self, direction: Array, point: Array) -> float:
        """A convex set lies behind its tangent planes at any point, and behind any sum of them."""
        from scipy.optimize import nnls

        assert self._tangents is not None
        shares, size = (point - self.box.nominal) / or_one(self.box.width), point.size
        values, gradients = self._tangents(shares)
        lengths = np.linalg.norm(gradients, axis=1)
        active = (values >= -_ACTIVE * lengths) & (lengths > 0)
        if not active.any():
            return np.inf
        values, normals = (
            values[active] / lengths[active],
            gradients[active] / lengths[active, None],
        )
        axes, room = np.eye(size, normals.shape[1]), self._ends - shares
        faces = np.vstack([normals, -axes[room[0] > -_ACTIVE], axes[room[1] < _ACTIVE]])
        wanted = flat(direction * self.box.width @ axes)
        duals = nnls(faces.T, wanted, maxiter=np.size(faces) * len(faces) + 1)[0][: len(normals)]
        left = wanted - duals @ normals
        if np.any(abs(left[size:]) > _ROUNDING * abs(wanted).sum()):  # These have no range.
            return np.inf
        return float(
            wanted[:size] @ shares - duals @ values + (left[:size] * room).max(axis=0).sum()
        )
