"""Outer approximation: search and optimise in turn, until the search finds nothing new."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.infeasibility import least_violation
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._backoff.regimes import Regime
from backoff_fw._backoff.set_iterate import SetIterate, is_curved
from backoff_fw._backoff.survey import FEW_DECISIONS
from backoff_fw._backoff.trust_region import AIM, TrustRegion
from backoff_fw._backoff.verification import excess_scales, unbounded_warnings
from backoff_fw._errors import SimulationError, StudyError, TimeLimitError
from backoff_fw._plugins.interfaces import Optimizer
from backoff_fw._plugins.records import BackoffProblem, Candidate, WorstCase

_NEW_SCENARIOS_IN_A_ROUND = 6  # Each is simulated at every step, and the worst few often do.
# Where the plant fails at the given starts: how many others, with few decisions and with many.
_OTHER_STARTS = 32, 8
_NEAREST_SWITCHES = 4  # A run starts beyond each. The nominal search has been to the others.
_OUT_OF_PROPORTION = 1  # A violation as large as the limit itself.
_CLEARLY_WORSE = 1.001  # Times the violation of limits that conflict: beyond how well it is known.


def edge_warning(failure: SimulationError) -> str:
    return (
        f"The point lies at the edge of where the plant works. Just beyond it, {failure}. "
        "Keep a distance of your own from that edge."
    )


class CuttingPlaneOptimizer(Optimizer[BackoffProblem, Candidate]):
    """Optimises against the scenarios that the searcher finds (Blankenship and Falk, 1976).

    It works as it is. A subclass may bring its own kind of `iterate`, and a `trust_region` with
    its own master problem. `max_rounds` is the most searches, and `max_steps` the most steps
    between two. With `exact_gradients`, it also proves a plant with integrators infeasible.
    """

    provides = frozenset({"backoff"})
    max_rounds = 50
    max_steps = 300
    exact_gradients = False

    def iterate(self, decisions: Array, scenarios: list[Array]) -> Iterate:
        """The plant at some decisions, simulated under the scenarios."""
        kind = SetIterate if is_curved(self.context.box) else Iterate
        return kind(self.context, decisions, scenarios)

    def scales(self, start: Iterate, swing: Array) -> Array:
        """Each constraint's size. `swing` is how far the worst cases at the start raise it."""
        return excess_scales(self.context.simulator.algebra, start.point, swing)

    def trust_region(
        self, start: Iterate, scales: Array, tightening: Array
    ) -> TrustRegion[Iterate]:
        """What optimises from a start, against its scenarios."""
        return TrustRegion(start, scales, tightening)

    def optimize(self, problem: BackoffProblem) -> Candidate:
        # Signals are dear to find, so a problem that goes on from the last keeps those of that.
        earlier: list[Array] = getattr(self, "_scenarios", []) if problem.scenarios else []
        known = [*problem.scenarios, *filter(problem.box.is_signal, earlier)]
        known = distinct(known) if len(known) > len(problem.scenarios) else known
        self._problem, self._scenarios = problem, known or [problem.box.nominal]
        self._region: TrustRegion[Iterate] | None = None
        try:
            return self._alternate()
        except TimeLimitError as error:
            point = self._region.iterate.point if self._region else None
            point = point or self.context.simulator.steady_state(problem.start)
            return Candidate(status="limit", point=point, message=str(error))
        except SimulationError as error:
            if error.left_domain:
                advice = "No decisions that were tried avoid it. Mend the model or the ranges."
                raise StudyError.at(error.key, f"{error}. {advice}") from None
            message = f"The plant fails at every point that was tried: {error}."
            return Candidate(status="failed", message=message)

    def _alternate(self) -> Candidate:
        """Each round is a search at the iterate, and then the best point against all that is known.

        There is no `region` at a new start, since its first search gives the constraints' scales.
        """
        problem, starts, workable = self._problem, self._starts(), list[Array]()
        iterate, region, converged = self._first_workable(starts), None, False
        for _ in range(self.max_rounds):
            self.context.progress("Searching for the worst cases")
            try:
                cases = self.context.searcher.search(iterate.point, problem.box, self._scenarios)
                if region is None:
                    swing = np.array([case.excess for case in cases]) - iterate.at_rest
                    self._scales = self.scales(iterate, swing)
                found = self._add_scenarios(iterate, cases, region)
            except SimulationError as error:
                if error.disturbance is not None:
                    self._scenarios.insert(0, error.disturbance)
                retreat = itertools.chain(workable[::-1], starts)
                iterate, region = self._first_workable(retreat, error), None
                continue
            if found and region and (safer := self._safer(iterate, workable)):
                iterate, region = safer, None
            workable.append(iterate.point.decisions)
            if region is None:
                region = self.trust_region(iterate, self._scales, problem.tightening)
            elif not found:
                candidate = self._conclude(region, cases, converged)
                is_held = candidate.status == "solved" and any(region.prices)
                if (better := self._across_kinks(region, is_held)) is None:
                    return candidate
                region = better
            self._region = region
            converged = region.run(self.max_steps)
            iterate = region.iterate
        message = "The search still finds new scenarios. Raise the optimizer's max_rounds."
        return Candidate(status="limit", point=iterate.point, message=message)

    def _safer(self, iterate: Iterate, earlier: list[Array]) -> Iterate | None:
        """An earlier point, if a new scenario is out of all proportion here, as near instability.

        Cuts at such a point say nothing about where the limit is met.
        """
        violation = np.max(iterate.excess / self._scales)
        for decisions in reversed(earlier) if violation > _OUT_OF_PROPORTION else ():
            with suppress(SimulationError):
                other = self.iterate(decisions, self._scenarios)
                if np.max(other.excess / self._scales) < violation / 2:
                    return other
        return None

    def _across_kinks(
        self, to_beat: TrustRegion[Iterate], is_held: bool
    ) -> TrustRegion[Iterate] | None:
        """A run from beyond a switch or a kink of the steady state that gains, if one does."""
        decisions, starts = to_beat.iterate.point.decisions, []
        if "piecewise_linear_model" not in self.model.provides:  # No jumps, and slow to build.
            starts = [*Regime(self.model, decisions).across(decisions)][:_NEAREST_SWITCHES]
        for start in [*starts, *(to_beat.master.across_kinks(decisions) if is_held else ())]:
            try:
                iterate = self.iterate(start, self._scenarios)
            except SimulationError:
                continue
            region = self.trust_region(iterate, self._scales, self._problem.tightening)
            if not region.run(self.max_steps):
                continue
            if region.is_feasible and (not to_beat.is_feasible or to_beat.loses_to(region.iterate)):
                return region
            violation = to_beat.violation(region.iterate)
            if not to_beat.is_feasible and _CLEARLY_WORSE * violation < to_beat.violation(
                to_beat.iterate
            ):
                return region
        return None

    def _starts(self) -> Iterator[Array]:
        start, ranges = self._problem.start, self.model.layout.decisions
        yield from (start, ranges.nominal)
        for end in (ranges.upper, ranges.lower):
            yield np.where(np.isfinite(end), end, ranges.nominal)
        count = _OTHER_STARTS[start.size > FEW_DECISIONS]
        yield from ranges.spread(self.context.rng("starts"), count)

    def _first_workable(
        self, starts: Iterable[Array], error: SimulationError | None = None
    ) -> Iterate:
        """The next start at which the plant is stable and survives the known scenarios."""
        for start in starts:
            try:
                return self.iterate(start, self._scenarios)
            except SimulationError as failure:
                error = error or failure
        assert error is not None
        raise error

    def _add_scenarios(
        self, iterate: Iterate, cases: tuple[WorstCase, ...], region: TrustRegion[Iterate] | None
    ) -> bool:
        """Add the disturbances that break a limit by more than the known ones do."""
        scales = region.scales if region else self._scales
        excess = np.array([case.excess for case in cases])
        shares = (excess + self._problem.tightening) / scales
        # Where the limits conflict, only what is worse than the conflict changes the answer.
        floor = 0.0
        if region is None and shares.max() <= 0:
            floor = -np.inf  # From a safe start, the steps would run on blindly to the next edge.
        if region and not region.is_feasible:
            floor = _CLEARLY_WORSE * region.violation(iterate)
            if any(map(self._problem.box.is_signal, self._scenarios)):
                return False  # A worse signal can be found for ever, as on a pumped resonance.
        noise, before = (region.aim if region else AIM) * scales, len(self._scenarios)
        for row in np.argsort(-shares):
            disturbance = cases[row].disturbance
            is_worse = shares[row] > floor and excess[row] - iterate.excess[row] > noise[row]
            if is_worse and not any(np.array_equal(disturbance, w) for w in self._scenarios):
                iterate.add([disturbance])
                self._scenarios.append(disturbance)
            if len(self._scenarios) - before == _NEW_SCENARIOS_IN_A_ROUND:
                break
        return len(self._scenarios) > before

    def _conclude(
        self, region: TrustRegion[Iterate], cases: tuple[WorstCase, ...], converged: bool
    ) -> Candidate:
        found: dict[str, Any] = {"point": region.iterate.point, "worst_cases": cases}
        if region.master_failed:
            key = region.master.problem_class
            message = f"The {key.upper()} solver found no optimum. Name another as solvers.{key}."
            return Candidate(status="failed", message=message, **found)
        if not converged:
            return Candidate(status="limit", message="The optimizer did not converge.", **found)
        endless = unbounded_warnings(self.model.layout, cases)
        if endless or not region.is_feasible:
            proven = not region.is_feasible and self._is_proven_unsafe(region)
            return Candidate(
                status="infeasible", proven=proven, message=" ".join(endless[:1]), **found
            )
        if region.edge:
            self.context.warn(edge_warning(region.edge))
        return Candidate(
            status="solved", prices=region.prices, held_peaks=region.held_peaks(), **found
        )

    def _is_proven_unsafe(self, region: TrustRegion[Iterate]) -> bool:
        """On an affine model a peak is convex in the decisions, so each cut holds everywhere.

        An LP then bounds the least violation from below.
        """
        model, iterate, point, rows = self.model, region.iterate, region.iterate.point, []
        if self._problem.tightening.any() or not model.is_affine:
            return False
        steady = model.steady_states
        drifts = steady.roots.jacobian(steady.variables_of(point), point.decisions)[
            point.rest.size :
        ]
        if drifts.size and not self.exact_gradients:  # A finite difference makes them drift.
            return False
        for row, scale in enumerate(region.scales):
            rows.append(np.r_[iterate.gradient_at_rest(row), iterate.at_rest[row]] / scale)
            worst = iterate.worst_scenario(row)
            if iterate.peaks[worst, row] > iterate.at_rest[row]:
                peak = np.r_[iterate.gradient(worst, row), iterate.rise(worst, row)] / scale
                rows.append(peak if iterate.whole_peaks else rows[-1] + peak)
        drifts = np.column_stack([drifts, np.zeros(len(drifts))])
        return least_violation(self.context, point.decisions, np.array(rows), drifts).is_proven
