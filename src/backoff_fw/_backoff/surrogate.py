"""Solve a back-off problem for the true model by way of an approximation of it."""

from __future__ import annotations

import contextlib
from collections import Counter

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.cutting_planes import edge_warning
from backoff_fw._backoff.move_limits import MoveLimits
from backoff_fw._backoff.outcome import SAFE, Outcome, Resolution
from backoff_fw._backoff.steady_program import SteadyProgram
from backoff_fw._backoff.true_plant import Site, TruePlant
from backoff_fw._backoff.verification import PASSING_VIOLATION, excess_scales
from backoff_fw._errors import SimulationError, StudyError, TimeLimitError
from backoff_fw._models.pade import PadeModel
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.method import Status
from backoff_fw._plugins.records import BackoffProblem, Candidate, Region, WorstCase

_MAX_REFINEMENT = 6  # Each makes the fit slower.
_REFINEMENTS_BEFORE_GIVING_UP = 3  # A failure that outlasts these is not one of coarseness.
_MAX_DETOURS = 16  # Fits that are made to change the move limits. Each costs an optimisation.
_TIGHTENINGS_ON_A_FIT = 6  # Gaps that have not settled by then need a finer fit.
_EXACT_FIT, _EXACT_OBJECTIVE = 1e-10, 1e-7  # The errors of an exact fit: rounding, and a solver's.
_COARSE_FIT = 0.015  # Two fits with a larger error can agree by chance.
_USELESS_FIT = 1e12  # With a larger error, even the steps of a response drown in rounding.
_NOISE = SAFE / 5  # A smaller gap is the integrator's error, and moves no limit.
_PAD_OF_CHANGE = 0.2  # About how much further a gap moves in the next round.
# The error of the dead times' approximants in the first fit, and how much less each finer one has.
_PADE_TOLERANCE, _PADE_REFINEMENT = 1e-2, 4
_NO_FIT = (
    "The equations have a pole or an overflow next to the operating point, which no fit can "
    "follow. Narrow the ranges, or use the method 'direct' without an approximator."
)


class SurrogateOptimizer:
    """Solves a problem for the true model with an optimizer that sees only an approximation.

    Each limit is moved by the gap between its true and its approximate peak. The fit is made
    again, finer and around the newest answer, until two fits agree on the objective. It is then
    *fine*, and only the limits move, until the true ones are just met.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._plant = context, TruePlant(context)
        self._work: Counter[str] = Counter()
        self._fits = self._refinement = self._detours = 0
        self._is_fine = False
        self._last: Outcome | None = None
        self._scenarios: list[Array] = []
        self._fit_warnings: list[str] = []

    def optimize(self, problem: BackoffProblem) -> Candidate:
        self._problem, self._reached = problem, problem.start
        self._best_safe: tuple[Outcome, list[str]] | None = None
        try:
            found = self._refine()
        except TimeLimitError as error:
            found = self._unfinished("limit", str(error))
            if self._best_safe and self._context.seconds_left() > 0:
                # A part's own limit on its work leaves the time to verify a point.
                self._last, self._fit_warnings = self._best_safe
                safe = self._answer(self._last)
                found = evolve(safe, status="solved", message=str(error), prices=None)
        except SimulationError as error:
            if error.left_domain:
                raise StudyError.at(error.key, f"{error}. Mend the model or the ranges.") from None
            message = f"The plant fails at every point that was tried: {error}."
            found = self._unfinished("failed", message)
        if not self._fits:
            return found
        report = {**self._fit.details, "error": self._fit.error, "fits": self._fits, **self._work}
        if last := self._last:
            names = [constraint.name for constraint in self._context.model.layout.constraints]
            report["gap"] = float(np.max(abs(last.gaps) / last.scales))
            report["gaps"] = dict(zip(names, (0.0 - last.gaps).tolist(), strict=True))
        return evolve(found, details={"approximation": report})

    def _refine(self) -> Candidate:
        point = self._plant.point(self._problem.start)
        if not self._fits:
            span = SteadyProgram(self._context.model, point.decisions).cost_scale
            self._resolution = Resolution(point.objective, span)
            self._limits = MoveLimits(self._context.model, point.decisions)
            point = self._refit(self._calm_site(point))
        on_last_fit, tightenings, pad = None, 0, 0.0 * self._problem.tightening
        while True:
            # 1. Optimise on the fit, and try its answer on the true model. A failure needs a refit.
            if (self._fit.error or 0) > _USELESS_FIT:
                return self._unfinished("failed", _NO_FIT)
            gaps = self._gaps(point)
            found = self._optimum(point, gaps + pad)
            if found.point is None or found.status in ("limit", "failed"):
                if self._refinement >= _REFINEMENTS_BEFORE_GIVING_UP:
                    return self._unfinished(found.status, found.message)
                self._fit_finer(point)
                continue
            try:
                now = self._last = self._on_true_model(found, found.point)
            except SimulationError as error:
                if self._detours >= _MAX_DETOURS:
                    return self._misled(error)
                point = self._refit(self._retreat(point, error))
                continue
            self._keep_if_best(now)
            before = point.decisions
            point, tightenings, solved = now.point, tightenings + 1, found.status == "solved"
            if self._limits.widen(point.decisions, self._failure):
                on_last_fit, tightenings, pad, self._is_fine = None, 0, 0.0 * pad, False
                self._detours += 1
                self._refit(self._site(point))
                continue
            # 2. Stop once the true model bears out the verdict of a fine fit.
            can_agree = (self._fit.error or 0) <= _COARSE_FIT
            self._is_fine |= now.is_exact or (
                can_agree and self._resolution.agree(on_last_fit, now)
            )
            is_stuck = np.array_equal(before, point.decisions)  # It cannot use the spare margin.
            is_tight = (is_stuck or self._resolution.is_tight(now)) if solved else not pad.any()
            if self._is_fine and is_tight and now.is_safe == solved:
                return self._answer(now)
            # 3. Go on with the new gaps, padded so as to end on the safe side, or with a new fit.
            pad = _PAD_OF_CHANGE * np.maximum(now.gaps - gaps, 0) * (solved and self._is_fine)
            if self._is_fine and tightenings < _TIGHTENINGS_ON_A_FIT:
                continue
            if self._refinement < _MAX_REFINEMENT:
                on_last_fit, tightenings = now, 0
                self._limits.draw_in(before, point.decisions)
                self._fit_finer(point)
                pad = pad + self._resolution.affordable_pad(now)
                continue
            # 4. No fit is left, so any safe point will do.
            if now.is_safe:
                self._context.warn("Even the finest fit is rough, so a better point may exist.")
                return evolve(self._answer(now), status="solved")
            if self._is_fine:
                return self._unfinished("limit", "The true and the fitted margins stay apart.")
            self._is_fine = True

    def _optimum(self, start: OperatingPoint, gaps: Array) -> Candidate:
        # An optimizer may simulate every scenario at each step, so it gets those that matter.
        near = [case.disturbance for case in self._last.near_cases.values()] if self._last else []
        problem = evolve(
            self._problem,
            start=start.decisions,
            tightening=self._problem.tightening + gaps,
            scenarios=tuple(distinct([*self._problem.scenarios, *near])),
        )
        # What it says of a fit that is dropped later need not be true of the plant.
        with self._context._run.warnings_apart() as self._fit_warnings:
            found: Candidate = self._surrogate.optimizer.optimize(problem)
        self._work.update({key: n for key, n in found.details.items() if isinstance(n, int)})
        self._reached = (found.point or start).decisions
        self._context.check_time()
        return found

    def _keep_if_best(self, now: Outcome) -> None:
        sense, best = self._context.model.layout.sense, self._best_safe
        is_worse = best and sense * (now.point.objective - best[0].point.objective) > 0
        if now.is_safe and not is_worse:
            self._best_safe = now, self._fit_warnings
        # The optimizer has shown points that were safe on the fit alone.
        self._context._show_best(self._best_safe[0].point if self._best_safe else None)

    def _site(self, point: OperatingPoint) -> Site:
        return self._plant.site(point, self._known())

    def _calm_site(self, start: OperatingPoint) -> Site:
        """A plant that is wild at the start has shown that no fit can be trusted far."""
        site = self._plant.calm_site(start, self._known())
        if site.point is not start:
            self._limits.surround(site.point.decisions)
        return site

    def _fit_finer(self, point: OperatingPoint) -> None:
        self._refinement += 1
        self._refit(self._site(point))

    def _refit(self, site: Site) -> OperatingPoint:
        """Fit around a site's point, which is returned, and along the true responses there."""
        context, model = self._context, self._limits.narrowed()
        context.progress(f"Making fit {self._fits + 1}")
        region = Region(
            point=site.point,
            box=self._problem.box,
            trajectories=tuple(site.paths),
            refinement=self._refinement,
        )
        source = context if model is context.model else context.with_model(model)
        if model.layout.dead_times.any():
            source, region = self._without_dead_times(source, region, site.steps)
        self._fit = source.approximator.approximate(region)
        self._surrogate = context.with_model(self._fit.model)
        self._surrogate.settings = self._plant.settings_near(site)
        self._ceiling = self._plant.ceiling(site)
        self._fits += 1
        self._last_gaps: Array | None = None
        return site.point

    def _without_dead_times(
        self, context: Context, region: Region, steps: list[Array]
    ) -> tuple[Context, Region]:
        """The Padé model, which any approximator can take, and the region in its states."""
        tolerance = _PADE_TOLERANCE / _PADE_REFINEMENT**region.refinement
        model = PadeModel(context.model, region.point, tolerance)
        self._work["pade_order"] = int(model.orders.max())
        context, point, paths = context.with_model(model), model.point_of(region.point), []
        simulator = context.with_part("simulator", "cvodes").simulator.rough
        for step in steps:
            with contextlib.suppress(SimulationError):
                paths.append(simulator.respond(point, step))
        return context, evolve(region, point=point, trajectories=tuple(paths))

    def _failure(self, decisions: Array) -> SimulationError | None:
        try:
            self._plant.peaks(decisions, self._known(), self._ceiling)
        except SimulationError as error:
            return error
        return None

    def _retreat(self, before: OperatingPoint, error: SimulationError) -> Site:
        """Where to fit next, when the true model fails at the approximation's optimum."""
        self._detours += 1
        if error.disturbance is not None:
            scenarios = (*self._problem.scenarios, error.disturbance)
            self._problem = evolve(self._problem, scenarios=scenarios)
        if not self._failure(before.decisions):
            edge = self._limits.close_in(before.decisions, self._reached, self._failure)
            return self._site(self._plant.point(edge))
        site = self._calm_site(before)
        if site.fails and self._detours > 1:
            raise error
        return site

    def _answer(self, outcome: Outcome) -> Candidate:
        warnings = self._fit_warnings
        if outcome.is_safe and (edge := self._limits.edge(outcome.point.decisions, self._failure)):
            warnings = [edge_warning(edge)]
        for warning in warnings:
            self._context.warn(warning)
        return outcome.candidate

    def _misled(self, error: SimulationError) -> Candidate:
        message = (
            f"The true model fails at the best point of each fit: {error}. The fits cannot place "
            "that edge. Add a limit that keeps the plant away from it, or use the method 'direct' "
            "without an approximator."
        )
        return self._unfinished("failed", message)

    def _gaps(self, point: OperatingPoint) -> Array:
        """The gaps at the newest point. A new fit measures those of the near limits again."""
        if self._last_gaps is not None:
            return self._last_gaps
        last, simulator, gaps = self._last, self._surrogate.simulator, np.zeros(self._ceiling.size)
        if last is None or last.point is not point:
            return gaps
        try:
            near = simulator.steady_state(point.decisions)
            for row, case in last.near_cases.items():
                gaps[row] = case.excess - simulator.respond(near, case.disturbance).peak[row]
        except SimulationError:  # The plant works here, so the fit is too coarse.
            if self._refinement < _MAX_REFINEMENT:
                self._fit_finer(point)
                return self._gaps(point)
        return gaps

    def _on_true_model(self, found: Candidate, near: OperatingPoint) -> Outcome:
        self._context.progress(f"Comparing fit {self._fits} with the true model")
        self._scenarios = [case.disturbance for case in found.worst_cases]
        scenarios = self._known()
        point, peaks, times = self._plant.peaks(near.decisions, scenarios, self._ceiling)
        cases = WorstCase.among(scenarios, peaks, times)
        scales = excess_scales(self._plant.simulator.algebra, point, np.ptp(peaks, axis=0))
        gaps = peaks.max(axis=0) - [case.excess for case in found.worst_cases]
        self._last_gaps = np.where(abs(gaps) > _NOISE * scales, gaps, 0.0)
        excess = peaks.max(axis=0) + self._problem.tightening
        prices = 0.0 * excess if found.prices is None or found.status != "solved" else found.prices
        model = self._context.model
        is_its_own_fit = model.is_affine and not model.layout.dead_times.any()
        proven = found.proven and is_its_own_fit and not self._limits
        return Outcome(
            candidate=evolve(found, point=point, worst_cases=cases, proven=proven),
            point=point,
            gaps=gaps,
            excess=excess,
            scales=scales,
            # No sample shows where a fit turns unstable, so one that ends at an edge is checked.
            is_exact=not self._fit_warnings
            and self._fit.error is not None
            and self._fit.error <= _EXACT_FIT
            and abs(point.objective - near.objective) <= _EXACT_OBJECTIVE * self._resolution.span
            and bool(np.all(abs(gaps) <= PASSING_VIOLATION * scales)),
            cost=self._context.model.layout.sense * point.objective + float(prices @ excess),
            waste=float(prices @ np.maximum(-excess - SAFE * scales, 0)),
        )

    def _known(self) -> tuple[Array, ...]:
        return tuple(
            distinct([self._problem.box.nominal, *self._problem.scenarios, *self._scenarios])
        )

    def _unfinished(self, status: Status, message: str) -> Candidate:
        if self._last is not None:
            return evolve(self._last.candidate, status=status, message=message, prices=None)
        with contextlib.suppress(SimulationError):
            return Candidate(status=status, point=self._plant.point(self._reached), message=message)
        return Candidate(status=status, message=message)
