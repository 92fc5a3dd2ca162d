"""The best decisions against a fixed list of scenarios.

Each peak is its constraint's excess at rest, which the master problem holds exactly, plus an
allowance for the transient. Allowances vary slowly, so a few linear cuts on them, within a trust
region, lead to the optimum. Cuts from earlier points stay, which handles a peak that jumps in time.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from backoff_fw.api import Array, Context, SimulationError, SteadyProgram, finite
from backoff_fw_direct.master import AIM, FEASIBLE, MAX_CURVED_DIRECTIONS, Cut, Master, Step
from backoff_fw_direct.trial import Trial

_OPTIMAL = 2e-7
_SLIGHT = 1e-3
_SHORT_STEP = 1e-3
_MAX_STEPS = 300
_REMEMBERED_TRIALS = 8
_SMALLEST_RADIUS = 1e-8
_EDGE_RADIUS = 2e-5


class Descent:
    """`trial` is the best point so far, also when the time limit ends a `run`."""

    def __init__(self, context: Context, trial: Trial, scales: Array, tightening: Array) -> None:
        self.trial = trial
        self.prices = np.zeros(scales.size)
        self.edge: SimulationError | None = None
        """The failure that the last run ended against, if it did."""
        self._context, self._tightening = context, tightening
        self._program = program = SteadyProgram(context.model, trial.point.decisions)
        spans = program.excess_spans + (trial.excess - trial.at_rest)
        self.scales: Array = np.clip(spans, 1e-4 * scales, scales)
        self._gross = np.maximum(0.2 * self.scales, 0.02 * scales)
        self._master = Master(context, program, self.scales)
        self._earlier: list[Trial] = []
        self._pairs: list[tuple[int, int]] = []
        self._watched: set[tuple[int, int]] = set()
        self._hessian = np.zeros((program.widths.size,) * 2)

    def violation(self, trial: Trial) -> float:
        return float(np.max((trial.excess + self._tightening) / self.scales, initial=0))

    @property
    def is_feasible(self) -> bool:
        return self.violation(self.trial) <= 2.5 * FEASIBLE

    def run(self) -> bool:
        """Step until no gain is left. False if the steps ran out first."""
        radius = np.ones(self._program.widths.size)
        for _ in range(_MAX_STEPS):
            self._context.check_time()
            self._context.progress(f"Optimising: objective {self.trial.point.objective:.6g}")
            step = self._step(radius)
            if step is None or self._is_astray(step):
                radius /= 4
            elif self._is_done(step):
                if radius.min() > 10 * _EDGE_RADIUS:
                    self.edge = None
                return True
            else:
                radius = self._try(step, radius)
            if radius.max() < (_EDGE_RADIUS if self.edge else _SMALLEST_RADIUS):
                return step is not None
        return False

    def loses_to(self, other: Trial) -> bool:
        return self._cost(other) < self._cost(self.trial) - 100 * _OPTIMAL

    def across_kinks(self) -> Iterator[Array]:
        """Decisions on each side of a kink of the steady state, if the best point lies on one.

        A peak need not share that kink, but the master gives it one, and can stop there.
        """
        model, point, widths = self._context.model, self.trial.point, self._program.widths
        steady, decisions = model.steady_states, model.layout.decisions
        if not self.prices.any() or steady.equations.is_smooth() or steady.imbalances.numel():
            return
        for direction in self._context.rng("kinks").normal(size=(2, widths.size)):
            sides = [
                np.clip(
                    point.decisions + move * direction * widths, decisions.lower, decisions.upper
                )
                for move in (1e-4, -1e-4)
            ]
            try:
                one, other = (finite(steady.slope(steady.at(side))) * widths for side in sides)
            except SimulationError:
                return
            sizes = abs(one).max(axis=1, initial=0) + abs(other).max(axis=1, initial=0)
            if np.any(
                abs(one - other).max(axis=1, initial=0) > 0.02 * sizes + 1e-9 * abs(point.rest)
            ):
                yield from sides
                return

    def _cost(self, trial: Trial) -> float:
        return self._context.model.layout.sense * trial.point.objective / self._program.cost_scale

    def _move(self, decisions: Array, origin: Trial) -> Array:
        return np.asarray((decisions - origin.point.decisions) / self._program.widths)

    def _is_astray(self, step: Step) -> bool:
        """A local solver can leave a good point for a worse optimum of the master."""
        violation, loss = self.violation(self.trial), step.cost - self._cost(self.trial)
        explained = 10 * step.row_duals.sum() * (violation + AIM) + 100 * _OPTIMAL
        return bool(step.shortfall <= FEASIBLE and violation < _SLIGHT and loss > explained)

    def _is_done(self, step: Step) -> bool:
        violation = self.violation(self.trial)
        if step.shortfall > FEASIBLE:
            return violation + AIM - step.shortfall <= 1e-5 * violation + AIM
        self.prices = step.row_duals * self._program.cost_scale / self.scales
        noise = _OPTIMAL + AIM * step.row_duals.sum()
        return violation <= step.shortfall + 1e-8 and self._cost(self.trial) - step.cost <= noise

    def _step(self, radius: Array) -> Step | None:
        """Solve the master. A constraint gets its slopes once it turns out to matter."""
        trial, decisions = self.trial, self._context.model.layout.decisions
        centre, reach = trial.point.decisions, radius * self._program.widths
        bounds = (
            np.maximum(decisions.lower, centre - reach),
            np.minimum(decisions.upper, centre + reach),
        )
        allowances = trial.excess - trial.at_rest
        values, vectors = np.linalg.eigh(self._hessian)
        strongest = np.flatnonzero(values > 1e-6)[-MAX_CURVED_DIRECTIONS:]
        curvature = (vectors[:, strongest] * np.sqrt(values[strongest])).T
        while True:
            for pair in self._watched:
                trial.measure_slopes(*pair)
            self._pairs, cuts = self._cuts()
            plain = np.array(
                [(trial.worst_scenario(r), r) not in self._watched for r in range(allowances.size)]
            )
            plain &= allowances > 1e-12 * self.scales
            offsets = (
                np.where(plain, allowances, 0) + self._tightening
            ) / self.scales + AIM * plain
            step = self._master.solve(centre, bounds, offsets, cuts, curvature)
            if step is None or self._is_astray(step):
                return None
            pressing = np.flatnonzero(plain & (step.row_duals > 0)).tolist()
            if not pressing:
                return step
            self._watched |= {(trial.worst_scenario(row), row) for row in pressing}

    def _cuts(self) -> tuple[list[tuple[int, int]], list[Cut]]:
        trial, pairs, cuts = self.trial, [], []
        for source in (trial, *self._earlier):
            move = self._move(trial.point.decisions, source)
            for (scenario, row), by_decisions in source.slopes.items():
                scale = self.scales[row]
                slopes = by_decisions * self._program.widths / scale
                actual = trial.allowance(scenario, row) / scale
                # An old cut may lie above a concave allowance. Lower it until it cannot bind here.
                error = actual - source.allowance(scenario, row) / scale - slopes @ move
                offset = (
                    actual - max(abs(error), 1e-3 * move @ move) + self._tightening[row] / scale
                )
                if source is trial or error > 0:
                    pairs.append((scenario, row))
                    cuts.append(Cut(row, offset + AIM, slopes))
        return pairs, cuts

    def _try(self, step: Step, radius: Array) -> Array:
        """Take the step if it pays, and return the next radius."""
        old, move = self.trial, self._move(step.decisions, self.trial)
        length = float(abs(move).max())
        try:
            new = Trial.at(self._context, step.decisions, old.scenarios)
        except SimulationError as error:
            self.edge = error
            return self._around_failure(step, radius)
        before, after = self.violation(old), self.violation(new)
        shares = (new.excess + self._tightening) / self._gross
        if before < _SLIGHT and shares.max() > 1:
            # From a safe point, no gain pays for this. Over a short step it is a jump, as when a
            # reactor ignites, and has no slope that could lead back.
            if length < _SHORT_STEP:
                name = self._context.model.layout.constraints[int(np.argmax(shares))].name
                self.edge = SimulationError(f"the response jumps, and breaks {name}")
            return np.minimum(radius, length / 2)
        if step.shortfall > FEASIBLE:
            promised, gained = before + AIM - step.shortfall, before - after
        else:
            loss = step.cost - self._cost(old)
            penalty = max(2 * step.row_duals.sum(), 2 * loss / before if before > 1e-8 else 0, 1e-2)
            promised = penalty * before - loss
            gained = penalty * (before - after) + self._cost(old) - self._cost(new)
        for row in np.flatnonzero((new.excess + self._tightening > 0) & (new.excess > new.at_rest)):
            if after > before:
                self._watched.add((new.worst_scenario(int(row)), int(row)))
        self._learn(old, new, step)
        accepted = gained >= 0.1 * promised and promised > 0
        self._earlier = [old if accepted else new, *self._earlier][:_REMEMBERED_TRIALS]
        if not accepted:
            return np.minimum(radius, length / 2)
        self.trial = new
        if self.edge and np.any((radius < 10 * _EDGE_RADIUS) & (abs(move) > 0.9 * radius)):
            return np.where(radius < 10 * _EDGE_RADIUS, 0, radius)
        if gained >= 0.7 * promised and not self.edge:
            return np.maximum(radius, 3 * length)
        return radius

    def _learn(self, old: Trial, new: Trial, step: Step) -> None:
        """A symmetric rank-one update of the curvature that the active allowances add."""
        move = self._move(new.point.decisions, old)
        change = np.zeros(move.size)
        for pair, dual in zip(self._pairs, step.cut_duals, strict=True):
            if dual:
                new.measure_slopes(*pair)
                difference = new.slopes[pair] - old.slopes[pair]
                change += dual * difference * self._program.widths / self.scales[pair[1]]
        miss = change - self._hessian @ move
        is_regular = abs(miss @ move) > 0.1 * np.linalg.norm(miss) * np.linalg.norm(move)
        if step.shortfall <= FEASIBLE and is_regular and np.linalg.norm(move) > 1e-4:
            self._hessian += np.outer(miss, miss) / (miss @ move)

    def _around_failure(self, step: Step, radius: Array) -> Array:
        """A failure has no slope. Shorten the reach of the decisions that cause it on their own."""
        centre, move = self.trial.point.decisions, abs(self._move(step.decisions, self.trial))
        moving = np.flatnonzero(move > 1e-9)
        guilty = []
        for index in moving if 1 < moving.size <= 10 else ():
            alone = np.where(np.arange(centre.size) == index, step.decisions, centre)
            try:
                Trial.at(self._context, alone, self.trial.scenarios)
            except SimulationError:
                guilty.append(index)
        if not guilty:
            return np.asarray(np.minimum(radius, move.max() / 2))
        radius = radius.copy()
        radius[guilty] = np.where(move[guilty] > 2 * _EDGE_RADIUS, move[guilty] / 2, 0)
        return radius
