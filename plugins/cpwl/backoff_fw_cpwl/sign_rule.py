"""Algorithm 3: the worst disturbance by the signs of the sensitivities."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    Box,
    OperatingPoint,
    Simulator,
    WorstCase,
    WorstCaseSearcher,
    option,
)
from backoff_fw_cpwl.screening import ROUGH_ERROR, is_near

_MOST_STEPS = 40
_MOST_SWEEPS = 4
_DOUBT, _CURIOSITY = 3, 100
"""A limit that would still hold with three times the promised gain is pursued only until the
simulations times the limits come to a hundred. Verification finds its exact margin."""


@frozen
class SignRuleOptions:
    starts: int = option(
        2, at_least=0, at_most=10_000, doc="Random disturbances to try where none is known yet."
    )
    tolerance: float = option(
        1e-5,
        above=0,
        at_most=0.1,
        doc="The gain at which it stops, as a share of what the disturbances do to the constraint.",
    )


class SignRuleSearcher(WorstCaseSearcher):
    """Goes to the corner that the sensitivities point to, and shrinks the box where they turn."""

    name = "sign_rule"
    Options = SignRuleOptions
    provides = frozenset({"inner_worst_cases"})

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        simulator, tolerance = self.context.simulator, self.options.tolerance
        is_screened = simulator.rough is not simulator
        coarse = max(tolerance, ROUGH_ERROR / 10) if is_screened else tolerance
        search = _Search(simulator.rough, point, box, coarse)
        for disturbance in (box.nominal, *starts):
            search.visit(disturbance)
        if search.simulations == 1:
            shares = self.context.rng("sign rule").random((self.options.starts, box.nominal.size))
            for disturbance in (box.lower, box.upper, *box.at(shares)):
                search.visit(disturbance)
        constraints = range(len(self.model.layout.constraints))
        for constraint in constraints:
            search.turn_around(constraint)
        search.climb(constraints)
        if is_screened:
            rivals = {j: search.rivals(j) for j in constraints if search.is_near(j)}
            exact = _Search(simulator, point, box, tolerance)
            for disturbance in (box.nominal, *chain(*rivals.values())):
                exact.visit(disturbance)
            exact.climb(list(rivals))
            for j, case in exact.worst.items():
                if j in rivals or case.excess > search.worst[j].excess:
                    search.worst[j] = case
        return tuple(search.worst[constraint] for constraint in constraints)


class _Search:
    """Every simulation counts for every constraint."""

    def __init__(
        self, simulator: Simulator, point: OperatingPoint, box: Box, tolerance: float
    ) -> None:
        self._simulator, self._point, self._box, self._tolerance = simulator, point, box, tolerance
        self._peaks: dict[bytes, tuple[Array, Array]] = {}
        self._mildest: Array | float = np.inf
        self._lowest: dict[int, WorstCase] = {}
        self.worst: dict[int, WorstCase] = {}

    def visit(self, disturbance: Array) -> tuple[Array, Array]:
        """Each constraint's peak, and its time (step 1)."""
        if (key := disturbance.tobytes()) not in self._peaks:
            path = self._simulator.respond(self._point, disturbance)
            self._peaks[key] = path.peak, path.peak_time
            self._mildest = np.minimum(self._mildest, path.peak)
            for j, (peak, time) in enumerate(zip(path.peak, path.peak_time, strict=True)):
                if j not in self.worst or peak > self.worst[j].excess:
                    self.worst[j] = WorstCase(float(peak), float(time), disturbance.copy())
            for j, row in enumerate(path.excess.argmin(axis=0)):
                if j not in self._lowest or path.excess[row, j] < self._lowest[j].excess:
                    self._lowest[j] = WorstCase(path.excess[row, j], path.time[row], disturbance)
        return self._peaks[key]

    def climb(self, constraints: Sequence[int]) -> None:
        climbed: dict[int, WorstCase] = {}
        # A sweep can shut the worst case out of its box, so a new worst case gets the whole again.
        for _ in range(_MOST_SWEEPS):
            for constraint in constraints:
                if self.has_risen(constraint, climbed.get(constraint)):
                    climbed[constraint] = self.worst[constraint]
                    self.sweep(constraint)

    def is_near(self, constraint: int) -> bool:
        return bool(is_near(self.worst[constraint].excess, np.asarray(self._mildest)[constraint]))

    def rivals(self, constraint: int) -> list[Array]:
        """The disturbances tried that a rough simulation cannot tell from the worst."""
        worst = self.worst[constraint]
        floor = worst.excess - ROUGH_ERROR * (worst.excess - np.asarray(self._mildest)[constraint])
        close = [key for key, (peaks, _) in self._peaks.items() if peaks[constraint] > floor]
        return [worst.disturbance, *map(np.frombuffer, close)]

    def turn_around(self, constraint: int) -> None:
        """Where responses only lead away from a limit, its peak is at time zero and has no slope.

        The slopes where a response is furthest from it then say which corner leads toward it.
        """
        worst, lowest = self.worst[constraint], self._lowest[constraint]
        if worst.time > 0 or lowest.time == 0:
            return
        slopes = self._simulator.gradient(self._point, lowest.disturbance, constraint, lowest.time)[
            1
        ]
        corner = np.where(slopes > 0, self._box.upper, self._box.lower)
        gain = lowest.excess + float(slopes @ (corner - lowest.disturbance)) - worst.excess
        if self._is_worthwhile(constraint, gain):
            self.visit(corner)

    def _is_worthwhile(self, constraint: int, gain: float) -> bool:
        is_far = self.worst[constraint].excess + _DOUBT * gain < 0
        is_spared = is_far and self.simulations * len(self.worst) >= _CURIOSITY
        return gain > self._negligible(constraint) and not is_spared

    @property
    def simulations(self) -> int:
        return len(self._peaks)

    def has_risen(self, constraint: int, since: WorstCase | None) -> bool:
        rise = self.worst[constraint].excess - since.excess if since else np.inf
        return rise > self._negligible(constraint)

    def sweep(self, constraint: int) -> None:
        """Apply the rule from the worst case so far, until it promises no more (step 3).

        The paper always goes to a corner of the shrunken box, which cycles once the slopes at
        two opposite faces point inward. Between two such faces this goes to the middle.
        """
        lower, upper = self._box.lower, self._box.upper
        lower_tried = upper_tried = np.zeros(lower.size, dtype=bool)
        here = last = self.worst[constraint].disturbance
        last_peak = -np.inf
        for _ in range(_MOST_STEPS):
            peak, time = (float(values[constraint]) for values in self.visit(here))
            slopes = self._simulator.gradient(self._point, here, constraint, time)[1]
            matters = abs(slopes) * self._box.width * slopes.size > self._negligible(constraint)
            signs = np.sign(slopes) * matters
            moved = np.sign(here - last)
            if peak < last_peak and not np.any(signs * moved < 0):
                signs = -moved  # It fell although the slopes say go on: there is a crest behind.
            else:
                last, last_peak = here, peak
            lower, upper = np.where(signs > 0, here, lower), np.where(signs < 0, here, upper)
            lower_tried, upper_tried = lower_tried | (signs > 0), upper_tried | (signs < 0)
            corner = np.where(signs > 0, upper, np.where(signs < 0, lower, here))  # (20)
            gain = float(slopes @ (corner - here))
            if here is last and not self._is_worthwhile(constraint, gain):
                return
            here = np.where(lower_tried & upper_tried & (signs != 0), (lower + upper) / 2, corner)

    def _negligible(self, constraint: int) -> float:
        worst = self.worst[constraint].excess
        spread = worst - np.asarray(self._mildest)[constraint]
        return float(self._tolerance * spread + 1e-12 * abs(worst))
