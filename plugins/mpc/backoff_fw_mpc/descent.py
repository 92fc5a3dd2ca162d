"""From a start to the best point under the sequences known so far, and where to start."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from backoff_fw.api import (
    Array,
    BackoffProblem,
    Context,
    OperatingPoint,
    SimulationError,
    TrustRegion,
    distinct,
)
from backoff_fw_mpc.ascent import LEAST_CUSHION
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.loop_iterate import LoopIterate
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.sequences import sign_sequences

LoopRegion: TypeAlias = TrustRegion[LoopIterate]

_MAX_STEPS = 30  # Each runs the loop several times over, and the first few gain nearly all.
# A descent that is still unsafe by this share of a rise after that many steps crawls among active
# limits. Another tuning or start gains more.
CLEARLY_UNSAFE, _FIRST_STEPS = 0.02, 6
RUGGED = 0.05  # A cushion. Where searches differ by this much, later steps gain less than that.
_MAX_SEQUENCES = 32  # That every step is simulated under. The mildest are dropped.
_AIM = 0.1 * LEAST_CUSHION  # Of a rise: a tenth of the cushion, for the gradients' error.
_ROOM = (0.1, 0.3, 0.9, 2.7, 8.1)  # Margins to try where the loop is lost, in swings.
_MORE_ROOM = (1.2, 2, 4)  # Margins to try where it stays unsafe, in rises.
_SPREAD = 32  # Starts over the whole range. Simulating them all costs about as much as a descent.
_SECOND_CHANCES = 3  # The least unsafe of those, from which it descends.


class Descent:
    """Works with the context's tuning. It keeps the `known` sequences and each limit's `cushion`.

    `best_so_far` is the last point that was safe under those. `master_failed` says whether any
    descent was cut short by its solver.
    """

    def __init__(self, context: Context, problem: BackoffProblem) -> None:
        self._context, self._problem, self.loops = context, problem, LoopFactory(context)
        self.motions = Motions.of(context, problem.box)
        self.known = distinct(self.motions.admissible([problem.box.nominal, *problem.scenarios]))
        self.cushion = np.full(problem.tightening.size, LEAST_CUSHION)
        self.best_so_far: OperatingPoint | None = None
        self.master_failed = False

    def is_safe(self, iterate: LoopIterate, tolerated: float = 0.0) -> bool:
        """Whether all limits hold, with the `tolerated` share of their cushions used up."""
        spare = tolerated * iterate.cushion * (iterate.excess - iterate.at_rest)
        return not iterate.shortfall(self._problem.tightening - spare).any()

    def remember(self, sequences: list[Array]) -> None:
        self.known = distinct([*self.known, *self.motions.admissible(sequences)])

    def seeded(self, decisions: Array) -> LoopIterate:
        """A loop that has not been searched yet, under its own sign sequences too."""
        loop = self.loops.at(self._context.simulator.steady_state(decisions))
        self.remember(sign_sequences(loop, self.motions))
        self.cushion = np.full(self.cushion.size, LEAST_CUSHION)
        return self.iterate(decisions)

    def iterate(self, decisions: Array) -> LoopIterate:
        iterate = LoopIterate(self.loops, self.cushion, decisions, self.known)
        if len(self.known) > _MAX_SEQUENCES:
            order = np.argsort(-iterate.true_peaks, axis=0, kind="stable")
            ranks = np.argsort(order, axis=0).min(axis=1)
            kept = np.flatnonzero(ranks <= np.sort(ranks)[_MAX_SEQUENCES])
            self.known = iterate.scenarios = [self.known[index] for index in kept]
            iterate.peaks, iterate.times = iterate.peaks[kept], iterate.times[kept]
            iterate.true_peaks = iterate.true_peaks[kept]
        return iterate

    def first_workable(self, first: Array, *, is_new: bool) -> LoopIterate:
        """At `first`, or else at the first other start where the loop is not lost."""
        failures = []
        for decisions in self._starts(first):
            try:
                return self.seeded(decisions) if is_new else self.iterate(decisions)
            except SimulationError as error:
                failures.append(error)
        raise failures[0]

    def descend(self, start: LoopIterate, *, patient: bool = False) -> LoopRegion:
        """The best point under the known sequences; or an unsafe one, the least so if `patient`.

        Active limits make a peak far from convex, so the way back from an unsafe point may not
        show there. Then it starts again from well inside.
        """
        region = self._trust_region(start.tightened(), patient=patient)
        last = region.iterate
        if not self.is_safe(last):
            wider = np.outer(_MORE_ROOM, last.excess - last.at_rest)
            for decisions in distinct(self._with_margins(last.point.decisions, wider)):
                with suppress(SimulationError):
                    if self.is_safe(inside := last.moved(decisions)):
                        return self._trust_region(inside)
            self._context.tuning = last.loop.tuning
        return region

    def other_starts(self, unsafe: LoopRegion) -> list[Array]:
        """The decisions, over their whole range, that best stand an unsafe point's worst cases."""
        last, is_affine = unsafe.iterate, self._context.model.is_affine
        # An affine plant is the same everywhere, so a start with less room has nothing new.
        bar = unsafe.violation(last) if is_affine else np.inf
        ranked = []
        for decisions in self._spread():
            with suppress(SimulationError):
                other = LoopIterate(self.loops, self.cushion, decisions, [])
                if other.at_rest.max() <= 0 or not is_affine:
                    other.add(last.worst_sequences())
                    ranked += [other] * (unsafe.violation(other) < bar)
        ranked.sort(key=unsafe.violation)
        return [other.point.decisions for other in ranked[:_SECOND_CHANCES]]

    def _starts(self, first: Array) -> Iterator[Array]:
        """A lost loop shows no way to go, so every limit that can move gets ever more room."""
        yield first
        with suppress(SimulationError):
            plant = self.loops.at(self._context.simulator.steady_state(first)).plant
            swings = plant.limit_scale * np.hstack(plant.limits).any(axis=1)
            yield from self._with_margins(first, np.outer(_ROOM, swings))
        yield from self._spread()

    def _spread(self) -> Iterator[Array]:
        """The guess, the ends of the ranges and points between, with any integrators balanced."""
        model = self._context.model
        ranges, guess = model.layout.decisions, model.steady_states.start
        ends = [np.where(np.isfinite(end), end, guess) for end in (ranges.lower, ranges.upper)]
        between = ranges.spread(self._context.rng("starts"), _SPREAD)
        for decisions in distinct([guess, *ends, *between]):
            with suppress(SimulationError):
                yield model.steady_states.balanced(decisions)

    def _with_margins(self, near: Array, margins: Array) -> Iterator[Array]:
        """For each row of margins, the best decisions that keep them at rest, as far as any do."""
        calm = LoopIterate(self.loops, self.cushion, near, [])
        region = TrustRegion(calm, calm.loop.plant.limit_scale, self._problem.tightening)
        yield from (step.decisions for row in margins if (step := region.predict(row)))

    def roomiest(self) -> Array | None:
        """The start with the largest product of margins, among those that are safe at rest.

        Like the analytic centre of the limits, it leaves room to each, those of the inputs too.
        """
        rooms = []
        for decisions in self._spread():
            with suppress(SimulationError):
                plant = self.loops.at(self._context.simulator.steady_state(decisions)).plant
                margins = plant.margins[np.hstack(plant.limits).any(axis=1)]
                if plant.margins.min() >= 0 and margins.all():
                    rooms.append((np.log(margins).sum(), decisions))
        return max(rooms, key=lambda room: room[0])[1] if rooms else None

    def around(self, start: LoopIterate) -> LoopRegion:
        """A trust region that has taken no step yet."""
        swings = start.loop.plant.limit_scale
        rises = (start.excess - start.at_rest) * start.cushion / LEAST_CUSHION
        scales = np.where(rises > _AIM * swings, rises, swings)
        return TrustRegion(start, scales, self._problem.tightening, aim=_AIM)

    def _trust_region(self, start: LoopIterate, *, patient: bool = True) -> LoopRegion:
        region = self.around(start)
        try:
            is_done = not patient and (
                region.run(_FIRST_STEPS)
                or region.violation(region.iterate) > CLEARLY_UNSAFE
                or (self.is_safe(region.iterate) and start.cushion.max() > RUGGED)
            )
            if not is_done or region.master_failed:
                region.run(_MAX_STEPS)
            self.master_failed |= region.master_failed
            if not region.prices.any():  # It may have ended at a jump, short of any limit.
                region.step = region.predict() if region.is_feasible else None
        finally:
            self._context.tuning = region.iterate.loop.tuning
            if self.is_safe(region.iterate):
                self.best_so_far = region.iterate.point
        return region
