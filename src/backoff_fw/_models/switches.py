"""Steep switches, made into ramps that an integrator can resolve.

A plant can *slide* along a switch that pushes it back from both sides. If the switch is narrower
than the integrator's tolerance, the steps cross it back and forth and get nowhere. On a ramp the
plant finds the mix of the two sides that holds it there, which is the solution of Filippov (1988).

No switch has to be recognised or located. Every nonlinear function of one quantity is interpolated
on a fine grid of that quantity: a smooth one keeps its values, and a jump gets the width of a cell.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from attrs import define

from backoff_fw._arrays import Array, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.conditions import COMPARISONS
from backoff_fw._models.instructions import Apply, is_linear, replay, spans
from backoff_fw._models.layout import Layout
from backoff_fw._models.symbols import Symbols

_SUMS = {ca.OP_ADD, ca.OP_SUB}
_MAX_ARGUMENTS = 3  # Of a function that can only be called. Each one doubles the calls.


def with_ramps(layout: Layout, equations: Any, centre: Array, sizes: Array, share: float) -> Any:
    """The equations with ramps, or None if they are linear in the states and the unknowns.

    A cell is the `share` of how far its quantity moves, as the arguments of the equations move from
    `centre` by their `sizes`.
    """
    if not equations.is_a("SXFunction"):
        return None
    symbols, grids = Symbols.of(layout), _Grids()
    inputs = [column.nonzeros() for column in symbols]
    inputs[:2] = [[grids.quantity(value) for value in column] for column in inputs[:2]]
    merged = ca.Function("merged", list(symbols), equations.call(list(symbols)), {"cse": True})
    columns = replay(merged, inputs, grids.rule, grids.value)
    if not grids.used:
        return None
    cells = ca.vertcat(*(grid.cell for grid in grids.used))
    quantities = Compiled([ca.vertcat(*symbols)], [ca.vertcat(*(g.plain for g in grids.used))])
    moves = or_one(spans(quantities, centre, sizes))
    # Powers of two, so that the grid's points are exact.
    widths = 2 ** np.floor(np.log2(share * moves))
    return ca.Function("equations", list(symbols), ca.substitute(columns, [cells], [ca.SX(widths)]))


@define(eq=False)
class _Grid:
    """A quantity as it is `plain`ly written, and the `share` of its `cell` at which it stands."""

    plain: Any
    cell: Any
    share: Any


@define(eq=False)
class _Function:
    """Of one grid's quantity: `ends` are its values at the ends of the cell.

    A linear one needs no interpolation, and has its `exact` value.
    """

    grid: _Grid
    plain: Any
    ends: list[Any]
    exact: Any = None


class _Grids:
    """What moves during a response is a `_Function`. What is held stays an expression."""

    def __init__(self) -> None:
        self.used: dict[_Grid, None] = {}

    def quantity(self, value: Any, plain: Any = None) -> _Function:
        cell, plain = ca.SX.sym("cell"), value if plain is None else plain
        low = cell * ca.floor(value / cell)
        return _Function(_Grid(plain, cell, (value - low) / cell), plain, [low, low + cell], value)

    def value(self, operand: Any) -> Any:
        if not isinstance(operand, _Function):
            return operand
        return (
            self._between(operand.grid, *operand.ends) if operand.exact is None else operand.exact
        )

    def rule(self, operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        moving = [operand for operand in operands if isinstance(operand, _Function)]
        if not moving:
            return apply(operands)
        plain = apply([o.plain if isinstance(o, _Function) else o for o in operands])
        held = [o for o in operands if not isinstance(o, _Function) and not o.is_constant()]
        is_alone = all(operand.grid is moving[0].grid for operand in moving)
        # A switch against something that can change must follow it, and not a grid's cells.
        if operation in COMPARISONS and (held or not is_alone):
            gap = self.rule(ca.OP_SUB, operands, lambda sides: [sides[0] - sides[1]])
            return self.rule(operation, [*gap, ca.SX(0)], apply)
        if operation in (ca.OP_FMIN, ca.OP_FMAX) or (
            is_alone and not (held and operation in _SUMS)
        ):
            grid = min(moving, key=lambda operand: operand.exact is not None).grid
            ends = self._at_ends(grid, operands, apply)
            exact, varies = None, [isinstance(operand, _Function) for operand in operands]
            if all(o.exact is not None for o in moving) and is_linear(operation, varies):
                exact = apply([*map(self.value, operands)])[0]
            return [_Function(grid, p, list(e), exact) for p, *e in zip(plain, *ends, strict=True)]
        grids = list({operand.grid: None for operand in moving})
        is_called = operation == ca.OP_CALL and len(grids) <= _MAX_ARGUMENTS
        values = self._multilinear(grids if is_called else [], operands, apply)
        return [self.quantity(*pair) for pair in zip(values, plain, strict=True)]

    def _at_ends(self, grid: _Grid, operands: list[Any], apply: Apply) -> list[list[Any]]:
        return [self._multilinear([], _at_end(grid, operands, end), apply) for end in (0, 1)]

    def _multilinear(self, grids: list[_Grid], operands: list[Any], apply: Apply) -> list[Any]:
        if not grids:
            return apply([*map(self.value, operands)])
        ends = (self._multilinear(grids[1:], _at_end(grids[0], operands, e), apply) for e in (0, 1))
        return [self._between(grids[0], low, high) for low, high in zip(*ends, strict=True)]

    def _between(self, grid: _Grid, low: Any, high: Any) -> Any:
        self.used[grid] = None
        return low + grid.share * (high - low)


def _at_end(grid: _Grid, operands: list[Any], end: int) -> list[Any]:
    return [o.ends[end] if isinstance(o, _Function) and o.grid is grid else o for o in operands]
