"""Tables and conditions, in the few operations whose kinks and jumps every method knows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from backoff_fw._arrays import flat
from backoff_fw._expressions.parser import ExpressionError
from backoff_fw._models.instructions import Apply, function_of, is_linear, operations, replay

MAX_TABLE_POINTS = 1000
MAX_CORNERS = 20_000  # Of one `interp` of a vector. Every corner is worked out at every evaluation.
_ROUNDING = 1e-14  # Of a coefficient: what is left where 2*y - 1.6 stands for 2*(y - 0.8).
_TRACE = 1e-300  # A factor that leaves nothing of a number, and keeps what is none.

Condition: TypeAlias = Callable[[Any, Any], Any]
"""Gives its first argument where it holds, and its second elsewhere."""

# These give no number outside their domain; and those may also give an infinite one.
_ENDING = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_LOG, ca.OP_ASIN, ca.OP_ACOS, ca.OP_CALL}
_PARTIAL = {*_ENDING, ca.OP_DIV, ca.OP_INV, ca.OP_EXP, ca.OP_SINH, ca.OP_COSH}


def interpolated(x: Any, xs: Any, ys: Any) -> Any:
    """With one `min` for each corner. Only the two nearest points count, so nothing cancels."""
    if not xs.is_constant():
        raise ExpressionError("interp needs constant points. Make xs in interp(x, xs, ys) a list.")
    points = flat(ca.DM(xs))
    if points.size != ys.numel() or points.size < 2:
        raise ExpressionError(
            f"interp has {points.size} xs and {ys.numel()} ys. Write interp(x, xs, ys), "
            "with two lists of the same length, at least 2."
        )
    if points.size > MAX_TABLE_POINTS or points.size * x.numel() > MAX_CORNERS:
        raise ExpressionError(
            f"interp is past the limit of {MAX_TABLE_POINTS} points, or of {MAX_CORNERS} over the "
            "elements of a vector. Thin the table out."
        )
    widths = np.diff(points)
    if np.any(widths <= 0):
        at = int(np.argmax(widths <= 0))
        fix = "Sort the table by xs." if widths[at] else "Drop one; for a jump, use if_else."
        raise ExpressionError(
            f"interp needs rising xs, but xs[{at + 1}] = {points[at + 1]:g} follows "
            f"xs[{at}] = {points[at]:g}. {fix}"
        )

    if ys.is_constant():  # A point within a level stretch is no corner.
        rises = np.diff(flat(ca.DM(ys))) != 0
        kept = np.flatnonzero(np.r_[True, rises[:-1] | rises[1:], True])
        points, ys, widths = points[kept], ys[kept.tolist()], np.diff(points[kept])

    def at_one(element: Any) -> Any:
        reached = ca.fmin(element, points)
        passed = ca.vertcat(1, (reached[1:] - reached[:-1]) / widths, 0)
        return ca.sum1(ys * (passed[:-1] - passed[1:]))

    return exposing(ca.vertcat(*map(at_one, ca.vertsplit(x))), x)


def turns(ys: Any) -> bool:
    """Whether a table may both rise and fall."""
    return not ys.is_constant() or {-1, 1} <= {*np.sign(np.diff(flat(ca.DM(ys))))}


def exposing(value: Any, *arguments: Any) -> Any:
    """No number where an argument is none. A `min` or a comparison would pass over that."""
    for argument in arguments:
        if not operations(function_of(argument)).isdisjoint(_ENDING):
            value = value + _TRACE * ca.fabs(argument)
    return value


def comparison(left: Any, sign: str, right: Any) -> Condition:
    low, high = (left, right) if sign.startswith("<") else (right, left)
    holds = low <= high if sign.endswith("=") else low < high
    return lambda then, otherwise: ca.densify(ca.if_else(holds, then, otherwise))


def as_kink(left: Any, sign: str, right: Any, then: Any, otherwise: Any) -> Any:
    """The choice as a `max`, which more methods take; or None unless that is the same.

    It is where the branches differ by a multiple of the gap between the sides, as over a weir.
    """
    gap = right - left if sign.startswith("<") else left - right
    zeros = ca.SX.zeros((gap + then + otherwise).shape)
    function = function_of(ca.vertcat(gap + zeros, then - otherwise + zeros))
    terms: list[Any] = function.sx_in(0).nonzeros()

    def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        results = apply(operands)
        if is_linear(operation, [not operand.is_constant() for operand in operands]):
            return results
        terms.extend(ca.SX.sym("term") for _ in results)
        return terms[-len(results) :]

    (sums,), column = replay(function, [terms[:]], rule), ca.vertcat(ca.SX(0, 1), *terms)
    affine = ca.horzcat(ca.jacobian(sums, column), ca.substitute(sums, column, 0 * column))
    gaps, differences = np.vsplit(ca.evalf(affine).full(), 2)
    if not np.isfinite([gaps, differences]).all() or not gaps[:, :-1].any(axis=1).all():
        return None
    leading = np.arange(len(gaps)), abs(gaps[:, :-1]).argmax(axis=1)
    factors = differences[leading] / gaps[leading]
    if not np.allclose(differences, factors[:, None] * gaps, rtol=_ROUNDING, atol=0):
        return None
    return otherwise + factors * ca.fmax(gap, 0)


def all_of(conditions: Sequence[Condition]) -> Condition:
    """As choices within choices, so that each switch can be made a ramp by itself."""

    def choose(then: Any, otherwise: Any) -> Any:
        for condition in reversed(conditions):
            then = condition(then, otherwise)
        return then

    return choose


def negation(condition: Condition) -> Condition:
    return lambda then, otherwise: condition(otherwise, then)


def only_where(condition: Condition, value: Any) -> Any:
    """The value where the condition holds. Elsewhere it is some number, and so are its derivatives.

    Leaving a branch out at its end is not enough: the chain rule would multiply zero by what is no
    number. So each operation that has a domain is cut off, both before and after.
    """
    if operations(function_of(value)).isdisjoint(_PARTIAL):
        return value
    taken = condition(ca.SX(1), ca.SX(0))
    if taken.numel() == 1:
        return _cut_off(taken, value)
    elements = ca.vertsplit(value + ca.SX.zeros(taken.shape))
    return ca.vertcat(*map(_cut_off, ca.vertsplit(taken), elements))


def _cut_off(taken: Any, value: Any) -> Any:
    if taken.is_constant():
        return value
    function = function_of(value)
    taken = ca.ne(taken, 0)  # Also where a ramp takes only a share of the branch.

    def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        is_total = operands[-1].is_constant() and (
            operation == ca.OP_DIV
            or (operation in (ca.OP_POW, ca.OP_CONSTPOW) and _is_natural(float(operands[-1])))
        )
        if operation not in _PARTIAL or is_total:
            return apply(operands)
        inside = [o if o.is_constant() else ca.if_else(taken, o, 0) for o in operands]
        return [ca.if_else(taken, result, 0) for result in apply(inside)]

    return replay(function, [function.sx_in(0).nonzeros()], rule)[0]


def _is_natural(exponent: float) -> bool:
    return exponent > 0 and exponent.is_integer()
