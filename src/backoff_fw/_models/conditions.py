"""Conditions on what moves, with a narrow ramp between their two sides.

A plant that a switch pushes back from both sides has no root on either. On the ramp it rests at the
mix of the two that holds it there (Filippov, 1988), which is the mean of its chatter.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.instructions import Apply, nodes_of, operations, replay, spans
from backoff_fw._models.layout import Layout
from backoff_fw._models.symbols import Symbols, Values

COMPARISONS = {ca.OP_LT, ca.OP_LE}
RAMP = 2.0**-30  # Of a gap's size: far below any tolerance, and still seven digits of the mix.
_PAST_THE_RAMP = 4  # In ramps. It starts one from the switch, so that a tie has a plain derivative.
_CORNERS_OF_A_SPIKE = 3
_PROBE = 1e-3  # Of a variable's size: a step that stays within the domain, and is nearly linear.


def gap_of(node: Any) -> Any:
    """What is zero where a comparison, `min` or `max` changes its side: `b - a` for `a < b`."""
    return node.dep(1) - node.dep(0)


def table_corners(column: Any) -> Any:
    """The gaps of those `min` that take one quantity with several constants, as a table does."""
    found: defaultdict[int, list[Any]] = defaultdict(list)
    for node in nodes_of(column, {ca.OP_FMIN}):
        if node.dep(0).is_constant() or node.dep(1).is_constant():
            found[node.dep(int(node.dep(0).is_constant())).element_hash()].append(gap_of(node))
    tables = (gaps for gaps in found.values() if len(gaps) >= _CORNERS_OF_A_SPIKE)
    return ca.vertcat(ca.SX(0, 1), *itertools.chain(*tables))


def has_switches(equations: Any) -> bool:
    return bool(equations.is_a("SXFunction")) and not COMPARISONS.isdisjoint(operations(equations))


def gap_sizes(layout: Layout, symbols: Symbols, gaps: Any) -> Array:
    """The size of each one's terms, at the guesses."""
    values, guess = Compiled([ca.vertcat(*symbols)], [gaps]), np.concatenate(layout.guesses)
    is_read = np.array(ca.which_depends(gaps, ca.vertcat(*symbols), 1))
    terms = spans(values, guess, _PROBE * or_one(abs(guess)) * is_read) / _PROBE
    return or_one(terms + abs(finite(values(guess)[0])))


def with_mixing(
    layout: Layout, equations: Any, near: tuple[Array, Array] | None = None, width: float = RAMP
) -> Any:
    """With ramps of that `width`, as a share of how far a gap moves `near` a centre.

    A limit gets no mix. On a ramp it must hold on both sides, as the chatter visits both.
    """
    if not has_switches(equations):
        return equations
    symbols = Symbols.of(layout)
    merged = ca.Function("merged", list(symbols), equations.call(list(symbols)), {"cse": True})
    inputs, ramps = [column.nonzeros() for column in symbols], _Ramps(layout, symbols, near, width)
    mixed, late = (Values(*replay(merged, inputs, rule)) for rule in (ramps.mixed, ramps.late))
    limits = zip(ca.vertsplit(merged(*symbols)[2]), ca.vertsplit(late.excess), strict=True)
    excess = [a if a.is_smooth() else ca.fmax(a, b) for a, b in limits]
    return symbols.equations(**mixed._replace(excess=excess)._asdict())


def ramp_argument(operation: int, operands: list[Any]) -> Any:
    """If this instruction is the top of a ramp, what rises from zero to `RAMP` on it."""
    others = [o for o in operands if not (o.is_constant() and float(o) == RAMP)]
    return others[0] if operation == ca.OP_FMIN and len(others) == 1 else None


class _Ramps:
    """A ramp lies on that side of its switch to which a tie does not belong."""

    def __init__(
        self, layout: Layout, symbols: Symbols, near: tuple[Array, Array] | None, width: float
    ) -> None:
        self._layout, self._symbols, self._near, self._width = layout, symbols, near, width
        self._moving = ca.vertcat(symbols.states, symbols.unknowns)
        self._shares: dict[int, Any] = {}  # Holds each node, or its hash could be reused.

    def mixed(self, operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        a, b = operands[0], operands[-1]
        if (gap := self._in_ramps(operation, a, b)) is not None:
            share = ca.fmax(ca.fmin((gap - 1) * RAMP, RAMP), 0) / RAMP
            share = share if operation == ca.OP_LT else 1 - share
        elif not any(operand.element_hash() in self._shares for operand in operands):
            return apply(operands)
        elif operation == ca.OP_NOT:
            share = 1 - a
        elif operation in (ca.OP_AND, ca.OP_OR):
            share = a * b if operation == ca.OP_AND else a + b - a * b
        elif operation == ca.OP_IF_ELSE_ZERO and a.element_hash() in self._shares:
            return [a * ca.if_else(ca.ne(a, 0), b, 0)]
        else:
            return apply(operands)
        self._shares[share.element_hash()] = share
        return [share]

    def late(self, operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        if (gap := self._in_ramps(operation, operands[0], operands[-1])) is None:
            return apply(operands)
        return [gap > _PAST_THE_RAMP if operation == ca.OP_LT else gap <= _PAST_THE_RAMP]

    def _in_ramps(self, operation: int, low: Any, high: Any) -> Any:
        if operation not in COMPARISONS or not ca.depends_on(high - low, self._moving):
            return None
        gap = high - low if operation == ca.OP_LT else low - high
        width = RAMP * gap_sizes(self._layout, self._symbols, gap)[0]
        if self._near is not None:
            moves = spans(Compiled([ca.vertcat(*self._symbols)], [gap]), *self._near)[0]
            width = max(width, self._width * moves)
        return gap / width
