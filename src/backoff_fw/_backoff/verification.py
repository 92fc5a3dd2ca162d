"""The check of an operating point on the true model, apart from the method that found it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from backoff_fw._arrays import Array, distinct
from backoff_fw._errors import SimulationError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.loops import ClosedLoop
from backoff_fw._plugins.records import Box, Trajectory, WorstCase

PASSING_VIOLATION = 1e-6
_MAX_LISTED_DISTURBANCES = 10
_RANDOM_CORNERS = 64
_NEARLY_BINDING = 1e-3
_MAX_SCANNED = 3


@frozen(eq=False, kw_only=True)
class Verification:
    """What a point's check found, on the true model.

    `worst_cases` has an entry for each constraint, and `responses` their trajectories by
    constraint. `violation` is the largest excess as a share of its scale, or infinity after a
    `failure`. `checked` says in words what was done. `details` go into the result as they are.
    """

    point: OperatingPoint | None
    violation: float
    scenarios: int
    worst_cases: tuple[WorstCase, ...] = ()
    responses: Mapping[int, Trajectory] = field(factory=dict)
    scales: Array = field(factory=lambda: np.zeros(0))
    failure: SimulationError | None = None
    checked: Sequence[str] = ()
    warnings: Sequence[str] = ()
    details: Mapping[str, Any] = field(factory=dict)

    @property
    def passed(self) -> bool:
        return self.violation <= PASSING_VIOLATION


def excess_scales(algebra: Algebra, point: OperatingPoint, swing: Array) -> Array:
    """What a violation is a share of: the limit, or where that is zero the constraint's scale.

    The scale is the size of the constraint's terms, or the `swing` that disturbances give it.
    """
    layout = algebra.layout
    held = algebra.hold(point, layout.disturbances.nominal)
    terms = algebra.excess_terms(point.states, point.unknowns, held)
    limits = np.array([abs(constraint.limit or 0.0) for constraint in layout.constraints])
    scales = np.where(limits > 0, limits, np.maximum(terms / 2, swing))
    return np.where(scales > 0, scales, 1.0)


def verify_point(
    context: Context, decisions: Array, known: Sequence[Array] = (), attempt: int = 0
) -> Verification:
    """Check decisions under the `known` disturbances and under fresh ones.

    The study's choice of parts has no say here. Each `attempt` draws other scenarios.
    """
    context = context.with_part("simulator", "cvodes").with_part("analyzer", "eigenvalues")
    free = np.count_nonzero(Box.of(context.model.layout.disturbances).width)
    # Where every corner is listed, the search need not look for them.
    predict = bool(free > _MAX_LISTED_DISTURBANCES)
    context = context.with_part("searcher", "gradient", stream=attempt + 1, corners=predict)
    before, point = context.counts["simulations"], None
    try:
        point = context.model.steady_states.at(decisions)
        stability = context.analyzer.analyze(ClosedLoop(point=point))
        if stability.verdict == "unstable":
            raise SimulationError(stability.reason)
        found = _Check(context, point, attempt).run(known)
    except SimulationError as error:
        found = Verification(point=point, violation=math.inf, scenarios=0, failure=error)
    return evolve(found, scenarios=context.counts["simulations"] - before)


class _Check:
    def __init__(self, context: Context, point: OperatingPoint, attempt: int) -> None:
        self._context, self._point = context, point
        self._box = Box.of(context.model.layout.disturbances)
        self._rng = context.rng(f"verification {attempt}")
        self._free = np.flatnonzero(self._box.width > 0)
        self._doubts = 0
        self._tried: list[Array] = []
        self._peaks: list[Array] = []
        self._restless: dict[str, dict[str, None]] = {}

    def run(self, known: Sequence[Array]) -> Verification:
        context, point = self._context, self._point
        corners, inside = self._corners(), self._inside()
        self._screen([self._box.nominal, *known, *corners, *inside])
        scales = excess_scales(context.simulator.algebra, point, np.ptp(self._peaks, axis=0))
        shares = np.max(self._peaks, axis=0) / scales
        tightest = [row for row in np.argsort(-shares) if np.ptp(self._peaks, axis=0)[row] > 0]
        scanned = [row for row in tightest if shares[row] > -_NEARLY_BINDING] or tightest[:1]
        for centre in distinct([self._worst_tried(row) for row in scanned])[:_MAX_SCANNED]:
            self._screen(self._lines_through(centre))
        context.progress("Verifying: a fresh search for the worst cases")
        starts = distinct([*known, *map(self._worst_tried, range(scales.size))])
        cases = list(context.searcher.search(point, self._box, starts))
        responses, gap = self._repeat(cases, scales)
        excess = np.array([case.excess for case in cases])
        every = "every corner" if len(corners) == 2**self._free.size else f"{len(corners)} corners"
        return Verification(
            point=point,
            violation=float(np.max(excess / scales, initial=0)),
            scenarios=0,
            worst_cases=tuple(cases),
            responses=responses,
            scales=scales,
            checked=(
                f"{every} of the disturbance box and points inside it",
                "a fresh gradient search",
                f"the tightest cases again in SciPy (the two agree to {gap:.0e} of the limit)",
                *(["the eigenvalues at rest"] if point.states.size else []),
            ),
            warnings=self._warnings(),
            details={"simulator_gap": gap},
        )

    def _corners(self) -> list[Array]:
        count = self._free.size
        if count <= _MAX_LISTED_DISTURBANCES:
            shares = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
        else:
            shares = self._rng.integers(0, 2, (_RANDOM_CORNERS, count)).astype(float)
            shares[:2] = [[0], [1]]
        return self._from_shares(shares)

    def _inside(self) -> list[Array]:
        count = 64 if self._free.size <= 4 else 16
        strata = self._rng.permuted(np.tile(np.arange(count), (self._free.size, 1)), axis=1).T
        return self._from_shares((strata + self._rng.random(strata.shape)) / count)

    def _from_shares(self, shares: Array) -> list[Array]:
        full = np.zeros((len(shares), self._box.nominal.size))
        full[:, self._free] = shares
        return list(self._box.at(full))

    def _lines_through(self, centre: Array) -> list[Array]:
        """One disturbance at a time across its range, where a bump would add to the worst case."""
        count = 8 if self._free.size <= 4 else 3
        points = []
        for index in self._free:
            for share in (np.arange(count) + self._rng.random(count)) / count:
                points.append(centre.copy())
                points[-1][index] = self._box.lower[index] + share * self._box.width[index]
        return points

    def _screen(self, disturbances: list[Array]) -> None:
        for disturbance in distinct(disturbances):
            self._context.progress(f"Verifying: scenario {len(self._tried) + 1}")
            response = self._context.simulator.rough.respond(self._point, disturbance)
            self._tried.append(disturbance)
            self._peaks.append(response.peak)
            if response.ending == "oscillating" and self._doubts < _MAX_SCANNED:
                # Only exact steps can tell little damping from none.
                self._doubts += 1
                self._note_ending(self._context.simulator.respond(self._point, disturbance))
            elif response.ending != "oscillating":
                self._note_ending(response)

    def _worst_tried(self, row: int) -> Array:
        return self._tried[int(np.argmax([peaks[row] for peaks in self._peaks]))]

    def _repeat(self, cases: list[WorstCase], scales: Array) -> tuple[dict[int, Trajectory], float]:
        """Run the tightest cases on the second simulator, and keep the worse of the two."""
        first = self._context.simulator
        second = self._context.with_part("simulator", "scipy").simulator
        shares = np.array([case.excess for case in cases]) / scales
        order = np.argsort(-shares).tolist()
        binding = [row for row in order if shares[row] > -_NEARLY_BINDING]
        # A limit that no disturbance moves says nothing about the simulation.
        moving = set(np.flatnonzero(np.ptp(self._peaks, axis=0)).tolist())
        moved = [row for row in order if row in moving][:1]
        disturbances = distinct([cases[row].disturbance for row in binding + moved + order[:1]])
        responses, gap = {}, 0.0
        # The next tightest were found with rough steps. They get every digit, if not a second run.
        for row in [row for row in order if row in moving][:_MAX_SCANNED]:
            if not any(np.array_equal(cases[row].disturbance, w) for w in disturbances):
                path = responses[row] = first.respond(self._point, cases[row].disturbance)
                cases[row] = evolve(cases[row], excess=path.peak[row], time=path.peak_time[row])
                if path.peak[row] > -_NEARLY_BINDING * scales[row]:
                    disturbances.append(cases[row].disturbance)
        for disturbance in disturbances:
            self._context.progress("Verifying: the second simulator")
            one, other = (s.respond(self._point, disturbance) for s in (first, second))
            self._note_ending(one)
            gap = max(gap, float(np.max(abs(one.peak - other.peak) / scales)))
            for row, case in enumerate(cases):
                if np.array_equal(case.disturbance, disturbance):
                    responses[row] = one
                if other.peak[row] > case.excess:
                    is_new = other.peak[row] - case.excess > PASSING_VIOLATION * scales[row]
                    where = WorstCase(0, other.peak_time[row], disturbance) if is_new else case
                    cases[row] = evolve(where, excess=float(other.peak[row]))
                    if is_new:
                        responses[row] = other
        return responses, gap

    def _note_ending(self, response: Trajectory) -> None:
        if response.ending != "settled":
            self._restless.setdefault(response.ending, {}).update(dict.fromkeys(response.restless))

    def _warnings(self) -> list[str]:
        warnings = []
        for ending, names in self._restless.items():
            listed = ", ".join(sorted(names)[:6]) + (", ..." if len(names) > 6 else "")
            if names:
                warnings.append(_ENDINGS[ending].format(listed))
        return warnings


_ENDINGS = {
    "moving": "Under some disturbances there is no settled state: a drift goes on in {}. "
    "The limits were checked far past the horizon, but not for ever.",
    "oscillating": "Under some disturbances the plant does not settle, but oscillates in {} (a "
    "limit cycle, or little damping). The limits were checked only as far as it was followed.",
    "horizon": "The plant is still moving at the horizon, in {}. Nothing later was checked.",
}
