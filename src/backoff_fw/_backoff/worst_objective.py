"""The objective in the settled state under its worst disturbance, as one more limit.

A bound on the objective becomes the last decision, and the objective: the epigraph form. So any
optimizer can find it, and it is verified like any limit.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, or_one
from backoff_fw._backoff.fixed_design import with_fixed_design, with_fixed_point
from backoff_fw._backoff.narrowing import narrowing_values
from backoff_fw._backoff.nominal import nominal_optimum
from backoff_fw._backoff.outer_loop import verify_decisions
from backoff_fw._backoff.recourse.verification import verify_recourse
from backoff_fw._backoff.restarts import Found
from backoff_fw._backoff.settled_plant import SettledPlant, as_vector
from backoff_fw._backoff.steady_program import SteadyProgram
from backoff_fw._backoff.verification import NEARLY_BINDING, Verification, verify_steps
from backoff_fw._backoff.worst_point import WorstPoint
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.dependence import reaches
from backoff_fw._models.layout import Constraint, Variable, Variables
from backoff_fw._models.model import ExplicitModel
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Trajectory, WorstCase
from backoff_fw._study.settings import BackoffSettings

Find: TypeAlias = Callable[[Context, Array], Found]

_BOUND = "(worst objective)"
_SAMPLES = 8  # Disturbances that show how far the objective moves.


def find_best_worst_case(context: Context, start: Array, find: Find) -> Found:
    """`find` on the model with the bound, and its answer in terms of the context's own."""
    epigraph = _Epigraph(context, start)
    own = context.with_model(epigraph.model)
    candidate, check = find(own, np.append(start, 1))
    if candidate.status == "solved" and check and check.point:
        # Only here has the bound a price. The start is the nominal optimum, or stands for it.
        cost = abs(check.point.objective - epigraph.objective_at_start)
        narrowing = narrowing_values(own, candidate, check, cost)
        candidate = evolve(candidate, details={**candidate.details, "narrowing": narrowing})
    if check and check.passed and context.model.layout.has_recourse:
        check = _best_at_rest(context, own, check)
    check = check and epigraph.own_check(check)
    if check and check.passed and epigraph.has_copy:
        check = _confirmed(context, check)
    point = candidate.point and epigraph.own_point(candidate.point, candidate.worst_cases)
    prices = None if candidate.prices is None else candidate.prices[:-1]
    cases = tuple(map(_own_case, candidate.worst_cases[:-1]))
    return evolve(candidate, point=point, worst_cases=cases, prices=prices), check


def with_worst_objective(context: Context, check: Verification, find: Find) -> Verification:
    """The check of given decisions, with their objective at its worst."""
    if (point := check.point) is None:
        return check
    worst = WorstPoint.of(point, np.nan, None)
    if not context.model.layout.has_recourse:
        worst = worst if check.failure else _when_settled(context, point, ())
    elif check.passed:
        fixed = context.with_model(with_fixed_point(context.model, point))
        best = find_best_worst_case(fixed, point.decisions, find)[1]
        if best and best.passed and isinstance(best.point, WorstPoint):
            worst = WorstPoint.of(point, best.point.objective, best.point.case)
    return evolve(check, point=worst)


class _Epigraph:
    """`model` has the bound as its last decision, and its limit as the last constraint.

    Where the limits hold at every instant, that one reads a copy of the plant which is always
    settled: more unknowns, whose equations are the steady ones.
    """

    def __init__(self, context: Context, start: Array) -> None:
        model, layout = context.model, context.model.layout
        self._source, self._plant = model, SettledPlant(model, model.equations)
        self.has_copy = bool(
            context.settings_as(BackoffSettings).transients
            and layout.states.size
            and any(reaches(model, part, ["objective"]).any() for part in ("states", "unknowns"))
        )
        guess = self._plant.steady.guess[:0]
        if self.has_copy:
            steady = model.steady_states
            guess = self._plant.at_rest(steady.at(steady.balanced(steady.start))).root
        own = evolve(
            layout,
            unknowns=Variables([*layout.unknowns, *as_vector("(settled)", guess)]),
            decisions=Variables([*layout.decisions, Variable(_BOUND, nominal=1.0)]),
            constraints=(*layout.constraints, Constraint(_BOUND)),
            worst_objective=False,
        )
        s, rest = Symbols.of(own), layout.guesses[-1].size
        unknowns, root = ca.vertsplit(s.unknowns, [0, layout.unknowns.size, own.unknowns.size])
        given = s._replace(unknowns=unknowns, decisions=s.decisions[:-1], rest=s.rest[:rest, 0])
        values = Values(*model.equations(*given))
        residuals, objective = [values.residuals], values.objective
        if self.has_copy:
            copy = self._plant.copy(root, ca.vertcat(given.decisions, s.disturbances, given.rest))
            residuals, objective = [*residuals, copy.residuals], copy.objective
        centre, span = self._range(context, start)
        bound = centre + span * (s.decisions[-1] - 1)
        excess = [values.excess, layout.sense * (objective - bound)]
        values = values._replace(residuals=residuals, excess=excess, objective=bound)
        self.model = ExplicitModel(own, s.equations(**values._asdict()))

    def own_point(self, point: OperatingPoint, cases: Sequence[WorstCase]) -> OperatingPoint:
        layout, steady = self._source.layout, self._source.steady_states
        own = OperatingPoint(
            point.decisions[:-1], point.states, point.unknowns[: layout.unknowns.size], 0
        )
        own = evolve(
            own, objective=float(steady._scores(steady.variables_of(own), own.decisions)[0][0])
        )
        if not cases:
            return WorstPoint.of(own, np.nan, None)
        worst = point.objective + layout.sense * cases[-1].excess
        return WorstPoint.of(own, worst, _own_case(cases[-1]))

    def own_check(self, check: Verification) -> Verification:
        count, size = len(self._source.layout.constraints), self._source.layout.unknowns.size

        def own_path(path: Trajectory) -> Trajectory:
            rows = {key: getattr(path, key)[..., :-1] for key in ("excess", "peak", "peak_time")}
            return evolve(path, unknowns=path.unknowns[:, :size], **rows)

        return evolve(
            check,
            point=check.point and self.own_point(check.point, check.worst_cases),
            worst_cases=tuple(map(_own_case, check.worst_cases[:-1])),
            responses={row: own_path(path) for row, path in check.responses.items() if row < count},
            scales=check.scales[:-1],
        )

    def _range(self, context: Context, start: Array) -> tuple[float, float]:
        """A bad value of the objective, and a natural step in it: the bound's origin and unit."""
        plant, box, steady = self._plant, context.box, self._source.steady_states
        point = steady.at(steady.balanced(start))
        self.objective_at_start = point.objective
        samples = box.latin_hypercube(context.rng("objective"), _SAMPLES)
        follow = partial(plant.follow, plant.at_rest(point))
        settled = filter(None, (follow(Algebra.hold(point, w)) for w in samples))
        values = np.array([point.objective, *map(plant.objective, settled)])
        values, sense = values[np.isfinite(values)], self._source.layout.sense
        span = max(np.ptp(values), SteadyProgram(self._source, point.decisions).cost_scale)
        return float(sense * np.max(sense * values)), float(or_one(np.array(span)))


def _own_case(case: WorstCase) -> WorstCase:
    return case if case.decisions is None else evolve(case, decisions=case.decisions[:-1])


def _best_at_rest(context: Context, bounded: Context, check: Verification) -> Verification:
    """The bound leaves the nominal setting open. The best one is taken, if it is safe too."""
    assert check.point is not None
    design, bound = np.split(check.point.decisions, [-1])
    fixed = context.with_model(with_fixed_design(context.model, design))
    if (best := nominal_optimum(fixed, [design]).point) is None:
        return check
    known = [case.disturbance for case in check.worst_cases]
    again = verify_decisions(bounded, np.append(best.decisions, bound), verify_recourse, known)
    return evolve(again, details={**check.details, **again.details}) if again.passed else check


def _confirmed(context: Context, check: Verification) -> Verification:
    """The plant need not settle where its copy does, as when a step ignites it."""
    point = check.point
    assert isinstance(point, WorstPoint)
    known = [point.case.disturbance] if point.case and point.case.disturbance.ndim == 1 else []
    true = _when_settled(context, point, known)
    cost = abs(true.objective - point.nominal_objective) + NEARLY_BINDING * abs(true.objective)
    if not abs(true.objective - point.objective) <= NEARLY_BINDING * cost:
        context.warn(
            "Under some disturbances the plant does not settle at the steady state that was "
            "optimised. The objective is that of where it goes, and a better point may exist."
        )
    return evolve(check, point=true)


def _when_settled(context: Context, point: OperatingPoint, known: Sequence[Array]) -> WorstPoint:
    """By verifying, without transients, a model whose one limit is the nominal objective."""
    nominal, layout = WorstPoint.of(point, np.nan, None).nominal_objective, context.model.layout
    steps = [
        evolve(w, motion="constant" if w.motion == "constant" else "step", max_rate=np.inf)
        for w in layout.disturbances
    ]
    disturbances = evolve(layout.disturbances, members=steps)
    own = evolve(layout, disturbances=disturbances, constraints=(Constraint(_BOUND),))
    s, values = context.model.symbolic()
    values = values._replace(excess=layout.sense * (values.objective - nominal))
    settled = context._with_settings(transients=False, beyond_horizon=True)
    settled = settled.with_model(ExplicitModel(own, s.equations(**values._asdict())))
    (case,) = verify_steps(settled, point, known, 0).worst_cases
    return WorstPoint.of(point, nominal + layout.sense * case.excess, case)
