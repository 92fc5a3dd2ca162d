"""The optimizer: the best operating point that the real loop holds, and its tuning."""

from __future__ import annotations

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
)
from backoff_fw_mpc.master import CASES, Master, Step
from backoff_fw_mpc.sequences import distinct, sign_sequences
from backoff_fw_mpc.simulator import Loop, Site, loop_simulator, peaks_of
from backoff_fw_mpc.tuner import retuned
from backoff_fw_mpc.tuning import Knobs

CUSHION = 5e-3
"""The share of each constraint's worst rise that is kept in hand, as no search finds them all."""
_STEPS = 30
_TUNING_ROUNDS = 3
_SEARCHES = 8
_MAX_SEQUENCES = 48
_PROBE = 1e-4


class LoopOptimizer(Optimizer[BackoffProblem, Candidate]):
    """Linearises at a point, runs the loop on the true model, and moves to where the margins cover
    what was seen. It tunes the controller, and ends when the searcher finds nothing worse."""

    name = "mpc_backoff"
    provides = frozenset({"backoff"})
    needs = frozenset({"sequences", "sampled_approximation"})
    _tuned = False

    def optimize(self, problem: BackoffProblem) -> Candidate:
        search = _Search(self.context, problem)
        try:
            # Called again after a failed verification, it keeps the tuning that it has.
            candidate = search.run(tune=not self._tuned and search.tunable)
        except TimeLimitError as error:
            return Candidate(status="limit", point=search.best_so_far, message=str(error))
        self._tuned = candidate.status == "solved"
        return candidate


@frozen(eq=False)
class _Trial:
    """A point with its loop, and each constraint's peak under each sequence; None if it was lost."""

    loop: Loop
    sequences: list[Array]
    peaks: Array | None
    failure: str = ""

    @property
    def point(self) -> OperatingPoint:
        return self.loop.site.point


class _Search:
    def __init__(self, context: Context, problem: BackoffProblem) -> None:
        self._context, self._problem = context, problem
        self._simulator = loop_simulator(context)
        self.tunable = self._simulator is context.simulator
        self._sense = context.model.layout.sense
        self._known = distinct(map(np.atleast_2d, problem.scenarios))
        self._start = context.model.steady_states.at(problem.start)
        scales = self._simulator.loop(self._start).plant.limit_scale
        self._master = Master(context, problem.start, scales)
        self._whole = np.full(problem.start.size, np.inf)
        self.best_so_far: OperatingPoint | None = None

    def run(self, *, tune: bool) -> Candidate:
        trial, step = self._descend(self._start, fresh=True)
        for _ in range(_TUNING_ROUNDS * tune):
            self._context.progress("Tuning the controller")
            knobs = self._tuned(trial)
            if knobs == trial.loop.knobs:
                break
            self._simulator.knobs = knobs
            again = self._descend(trial.point, fresh=True)
            if self._is_safe(trial) and not self._is_safe(again[0]):
                self._simulator.knobs = trial.loop.knobs
                break
            trial, step = again
        cases: tuple[WorstCase, ...] = ()
        for _ in range(_SEARCHES):
            if not self._is_safe(trial):
                return self._without_point(trial)
            self._context.progress("Searching for the worst sequences")
            try:
                cases = self._context.searcher.search(trial.point, self._problem.box, self._known)
                found = [case.disturbance for case in cases]
            except SimulationError as error:
                if error.disturbance is None:
                    raise
                found = [error.disturbance]
            self._known = distinct([*self._known, *map(np.atleast_2d, found)])
            if self._is_safe(self._try(trial.point), CUSHION / 2):
                break
            trial, step = self._descend(trial.point)
        prices = step.prices if step else None
        return Candidate(status="solved", point=trial.point, worst_cases=cases, prices=prices)

    def _descend(self, point: OperatingPoint, *, fresh: bool = False) -> tuple[_Trial, Step | None]:
        """Steps under the known sequences, each decision's shrinking when it turns back.

        Returns the best safe trial, or else the least unsafe one.
        """
        if fresh:
            signs = sign_sequences(self._simulator.loop(point), self._problem.box)
            self._known = distinct([self._problem.box.nominal[None], *self._known, *signs])
        widths = self._master.program.widths
        radius, last = np.ones(widths.size), np.zeros(widths.size)
        trial = self._try(point, prune=True)
        best: tuple[_Trial, Step | None] = (trial, None)
        for count in range(_STEPS):
            self._context.progress(
                f"Holding the limits at an objective of {trial.point.objective:.6g}"
            )
            step = self._step(trial, radius, count)
            if self._rank(trial) <= self._rank(best[0]):
                best = (trial, step)
                if self._is_safe(trial):
                    self.best_so_far = trial.point
            if step is None:
                break
            change = (step.decisions - trial.point.decisions) / widths
            following = self._towards(trial, step.decisions)
            if following is None or self._is_done(trial, best[0], following, step, change):
                break
            taken = (following.point.decisions - trial.point.decisions) / widths
            turned = (taken * last < 0) | (abs(taken) < 0.99 * abs(change))
            radius = np.where(turned & (abs(taken) > 1e-6), abs(taken) / 2, radius)
            radius = np.where(~turned & (abs(taken) > 0.99 * radius), 1.5 * radius, radius)
            if not step.feasible:
                radius = np.minimum(2 * radius, 1)
            trial, last = following, taken
        self._simulator.knobs = best[0].loop.knobs
        return best

    def _is_done(
        self, trial: _Trial, best: _Trial, following: _Trial, step: Step, change: Array
    ) -> bool:
        if self._rank(following) < self._rank(best) and not self._is_safe(best):
            gained = self._rank(best)[0] - self._rank(following)[0]
            return not step.feasible and gained < 1e-3 * self._rank(best)[0]
        if (
            trial.peaks is not None
            and abs(change).max() < 1e-7
            and following.loop.knobs == trial.loop.knobs
        ):
            return True
        gain = self._sense * (best.point.objective - following.point.objective)
        return self._is_safe(best) and abs(gain) <= 2e-4 * self._stake(trial, step)

    def _stake(self, trial: _Trial, step: Step) -> float:
        """Roughly what safety costs, in the objective's unit."""
        return float(
            step.prices @ np.maximum(trial.loop.plant.margins, 0)
            + 1e-5 * self._master.program.cost_scale
        )

    def _towards(self, trial: _Trial, decisions: Array) -> _Trial | None:
        """The trial at the decisions, or part of the way there if the loop is lost on arrival."""
        for share in (1, 0.5, 0.2, 0.05):
            try:
                between = (
                    decisions
                    if share == 1
                    else trial.point.decisions + share * (decisions - trial.point.decisions)
                )
                following = self._try(self._context.model.steady_states.at(between))
            except SimulationError:
                continue
            if following.peaks is not None or trial.peaks is None:
                return following
        return None

    def _try(self, point: OperatingPoint, *, prune: bool = False) -> _Trial:
        loop = self._simulator.loop(point)
        try:
            peaks, _ = peaks_of(self._context.simulator, point, self._known)
        except SimulationError as error:
            return _Trial(loop, self._known, None, str(error))
        if prune and len(self._known) > _MAX_SEQUENCES:
            ranks = np.argsort(np.argsort(-peaks, axis=0, kind="stable"), axis=0).min(axis=1)
            kept = np.flatnonzero(ranks <= np.sort(ranks)[_MAX_SEQUENCES])
            self._known, peaks = [self._known[index] for index in kept], peaks[kept]
        return _Trial(loop, self._known, peaks + self._problem.tightening)

    def _shortfall(self, trial: _Trial, cushion: float) -> Array:
        """By constraint, how far it is from safe, as a share of its swing."""
        plant = trial.loop.plant
        if trial.peaks is None:
            return np.full(plant.margins.size, np.inf)
        peaks = trial.peaks.max(axis=0)
        rises = np.maximum(peaks + plant.margins, 0) * ~plant.input_limits.any(axis=1)
        limits = np.array([abs(row.limit or 0) for row in self._context.model.layout.constraints])
        rounding = 1e-7 * np.where(limits > 0, limits, plant.limit_scale)
        return np.asarray(np.maximum(peaks + cushion * rises - rounding, 0) / plant.limit_scale)

    def _is_safe(self, trial: _Trial, cushion: float = 0.8 * CUSHION) -> bool:
        return not self._shortfall(trial, cushion).any()

    def _rank(self, trial: _Trial) -> tuple[float, float]:
        return float(
            self._shortfall(trial, 0.8 * CUSHION).sum()
        ), self._sense * trial.point.objective

    def _step(self, trial: _Trial, radius: Array, count: int) -> Step | None:
        plant, here = trial.loop.plant, trial.point.decisions
        if trial.peaks is None:
            # A lost loop shows no way to go, so every limit that can move gets more room.
            moving = np.hstack(plant.limits).any(axis=1)
            rises = np.tile(
                np.where(moving, 0.1 * 3**count * plant.limit_scale, -np.inf), (CASES, 1)
            )
            slopes = np.zeros((*rises.shape, here.size))
            return self._master.step(here, rises, slopes, self._whole) if count < 5 else None
        rises, slopes, flat = self._rises(trial)
        self._aim_further_inside(trial, flat)
        # Steps that keep landing just outside aim further inside.
        more = 1 + CUSHION * 1.5 ** max(count - 10, 0)
        return self._master.step(here, rises * more, slopes * more, radius)

    def _rises(self, trial: _Trial) -> tuple[Array, Array, Array]:
        """The largest rises of each constraint and their slopes by the decisions, which are taken
        on the linear model; and the constraints whose peak does not follow their margin."""
        assert trial.peaks is not None
        plant, here = trial.loop.plant, trial.point.decisions
        worst = np.argsort(-trial.peaks, axis=0, kind="stable")[np.arange(CASES) % len(trial.peaks)]
        rises = np.take_along_axis(trial.peaks, worst, axis=0) + plant.margins
        used, which = np.unique(worst, return_inverse=True)
        sequences = [trial.sequences[index] for index in used]

        def linear_peaks(loop: Loop) -> Array:
            return np.take_along_axis(loop.run(sequences, "linear").peaks, which, axis=0)

        base = linear_peaks(trial.loop)
        slopes = np.zeros((*rises.shape, here.size))
        by_peak, by_margin = np.zeros((2, plant.margins.size))
        for index in range(here.size):
            if near := self._near(trial.loop, index):
                peak, margin = linear_peaks(near) - base, near.plant.margins - plant.margins
                slopes[..., index] = (peak + margin) / (near.site.point.decisions - here)[index]
                by_peak, by_margin = by_peak + abs(peak[0]), by_margin + abs(margin)
        # The controller itself keeps a limit on its inputs, wherever the point is.
        kept = plant.input_limits.any(axis=1) & (self._shortfall(trial, 0) == 0)
        return np.where(kept | (rises <= 0), -np.inf, rises), slopes, by_peak <= 0.1 * by_margin

    def _near(self, loop: Loop, index: int) -> Loop | None:
        """The loop a small step away in one decision, on the side where the limits allow it."""
        ranges, steady = self._context.model.layout.decisions, self._context.model.steady_states
        point, found = loop.site.point, None
        for step in np.array([1, -1]) * _PROBE * self._master.program.widths[index]:
            decisions = point.decisions + step * (np.arange(point.decisions.size) == index)
            if ranges.lower[index] <= decisions[index] <= ranges.upper[index]:
                try:
                    # Not `at`: this step may upset an integrator's balance, which does not matter.
                    states, unknowns = np.split(
                        steady.solve(decisions)[: point.rest.size], [point.states.size]
                    )
                    near = evolve(point, decisions=decisions, states=states, unknowns=unknowns)
                    found = Loop(Site(self._simulator, near), loop.knobs)
                    found.samples = loop.samples
                except SimulationError:
                    continue
                if np.all(found.plant.margins[np.isfinite(loop.plant.dead_time)] >= 0):
                    break
        return found

    def _aim_further_inside(self, trial: _Trial, flat: Array) -> None:
        """Where the controller rides a limit and still breaks it, only tightening helps."""
        plant, knobs = trial.loop.plant, trial.loop.knobs
        missing = self._shortfall(trial, CUSHION) * plant.limit_scale
        riding = flat & (missing > 0) & (trial.loop.law.room > 0) & np.isfinite(plant.dead_time)
        if self.tunable:
            more = {
                int(j): knobs.extra.get(j, 0) + 1.5 * missing[j] for j in np.flatnonzero(riding)
            }
            self._simulator.knobs = evolve(knobs, extra={**knobs.extra, **more})

    def _tuned(self, trial: _Trial) -> Knobs:
        plant, here = trial.loop.plant, trial.point.decisions
        if trial.peaks is None:
            return retuned(
                trial.loop,
                self._problem.box,
                self._known,
                lambda change: float(np.arcsinh(change / plant.limit_scale).sum()),
                1,
            )
        rises, slopes, _ = self._rises(trial)

        def step(change: Array) -> Step | None:
            return self._master.step(here, rises + change, slopes, np.ones(here.size))

        def merit(change: Array) -> float:
            return found.merit if (found := step(change)) else np.inf

        now = step(0 * plant.margins)
        stake = self._stake(trial, now) / self._master.program.cost_scale if now else 1
        worst = [trial.sequences[index] for index in np.unique(trial.peaks.argmax(axis=0))]
        return retuned(trial.loop, self._problem.box, worst, merit, stake)

    def _without_point(self, trial: _Trial) -> Candidate:
        if trial.peaks is None:
            return Candidate(
                status="infeasible", point=trial.point, message=f"At best, {trial.failure}."
            )
        peaks, times = peaks_of(self._context.simulator, trial.point, trial.sequences)
        cases = tuple(
            WorstCase(peaks[index, row], times[index, row], trial.sequences[index])
            for row, index in enumerate(peaks.argmax(axis=0))
        )
        return Candidate(status="infeasible", point=trial.point, worst_cases=cases)
