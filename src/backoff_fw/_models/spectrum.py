"""The eigenvalues that decide on stability, without the cubic cost of finding them all at once."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Indices
from backoff_fw._models.matrices import dense, factorized

_MOST_UNSPLIT = 24  # States up to which all eigenvalues cost less than the search for blocks.
_MOST_SOLVED = 60  # In a block: the eigenvalues of a larger one cost more than a proof.
_INVERSE_STEPS = 8  # Each makes the bound tighter. The first few take out the states' units.
_CLEAR = 1e-9  # Of the fastest rate: a decay that is far above rounding, and no integrator's zero.
_KEPT_PATTERNS = 8  # A plant has one, and a few more where valves saturate.


def outer_eigenvalues(matrix: Any) -> Array:
    """All eigenvalues; but for those of a large block that is proven stable, two bounds.

    The strongly connected components of the matrix's graph make it block triangular, so their
    eigenvalues are exactly its own. Both bounds are real and negative: no mode of that block decays
    more slowly than the first, and none is faster than the second.
    """
    size = matrix.shape[0]
    if size <= _MOST_UNSPLIT:
        return np.asarray(np.linalg.eigvals(dense(matrix)))
    found = []
    for blocks in _components(size, np.array(matrix.nonzero(), np.intp).tobytes()):
        count, width = blocks.shape
        if width <= _MOST_SOLVED:
            rows, columns = np.repeat(blocks, width, axis=1), np.tile(blocks, width)
            stack = matrix[rows.ravel(), columns.ravel()].reshape(count, width, width)
            found.append(np.linalg.eigvals(stack).ravel())
            continue
        for block in (matrix[states][:, states] for states in blocks):
            bounds = _stable_bounds(block)
            found.append(np.linalg.eigvals(dense(block)) if bounds is None else bounds)
    return np.concatenate(found)


@lru_cache(_KEPT_PATTERNS)
def _components(size: int, nonzeros: bytes) -> list[Indices]:
    """For each size of component, a row with the states of each."""
    rows, columns = np.frombuffer(nonzeros, np.intp).reshape(2, -1).tolist()
    _, order, starts = ca.Sparsity.triplet(size, size, rows, columns).scc()
    order, firsts, widths = np.array(order), np.array(starts[:-1]), np.diff(starts)
    return [order[firsts[widths == width, None] + np.arange(width)] for width in np.unique(widths)]


def _stable_bounds(block: Any) -> Array | None:
    """None unless some units of the states put all of Gershgorin's discs in the left half plane.

    The best units are the Perron vector of the block with each coupling made positive. Inverse
    iteration only proposes them: the discs hold every eigenvalue in any units (Varga, 2004).
    """
    from scipy.sparse import csc_array, diags_array

    own = block.diagonal()
    if own.max() >= 0:
        return None
    majorant = abs(csc_array(block)) + diags_array(2 * own)
    solve, units = factorized(majorant), np.ones(own.size)
    for _ in range(_INVERSE_STEPS):
        units = -solve(units / units.max())
        if not np.all(units > 0):
            return None
    edges = majorant @ units / units
    right, left = edges.max(), (2 * own - edges).min()
    return np.array([right, left]) if right < _CLEAR * left < 0 else None
