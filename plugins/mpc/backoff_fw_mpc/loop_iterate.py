"""An operating point under control: how far each constraint rises, and the gradient of that."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Iterate, OperatingPoint, SimulationError
from backoff_fw_mpc.loop import Loop, LoopFactory

_KEPT_CUSHION = 0.8  # The share of the cushion that the peaks hold. The optimizer aims at more.
_PROBE = 1e-4  # The step of a finite difference, as a share of a range or a swing.
_FLAT = 0.1  # A peak that follows its margin by less than this share is held by the controller.
_ROUNDING = 1e-7  # Of a limit: a tenth of what verification lets pass.


class LoopIterate(Iterate):
    """Its `peaks` hold a `cushion`: a share of each constraint's rise that is kept in hand."""

    def __init__(
        self, loops: LoopFactory, cushion: Array, decisions: Array, scenarios: Sequence[Array]
    ) -> None:
        self._loops, self.cushion = loops, cushion
        self.true_peaks = np.zeros((0, cushion.size))
        self._of_rises: dict[int, Array] = {}
        self._wanted: set[int] = set()  # The scenarios that the last iterate had gradients of.
        super().__init__(loops.context, decisions, scenarios)

    def moved(self, decisions: Array) -> Self:
        self.context.tuning = self.loop.tuning
        other = type(self)(self._loops, self.cushion, decisions, self.scenarios)
        other._wanted = {scenario for scenario, _ in self.gradients}
        return other.tightened()

    def tightened(self) -> Self:
        """Where the controller rides a limit and still breaks it, only its own tightening helps."""
        plant, tuning, missing = self.loop.plant, self.loop.tuning, self.shortfall()
        broken = np.flatnonzero((missing > 0) & np.isfinite(plant.dead_time)).tolist()
        can_tune = "study_controller" in self.context.simulator.provides
        riding = [row for row in broken if can_tune and self._is_flat(row)]
        if not riding:
            return self
        more = {row: tuning.tightening.get(row, 0) + 2 * missing[row] for row in riding}
        self.context.tuning = evolve(tuning, tightening={**tuning.tightening, **more})
        other = type(self)(self._loops, self.cushion, self.point.decisions, self.scenarios)
        other._wanted = self._wanted
        if np.sum((missing - other.shortfall()) / plant.limit_scale) > 0:
            return other
        self.context.tuning = tuning  # It would only hamper every later point.
        return self

    @cached_property
    def loop(self) -> Loop:
        return self._loops.at(self.point)

    def excess_at_rest(self) -> Array:
        self.loop.require_stable()
        return -self.loop.plant.margins

    def add(self, scenarios: Sequence[Array]) -> None:
        known = len(self.peaks)
        super().add(scenarios)
        self.true_peaks = np.vstack([self.true_peaks, self.peaks[known:]])
        rises = np.maximum(self.true_peaks - self.at_rest, 0)
        self.peaks = self.true_peaks + _KEPT_CUSHION * self.cushion * rises * ~self.loop.kept
        # The controller itself keeps a limit on its inputs, wherever the point is.
        is_kept = self.loop.kept & (self.shortfall() == 0)
        self.peaks[:, is_kept] = self.at_rest[is_kept]

    def shortfall(self, tightening: Array | float = 0.0) -> Array:
        """By how much each constraint is broken, with its cushion."""
        plant = self.loop.plant
        limits = np.array([abs(row.limit or 0) for row in plant.layout.constraints])
        rounding = _ROUNDING * np.where(limits > 0, limits, plant.limit_scale)
        return np.maximum(self.excess + tightening - rounding, 0)

    def worst_sequences(self) -> list[Array]:
        """The scenarios that are the worst for some constraint."""
        return [self.scenarios[index] for index in np.unique(self.true_peaks.argmax(axis=0))]

    def gradient(self, scenario: int, constraint: int) -> Array:
        if scenario not in self._of_rises:
            self._differentiate([scenario])
        more = (1 + _KEPT_CUSHION * self.cushion[constraint]) * (
            self.rise(scenario, constraint) > 0
        )
        self.gradients[scenario, constraint] = more * self._of_rises[scenario][constraint]
        return self.gradients[scenario, constraint]

    def eased_prices(self, prices: Array) -> Array:
        """Easing a limit also gives the controller room, which may lower the others' rises."""
        plant, total = self.loop.plant, prices.copy()
        priced = np.flatnonzero((prices > 0) & (self.excess > self.at_rest))
        rows = np.flatnonzero(np.isfinite(plant.dead_time) & bool(priced.size))
        steps = np.diag(_PROBE * plant.limit_scale)[rows]
        eased = [self.loop.with_margins(np.maximum(plant.margins, 0) + step) for step in steps]
        changes = self._changes_of_rises(eased, self.peaks.argmax(axis=0)[priced].tolist())
        for row, step, change in zip(rows, steps, changes, strict=True):
            total[row] -= prices[priced] @ change[:, priced].diagonal() / step[row]
        worth = total * plant.limit_scale
        return np.where(worth > _PROBE / 100 * worth.max(), total, 0.0)

    def _is_flat(self, constraint: int) -> bool:
        """Whether a constraint's peak takes no notice of its margin."""
        by_rise = self.gradient(self.worst_scenario(constraint), constraint)
        margin, by_peak, by_margin = self.loop.plant.margins[constraint], 0.0, 0.0
        for near in self._neighbours.values():
            change = near.plant.margins[constraint] - margin
            rise = by_rise @ (near.point.decisions - self.point.decisions)
            by_peak, by_margin = by_peak + abs(rise - change), by_margin + abs(change)
        return by_peak <= _FLAT * by_margin

    def _differentiate(self, scenarios: list[int]) -> None:
        """On the linear model, which is made anew a small step away in each decision."""
        # A run of several scenarios takes little longer, and the worst ones will be asked for.
        is_near = self.excess + (self.excess - self.at_rest) > 0
        likely = {*scenarios, *self._wanted, *self.peaks.argmax(axis=0)[is_near]}
        scenarios = sorted(likely - self._of_rises.keys())
        gradients = np.zeros((len(scenarios), self.at_rest.size, self.point.decisions.size))
        changes = self._changes_of_rises([*self._neighbours.values()], scenarios)
        for (index, near), change in zip(self._neighbours.items(), changes, strict=True):
            gradients[..., index] = change / (near.point.decisions - self.point.decisions)[index]
        self._of_rises |= dict(zip(scenarios, gradients, strict=True))

    def _changes_of_rises(self, others: list[Loop], scenarios: list[int]) -> list[Array]:
        """How the rises of other loops differ from this one's, on the linear model."""
        if not others:
            return []
        own, sequences = self.loop, [self.scenarios[index] for index in scenarios]
        runs = own.run(sequences, "linear")
        # The adjoint knows nothing of how a loop settles first, nor of where it drifts to.
        is_exact = not (own.motions.settled.any() or runs.failure or np.isinf(runs.times).any())
        linear = [other.linear for other in others]
        changes = own.linear.rise_changes(runs, linear) if is_exact else [None] * len(others)

        def by_a_run(other: Loop) -> Array:
            other.samples, other.samples_to_settle = own.samples, own.samples_to_settle
            rises = other.run(sequences, "linear").peaks + other.plant.margins
            return np.nan_to_num(rises - (runs.peaks + own.plant.margins))

        return [by_a_run(o) if c is None else c for o, c in zip(others, changes, strict=True)]

    @cached_property
    def _neighbours(self) -> dict[int, Loop]:
        found = {index: self._beside(index) for index in range(self.point.decisions.size)}
        return {index: loop for index, loop in found.items() if loop}

    def _beside(self, index: int) -> Loop | None:
        """A small step away in one decision, on the side where the controller has room."""
        model, point, found = self.context.model, self.point, None
        lower, upper = model.layout.decisions.lower[index], model.layout.decisions.upper[index]
        size = _PROBE * min(upper - lower, 10 * (abs(point.decisions[index]) or 1))
        for step in (size, -size) if size else ():
            decisions = point.decisions + step * (np.arange(point.decisions.size) == index)
            if not lower <= decisions[index] <= upper:
                continue
            try:
                # Not `at`: the step may upset an integrator's balance, which does not matter here.
                rest = model.steady_states.solve(decisions)[: point.rest.size]
                states, unknowns = np.split(rest, [point.states.size])
                near = OperatingPoint(decisions, states, unknowns, point.objective)
                found = Loop(self._loops, self._loops.linearized(near), self.loop.tuning)
            except SimulationError:
                continue
            if np.all(found.plant.margins[np.isfinite(self.loop.plant.dead_time)] >= 0):
                break
        return found
