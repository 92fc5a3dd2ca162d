"""The farthest and nearest points of the sets that need no NLP: ellipsoids and polytopes."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array

# The nearest point to one so far away is the farthest, but where another is as far to this share.
# A greater distance would cost more digits than it gains.
_FAR = 1e7
_SINGULAR = 1e-8  # Of the largest eigenvalue: a smaller one would leave the inverse few digits.
_NEWTON_STEPS, _ON_THE_EDGE = 50, 1e-13  # They near the edge from outside, in a handful.
_FEASIBLE = 1e-8  # Ten times the rounding at that distance.


@frozen(eq=False)
class Ellipsoid:
    """The points `centre + root(shape) @ v`, for `v` in the unit ball."""

    centre: Array
    shape: Array

    @classmethod
    def of(cls, hessian: Array, gradient: Array, value: float) -> Ellipsoid | None:
        """Where the quadratic with these derivatives at zero is negative, if that is one."""
        eigenvalues, axes = np.linalg.eigh(hessian)
        if not eigenvalues[0] > _SINGULAR * eigenvalues[-1] > 0:
            return None
        inverse = axes / eigenvalues @ axes.T
        centre = -inverse @ gradient
        depth = -(2 * value + gradient @ centre)
        return cls(centre, depth * inverse) if depth > _SINGULAR * eigenvalues[-1] else None

    def farthest(self, directions: Array) -> Array:
        ways = directions @ self.shape
        return np.asarray(self.centre + ways / np.sqrt(np.vecdot(ways, directions))[:, None])

    def nearest(self, matrix: Array, target: Array) -> Array:
        """The least `|matrix @ y - target|`, by Newton's method on the secular equation."""
        root = np.linalg.cholesky(self.shape)
        turn, lengths, back = np.linalg.svd(matrix @ root)
        pulls, price = lengths * (turn.T @ (target - matrix @ self.centre)), 0.0
        for _ in range(_NEWTON_STEPS):
            v = pulls / (lengths**2 + price)
            if (size := np.linalg.norm(v)) < 1 + _ON_THE_EDGE:
                break
            price += (size - 1) * size**2 / np.sum(v**2 / (lengths**2 + price))
        return np.asarray(self.centre + root @ back.T @ v / max(size, 1))


def of_polytope(matrix: Array, ends: Array, directions: Array) -> Array:
    """Of `matrix @ y <= ends`, with each solve begun at the last one's vertex. NaN on a failure."""
    import daqp

    size, found = matrix.shape[1], np.full(directions.shape, np.nan)
    model = daqp.Model()
    model.settings = {"primal_tol": _FEASIBLE}
    if model.setup(np.eye(size), np.zeros(size), np.ascontiguousarray(matrix), ends)[0] >= 0:
        for row, direction in zip(found, directions, strict=True):
            model.update(f=-_FAR * direction)
            point, _, flag, _ = model.solve()
            row[:] = point if flag > 0 else np.nan
    return found
