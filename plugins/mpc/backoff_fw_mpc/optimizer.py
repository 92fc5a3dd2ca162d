"""The optimizer: the best operating point that the real loop holds, and its tuning."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from attrs import evolve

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
    distinct,
)
from backoff_fw_mpc.climbing import cushion
from backoff_fw_mpc.linear import Picks
from backoff_fw_mpc.master import Master, Step
from backoff_fw_mpc.sequences import corner_steps, sign_sequences
from backoff_fw_mpc.simulator import loop_simulator, peaks_of
from backoff_fw_mpc.trial import CASES, Trial
from backoff_fw_mpc.tuner import Tuner

_STEPS = 30
_TUNING_ROUNDS = 2
_SEARCHES = 8
_MAX_SEQUENCES = 32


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
            candidate = search.run(tune=not self._tuned)
        except TimeLimitError as error:
            return Candidate(status="limit", point=search.best_so_far, message=str(error))
        self._tuned = candidate.status == "solved"
        return candidate


class _Search:
    def __init__(self, context: Context, problem: BackoffProblem) -> None:
        self._context, self._problem = context, problem
        self._simulator = loop_simulator(context)
        # A stranger's simulator has no knobs, and runs the controller that the study gives.
        self._tunable = self._simulator is context.simulator
        self._known = distinct(map(np.atleast_2d, [problem.box.nominal, *problem.scenarios]))
        self._start = context.model.steady_states.at(problem.start)
        scales = self._simulator.loop(self._start).plant.limit_scale
        self._master = Master(context, problem.start, scales)
        self._cushion = cushion(scales, scales)
        self.best_so_far: OperatingPoint | None = None

    def run(self, *, tune: bool) -> Candidate:
        trial, step = self._settle(self._seeded(self._start))
        for _ in range(_TUNING_ROUNDS * (tune and self._tunable)):
            self._context.progress("Tuning the controller")
            if not self._retune(trial):
                break
            again = self._settle(self._seeded(trial.point))
            if trial.is_safe and not again[0].is_safe:
                self._simulator.knobs = trial.loop.knobs
                break
            trial, step = again
        for _ in range(_SEARCHES):
            if not trial.is_safe:
                break
            self._search(trial)
            trial = self._try(trial.point)
            if not trial.shortfall(0.6).any():
                break
            trial, step = self._settle(trial)
        if trial.failure:
            message = f"At best, {trial.failure}."
            return Candidate(status="infeasible", point=trial.point, message=message)
        safe = not trial.shortfall(0.6).any()
        return Candidate(
            status="solved" if safe else "infeasible",
            point=trial.point,
            worst_cases=self._worst_cases(trial),
            prices=trial.prices(step.at_rest, step.by_case) if safe and step else None,
        )

    def _seeded(self, point: OperatingPoint) -> Trial:
        self._remember(sign_sequences(self._simulator.loop(point), self._problem.box))
        return self._try(point)

    def _search(self, trial: Trial) -> None:
        """Learn the searcher's worst sequences, and how much they add to the plain ones."""
        context, box, margins = self._context, self._problem.box, trial.loop.plant.margins
        context.progress("Searching for the worst sequences")
        plain = [*sign_sequences(trial.loop, box), *corner_steps(box, context.rng("corners"))]
        starts = self._known
        if "sequences" not in context.searcher.needs:
            starts = [sequence[0] for sequence in starts if len(sequence) == 1]
        try:
            cases = context.searcher.search(trial.point, box, starts)
            peaks = peaks_of(context.simulator, trial.point, plain)[0].max(axis=0)
        except SimulationError as error:
            if error.disturbance is None:
                raise
            self._remember([error.disturbance])
            return
        self._remember([case.disturbance for case in cases])
        self._cushion = cushion(margins + peaks, margins + [case.excess for case in cases])

    def _remember(self, sequences: list[Array]) -> None:
        self._known = distinct([*self._known, *map(np.atleast_2d, sequences)])

    def _try(self, point: OperatingPoint) -> Trial:
        loop, failure = self._simulator.loop(point), ""
        try:
            peaks = peaks_of(self._context.simulator, point, self._known)[0]
        except SimulationError as error:
            peaks, failure = np.zeros((len(self._known), self._cushion.size)), str(error)
        if len(self._known) > _MAX_SEQUENCES and not failure:
            ranks = np.argsort(np.argsort(-peaks, axis=0, kind="stable"), axis=0).min(axis=1)
            kept = np.flatnonzero(ranks <= np.sort(ranks)[_MAX_SEQUENCES])
            self._known, peaks = [self._known[index] for index in kept], peaks[kept]
        peaks = peaks + self._problem.tightening
        return Trial(
            loop=loop, sequences=self._known, peaks=peaks, cushion=self._cushion, failure=failure
        )

    def _settle(self, trial: Trial) -> tuple[Trial, Step | None]:
        """Descend; and again from the guess if the loop stays lost, as where the domain ends."""
        found, model = self._descend(trial), self._context.model
        if found[0].failure:
            with suppress(SimulationError):
                guessed = self._try(model.steady_states.at(model.layout.decisions.nominal))
                return found if guessed.failure else self._descend(guessed)
        return found

    def _descend(self, trial: Trial) -> tuple[Trial, Step | None]:
        """Steps under the known sequences. A decision's steps shrink each time it turns back.

        Returns the best safe trial, or else the least unsafe one.
        """
        widths = self._master.program.widths
        radius, last = np.ones(widths.size), np.zeros(widths.size)
        best: tuple[Trial, Step | None] = (trial, None)
        stalls = 0
        for count in range(_STEPS):
            self._context.progress(f"Holding the limits at {trial.point.objective:.6g}")
            step = self._step(trial, radius, count)
            stalls = 0 if trial.rank[0] < 0.99 * best[0].rank[0] else stalls + 1
            if trial.rank <= best[0].rank:
                best = (trial, step)
                self.best_so_far = trial.point if trial.is_safe else self.best_so_far
            if step is None or (not step.feasible and not best[0].is_safe and stalls > 3):
                break
            if best[0].is_safe and step.feasible and self._gain(best[0], step) <= 1e-3:
                break
            following = self._towards(trial, step.decisions)
            if following is None:
                break
            wanted = (step.decisions - trial.point.decisions) / widths
            taken = (following.point.decisions - trial.point.decisions) / widths
            turned = ((taken * last < 0) | (abs(taken) < 0.99 * abs(wanted))) & (abs(taken) > 1e-6)
            radius = np.where(turned, abs(taken) / 2, np.maximum(radius, 1.5 * abs(taken)))
            if not step.feasible:
                radius = np.minimum(2 * radius, 1)
            trial, last = following, taken
        self._simulator.knobs = best[0].loop.knobs
        return best

    def _step(self, trial: Trial, radius: Array, count: int) -> Step | None:
        plant, here = trial.loop.plant, trial.point.decisions
        if trial.failure:
            # A lost loop shows no way to go, so every limit that can move gets more room.
            room = np.where(np.hstack(plant.limits).any(axis=1), plant.limit_scale, -np.inf)
            rises = np.tile(0.1 * 3**count * room, (CASES, 1))
            slopes = np.zeros((*rises.shape, here.size))
            return self._master.step(here, rises, slopes, 1 + radius) if count < 5 else None
        slopes, flat = trial.slopes(self._simulator, self._master.program.widths)
        self._aim_further_inside(trial, flat)
        # Steps that keep landing just outside aim further inside.
        more = 1 + trial.cushion * 1.3 ** max(count - 12, 0)
        return self._master.step(here, trial.rises * more, slopes * more[:, None], radius)

    def _stake(self, trial: Trial, step: Step) -> float:
        """Roughly what safety costs, in the objective's unit."""
        cost = step.by_case.sum(axis=0) @ np.maximum(trial.loop.plant.margins, 0)
        return float(cost + 1e-5 * self._master.program.cost_scale)

    def _gain(self, best: Trial, step: Step) -> float:
        """What a step promises over the best trial, as a share of the stake."""
        return (best.rank[1] - step.cost) / self._stake(best, step)

    def _towards(self, trial: Trial, decisions: Array) -> Trial | None:
        """The trial at the decisions, or part of the way there if the loop is lost on arrival."""
        for left in (0, 0.5, 0.8, 0.95):
            between = decisions + left * (trial.point.decisions - decisions)
            try:
                following = self._try(self._context.model.steady_states.at(between))
            except SimulationError:
                continue
            if trial.failure or not following.failure:
                return following
        return None

    def _aim_further_inside(self, trial: Trial, flat: Picks) -> None:
        """Where the controller rides a limit and still breaks it, only tightening helps."""
        plant, knobs = trial.loop.plant, trial.loop.knobs
        missing = trial.shortfall() * plant.limit_scale
        riding = flat & (missing > 0) & (trial.loop.law.room > 0) & np.isfinite(plant.dead_time)
        more = {j: knobs.extra.get(j, 0) + 2 * missing[j] for j in np.flatnonzero(riding).tolist()}
        if self._tunable:
            self._simulator.knobs = evolve(knobs, extra={**knobs.extra, **more})

    def _retune(self, trial: Trial) -> bool:
        """Turn the simulator's knobs, if any other tuning promises a better point."""
        plant, here = trial.loop.plant, trial.point.decisions
        worst = [trial.sequences[index] for index in np.unique(trial.peaks.argmax(axis=0))]
        tuner = Tuner(trial.loop, self._problem.box, worst)
        if trial.failure:
            knobs = tuner.best(lambda change: np.arcsinh(change / plant.limit_scale).sum(), 1)
        else:
            slopes, _ = trial.slopes(self._simulator, self._master.program.widths)

            def step(change: Array | float) -> Step | None:
                return self._master.step(here, trial.rises + change, slopes, np.ones(here.size))

            now = step(0)
            stake = self._stake(trial, now) if now else 0
            knobs = tuner.best(lambda c: found.merit if (found := step(c)) else np.inf, stake)
        self._remember(tuner.known)
        self._simulator.knobs = knobs
        return knobs != trial.loop.knobs

    def _worst_cases(self, trial: Trial) -> tuple[WorstCase, ...]:
        peaks, times = peaks_of(self._context.simulator, trial.point, trial.sequences)
        return tuple(
            WorstCase(peaks[index, row], times[index, row], trial.sequences[index])
            for row, index in enumerate(peaks.argmax(axis=0))
        )
