"""The farthest points of an ellipsoid and of a polytope, along many unit directions at once."""

import numpy as np

from backoff_fw._arrays import Array

# The nearest point to one so far away is the farthest, but where another is as far to this share.
# A greater distance would cost more digits than it gains.
_FAR = 1e7
_FEASIBLE = 1e-8  # Ten times the rounding at that distance.


def of_ellipsoid(hessian: Array, gradient: Array, value: float, directions: Array) -> Array:
    """Where the quadratic with these derivatives at zero is negative. NaN for any other shape."""
    eigenvalues, axes = np.linalg.eigh(hessian)
    inverse = axes / np.where(eigenvalues > 0, eigenvalues, np.nan) @ axes.T
    centre, ways = -inverse @ gradient, directions @ inverse
    depth = -(2 * value + gradient @ centre)
    return np.asarray(centre + ways * np.sqrt(depth / np.vecdot(ways, directions))[:, None])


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
