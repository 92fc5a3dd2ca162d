"""The farthest points of an ellipsoid and of a polytope, along many unit directions at once."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array

# The nearest point to one so far away is the farthest, but where another is as far to this share.
# A greater distance would cost more digits than it gains.
_FAR = 1e7
_SINGULAR = 1e-8  # Of the largest eigenvalue: a smaller one would leave the inverse few digits.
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
        return cls(centre, -(2 * value + gradient @ centre) * inverse)

    def farthest(self, directions: Array) -> Array:
        ways = directions @ self.shape
        return np.asarray(self.centre + ways / np.sqrt(np.vecdot(ways, directions))[:, None])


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
