"""The check of an operating point on the true model, apart from the method that found it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from backoff_fw._arrays import Array, distinct, or_one
from backoff_fw._backoff.breakpoints import breakpoint_scenarios
from backoff_fw._backoff.fresh_signals import fresh_signals
from backoff_fw._backoff.iterate import require_stable
from backoff_fw._backoff.switch_limits import switching_scenarios
from backoff_fw._errors import SimulationError
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.layout import Layout
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.interfaces import Simulator
from backoff_fw._plugins.records import Trajectory, WorstCase
from backoff_fw._study.settings import BackoffSettings

PASSING_VIOLATION = 1e-6  # Of a limit: a hundred times the integrators' tolerance.

MAX_LISTED_DISTURBANCES = 10  # Their 1024 corners take a few seconds.
RANDOM_CORNERS = 64  # Beyond that, beside those that the search predicts.
# Points inside the box, and on each line across it. Only a few dimensions can be filled densely.
_FEW, _POINTS_FOR_FEW, _POINTS_FOR_MANY = 4, (64, 8), (16, 3)
NEARLY_BINDING = 1e-3  # Of a limit: the error of a rough simulation could hide a violation.
_MAX_SCANNED = 3  # How many of the tightest cases get each costlier check.


@frozen(eq=False, kw_only=True)
class Verification:
    """What a point's check found, on the true model.

    `worst_cases` has an entry for each constraint, and `responses` their trajectories by
    constraint. `violation` is the largest excess as a share of its scale, or infinity after a
    `failure`. `checked` says in words what was done. `details` go into the result as they are.
    `tried` may list scenarios with their peaks, which shows where several tie.
    """

    point: OperatingPoint | None
    violation: float
    scenarios: int
    worst_cases: tuple[WorstCase, ...] = ()
    responses: Mapping[int, Trajectory] = field(factory=dict)
    scales: Array = field(factory=lambda: np.zeros(0))
    tried: Sequence[tuple[Array, Array]] = ()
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
    return or_one(np.where(limits > 0, limits, np.maximum(terms / 2, swing)))


def unbounded_warnings(layout: Layout, cases: Sequence[WorstCase]) -> list[str]:
    return [
        f"A disturbance that keeps moving breaks {limit.name} in time, whatever the margin: "
        "its effect never dies away, as with an integrator or an undamped resonance."
        for limit, case in zip(layout.constraints, cases, strict=False)
        if case.is_unbounded
    ]


def verify_steps(
    context: Context, point: OperatingPoint, known: Sequence[Array], attempt: int
) -> Verification:
    """Check a point under the `known` scenarios and fresh ones. The study's parts have no say."""
    context = context.with_part("simulator", "cvodes").with_part("analyzer", "eigenvalues")
    # Where every corner is listed, the search need not look for them.
    predict = context.box.free.size > MAX_LISTED_DISTURBANCES or bool(context.box.uncertainty)
    context = context.with_part("searcher", "gradient", stream=attempt + 1, corners=predict)
    require_stable(context, point)
    known = [*known, *breakpoint_scenarios(context, point, known)]
    known += switching_scenarios(context, point, known)
    return _StepVerifier(context, point, attempt).run(known)


class _StepVerifier:
    def __init__(self, context: Context, point: OperatingPoint, attempt: int) -> None:
        self._context, self._point = context, point
        self._box = context.box
        self._rng = context.rng(f"verification {attempt}")
        self._free = self._box.free
        self._inside, self._on_a_line = (
            _POINTS_FOR_FEW if self._free.size <= _FEW else _POINTS_FOR_MANY
        )
        self._oscillations = 0
        self._tried: list[Array] = []
        self._peaks: list[Array] = []
        self._restless: defaultdict[str, set[str]] = defaultdict(set)

    def run(self, known: Sequence[Array]) -> Verification:
        context, point = self._context, self._point
        layout, regularized = context.model.layout, context.counts["regularized_simulations"]
        box, is_listed = self._box, self._free.size <= MAX_LISTED_DISTURBANCES
        corners = box.corners() if is_listed else box.random_corners(self._rng, RANDOM_CORNERS)
        if box.uncertainty and is_listed:  # No list holds all of a set's extreme points.
            more = box.random_corners(self._rng, min(2 * len(corners), RANDOM_CORNERS))
            corners = np.vstack([corners, more])
        steps = [scenario for scenario in known if not box.is_signal(scenario)]
        self._screen([box.nominal, *steps, *corners, *box.latin_hypercube(self._rng, self._inside)])
        scales = excess_scales(context.simulator.algebra, point, np.ptp(self._peaks, axis=0))
        shares = np.max(self._peaks, axis=0) / scales
        spreads = np.ptp(self._peaks, axis=0)
        tightest = [row for row in np.argsort(-shares) if spreads[row] > 0]
        scanned = [row for row in tightest if shares[row] > -NEARLY_BINDING] or tightest[:1]
        worst = self._worst_tried()
        for centre in distinct([worst[row] for row in scanned])[:_MAX_SCANNED]:
            self._screen(self._lines_through(centre))
        context.progress("Verifying: a fresh search for the worst cases")
        starts = distinct([*known, *self._worst_tried()])
        signals, worst_signals = self._try_signals()
        cases = list(context.searcher.search(point, self._box, [*starts, *worst_signals]))
        responses, gap = self._repeat(cases, scales)
        excess = np.array([case.excess for case in cases])
        every = "every corner" if is_listed else f"{len(corners)} corners"
        every += " of the disturbance box"
        if box.uncertainty:
            every = f"{len(distinct(corners))} points on the edge of the uncertainty set"
        return Verification(
            point=point,
            violation=float(np.max(excess / scales, initial=0)),
            scenarios=0,
            worst_cases=tuple(cases),
            responses=responses,
            scales=scales,
            tried=list(zip(self._tried, self._peaks, strict=True)),
            checked=(
                f"{every} and points inside it",
                *[f"{signals} square waves and random signals in SciPy"] * bool(signals),
                "a fresh gradient search" + ", over signals too" * bool(signals),
                f"the tightest cases again in SciPy (the two agree to {gap:.0e} of the limit)",
                *(["the eigenvalues at rest"] if point.states.size else []),
                *["all of it with the true dead times"] * bool(layout.dead_times.any()),
                *[_REGULARIZED] * (context.counts["regularized_simulations"] > regularized),
            ),
            warnings=[
                *(_warning(ending, sorted(names)) for ending, names in self._restless.items()),
                *unbounded_warnings(layout, cases),
            ],
            details={"simulator_gap": gap},
        )

    @cached_property
    def _second(self) -> Simulator:
        return self._context.with_part("simulator", "scipy").simulator

    def _try_signals(self) -> tuple[int, list[Array]]:
        """How many fresh signals the second simulator ran, and the worst for each constraint."""
        context, point, box = self._context, self._point, self._box
        if not (point.states.size and box.having("any").any()):
            return 0, []
        context.progress("Verifying: square waves and random signals")
        horizon = context.settings_as(BackoffSettings).horizon or 1.0
        signals = fresh_signals(context.simulator.algebra, point, box, horizon, self._rng)
        peaks, times = self._second.rough.peaks(point, signals)
        self._peaks += list(peaks)
        self._tried += signals
        return len(signals), distinct(c.disturbance for c in WorstCase.among(signals, peaks, times))

    def _lines_through(self, centre: Array) -> list[Array]:
        """One disturbance at a time across its range, where a bump would add to the worst case."""
        count, points = self._on_a_line, []
        for index in self._free:
            for share in (np.arange(count) + self._rng.random(count)) / count:
                points.append(centre.copy())
                points[-1][index] = self._box.lower[index] + share * self._box.width[index]
        return list(self._box.nearest(np.array(points))) if self._box.uncertainty else points

    def _screen(self, disturbances: list[Array]) -> None:
        disturbances = distinct(disturbances)
        responses = self._context.simulator.rough.respond_to_each(self._point, disturbances)
        for disturbance, response in zip(disturbances, responses, strict=True):
            self._context.progress(f"Verifying: scenario {len(self._tried) + 1}")
            self._tried.append(disturbance)
            self._peaks.append(response.peak)
            if response.ending != "oscillating":
                self._note_ending(response)
            elif self._oscillations < _MAX_SCANNED:
                # Only exact steps can tell little damping from none.
                self._oscillations += 1
                self._note_ending(self._context.simulator.respond(self._point, disturbance))

    def _worst_tried(self) -> list[Array]:
        """For each constraint."""
        return [self._tried[place] for place in np.argmax(self._peaks, axis=0)]

    def _repeat(self, cases: list[WorstCase], scales: Array) -> tuple[dict[int, Trajectory], float]:
        """Run the tightest cases on the second simulator, and keep the worse of the two."""
        first, second = self._context.simulator, self._second
        shares = np.array([case.excess for case in cases]) / scales
        order = np.argsort(-shares).tolist()
        binding = [row for row in order if shares[row] > -NEARLY_BINDING]
        # A limit that no disturbance moves says nothing about the simulation.
        moving = set(np.flatnonzero(np.ptp(self._peaks, axis=0)).tolist())
        moved = [row for row in order if row in moving][:1]
        disturbances = distinct([cases[row].disturbance for row in binding + moved + order[:1]])
        responses, gap = {}, 0.0
        # The next tightest were found with rough steps. They get every digit, if not a second run.
        for row in [row for row in order if row in moving][:_MAX_SCANNED]:
            if not any(np.array_equal(cases[row].disturbance, w) for w in disturbances):
                path = responses[row] = first.respond(self._point, cases[row].disturbance)
                # A signal's excess may allow for others, with more spells than it has.
                allowed = cases[row].excess if cases[row].disturbance.ndim > 1 else -np.inf
                excess = max(path.peak[row], allowed)
                cases[row] = evolve(cases[row], excess=excess, time=path.peak_time[row])
                if path.peak[row] > -NEARLY_BINDING * scales[row]:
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
        if response.ending != "settled" and response.restless:
            self._restless[response.ending].update(response.restless)


_REGULARIZED = "some of this with steep switches and roots at zero eased into narrow ramps"
_ENDINGS = {
    "moving": "Under some disturbances there is no settled state: a drift goes on in {}. "
    "The limits were checked far past the horizon, but not for ever.",
    "oscillating": "Under some disturbances the plant does not settle, but oscillates in {} (a "
    "limit cycle, or little damping). The limits were checked only as far as it was followed.",
    "horizon": "The plant is still moving at the horizon, in {}. Nothing later was checked.",
}


def _warning(ending: str, names: list[str]) -> str:
    return _ENDINGS[ending].format(", ".join(names[:6]) + (", ..." if names[6:] else ""))
