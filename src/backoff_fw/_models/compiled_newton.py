"""Newton's method within one CasADi call. On a small system NumPy's overhead is all the cost."""

from __future__ import annotations

from typing import Any

import casadi as ca

from backoff_fw._models.compiled import Compiled

# Elimination in symbols grows with the cube of the size, and every step is taken, needed or not.
_MOST_VARIABLES, _MOST_INSTRUCTIONS = 12, 1000


def compiled_newton(
    arguments: list[Any], parts: list[Any], steps: int, rounding: float
) -> Compiled | None:
    """`(y, p) -> [y, is_root]`, where the `parts` are equations and their two Jacobians.

    A root meets each equation to the `rounding` of its terms. None for a system that is not small.
    """
    (y, p), (value, by_y, by_p) = arguments, parts
    if not 0 < y.numel() <= _MOST_VARIABLES or ca.sprank(by_y) < y.numel():
        return None
    evaluate = ca.Function("parts", arguments, parts)
    if evaluate.n_instructions() > _MOST_INSTRUCTIONS or evaluate.find_functions():
        return None
    terms = ca.mtimes(ca.fabs(by_y), ca.fabs(y)) + ca.mtimes(ca.fabs(by_p), ca.fabs(p))
    is_root = ca.logic_all((ca.fabs(value) <= rounding * terms) * (terms < ca.inf))
    balance = ca.diag(1 / ca.sum2(ca.fabs(by_y)))
    step = ca.solve(ca.mtimes(balance, by_y), ca.mtimes(balance, value))
    newton = ca.Function("newton", [y, p], [ca.if_else(is_root, y, y - step), is_root])
    found = y
    for _ in range(steps):
        found, is_root = newton(found, p)
    return Compiled([y, p], [found, is_root])
