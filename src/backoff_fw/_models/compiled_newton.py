"""Newton's method within CasADi. Beside a cheap factorisation, NumPy's calls are all the cost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca

from backoff_fw._arrays import Array
from backoff_fw._models.compiled import Compiled

_STEPS = 8  # Those that nearly always do.
# For all steps in one call. Elimination in symbols grows with the cube of the size, and every step
# is taken, needed or not.
_MOST_VARIABLES, _MOST_INSTRUCTIONS = 12, 1500
_MOST_FILL = 20  # Nonzeros of the QR factor for each variable. With more, LU in a library wins.


def compiled_newton(
    arguments: list[Any], parts: list[Any]
) -> Callable[[Array, Array], Array | None] | None:
    """From `(y, p)` to a root or None, where the `parts` are equations, their Jacobian, `is_root`.

    None for a system that this does not suit.
    """
    (y, _), (value, by_y, is_root) = arguments, parts
    size = y.numel()
    if not size or ca.sprank(by_y) < size:
        return None
    evaluate = ca.Function("parts", arguments, parts)
    if evaluate.find_functions() or by_y.sparsity().qr_sparse()[1].nnz() > _MOST_FILL * size:
        return None
    balance = ca.diag(1 / ca.sum2(ca.fabs(by_y)))
    balanced = [ca.mtimes(balance, by_y), ca.densify(ca.mtimes(balance, value)), is_root]
    is_small = size <= _MOST_VARIABLES and evaluate.n_instructions() <= _MOST_INSTRUCTIONS
    compiled = (_all_steps if is_small else _one_step)(arguments, balanced)

    def root_from(found: Array, p: Array) -> Array | None:
        for _ in range(1 if is_small else _STEPS):
            found, is_root = compiled(found, p)
            if is_root[0]:
                return found
        return None

    return root_from


def _all_steps(arguments: list[Any], balanced: list[Any]) -> Compiled:
    (y, p), (matrix, value, is_root) = arguments, balanced
    moved = ca.if_else(is_root, y, y - ca.solve(matrix, value))
    newton, found = ca.Function("newton", arguments, [moved, is_root]), y
    for _ in range(_STEPS):
        found, is_root = newton(found, p)
    return Compiled(arguments, [found, is_root])


def _one_step(arguments: list[Any], balanced: list[Any]) -> Compiled:
    y, p = (ca.MX.sym("argument", argument.numel()) for argument in arguments)
    matrix, value, is_root = ca.Function("balanced", arguments, balanced)(y, p)
    step = ca.solve(matrix, value, "qr", {"eps": 0})  # A singular one gives NaN, and no error.
    return Compiled([y, p], [ca.if_else(is_root, y, y - step), is_root])
