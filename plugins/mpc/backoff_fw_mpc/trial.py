"""An operating point on trial: how far each constraint rises in the loop, and how that changes."""

from __future__ import annotations

from copy import copy
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, OperatingPoint, SimulationError
from backoff_fw_mpc.linear import Picks
from backoff_fw_mpc.simulator import Loop, LoopSimulator, Site

CASES = 3
"""How many sequences stand for each constraint."""
_PROBE = 1e-4


@frozen(eq=False, kw_only=True, slots=False)
class Trial:
    """A loop, and each constraint's peak under each sequence.

    `cushion` is the share of each constraint's rise that is to be kept in hand. After a `failure`
    the loop was lost, and the peaks mean nothing.
    """

    loop: Loop
    sequences: list[Array]
    peaks: Array
    cushion: Array
    failure: str = ""

    @property
    def point(self) -> OperatingPoint:
        return self.loop.site.point

    def shortfall(self, share: float = 0.8) -> Array:
        """By constraint, what it lacks to keep a share of its cushion, in units of its swing."""
        plant = self.loop.plant
        if self.failure:
            return np.full(plant.margins.size, np.inf)
        peaks = self.peaks.max(axis=0)
        rises = np.maximum(peaks + plant.margins, 0) * ~plant.input_limits.any(axis=1)
        limits = np.array([abs(row.limit or 0) for row in plant.layout.constraints])
        rounding = 1e-7 * np.where(limits > 0, limits, plant.limit_scale)
        missing = peaks + share * self.cushion * rises - rounding
        return np.asarray(np.maximum(missing, 0) / plant.limit_scale)

    @cached_property
    def is_safe(self) -> bool:
        return not self.shortfall().any()

    @cached_property
    def rank(self) -> tuple[float, float]:
        """Lower is better: safety first, then the objective."""
        return float(self.shortfall().sum()), self.loop.plant.layout.sense * self.point.objective

    @cached_property
    def rises(self) -> Array:
        """By case and constraint, the largest rises from rest; -inf where none needs cover."""
        plant = self.loop.plant
        rises = np.take_along_axis(self.peaks, self._worst, axis=0) + plant.margins
        # The controller itself keeps a limit on its inputs, wherever the point is.
        kept = plant.input_limits.any(axis=1) & (self.shortfall() == 0)
        return np.where(kept | (rises <= 0), -np.inf, rises)

    def slopes(self, simulator: LoopSimulator, widths: Array) -> tuple[Array, Picks]:
        """Those of `rises` by the decisions, and the constraints whose peak ignores their margin.

        They are taken on the linear model, made anew a small step away in each decision.
        """
        plant, here = self.loop.plant, self.point.decisions
        slopes = np.zeros((*self.rises.shape, here.size))
        by_peak, by_margin = np.zeros((2, plant.margins.size))
        for index, width in enumerate(widths):
            if site := self._beside(simulator, index, _PROBE * width):
                peak, margin = self._change(site), site.plant.margins - plant.margins
                slopes[..., index] = (peak + margin) / (site.point.decisions - here)[index]
                by_peak, by_margin = by_peak + abs(peak[0]), by_margin + abs(margin)
        return slopes, by_peak <= 0.1 * by_margin

    def prices(self, at_rest: Array, by_case: Array) -> Array:
        """The objective gained by easing each limit, from what a unit of each margin and of each
        rise costs. Easing one also gives the controller room, which may lower the others' rises."""
        plant, prices = self.loop.plant, at_rest + by_case.sum(axis=0)
        runs = self.loop.run(self._used[0], "linear")
        for row in np.unique(self.loop.law.constraints[np.any(runs.active, axis=(0, 1))]):
            if row >= 0:
                eased = _PROBE * plant.limit_scale * (np.arange(prices.size) == row)
                site = copy(self.loop.site)
                site.plant = evolve(plant, margins=np.maximum(plant.margins, 0) + eased)
                change = self._change(site) + site.plant.margins - plant.margins
                prices[row] -= (by_case * change).sum() / eased[row]
        worth = prices * plant.limit_scale
        return np.where(worth > 1e-6 * worth.max(), prices, 0.0)

    @cached_property
    def _worst(self) -> Picks:
        order = np.argsort(-self.peaks, axis=0, kind="stable")
        return order[np.arange(CASES) % len(order)]

    @cached_property
    def _used(self) -> tuple[list[Array], Picks]:
        used, which = np.unique(self._worst, return_inverse=True)
        return [self.sequences[index] for index in used], which

    @cached_property
    def _linear_peaks(self) -> Array:
        return self.loop.run(self._used[0], "linear").peaks

    def _change(self, site: Site) -> Array:
        """How the cases' peaks on the linear model differ at another site."""
        loop = Loop(site, self.loop.knobs)
        loop.samples = self.loop.samples
        change = loop.run(self._used[0], "linear").peaks - self._linear_peaks
        return np.take_along_axis(np.nan_to_num(change), self._used[1], axis=0)

    def _beside(self, simulator: LoopSimulator, index: int, size: float) -> Site | None:
        """A small step away in one decision, on the side where the controller has room."""
        ranges, steady = simulator.model.layout.decisions, simulator.model.steady_states
        point, found = self.point, None
        for step in (size, -size):
            decisions = point.decisions + step * (np.arange(point.decisions.size) == index)
            if not ranges.lower[index] <= decisions[index] <= ranges.upper[index]:
                continue
            try:
                # Not `at`: the step may upset an integrator's balance, which does not matter here.
                rest = steady.solve(decisions)[: point.rest.size]
                states, unknowns = np.split(rest, [point.states.size])
                found = Site(
                    simulator, OperatingPoint(decisions, states, unknowns, point.objective)
                )
            except SimulationError:
                continue
            if np.all(found.plant.margins[np.isfinite(self.loop.plant.dead_time)] >= 0):
                break
        return found
