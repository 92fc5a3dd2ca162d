"""Bounds that keep an optimizer away from where its approximation has misled it."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._errors import SimulationError
from backoff_fw._models.layout import Variables
from backoff_fw._models.model import ExplicitModel, Model

Trial: TypeAlias = Callable[[Array], SimulationError | None]
"""How the true plant fails at some decisions, if it does."""

# In widths of the decisions: how closely an edge is found, and a step that is sure to cross it.
_PRECISION, _ACROSS = 2e-5, 1e-3
_FIRST_REACH = 0.1  # Of a width: about as far as a fit is fine. Each move of a limit doubles it.
_NEXT_TRAVEL, _LEAST_REACH = 2, 0.01  # In last moves and in widths: seldom too little for the next.
_MAX_BLAMED = 10  # With more moving decisions, trying each alone costs more than holding all.


class MoveLimits:
    """The decisions' ranges, narrowed on each side on which the true plant has failed."""

    def __init__(self, model: Model, centre: Array) -> None:
        self._model, self._ranges = model, model.layout.decisions
        self._widths = self._ranges.natural_steps(centre)
        self._limits: dict[tuple[int, int], float] = {}
        """By decision and side, which is 1 for an upper limit and -1 for a lower one."""
        self._reach = _FIRST_REACH

    def __bool__(self) -> bool:
        return bool(self._limits)

    def narrowed(self) -> Model:
        """The model with these limits as its ranges."""
        if not self._limits:
            return self._model
        ranges = self._ranges
        ends = {-1: ranges.lower.copy(), 1: ranges.upper.copy()}
        for (index, side), limit in self._limits.items():
            ends[side][index] = np.clip(limit, ranges.lower[index], ranges.upper[index])
        lower, upper = ranges.by_name(ends[-1]), ranges.by_name(ends[1])
        decisions = Variables(
            evolve(v, lower=_figures(lower[v.name]), upper=_figures(upper[v.name])) for v in ranges
        ).with_nominal(np.clip(ranges.nominal, ends[-1], ends[1]))
        return ExplicitModel(evolve(self._model.layout, decisions=decisions), self._model.equations)

    def surround(self, centre: Array) -> None:
        """Start afresh, with a limit on each side of a point."""
        self._reach = _FIRST_REACH
        self._limits = {
            (index, side): value + side * self._reach * self._widths[index]
            for index, value in enumerate(centre)
            for side in (-1, 1)
        }

    def draw_in(self, before: Array, centre: Array) -> None:
        """Bring the limits nearer as the answer settles: far trials on a fine fit are slow."""
        travel = float(np.max(abs(centre - before) / self._widths))
        reach = max(_NEXT_TRAVEL * travel, _LEAST_REACH) * self._widths
        for (index, side), limit in self._limits.items():
            self._limits[index, side] = side * min(
                side * limit, side * centre[index] + reach[index]
            )

    def close_in(self, good: Array, bad: Array, trial: Trial) -> Array:
        """Bisect for the edge between two points, and stop there the decisions that cross it."""
        start, sides = good, np.sign(bad - good) * (abs(bad - good) > _PRECISION * self._widths)
        while np.any(abs(bad - good) > _PRECISION * self._widths):
            middle = (good + bad) / 2
            good, bad = (good, middle) if trial(middle) else (middle, bad)
        # A little short of it, since the next simulator puts the edge elsewhere.
        good = np.clip(2 * good - bad, np.minimum(start, good), np.maximum(start, good))
        moves = [(index, int(side)) for index, side in enumerate(sides) if side]
        tried = moves if 1 < len(moves) <= _MAX_BLAMED else []
        guilty = [move for move in tried if trial(self._across(good, *move))]
        self._limits |= {move: float(good[move[0]]) for move in guilty or moves}
        self._reach = _FIRST_REACH
        return good

    def edge(self, decisions: Array, trial: Trial) -> SimulationError | None:
        """The failure just beyond a limit that holds the decisions back, if there is one."""
        failures = (trial(self._across(decisions, *move)) for move in self._binding(decisions))
        return next(filter(None, failures), None)

    def widen(self, decisions: Array, trial: Trial) -> bool:
        """Move out the limits that hold the decisions back from where the plant works."""
        idle = [m for m in self._binding(decisions) if not trial(self._across(decisions, *m))]
        for index, side in idle:
            self._limits[index, side] += side * self._reach * self._widths[index]
        self._reach *= 2 if idle else 1
        return bool(idle)

    def _binding(self, decisions: Array) -> list[tuple[int, int]]:
        return [
            (index, side)
            for (index, side), limit in self._limits.items()
            if side * (limit - decisions[index]) <= _PRECISION * self._widths[index]
            and self._across(decisions, index, side)[index] * side > limit * side
        ]

    def _across(self, decisions: Array, index: int, side: int) -> Array:
        moved = decisions + side * _ACROSS * self._widths * (np.arange(decisions.size) == index)
        return np.asarray(np.clip(moved, self._ranges.lower, self._ranges.upper))


def _figures(values: float | list[float]) -> float | tuple[float, ...]:
    return tuple(values) if isinstance(values, list) else values
