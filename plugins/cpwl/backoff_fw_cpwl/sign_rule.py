"""The worst disturbance by the signs of the sensitivities."""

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

_ROUGH_ERROR = 0.05  # Of what the disturbances do to a peak: the error to expect of a rough one.
_ROUGH_TOLERANCE = _ROUGH_ERROR / 10  # A rough search cannot see a smaller gain.
_MAX_STEPS = 40  # Enough halvings of the box to reach rounding.
_MAX_SWEEPS = 4  # A sweep can shut the worst case out of its box, so a new one gets all of it.
_DOUBT = 3  # A limit is far if it holds with this many times the promised gain, or the rough error.
_BUDGET = 30  # Simulations times limits, after which far limits are left to the verification.
_ROUNDING = 1e-12  # Of a peak.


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
    """Goes to the corner that the sensitivities point to, and shrinks the box where they turn.

    This is algorithm 3 of Figueroa and Desages (2003).
    """

    name = "sign_rule"
    Options = SignRuleOptions
    provides = frozenset({"inner_worst_cases", "uncertainty_sets"})

    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        simulator, tolerance = self.context.simulator, self.options.tolerance
        is_screened = simulator.rough is not simulator
        coarse = max(tolerance, _ROUGH_TOLERANCE) if is_screened else tolerance
        search = _SignSearch(simulator.rough, point, box, coarse)
        for disturbance in (box.nominal, *starts):
            search.visit(disturbance)
        if search.simulations == 1:
            for disturbance in self._first_tries(box):
                search.visit(disturbance)
        constraints = range(len(self.model.layout.constraints))
        for constraint in constraints:
            search.try_opposite_corner(constraint)
        search.maximize(constraints)
        if is_screened:
            rivals = {j: search.rivals(j) for j in constraints if search.is_near(j)}
            exact = _SignSearch(simulator, point, box, tolerance)
            for disturbance in (box.nominal, *chain(*rivals.values())):
                exact.visit(disturbance)
            exact.maximize(list(rivals))
            for j, case in exact.worst.items():
                if j in rivals or case.excess > search.worst[j].excess:
                    search.worst[j] = case
        return tuple(search.worst[constraint] for constraint in constraints)

    def _first_tries(self, box: Box) -> list[Array]:
        rng, count = self.context.rng("sign rule"), self.options.starts
        if box.uncertainty:
            return [*box.random_corners(rng, 2), *box.latin_hypercube(rng, count)]
        return [box.lower, box.upper, *box.at(rng.random((count, box.nominal.size)))]


class _SignSearch:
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

    def maximize(self, constraints: Sequence[int]) -> None:
        swept: dict[int, WorstCase] = {}
        for _ in range(_MAX_SWEEPS):
            for constraint in constraints:
                if self.has_risen(constraint, swept.get(constraint)):
                    swept[constraint] = self.worst[constraint]
                    (self.sweep_set if self._box.uncertainty else self.sweep)(constraint)

    def is_near(self, constraint: int) -> bool:
        """Whether the limit could be broken, if its rough peak were found exactly."""
        return self.worst[constraint].excess + _DOUBT * _ROUGH_ERROR * self._spread(constraint) >= 0

    def rivals(self, constraint: int) -> list[Array]:
        """The disturbances tried that a rough simulation cannot tell from the worst."""
        worst = self.worst[constraint]
        floor = worst.excess - _ROUGH_ERROR * self._spread(constraint)
        close = [key for key, (peaks, _) in self._peaks.items() if peaks[constraint] > floor]
        return [worst.disturbance, *map(np.frombuffer, close)]

    def try_opposite_corner(self, constraint: int) -> None:
        """Where responses only lead away from a limit, its peak is at time zero and is flat.

        The gradient where a response is furthest from it then says which corner leads toward it.
        """
        worst, lowest = self.worst[constraint], self._lowest[constraint]
        if worst.time > 0 or lowest.time == 0:
            return
        _, gradient = self._simulator.gradient(
            self._point, lowest.disturbance, constraint, lowest.time
        )
        corner = np.where(gradient > 0, self._box.upper, self._box.lower)
        corner = self._box.farthest(gradient) if self._box.uncertainty else corner
        gain = lowest.excess + float(gradient @ (corner - lowest.disturbance)) - worst.excess
        if self._is_worthwhile(constraint, gain):
            self.visit(corner)

    def _is_worthwhile(self, constraint: int, gain: float) -> bool:
        is_far = self.worst[constraint].excess + _DOUBT * gain < 0
        is_spared = is_far and self.simulations * len(self.worst) >= _BUDGET
        return gain > self._negligible(constraint) and not is_spared

    @property
    def simulations(self) -> int:
        return len(self._peaks)

    def has_risen(self, constraint: int, since: WorstCase | None) -> bool:
        rise = self.worst[constraint].excess - since.excess if since else np.inf
        return rise > self._negligible(constraint)

    def sweep(self, constraint: int) -> None:
        """Apply the rule from the worst case so far, until it promises no more (step 3).

        The paper always goes to a corner of the shrunken box, which cycles once the gradients at
        two opposite faces point inward. Between two such faces this goes to the middle.
        """
        lower, upper = self._box.lower, self._box.upper
        lower_tried = upper_tried = np.zeros(lower.size, dtype=bool)
        here = last = self.worst[constraint].disturbance
        last_peak = -np.inf
        for _ in range(_MAX_STEPS):
            peak, time = (float(values[constraint]) for values in self.visit(here))
            gradient = self._simulator.gradient(self._point, here, constraint, time)[1]
            matters = abs(gradient) * self._box.width * gradient.size > self._negligible(constraint)
            signs = np.sign(gradient) * matters
            moved = np.sign(here - last)
            if peak < last_peak and not np.any(signs * moved < 0):
                signs = -moved  # It fell although the signs say go on: there is a maximum behind.
            else:
                last, last_peak = here, peak
            lower, upper = np.where(signs > 0, here, lower), np.where(signs < 0, here, upper)
            lower_tried, upper_tried = lower_tried | (signs > 0), upper_tried | (signs < 0)
            corner = np.where(signs > 0, upper, np.where(signs < 0, lower, here))  # (20)
            gain = float(gradient @ (corner - here))
            if here is last and not self._is_worthwhile(constraint, gain):
                return
            here = np.where(lower_tried & upper_tried & (signs != 0), (lower + upper) / 2, corner)

    def sweep_set(self, constraint: int) -> None:
        """In a set the farthest point stands for the corner (Frank and Wolfe, 1956).

        The way there is halved until the peak rises.
        """
        here, share = self.worst[constraint].disturbance, 1.0
        for _ in range(_MAX_STEPS):
            peak, time = (float(values[constraint]) for values in self.visit(here))
            if share == 1:
                gradient = self._simulator.gradient(self._point, here, constraint, time)[1]
                way = self._box.farthest(gradient) - here
            if not self._is_worthwhile(constraint, share * float(gradient @ way)):
                return
            tried = self._box.nearest(here + share * way)
            here, share = (
                (tried, 1) if self.visit(tried)[0][constraint] > peak else (here, share / 2)
            )

    def _negligible(self, constraint: int) -> float:
        rounding = _ROUNDING * abs(self.worst[constraint].excess)
        return self._tolerance * self._spread(constraint) + rounding

    def _spread(self, constraint: int) -> float:
        """What the disturbances do to a peak."""
        return float(self.worst[constraint].excess - np.asarray(self._mildest)[constraint])
