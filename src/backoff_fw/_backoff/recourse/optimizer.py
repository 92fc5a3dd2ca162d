"""The best design with recourse, by the outer approximation of Halemane and Grossmann (1983)."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._backoff.cutting_planes import CuttingPlaneOptimizer, edge_warning
from backoff_fw._backoff.outer_loop import find_verified
from backoff_fw._backoff.recourse.multiperiod import MultiperiodDesign
from backoff_fw._backoff.recourse.problem import MET, Recourse, RecourseProblem
from backoff_fw._backoff.recourse.search import full_search, quick_search
from backoff_fw._backoff.recourse.verification import verify_recourse, worst_cases
from backoff_fw._backoff.steady_simulator import SteadySimulator
from backoff_fw._backoff.verification import Verification
from backoff_fw._errors import SimulationError, TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.interfaces import Optimizer
from backoff_fw._plugins.records import BackoffProblem, Candidate

_OTHER_STARTS = 16  # Where some disturbance leaves the plant no steady state at any setting.
_NEW_PERIODS_IN_A_ROUND = 6  # Each makes the NLP larger, and the worst few often do.
_ALIKE = 0.9  # The cosine between the multipliers of two settings that stand for one conflict.


def find_with_recourse(context: Context, start: Array) -> tuple[Candidate, Verification | None]:
    """The outer loop, with parts that set the adjustable decisions anew for each disturbance."""
    own = context.with_model(context.model)
    recourse, untightened = Recourse(own), np.zeros(len(own.model.layout.constraints))
    own.optimizer = RecourseOptimizer(recourse)
    own.simulator = SteadySimulator(
        own, lambda point, w: RecourseProblem(recourse, point, untightened).solve(w).excess
    )
    return find_verified(own, start, partial(verify_recourse, recourse=recourse))


class RecourseOptimizer(Optimizer[BackoffProblem, Candidate]):
    """Each disturbance that no setting serves becomes a period of the design."""

    def __init__(self, recourse: Recourse) -> None:
        super().__init__(recourse.context, None)
        self._recourse = recourse

    def optimize(self, problem: BackoffProblem) -> Candidate:
        self._problem, self._scenarios = problem, list(problem.scenarios)
        self._point: OperatingPoint | None = None
        try:
            return self._alternate()
        except TimeLimitError as error:
            return Candidate(status="limit", point=self._point, message=str(error))
        except SimulationError as error:
            message = f"The plant fails at every point that was tried: {error}."
            return Candidate(status="failed", message=message)

    def _alternate(self) -> Candidate:
        context, ranges = self.context, self.model.layout.decisions
        spread = ranges.spread(context.rng("starts"), _OTHER_STARTS)
        starts = iter([self._problem.start, ranges.nominal, *spread])
        inner, workable = self._first_workable(starts), list[Array]()
        design: MultiperiodDesign | None = None
        converged = was_infeasible = False
        for _ in range(CuttingPlaneOptimizer.max_rounds):
            self._point = inner.point
            is_infeasible = bool(design and not design.region.is_feasible)
            try:
                quick_search(inner, self._scenarios)
                found = self._add_scenarios(inner, MET if design else -np.inf)
                if design and not (found or is_infeasible):
                    full_search(context, inner)
                    found = self._add_scenarios(inner, MET)
            except SimulationError as error:
                self._scenarios += [] if error.disturbance is None else [error.disturbance]
                inner = self._first_workable(itertools.chain(workable[::-1], starts), error)
                design = None
                continue
            # A conflict gets a second round, in which a period may start from a better setting.
            if design and (was_infeasible if is_infeasible else not found):
                return self._conclude(design, inner, converged)
            workable.append(inner.point.decisions)
            settings = [inner.solve(w) for w in self._scenarios]
            design = MultiperiodDesign(inner, settings, self._problem.tightening)
            converged, was_infeasible = design.region.run(), is_infeasible
            first, *others = design.decisions()
            self._recourse.hints |= {
                w.tobytes(): u for w, u in zip(self._scenarios, others, strict=True)
            }
            inner = self._at(first)
        message = "The search still finds disturbances that no setting serves."
        return Candidate(status="limit", point=self._point, message=message)

    def _at(self, decisions: Array) -> RecourseProblem:
        steady = self.model.steady_states
        point = steady.at(steady.balanced(decisions))
        return RecourseProblem(self._recourse, point, self._problem.tightening)

    def _first_workable(
        self, starts: Iterable[Array], error: SimulationError | None = None
    ) -> RecourseProblem:
        """At the next start at which each known disturbance has a setting with a steady state."""
        for start in starts:
            try:
                inner = self._at(start)
                for disturbance in self._scenarios:
                    inner.solve(disturbance)
                return inner
            except SimulationError as failure:
                error = error or failure
        assert error is not None
        raise error

    def _add_scenarios(self, inner: RecourseProblem, floor: float) -> bool:
        """Add the worst disturbance of each conflict, if it is above the floor and a known one."""
        known = [inner.solve(w) for w in self._scenarios]
        covered, added = list[Array](), 0
        nominal = inner.solve(self._problem.box.nominal)
        for setting in sorted(inner.tried.values(), key=lambda s: -s.level - MET * (s in known)):
            if setting.level <= floor or added == _NEW_PERIODS_IN_A_ROUND:
                break
            conflict = setting.weights / np.linalg.norm(setting.weights)
            if setting is nominal or any(conflict @ other > _ALIKE for other in covered):
                continue
            covered.append(conflict)
            if setting not in known:
                self._scenarios.append(setting.disturbance)
                added += 1
        return added > 0

    def _conclude(
        self, design: MultiperiodDesign, inner: RecourseProblem, converged: bool
    ) -> Candidate:
        region, settings = design.region, [inner.at_rest, *map(inner.solve, self._scenarios)]
        cases = worst_cases(settings, np.array([setting.excess for setting in settings]))
        answer = partial(Candidate, point=inner.point, worst_cases=cases)
        if region.master_failed:
            message = "The NLP solver found no optimum. Name another as solvers.nlp."
            return answer(status="failed", message=message)
        if not converged:
            return answer(status="limit", message="The optimizer did not converge.")
        if not region.is_feasible:
            return answer(status="infeasible", proven=design.is_proven_unsafe())
        if design.is_held_by_stability():
            self.context.warn(edge_warning(SimulationError("a settled state is unstable")))
        elif region.edge:
            self.context.warn(edge_warning(SimulationError("a steady state ends, or jumps")))
        return answer(status="solved", prices=design.prices())
