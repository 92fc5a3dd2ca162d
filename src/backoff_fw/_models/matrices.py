"""Jacobians in the form that is quickest: dense on a small plant, and sparse on a large one.

Both forms take `abs`, `@`, slices, `finite` and the functions here, so one code serves both.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.compiled import Compiled

_MOST_DENSE_ROWS = 120  # Up to here SciPy's cost for each call outweighs the zeros' cost.
_MOST_FILL = 0.1  # The share of nonzeros beyond which a factorisation fills in anyway.


class Matrices:
    """Like `Compiled`, but the `matrices` are SciPy's `csc_array` if the first one `is_sparse`."""

    def __init__(
        self, arguments: list[Any], expressions: list[Any], matrices: tuple[int, ...]
    ) -> None:
        first = expressions[matrices[0]]
        self.is_sparse = first.size1() > _MOST_DENSE_ROWS and (
            first.nnz() <= _MOST_FILL * first.numel()
        )
        self._patterns = {}
        if self.is_sparse:
            expressions = list(expressions)
            for place in matrices:
                matrix = expressions[place]
                indices = (np.array(part, np.int32) for part in (matrix.row(), matrix.colind()))
                self._patterns[place] = *indices, matrix.shape
                expressions[place] = ca.sparsity_cast(matrix, ca.Sparsity.dense(matrix.nnz(), 1))
        self._compiled = Compiled(arguments, expressions, () if self.is_sparse else matrices)

    def __call__(self, *arguments: Any) -> list[Any]:
        results: list[Any] = self._compiled(*arguments)
        for place, (rows, starts, shape) in self._patterns.items():
            from scipy.sparse import csc_array

            results[place] = csc_array((results[place], rows, starts), shape, copy=True)
        return results


def dense(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def scaled(matrix: Any, rows: Array | None = None, columns: Array | None = None) -> Any:
    """With each row and each column times its factor."""
    if isinstance(matrix, np.ndarray):
        matrix = matrix if rows is None else matrix * rows[:, None]
        return matrix if columns is None else matrix * columns
    matrix = matrix.tocsc(copy=True)
    if rows is not None:
        matrix.data *= rows[matrix.indices]
    if columns is not None:
        matrix.data *= np.repeat(columns, np.diff(matrix.indptr))
    return matrix


def solve_balanced(matrix: Any, right: Any) -> Array:
    """Solve a linear system whose rows differ in scale. A singular one gives NaN."""
    if not isinstance(matrix, np.ndarray):
        return factorized(matrix)(dense(right))
    rows = abs(matrix).max(axis=1, initial=1e-300)
    if np.isfinite(rows).all():
        with suppress(np.linalg.LinAlgError):
            return np.asarray(np.linalg.solve(matrix / rows[:, None], (right.T / rows).T), float)
    return np.full(right.shape, np.nan)


def factorized(matrix: Any) -> Callable[[Array], Array]:
    """`solve_balanced` for a sparse matrix, as a function of the right side."""
    from scipy.sparse.csgraph import structural_rank
    from scipy.sparse.linalg import splu

    matrix, rows = matrix.tocsc(copy=True), np.full(matrix.shape[0], 1e-300)
    np.maximum.at(rows, matrix.indices, abs(matrix.data))
    matrix.data /= rows[matrix.indices]
    # SuperLU is not safe on a matrix that is singular by its pattern.
    is_regular = matrix.diagonal().all() or structural_rank(matrix.T) == rows.size
    if is_regular and np.isfinite(matrix.data).all():
        with suppress(RuntimeError):
            factors = splu(matrix)
            return lambda right: np.asarray(factors.solve((right.T / rows).T))
    return lambda right: np.full(right.shape, np.nan)
