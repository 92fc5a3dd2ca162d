"""The gaps of a model's conditions, as more limits.

Until a relief opens, the limit that it breaks is level: neither the search nor the optimizer has a
gradient to steer by. The relief's gap has one.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct, flat
from backoff_fw._backoff.iterate import require_stable
from backoff_fw._backoff.steady_program import SteadyProgram
from backoff_fw._errors import SimulationError, StudyError, TimeLimitError
from backoff_fw._models.conditions import COMPARISONS, gap_sizes, has_switches
from backoff_fw._models.instructions import Apply, replay
from backoff_fw._models.layout import Constraint
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Values
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import BackoffProblem, Candidate

_MARGIN = 1e-6  # Of a gap's terms, so that every simulator finds the switch on the same side.
_GAIN = 1e-4  # Of the cost's scale: more than that margin, or a bisection for the switch, can cost.
_MOST_TRIALS = 4  # Each is a whole optimisation. The last holds no switch.


class SwitchLimits:
    """For the `places` among some operations that a response can set off.

    Each limit holds while its switch stays on the side where it is at a point.
    """

    def __init__(self, model: Model, point: OperatingPoint, operations: set[int]) -> None:
        self._layout, self._operations = model.layout, operations
        s, values = model.symbolic()
        self._symbols, self._function = s, ca.Function("merged", s, values, {"cse": True})
        self._gaps = ca.vertcat(ca.SX(0, 1), *self._replay(())[1])
        at_rest = self._gaps_at(point)
        self._sides = at_rest > 0
        self.places = [
            int(place)
            for place in np.argsort(abs(at_rest), kind="stable")
            if ca.depends_on(gap := self._gaps[place], ca.vertcat(s.states, s.unknowns))
            or (ca.depends_on(gap, s.disturbances) and ca.depends_on(gap, s.decisions))
        ]

    def nearest(self) -> list[int]:
        """Of the `places` that compare one quantity with constants, the next on each side."""
        found: dict[Any, int] = {}
        for place in self.places:
            gap = self._gaps[place]
            parts = [gap.dep(0), gap.dep(1)] if gap.is_op(ca.OP_SUB) else [gap]
            key = (
                *(part.is_constant() or part.element_hash() for part in parts),
                self._sides[place],
            )
            found.setdefault(key, place)
        return list(found.values())

    def _gaps_at(self, point: OperatingPoint) -> Array:
        rest = point.states, point.unknowns, point.decisions, *self._layout.guesses[3:5], point.rest
        return flat(ca.Function("gaps", self._symbols, [self._gaps])(*rest))

    def stay_at(self, point: OperatingPoint, places: list[int]) -> bool:
        return np.array_equal(self._gaps_at(point)[places] > 0, self._sides[places])

    def model(self, places: list[int], *, is_held: bool) -> Model:
        """With these limits alone; or, with their switches held, after the model's own."""
        values, gaps = self._replay(places if is_held else ())
        rows = ca.vertcat(*(gaps[place] for place in places))
        margins = _MARGIN * gap_sizes(self._layout, self._symbols, rows)
        rows = (1 - 2 * self._sides[places]) * rows + margins
        added = tuple(Constraint(f"(switch {place})") for place in places)
        layout = evolve(self._layout, constraints=self._layout.constraints * is_held + added)
        values = values._replace(excess=[values.excess, rows] if is_held else rows)
        return ExplicitModel(layout, self._symbols.equations(**values._asdict()))

    def _replay(self, held: Sequence[int]) -> tuple[Values, list[Any]]:
        gaps: list[Any] = []

        def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
            if operation not in self._operations:
                return apply(operands)
            gaps.append(operands[1] - operands[0])
            place = len(gaps) - 1
            return [ca.SX(float(self._sides[place]))] if place in held else apply(operands)

        return Values(*replay(self._function, [s.nonzeros() for s in self._symbols], rule)), gaps


def switching_scenarios(
    context: Context, point: OperatingPoint, known: Sequence[Array]
) -> list[Array]:
    """For each switch or corner, the disturbance that drives the plant furthest its way."""
    model = context.model
    kinks = {ca.OP_FMIN, ca.OP_FMAX} if model.layout.piecewise else set()
    if not (kinks or has_switches(model.equations)):
        return []
    if not (limits := SwitchLimits(model, point, COMPARISONS | kinks)).places:
        return []
    context.progress("Searching for what sets off each switch")
    searcher = context.with_model(limits.model(limits.nearest(), is_held=False)).searcher
    return distinct(case.disturbance for case in searcher.search(point, context.box, known))


def with_switching_scenarios(context: Context, problem: BackoffProblem) -> BackoffProblem:
    """As the optimizer's own search has nothing to climb where a limit is level."""
    if context.model.layout.piecewise:
        with suppress(SimulationError, TimeLimitError):  # The optimizer is to deal with those.
            point = context.model.steady_states.at(problem.start)
            require_stable(context, point)
            if found := switching_scenarios(context, point, []):
                return evolve(problem, scenarios=tuple(distinct([problem.box.nominal, *found])))
    return problem


def optimize_at_switches(context: Context, problem: BackoffProblem) -> Candidate:
    """First with every switch held. Those in the way are then let go, if that pays."""
    model, own = context.model, problem.tightening.size
    try:
        limits = SwitchLimits(model, model.steady_states.at(problem.start), COMPARISONS)
        span = SteadyProgram(model, problem.start).cost_scale
    except SimulationError:
        found: Candidate = context.optimizer.optimize(problem)
        return found
    held = limits.places
    while (best := _trial(context, problem, limits, held)).found.status != "solved" and held:
        cases = zip(held, best.found.worst_cases[own:], strict=False)
        broken = [k for k, case in cases if case.excess > 0]
        held = [k for k in held if broken and k not in broken]
    last = best
    for trials_left in reversed(range(_MOST_TRIALS)):
        if not (last.binding and (start := best.found.point)):
            break
        held = [k for k in held if trials_left and k not in last.binding]
        last = _trial(context, evolve(problem, start=start.decisions), limits, held)
        if last.found.status != "solved" or last.found.point is None:
            break
        if model.layout.sense * (start.objective - last.found.point.objective) > _GAIN * span:
            best = last
    for warning in best.warnings:
        context.warn(warning)
    if best.binding and not best.warnings:
        context.warn(
            "The point stops short of where a disturbance would set off a condition in "
            f"{model.layout.piecewise_keys('jump') or 'the model'}. No margin shows that."
        )
    prices = None if best.found.prices is None else best.found.prices[:own]
    return evolve(best.found, worst_cases=best.found.worst_cases[:own], prices=prices)


class _Trial(NamedTuple):
    found: Candidate
    binding: list[int]
    warnings: list[str]


def _trial(
    context: Context, problem: BackoffProblem, limits: SwitchLimits, held: list[int]
) -> _Trial:
    own = problem.tightening.size
    if not held:
        with context._run.warnings_apart() as warnings:
            found = context.optimizer.optimize(problem)
        return _Trial(found, [], warnings)
    posed = evolve(problem, tightening=np.pad(problem.tightening, (0, len(held))))
    with context._run.warnings_apart() as warnings:
        try:
            found = context.with_model(limits.model(held, is_held=True)).optimizer.optimize(posed)
            point = found.point and context.model.steady_states.at(found.point.decisions)
        except (SimulationError, StudyError):  # A branch that is held may leave its domain.
            point = None
    if not point or (found.status == "solved" and not limits.stay_at(point, held)):
        return _Trial(Candidate(status="failed"), [], [])
    if warnings or found.prices is None:  # At an edge, no price shows what is in the way.
        return _Trial(found, held, warnings)
    return _Trial(found, [k for k, p in zip(held, found.prices[own:], strict=True) if p], warnings)
