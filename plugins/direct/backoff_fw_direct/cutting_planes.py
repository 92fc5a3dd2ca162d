"""The direct optimizer: search and optimise in turn, until the search finds nothing new."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    BackoffProblem,
    Candidate,
    Optimizer,
    SimulationError,
    StudyError,
    TimeLimitError,
    WorstCase,
    excess_scales,
    option,
)
from backoff_fw_direct.descent import Descent
from backoff_fw_direct.master import AIM
from backoff_fw_direct.proof import is_proven_infeasible
from backoff_fw_direct.trial import Trial

_NEW_SCENARIOS_IN_A_ROUND = 6
_RANDOM_STARTS = 8
_SECOND_CHANCES = 4


@frozen
class CuttingPlanesOptions:
    max_rounds: int = option(50, at_least=1, doc="Searches before the status becomes `limit`.")


class CuttingPlanes(Optimizer[BackoffProblem, Candidate]):
    """Optimises against the scenarios that the searcher finds, with the simulator's gradients."""

    name = "cutting_planes"
    provides = frozenset({"backoff"})
    needs = frozenset({"continuous_model"})
    Options = CuttingPlanesOptions

    def optimize(self, problem: BackoffProblem) -> Candidate:
        self._scenarios = list(problem.scenarios) or [problem.box.nominal]
        self._descent: Descent | None = None
        self._workable: list[Array] = []
        try:
            return self._alternate(problem)
        except TimeLimitError as error:
            point = self._descent.trial.point if self._descent else None
            point = point or self.context.simulator.steady_state(problem.start)
            return Candidate(status="limit", point=point, message=str(error))
        except SimulationError as error:
            if error.left_domain:
                advice = "No decisions that were tried avoid it. Mend the model or the ranges."
                raise StudyError.at(error.key, f"{error}. {advice}") from None
            message = f"The plant fails at every point that was tried: {error}."
            return Candidate(status="failed", message=message)

    def _alternate(self, problem: BackoffProblem) -> Candidate:
        context, starts = self.context, self._starts(problem.start)
        trial, descent, converged = self._first_workable(starts), None, False
        for _ in range(self.options.max_rounds):
            try:
                cases = context.searcher.search(trial.point, problem.box, self._scenarios)
                if descent is None:
                    swing = np.array([case.excess for case in cases]) - trial.at_rest
                    scales = excess_scales(context.simulator.algebra, trial.point, swing)
                found = self._add_scenarios(trial, cases, descent, scales, problem.tightening)
            except SimulationError as error:
                if error.disturbance is not None:
                    self._scenarios.insert(0, error.disturbance)
                trial, descent = self._retreat(starts, error), None
                continue
            self._workable.append(trial.point.decisions)
            if descent is None:
                descent = Descent(context, trial, scales, problem.tightening)
            elif not found:
                candidate = self._conclude(descent, cases, converged, problem)
                if candidate.status == "solved":
                    others, to_beat = descent.across_kinks(), descent
                elif candidate.status == "infeasible" and not candidate.proven:
                    others, to_beat = itertools.islice(starts, _SECOND_CHANCES), None
                else:
                    return candidate
                descent = self._better(others, to_beat, scales, problem.tightening)
                if descent is None:
                    return candidate
            self._descent = descent
            converged = descent.run()
            trial = descent.trial
        message = "The search still finds new scenarios. Raise the optimizer's max_rounds."
        return Candidate(status="limit", point=trial.point, message=message)

    def _better(
        self, starts: Iterator[Array], to_beat: Descent | None, scales: Array, tightening: Array
    ) -> Descent | None:
        """A descent from another start that meets the known scenarios and gains, if one does."""
        for start in starts:
            try:
                trial = Trial.at(self.context, start, self._scenarios)
            except SimulationError:
                continue
            descent = Descent(self.context, trial, scales, tightening)
            if (
                descent.run()
                and descent.is_feasible
                and (not to_beat or to_beat.loses_to(descent.trial))
            ):
                return descent
        return None

    def _starts(self, start: Array) -> Iterator[Array]:
        decisions = self.model.layout.decisions
        yield from (start, decisions.nominal)
        reach = np.maximum(abs(decisions.nominal), 1)
        lower = np.where(np.isfinite(decisions.lower), decisions.lower, decisions.nominal - reach)
        upper = np.where(np.isfinite(decisions.upper), decisions.upper, decisions.nominal + reach)
        yield from (upper, lower)
        yield from self.context.rng("starts").uniform(lower, upper, (_RANDOM_STARTS, start.size))

    def _first_workable(
        self, starts: Iterator[Array], error: SimulationError | None = None
    ) -> Trial:
        """The next start at which the plant is stable and survives the known scenarios."""
        for start in starts:
            try:
                return Trial.at(self.context, start, self._scenarios)
            except SimulationError as failure:
                error = error or failure
        assert error is not None
        raise error

    def _retreat(self, starts: Iterator[Array], error: SimulationError) -> Trial:
        try:
            return self._first_workable(iter(self._workable[::-1]), error)
        except SimulationError:
            return self._first_workable(starts, error)

    def _add_scenarios(
        self,
        trial: Trial,
        cases: tuple[WorstCase, ...],
        descent: Descent | None,
        scales: Array,
        tightening: Array,
    ) -> bool:
        """Add the disturbances that break a limit by more than the known ones do."""
        scales = descent.scales if descent else scales
        excess = np.array([case.excess for case in cases])
        shares = (excess + tightening) / scales
        # Where the limits conflict, only what is worse than the conflict changes the answer.
        floor = 1.001 * descent.violation(trial) if descent and not descent.is_feasible else 0
        before = len(self._scenarios)
        for row in np.argsort(-shares):
            disturbance = cases[row].disturbance
            is_worse = shares[row] > floor and excess[row] - trial.excess[row] > AIM * scales[row]
            if is_worse and not any(np.array_equal(disturbance, w) for w in self._scenarios):
                trial.add(disturbance)
                self._scenarios.append(disturbance)
            if len(self._scenarios) - before == _NEW_SCENARIOS_IN_A_ROUND:
                break
        return len(self._scenarios) > before

    def _conclude(
        self,
        descent: Descent,
        cases: tuple[WorstCase, ...],
        converged: bool,
        problem: BackoffProblem,
    ) -> Candidate:
        trial = descent.trial
        found: dict[str, Any] = {"point": trial.point, "worst_cases": cases}
        if not converged:
            return Candidate(status="limit", message="The optimizer did not converge.", **found)
        if not descent.is_feasible:
            proven = not problem.tightening.any() and is_proven_infeasible(trial, descent.scales)
            return Candidate(status="infeasible", proven=proven, **found)
        if descent.edge:
            self.context.warn(
                f"The point lies at the edge of where the plant works. Just beyond it, "
                f"{descent.edge}. Keep a distance of your own from that edge."
            )
        return Candidate(status="solved", prices=descent.prices, **found)
