"""The steady states at which no condition changes its side, and so the equations have no jump."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite, or_one
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.conditions import COMPARISONS, RAMP, ramp_argument
from backoff_fw._models.instructions import Apply, nodes_of, replay
from backoff_fw._models.matrices import solve_balanced
from backoff_fw._models.model import Model

SLIDING = 0.5  # The side of a switch along which the plant slides. The others are 0 and 1.
_MARGIN = 1e-7  # Of a gap's terms: a solver's error must not carry its answer over the switch.
_ACROSS = 10  # In margins: how far past a switch a start lies, and how near one a point is on it.
_ACROSS_A_MIX = 1e-2  # The same for a mix, which hardly counts where the branches meet.


class Regime:
    """The model's steady equations, with each condition held as it is at some decisions.

    Each adds one of the `variables` and one of the `equations`: its gap, which `lower` and `upper`
    keep on its side; or, where the plant slides along the switch, its mix, with the gap at zero.
    `sides` tells one regime from another.
    """

    def __init__(self, model: Model, decisions: Array) -> None:
        steady, self._ranges = model.steady_states, model.layout.decisions
        self.variables, self.equations = steady.variables, steady.equations
        self.objective, self.excess = steady.values.objective, steady.values.excess
        self.sides: list[float] = []
        self.lower = self.upper = self.sizes = self._near = np.zeros(0)
        self._steady, self._symbols = steady, [steady.variables, steady.decisions]
        self._values: list[Any] = []
        if model._has_switches:
            self._hold(model, decisions)

    def solve(self, decisions: Array) -> Array:
        """The values of the `variables`."""
        return self.completed(self._steady.solve(decisions), decisions)

    def completed(self, root: Array, decisions: Array) -> Array:
        return np.r_[root, self._added(root, decisions)[0]] if self.sides else root

    def jacobian(self, decisions: Array) -> Array:
        """That of the `variables` by the decisions."""
        if not self.sides:
            return finite(self._steady.roots.jacobian(self.solve(decisions), decisions))
        return finite(-solve_balanced(*self._partials(self.solve(decisions), decisions)))

    def is_on_a_switch(self, decisions: Array) -> bool:
        if not self.sides:
            return False
        own = self.solve(decisions)[self._steady.guess.size :]
        room = np.minimum(own - self.lower, self.upper - own)
        return bool(np.any(room < self._near))

    def across(self, decisions: Array) -> Iterator[Array]:
        """Decisions just beyond each switch, as far as the Jacobian shows; the nearest first."""
        if not self.sides:
            return
        ranges, first = self._ranges, self._steady.guess.size
        widths, moves = ranges.natural_steps(decisions), []
        own, jacobian = self.solve(decisions)[first:], self.jacobian(decisions)[first:] * widths
        for ends in (self.lower - self._near, self.upper + self._near):
            for way, gradient in zip(ends - own, jacobian, strict=True):
                if np.isfinite(way):
                    room = [(end - decisions) / widths for end in (ranges.lower, ranges.upper)]
                    moves += _least_move(gradient, way, *room)
        yield from (decisions + move * widths for move in sorted(moves, key=np.linalg.norm))

    def _hold(self, model: Model, decisions: Array) -> None:
        root, columns = self._steady.solve(decisions), [self.equations, self.objective, self.excess]
        columns.append(_on_decisions_alone(model, self._steady.decisions))
        function = ca.Function("steady", self._symbols, columns, {"cse": True})
        self._at, self._rows, self._own = (root, decisions), list[Any](), list[Any]()
        inputs = [symbol.nonzeros() for symbol in self._symbols]
        equations, self.objective, self.excess, _ = replay(function, inputs, self._rule)
        self.equations = ca.vertcat(equations, *self._rows)
        self.variables = ca.vertcat(self.variables, *self._own)
        if not self.sides:
            return
        self._added = Compiled(self._symbols, [ca.vertcat(*self._values)])
        symbols = [self.variables, self._symbols[1]]
        self._partials = Compiled(
            symbols, [ca.jacobian(self.equations, s) for s in symbols], (0, 1)
        )
        self._bound(decisions)

    def _rule(self, operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        (result, *others), gap = apply(operands), ramp_argument(operation, operands)
        if result.is_constant():
            return [result, *others]
        if operation == ca.OP_NE and operands[1].is_zero():  # Both branches of a mix are taken.
            return [ca.SX(float(self._number(result)))]
        if operation in COMPARISONS:
            gap, full = operands[1] - operands[0], 1.0
        elif gap is None:
            return [result, *others]
        else:
            full = RAMP
        side, own = max(self._number(result) / full, 0.0), ca.SX.sym("switch")
        slides = 0 < side < 1
        self._values.append(self._in_roots(result / full if slides else gap))
        self._rows.append(gap - own * RAMP if slides else gap - own)
        self._own.append(own)
        self.sides.append(SLIDING if slides else side)
        return [full * (own if slides else ca.SX(side))]

    def _in_roots(self, value: Any) -> Any:
        return ca.substitute([value], self._own, self._values[: len(self._own)])[0]

    def _number(self, value: Any) -> float:
        return float(ca.Function("number", self._symbols, [self._in_roots(value)])(*self._at))

    def _bound(self, decisions: Array) -> None:
        """A switch that the decisions cannot get clear of, as a tie that always holds, is free."""
        ranges, first, sides = self._ranges, self._steady.guess.size, np.array(self.sides)
        root, widths = self.solve(decisions), ranges.natural_steps(decisions)
        by_root, by_decisions = (finite(part[first:]) for part in self._partials(root, decisions))
        gradients = self.jacobian(decisions)[first:]
        terms = abs(by_root) @ abs(root) + (abs(by_decisions) + abs(gradients)) @ widths
        slides = sides == SLIDING
        self.sizes = np.where(slides, 1, or_one(terms))
        signs, margins = 2 * sides - 1, _MARGIN * self.sizes
        self._near = np.where(slides, _ACROSS_A_MIX, _ACROSS * margins)
        moves = [np.clip(end - decisions, -widths, widths) for end in (ranges.lower, ranges.upper)]
        deeper = np.maximum(*(signs[:, None] * gradients * move for move in moves)).sum(axis=1)
        is_stuck = signs * root[first:] + deeper < margins
        self.lower = np.where(slides, 0, np.where(is_stuck | (signs < 0), -np.inf, margins))
        self.upper = np.where(slides, 1, np.where(is_stuck | (signs > 0), np.inf, -margins))


def _on_decisions_alone(model: Model, decisions: Any) -> Any:
    """Such a comparison makes a response jump, even if it multiplies what is zero at rest."""
    s, values = model.symbolic()
    others = ca.vertcat(*s._replace(decisions=ca.SX(0, 1)))
    found = [n for n in nodes_of(ca.vertcat(*values), COMPARISONS) if not ca.depends_on(n, others)]
    return ca.substitute(ca.vertcat(ca.SX(0, 1), *found), s.decisions, decisions)


def _least_move(gradient: Array, way: float, lower: Array, upper: Array) -> list[Array]:
    """The one within bounds for which `gradient @ move == way`; or none."""
    move = np.zeros(gradient.size)
    for _ in gradient:
        free = gradient * np.where(gradient * way > 0, move < upper, move > lower)
        if not free.any():
            break
        wanted = move + free * (way - gradient @ move) / (free @ free)
        move = np.clip(wanted, lower, upper)
        if np.array_equal(move, wanted):
            return [move]
    return []
