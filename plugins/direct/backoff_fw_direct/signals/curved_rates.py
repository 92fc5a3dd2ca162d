"""The values of a disturbance that push hardest each way, where the rates bend with it."""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Compiled, Mask, OperatingPoint
from backoff_fw_direct.crossings import in_batches
from backoff_fw_direct.delays.past import Lines

_LEVELS = 17  # Across a range; each zoom then narrows the best one's surroundings eight times.
_ZOOMS = 3
_BATCH = 256  # Rows in one call of CasADi, whose functions have a fixed size.


class Extremes(NamedTuple):
    """For each row: the two values, and the rates and excesses there, less those as it stands."""

    values: Array
    changes: Array


class CurvedRates:
    """The rates and the excesses at many instants at once. Delayed signals count as rates."""

    def __init__(self, algebra: Algebra, lines: Lines | None) -> None:
        self.layout, self._algebra = algebra.layout, lines.algebra if lines else algebra
        self._delayed = lines.places.tolist() if lines else []
        self._first = algebra.layout.decisions.size

    @cached_property
    def is_curved(self) -> Mask:
        """The disturbances in which some rate or excess is not affine."""
        algebra, rows = self._algebra, ca.vertcat(*self._algebra.values[:3])
        own = ca.vertsplit(algebra.held[self._first :, 0][: self.layout.disturbances.size, 0])
        return np.array([_bends(rows, ca.vertcat(w, algebra.unknowns)) for w in own])

    def evaluate(self, point: OperatingPoint, values: Array, disturbances: Array) -> Array:
        """The rates and then the excesses, for rows of states and guesses of the unknowns."""
        rows = np.hstack([values, disturbances])
        batches = in_batches(rows, _BATCH)
        found = [self._function(batch, point.decisions, point.rest)[0] for batch in batches]
        return np.concatenate(found).reshape(len(batches) * _BATCH, -1)[: len(rows)]

    def extremes(
        self,
        point: OperatingPoint,
        path: tuple[Array, Array],
        column: int,
        weights: Array,
        levels: Array,
    ) -> Extremes:
        """Those of `weights` times the rates and excesses, along rows of values and disturbances.

        One disturbance alone moves: over `levels`, whose first and last end its range, and between.
        """
        values, disturbances = path
        usual, each = self.evaluate(point, values, disturbances), np.arange(len(values))

        def changes(rows: Any, tried: Array) -> Array:
            moved = np.repeat(disturbances[rows], tried.shape[1], axis=0)
            moved[:, column] = tried.ravel()
            found = self.evaluate(point, np.repeat(values[rows], tried.shape[1], axis=0), moved)
            return np.asarray(found.reshape(*tried.shape, -1) - usual[rows, None])

        def best(rows: Any, tried: Array, found: Array, sign: float) -> Array:
            heights = sign * np.einsum("rlk,rk->rl", found, weights[rows])
            tops = np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)
            return np.asarray(tried[np.arange(len(tried)), tops])

        low, high = levels[0], levels[-1]
        grid = np.tile(np.r_[np.linspace(low, high, _LEVELS), levels[1:-1]], (each.size, 1))
        on_grid, sides = changes(each, grid), []
        for sign in (-1.0, 1.0):
            tops, radius = best(each, grid, on_grid, sign), (high - low) / (_LEVELS - 1)
            inner = np.flatnonzero((low < tops) & (tops < high))
            for _ in range(_ZOOMS if inner.size else 0):
                near = (tops[inner, None] + radius * np.linspace(-1, 1, _LEVELS)).clip(low, high)
                tops[inner], radius = best(inner, near, changes(inner, near), sign), radius / 8
            sides.append(tops)
        chosen = np.column_stack(sides)
        return Extremes(chosen, np.nan_to_num(changes(each, chosen), posinf=0, neginf=0))

    @cached_property
    def _function(self) -> Compiled:
        algebra, layout = self._algebra, self._algebra.layout
        sizes = layout.states.size, layout.unknowns.size, layout.disturbances.size
        row = ca.MX.sym("row", sum(sizes))
        states, unknowns, disturbances = ca.vertsplit(row, np.cumsum([0, *sizes]).tolist())
        decisions, rest = ca.MX.sym("decisions", self._first), ca.MX.sym("rest", sum(sizes[:2]))
        leaving = [row[place] for place in self._delayed]
        held = ca.vertcat(decisions, disturbances, rest, *leaving, *[0] * len(leaving))
        arguments = [algebra.unknowns, ca.vertcat(algebra.states, algebra.held)]
        if sizes[1]:
            residuals = ca.Function("residuals", arguments, [algebra.values.residuals])
            options = {"error_on_fail": False, "show_eval_warnings": False, "max_iter": 20}
            solve = ca.rootfinder("unknowns", "fast_newton", residuals, options)
            unknowns = solve(unknowns, ca.vertcat(states, held))
        values = ca.vertcat(
            algebra.values.dynamics,
            algebra.signals,
            algebra.values.excess[: len(layout.constraints), 0],
        )
        found = ca.Function("values", arguments, [values])(unknowns, ca.vertcat(states, held))
        many = ca.Function("row", [row, decisions, rest], [found]).map(_BATCH)
        batch = ca.MX.sym("batch", row.numel(), _BATCH)
        return Compiled([batch, decisions, rest], [many(batch, decisions, rest)])


def _bends(rows: Any, symbols: Any) -> bool:
    """Whether a row that holds the first of the symbols, or any of the others, is not affine."""
    if not ca.depends_on(rows, symbols[0]):
        return False
    held = ca.vertcat(*(row for row in ca.vertsplit(rows) if ca.depends_on(row, symbols)))
    return bool(not held.is_smooth() or ca.depends_on(ca.jacobian(held, symbols), symbols))
