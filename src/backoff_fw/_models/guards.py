"""Roots, fractional powers and logistic curves, made fit for Newton's method at their edges.

A root's derivative is infinite at zero, and a rounding error below zero gives no number. A
*guarded* power has the same value wherever the plain one has one. At zero and in a narrow band
below, it is a straight line. Below that band it gives no number, so that a plant that leaves its
domain is still seen.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite, flat, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.instructions import Apply, operations, replay, spans
from backoff_fw._models.layout import Layout
from backoff_fw._models.symbols import Symbols

# Where a guard's kink lies, so that zero is on its straight side. Its square is still a number.
_ALMOST_ZERO = 1e-150
_LARGEST_EXPONENT = float(np.log(1e100))  # The same holds for this power of e.
_ROUNDING = 1e-12  # Of a base's size: the band, which holds the error of a linear solve.
_PROBE = 1e-3  # Of a variable's size: a step that stays within the domain, and is nearly linear.
_STEEP = 3  # Times a short chord: the slope of a function at zero that shows a root.
_POWERS = {ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW}
_GUARDED = {*_POWERS, ca.OP_CALL, ca.OP_EXP}


def guarded(
    layout: Layout, equations: Any, near: tuple[Array, Array] | None = None, band: float = _ROUNDING
) -> Any:
    """The equations with each power guarded, and a `band` of that share of its base's size.

    The size is how far the base moves `near` a centre: as all the arguments of the equations move
    from there by given sizes. Without those, it follows from the guesses.
    """
    if not equations.is_a("SXFunction") or operations(equations).isdisjoint(_GUARDED):
        return equations
    symbols, guess = Symbols.of(layout), np.concatenate(layout.guesses)
    guards = _Guards(ca.vertcat(*symbols), guess, band)
    columns = replay(equations, [column.nonzeros() for column in symbols], guards.rule)
    if not guards.bases:
        return ca.Function("equations", list(symbols), columns)
    bases = guards.compiled(guards.bases)
    sizes = or_one(spans(bases, guess, _PROBE * or_one(abs(guess))) / _PROBE)
    if near is not None:
        moves = spans(bases, *near)
        sizes = np.where(moves > 0, moves, _ROUNDING / band * sizes)
    columns = ca.substitute(columns, [ca.vertcat(*guards.sizes)], [ca.SX(sizes)])
    return ca.Function("equations", list(symbols), columns)


def is_guard(operands: list[Any]) -> bool:
    """Whether a `min` or `max` of these is a guard's, and not a kink of the plant."""
    return any(o.is_constant() and float(o) in (_ALMOST_ZERO, _LARGEST_EXPONENT) for o in operands)


class _Guards:
    """Each base gets a symbol for its size, which is measured once all are known."""

    def __init__(self, variables: Any, guess: Array, band: float) -> None:
        self._variables, self._guess, self._band = variables, guess, band
        self.bases: list[Any] = []
        self.sizes: list[Any] = []
        self._after_a_guard: dict[int, Any] = {}  # Holds each node, or its hash could be reused.

    def rule(self, operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        before = len(self.bases)
        exposed = [value for value in operands if value.element_hash() in self._after_a_guard]
        if operation in _POWERS and _is_fractional(*operands):
            results = [self._power(operands, apply)]
        elif operation in (ca.OP_DIV, ca.OP_INV):
            results = apply([*operands[:-1], _without_overflow(operands[-1])])
        elif operation == ca.OP_CALL:
            results = self._called(operands, apply)
        elif operation in (ca.OP_FMIN, ca.OP_FMAX) and exposed:
            # These would pass over an operand that is no number, and hide it.
            results = [apply(operands)[0] * (1 + _ALMOST_ZERO * sum(exposed))]
        else:
            results = apply(operands)
        if exposed or len(self.bases) > before:
            self._after_a_guard |= {result.element_hash(): result for result in results}
        return results

    def compiled(self, values: list[Any]) -> Compiled:
        """Of the variables alone, before the sizes are known."""
        figures = ca.vertcat(ca.SX(0, 1), *self.sizes)
        column = ca.substitute(ca.vertcat(*values), figures, ca.SX.ones(figures.shape))
        return Compiled([self._variables], [column])

    def _power(self, operands: list[Any], apply: Apply) -> Any:
        base, *exponent = operands
        size, below = self._guard(base), ca.fmin(base, _ALMOST_ZERO)
        above, at_zero, at_size = (
            apply([value, *exponent])[0]
            for value in (ca.fmax(base, _ALMOST_ZERO), ca.SX(_ALMOST_ZERO), size)
        )
        if exponent and not exponent[0].is_constant():
            at_zero = at_zero * (at_zero < 1)  # The exponent may come to zero, or less.
        # A root's line is its chord. Infinity would not do for a slope, and zero would be singular.
        is_root = not exponent or exponent[0] < 1
        return (above - at_zero + is_root * at_size / size * below) * self._in_band(base)

    def _called(self, operands: list[Any], apply: Apply) -> list[Any]:
        """A function that can only be called is guarded in each argument whose domain ends at 0."""
        at_guess = self.compiled(operands)(self._guess)[0]
        inside, lines = list(operands), ca.SX(0)
        for place, (operand, size) in enumerate(zip(operands, or_one(abs(at_guess)), strict=True)):
            tried = np.tile(at_guess, (4, 1))
            tried[:, place] = size * np.array([-_ROUNDING, 0, _ROUNDING, _PROBE])
            below, at_zero, above, far = (
                flat(ca.evalf(ca.vertcat(*apply(ca.SX(row).nonzeros())))) for row in tried
            )
            if operand.is_constant() or np.isfinite(below).all() or not np.isfinite(at_zero).all():
                continue
            self._guard(operand)
            rise = finite(far - at_zero) / _PROBE
            if np.any(abs(above - at_zero) > _STEEP * _ROUNDING * abs(rise)):
                inside[place] = ca.fmax(operand, _ALMOST_ZERO) - _ALMOST_ZERO
                lines += ca.SX(rise / size) * ca.fmin(operand, _ALMOST_ZERO)
            else:
                under = ca.fmin(operand, -_ALMOST_ZERO) + _ALMOST_ZERO
                inside[place] -= under
                lines += ca.SX(finite(above - at_zero) / (_ROUNDING * size)) * under
            inside[place] *= self._in_band(operand)
        return list((ca.vertcat(*apply(inside)) + lines).nonzeros())

    def _guard(self, base: Any) -> Any:
        self.bases.append(base)
        self.sizes.append(ca.SX.sym("size"))
        return self.sizes[-1]

    def _in_band(self, base: Any) -> Any:
        """Exactly one, down to the newest band's end; and no number below it."""
        return 1 + _ALMOST_ZERO * ca.sqrt(base + self._band * self.sizes[-1])


def _without_overflow(denominator: Any) -> Any:
    """That of a logistic curve, `1 + exp(a)`. At infinity its derivative would give no number."""
    terms = [denominator.dep(0), denominator.dep(1)] if denominator.is_op(ca.OP_ADD) else []
    for power, other in zip(terms, terms[::-1], strict=True):
        if power.is_op(ca.OP_EXP) and other.is_constant():
            return other + ca.exp(ca.fmin(power.dep(0), _LARGEST_EXPONENT))
    return denominator


def _is_fractional(base: Any, exponent: Any = None) -> bool:
    """Whether the power has a value at zero, and may have none below."""
    if base.is_constant() or exponent is None or not exponent.is_constant():
        return not base.is_constant()
    return float(exponent) > 0 and not float(exponent).is_integer()
