"""Algorithm 4: the back-off by LPs that walk the sectors."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Literal

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import (
    Array,
    BackoffProblem,
    Candidate,
    Context,
    OperatingPoint,
    Optimizer,
    SimulationError,
    TimeLimitError,
    WorstCase,
    option,
)
from backoff_fw_cpwl.cuts import Cut, Cuts
from backoff_fw_cpwl.form import Sector
from backoff_fw_cpwl.model import PIECEWISE_LINEAR, piecewise_linear
from backoff_fw_cpwl.screening import is_near
from backoff_fw_cpwl.steady import decision_spans
from backoff_fw_cpwl.walk import Scales, SectorLp, Step, walk

_SAFE = 5e-8
"""The scaled excess that counts as none: a little above what LP solvers resolve."""
_SHORTEST = 1e-9


@frozen
class WalkOptions:
    tolerance: float = option(
        1e-5,
        above=0,
        at_most=0.1,
        doc="The gain at which it stops, as a share of what one decision does to the objective.",
    )
    iterations: int = option(300, at_least=1, doc="The most walks from new worst cases.")


class SectorWalkOptimizer(Optimizer[BackoffProblem, Candidate]):
    """Solves an LP in each sector of the steady state, against the linearised worst cases."""

    name = "sector_walk"
    Options = WalkOptions
    provides = frozenset({"backoff"})
    needs = frozenset({PIECEWISE_LINEAR})

    def optimize(self, problem: BackoffProblem) -> Candidate:
        return _Backoff(self.context, problem, self.options).run()


class _Backoff:
    """One run. The paper repeats its LP until D and E hold; a trust region makes that converge."""

    def __init__(self, context: Context, problem: BackoffProblem, options: WalkOptions) -> None:
        self._context, self._problem, self._options = context, problem, options
        self._model = piecewise_linear(context.model, "optimizer")
        self._layout = self._model.source.layout
        self._solver = context.solver("lp")
        self._cuts, self._scenarios = Cuts(), list(problem.scenarios)
        self._point: OperatingPoint | None = None
        self._cases: tuple[WorstCase, ...] = ()
        self._visited: set[bytes] = set()
        self._step: Step | None = None
        self._edge: SimulationError | None = None
        self._iterations = self._lps = 0

    def run(self) -> Candidate:
        try:
            found = self._first_answer(self._starts())
            guess = self._layout.decisions.nominal
            if found.status == "infeasible" and not found.proven:
                # The walk is local, and may have stopped on a plateau.
                other = self._first_answer([guess])
                found = other if other.status == "solved" else found
        except TimeLimitError as error:
            found = self._candidate("limit", str(error))
        return evolve(found, details={"sectors": len(self._visited), "lps": self._lps})

    def _first_answer(self, starts: Iterable[Array]) -> Candidate:
        failure = None
        for decisions in starts:
            try:
                return self._from(decisions)
            except SimulationError as error:
                failure = failure or error
                if error.disturbance is not None:
                    self._scenarios.insert(0, error.disturbance)
        message = f"The plant fails at every point that was tried: {failure}."
        return Candidate(status="failed", message=message)

    def _starts(self) -> Iterator[Array]:
        """The given start; where the plant cannot be followed from there, points further in."""
        variables = self._layout.decisions
        start = np.clip(self._problem.start, variables.lower, variables.upper)
        yield start
        yield from (start + share * (variables.nominal - start) for share in (0.1, 0.4, 1.0))
        reach = decision_spans(self._layout, start)
        low, high = (
            np.maximum(variables.lower, start - reach),
            np.minimum(variables.upper, start + reach),
        )
        yield from self._context.rng("sector walk").uniform(low, high, (8, start.size))

    def _from(self, decisions: Array) -> Candidate:
        point = self._stable_point(decisions)  # Step 0.
        self._cuts = Cuts()
        self._search(point)  # Step 1.
        self._scales = self._measure(point)
        excess = self._excess(point, [case.excess for case in self._cases])
        while True:
            moved, reached, stop = self._descend(point, excess)
            if moved is not point:
                self._search(point := moved)  # Step 5.
                excess = self._excess(point, [case.excess for case in self._cases])
            if stop:
                return stop
            if excess <= 2 * _SAFE:
                self._warn_of_edge()
                return self._candidate("solved")
            if excess <= reached * (1 + 1e-4) + _SAFE:
                return evolve(self._candidate("infeasible"), proven=self._is_proven_unsafe(point))

    def _warn_of_edge(self) -> None:
        if self._edge and self._step and not self._step.prices.any():
            self._context.warn(
                f"No limit binds, but the point is near an edge of the plant's own: past it, "
                f"{self._edge}. Stay clear of that edge."
            )

    def _stable_point(self, decisions: Array) -> OperatingPoint:
        point = self._context.simulator.steady_state(decisions)
        # A simulator refuses a rest that is unstable, however calm it looks.
        self._context.simulator.respond(point, self._problem.box.nominal)
        return point

    def _is_proven_unsafe(self, point: OperatingPoint) -> bool:
        """On an affine model a peak is convex in the decisions, so its cuts hold everywhere."""
        if not self._model.source.is_affine or self._problem.tightening.any():
            return False
        step = self._walk(point, np.inf)
        return step is not None and step.excess > 1e-5 and not step.sides.any()

    def _search(self, point: OperatingPoint) -> None:
        cases = self._context.searcher.search(point, self._problem.box, self._scenarios)
        calm = self._model.balance.excess(point) + self._problem.tightening
        cuts = [
            self._exact_cut(point, j, case.disturbance)
            if is_near(case.excess + self._problem.tightening[j], calm[j])
            else Cut.at(self._context.simulator.rough, point, j, case)
            for j, case in enumerate(cases)
        ]
        self._point, self._cases = point, tuple(cut.case for cut in cuts)
        self._cuts.renew(cuts)
        known = {w.tobytes(): w for w in (*self._scenarios, *(c.disturbance for c in cases))}
        self._scenarios = list(known.values())

    def _descend(
        self, point: OperatingPoint, excess: float
    ) -> tuple[OperatingPoint, float, Candidate | None]:
        """Steps 2 to 4 against the known disturbances: the best point, and its scaled excess."""
        cuts, spans, weight, is_tested = self._cuts, self._scales.decisions, 0.0, False
        self._edge = None
        radius = 0.02 if self._problem.scenarios or self._iterations else 0.2
        while radius > _SHORTEST:
            self._iterations += 1
            if self._iterations > self._options.iterations:
                message = "The walk did not converge. Raise plugins.optimizer.iterations."
                return self._point or point, excess, self._candidate("limit", message)
            self._context.progress(f"LP {self._lps}: objective {point.objective:.6g}")
            cuts.forget_beyond(point.decisions, 4.1 * radius * spans)
            step = self._walk(point, radius)
            if step is None:
                self._context.check_time()
                message = "The LP solver found no optimum in a sector."
                return self._point or point, excess, self._candidate("failed", message)
            self._step = step
            price = 2 * float(step.prices.sum())
            weight = weight if step.excess > _SAFE else max(price, weight / 2, 1e-3)
            worth = max(weight, price, 1e-3)
            cure = excess - step.excess if excess > _SAFE else 0.0
            promised = step.saving + worth * cure
            length = float(np.max(abs(step.decisions - point.decisions) / spans, initial=0))
            # A small gain says little where only a cautious first radius keeps it small.
            if self._is_done(step, cure) and (is_tested or length < 0.99 * radius):
                if radius < 1e-3 or not step.weights[len(cuts.newest) :].any():
                    break
                radius /= 8  # Cuts from afar hold it back. Look again without them.
                continue
            try:
                trial, trial_excess, renewed = self._check(step.decisions)  # Step 3.
            except SimulationError as error:
                self._edge, radius, is_tested = error, length / 4, True
                continue
            gained = self._layout.sense * (point.objective - trial.objective) / self._scales.cost
            gained += worth * (max(excess, _SAFE / 2) - max(trial_excess, _SAFE / 2))
            is_tested |= gained <= 0.7 * promised
            if gained > 0.1 * max(promised, 0):
                cuts.nearby += [cuts.newest[c.key] for c in renewed if c.key in cuts.newest]
                cuts.renew(renewed)
                point, excess = trial, trial_excess
                radius = max(radius, 3 * length) if gained > 0.7 * promised else length
            else:
                cuts.nearby += renewed
                cuts.renew(list(self._cuts_at(point, renewed)))
                radius = length / 4
        return point, excess, None

    def _walk(self, point: OperatingPoint, radius: float) -> Step | None:
        margins = self._cuts.margins(point.decisions)
        lp = SectorLp(self._model, self._scales, self._problem.tightening, point, margins, radius)

        def solve(sector: Sector) -> Step | None:
            self._context.check_time()
            self._lps += 1
            return lp.solve(sector, self._solver)

        steps = list(walk(lp.first_sector, solve))
        self._visited.update(step.sector.tobytes() for step in steps)
        return steps[-1] if steps else None

    def _is_done(self, step: Step, cure: float) -> bool:
        if step.excess > _SAFE:
            return cure <= 1e-5 * step.excess + _SAFE / 2
        return cure <= 0 and step.saving <= self._options.tolerance

    def _check(self, decisions: Array) -> tuple[OperatingPoint, float, list[Cut]]:
        """Simulate again under each disturbance that could come to bind at new decisions."""
        point, tightening = self._stable_point(decisions), self._problem.tightening
        near = -tightening - 1e-4 * self._scales.excess
        wanted = [
            c for c in self._cuts.newest.values() if c.could_reach(decisions) > near[c.constraint]
        ]
        keys = {cut.key for cut in wanted}
        peaks = np.full(tightening.size, -np.inf)
        cases: dict[tuple[int, bytes], Array] = {}
        worst: dict[int, tuple[int, bytes]] = {}
        for name, disturbance in {c.key[1]: c.case.disturbance for c in wanted}.items():
            path = self._context.simulator.respond(point, disturbance)
            for j in range(peaks.size):
                cases[j, name] = disturbance
                if path.peak[j] > max(peaks[j], near[j]):
                    worst[j] = j, name
            peaks = np.maximum(peaks, path.peak)
        keys |= set(worst.values())
        renewed = [self._exact_cut(point, k[0], w) for k, w in cases.items() if k in keys]
        return point, self._excess(point, peaks), renewed

    def _cuts_at(self, point: OperatingPoint, others: list[Cut]) -> Iterator[Cut]:
        """Cuts at the point for those of `others` that it lacks."""
        for other in others:
            known = self._cuts.newest.get(other.key)
            if known is None or known.decisions is not point.decisions:
                yield self._exact_cut(point, other.constraint, other.case.disturbance)

    def _exact_cut(self, point: OperatingPoint, constraint: int, disturbance: Array) -> Cut:
        simulator = self._context.simulator
        path = simulator.respond(point, disturbance)
        peak, time = float(path.peak[constraint]), float(path.peak_time[constraint])
        return Cut.at(simulator, point, constraint, WorstCase(peak, time, disturbance))

    def _excess(self, point: OperatingPoint, peaks: Array | list[float]) -> float:
        """The largest scaled excess, at the peaks and before the step."""
        worst = np.maximum(peaks, self._model.balance.excess(point)) + self._problem.tightening
        return float(np.max(worst / self._scales.excess, initial=0))

    def _measure(self, point: OperatingPoint) -> Scales:
        """Each scale is what the decisions can do; a constraint's is no more than its limit."""
        spans, balance = decision_spans(self._layout, point.decisions), self._model.balance
        excess = np.array([abs(case.excess) for case in self._cases])
        for cut in self._cuts.newest.values():
            excess[cut.constraint] += abs(cut.slopes) @ spans
        limits = np.array([abs(c.limit or np.inf) for c in self._layout.constraints])
        excess = np.minimum(np.maximum(excess, 1e-3 * np.nan_to_num(limits, posinf=0)), limits)
        return Scales(
            decisions=spans,
            excess=np.where(excess > 0, excess, 1.0),
            cost=balance.objective_range(point, spans) or 1.0,
        )

    def _candidate(
        self, status: Literal["solved", "infeasible", "limit", "failed"], message: str = ""
    ) -> Candidate:
        prices = None
        if self._step is not None:
            prices = self._step.prices * self._scales.cost / self._scales.excess
        return Candidate(
            status=status,
            point=self._point,
            worst_cases=self._cases,
            prices=prices,
            message=message,
        )
