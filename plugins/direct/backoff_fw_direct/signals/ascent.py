"""From one signal to the top of its hill, for one constraint."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Box, Indices, Signal, Simulator, Trajectory, finite
from backoff_fw_direct.signals.adjoint import Adjoint, History
from backoff_fw_direct.signals.curved_rates import CurvedRates
from backoff_fw_direct.signals.maximum_principle import (
    Curvature,
    MaximumPrinciple,
    Proposal,
    in_the_set,
)
from backoff_fw_direct.signals.switching_times import SwitchingTimes

_UNSEEN = 3e-7  # Of a limit: a third of what verification lets pass.
_MAX_TRIALS = 3  # Of a line search.
_KEPT = 1 / 3  # The share of its promise that a step must keep, to need no shorter one.
_LEAST_STEP = 0.1  # Of the one before, in a line search.
_MEMORY, _PATIENCE = 30, 4  # Of L-BFGS-B: its pairs, and its simulations without a gain.
_STALLED = 0.02  # Of what was gained or promised: progress that calls for the other method.
_NEGLIGIBLE = 1e-3  # Of the least gain: a switch or a level that can do no more stays as it is.
_SAMPLED_ROWS = 8  # Of a path, to see which rates a disturbance pushes.


@frozen(eq=False)
class Run:
    """A scenario with its response. A signal of more spells could add `shortfall` to its peak."""

    scenario: Array
    path: Trajectory
    shortfall: float = 0.0


@frozen(eq=False)
class Hill:
    """One constraint's peak at a point, as a function of the signal.

    `levels` are rows of disturbances that are known to matter.
    """

    adjoint: Adjoint
    rates: CurvedRates
    box: Box
    constraint: int
    at_rest: float
    levels: Array

    def height(self, run: Run) -> float:
        return float(run.path.peak[self.constraint])

    def rise(self, run: Run) -> float:
        """How far the signal moves the constraint."""
        swing = np.ptp(run.path.excess[:, self.constraint])
        return float(max(self.height(run) - self.at_rest, swing / 2))

    def slight(self, run: Run, precision: float) -> float:
        """A gain that is not worth having: this share of the rise, or too little for a check."""
        limit = self.rates.layout.constraints[self.constraint].limit or 0.0
        return max(precision * self.rise(run), _UNSEEN * abs(limit))


class _Stop(Exception):
    """Ends a library's iterations."""


class Ascent:
    """Until no gain of the `precision`, as a share of the rise, is left; or so many `simulations`.

    It stops early at a peak above `enough`. The hill `is_rugged` where a whole step fell far short
    of its promise, or the simulations ran out.
    """

    def __init__(
        self, hill: Hill, simulator: Simulator, precision: float, simulations: int, enough: float
    ) -> None:
        self._hill, self._simulator, self._precision = hill, simulator, precision
        self._left, self._enough = simulations, enough
        self.is_rugged = False

    def climb(self, start: Run) -> Run:
        """The method of Frank and Wolfe (1956), and where its steps fail, a quasi-Newton method."""
        self._best, self._heights = start, [self._hill.height(start)]
        with suppress(_Stop):
            self._check()
            while True:
                before, proposal = self._best, self._propose(self._best)
                self._best = evolve(before, shortfall=proposal.shortfall)
                if proposal.gains.sum() <= self._least or not self._step(before, proposal):
                    break
        return self._best

    @property
    def late_gain(self) -> float:
        """That of the last half of its simulations."""
        return self._heights[-1] - self._heights[len(self._heights) // 2]

    @property
    def _least(self) -> float:
        return self._hill.slight(self._best, self._precision)

    def _step(self, before: Run, proposal: Proposal) -> bool:
        """Whether it has gained."""
        hill, level = self._hill, self._hill.height(before)
        whole = hill.height(self._try(proposal.table())) - level
        if whole < _KEPT * proposal.gains.sum():
            self.is_rugged = True
            self._polish()
        if hill.height(self._best) <= level + max(self._least, _STALLED * proposal.gains.sum()):
            blocks = [block for block in np.eye(2) if block @ proposal.gains > self._least]
            for block in blocks:
                self._line_search(proposal, block, level, whole if len(blocks) == 1 else None)
        return hill.height(self._best) > level + self._least

    def _line_search(
        self, proposal: Proposal, block: Array, level: float, gain: float | None
    ) -> None:
        """For the moving disturbances or for the others, back along a parabola."""
        promise, share = float(block @ proposal.gains), 1.0
        for _ in range(_MAX_TRIALS):
            if gain is not None:
                if (kept := gain / (share * promise)) > _KEPT:
                    return
                share *= max(1 / (2 * (1 - kept)), _LEAST_STEP)
            if share * promise <= self._least:
                return
            gain = self._hill.height(self._try(proposal.table(share * block))) - level

    def _polish(self) -> None:
        from scipy.optimize import minimize

        hill, start = self._hill, self._best
        knots = SwitchingTimes(self._history(start).signal, hill.box)
        gradient, curvature = self._slopes(knots, knots.start, start)
        room = np.where(gradient > 0, knots.upper - knots.start, knots.start - knots.lower)
        reach = np.minimum(abs(gradient) / np.where(curvature > 0, curvature, np.inf), room)
        # In these units a whole first step is about right, and gains about one.
        promise = float(abs(gradient) @ reach) / 2
        if promise <= self._least:
            return
        matters = (
            curvature * np.where(np.isinf(knots.upper), reach**2, 1) > _NEGLIGIBLE * self._least
        )
        units = np.sqrt(promise / np.where(matters, curvature, 1))
        low, high = (
            np.where(matters, (end - knots.start) / units, 0) for end in (knots.lower, knots.upper)
        )
        heights = [hill.height(start)]

        def cost(move: Array) -> tuple[float, Array]:
            if not move.any():
                return 0.0, -gradient * units / promise
            if len(heights) > _PATIENCE and heights[-1] - heights[-1 - _PATIENCE] <= max(
                self._least, _STALLED * (heights[-1] - heights[0])
            ):
                raise StopIteration
            numbers = np.clip(knots.start + move * units, knots.lower, knots.upper)
            run = self._try(knots.table(numbers))
            heights.append(hill.height(self._best))
            slopes = self._slopes(knots, numbers, run)[0]
            return (heights[0] - hill.height(run)) / promise, -slopes * units / promise

        options = {"maxcor": _MEMORY, "ftol": 0, "gtol": (self._least / promise / low.size) ** 0.5}
        with suppress(StopIteration):
            bounds = list(zip(low, high, strict=True))
            minimize(cost, 0 * units, jac=True, method="L-BFGS-B", bounds=bounds, options=options)

    def _slopes(self, knots: SwitchingTimes, numbers: Array, run: Run) -> tuple[Array, Array]:
        history = self._history(run)
        (influence,) = self._hill.adjoint.influences(
            history, [self._hill.constraint], self._precision
        )
        return knots.slopes(numbers, influence, history.end)

    def _try(self, table: Array) -> Run:
        hill = self._hill
        run = Run(table, self._simulator.respond(hill.adjoint.point, table), self._best.shortfall)
        self._best, self._left = max(self._best, run, key=hill.height), self._left - 1
        self._heights.append(hill.height(self._best))
        self._check()
        return run

    def _check(self) -> None:
        self.is_rugged |= not self._left
        if not self._left or self._heights[-1] > self._enough:
            raise _Stop

    def _history(self, run: Run) -> History:
        return History.of(Signal.of(run.scenario, self._hill.box), run.path, self._hill.constraint)

    def _propose(self, run: Run) -> Proposal:
        hill, box, history = self._hill, self._hill.box, self._history(run)
        is_free = box.having("any") & np.isinf(box.max_rate) & ~in_the_set(box)
        columns, curvature, pushes = np.flatnonzero(is_free & hill.rates.is_curved), None, None
        if columns.size:
            push = self._push(history, columns)
            point, pushes = hill.adjoint.point, np.diag(push)[:, push > 0]
            curvature = Curvature(hill.rates, point, hill.constraint, columns, push, hill.levels)
        (influence,) = hill.adjoint.influences(history, [hill.constraint], self._precision, pushes)
        return MaximumPrinciple(box, history, influence, self._precision).proposal(curvature)

    def _push(self, history: History, columns: Indices) -> Array:
        """How far these disturbances can change each rate, somewhere along the path."""
        box, point, course = self._hill.box, self._hill.adjoint.point, history.course
        rows = course.values[np.linspace(0, len(course.time) - 1, _SAMPLED_ROWS).astype(int)]
        tried = np.tile(history.last, (_SAMPLED_ROWS, 1))
        samples = box.latin_hypercube(self._simulator.context.rng("pushes"), _SAMPLED_ROWS)
        if self._simulator.model.layout.piecewise:  # No sample would meet a narrow band.
            samples[: len(self._hill.levels)] = self._hill.levels[:_SAMPLED_ROWS]
        tried[:, columns] = samples[:, columns]
        values = np.repeat(rows, _SAMPLED_ROWS, axis=0)
        found = self._hill.rates.evaluate(point, values, np.tile(tried, (_SAMPLED_ROWS, 1)))
        spreads = np.ptp(found.reshape(_SAMPLED_ROWS, _SAMPLED_ROWS, -1), axis=1)
        return np.asarray(finite(spreads).max(axis=0)[: -len(self._hill.rates.layout.constraints)])
