"""The best decisions at which each limit holds for its share of the time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Self

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, distinct
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._backoff.narrowing import SHARE
from backoff_fw._backoff.noise.plant import NoStationaryShareError, score
from backoff_fw._backoff.noise.radau import OutOfWorkError
from backoff_fw._backoff.noise.runs import Grid, Runs
from backoff_fw._backoff.noise.shares import Tally
from backoff_fw._backoff.noise.verification import CLIP, STRESS, NoiseVerifier, NoisyCheck
from backoff_fw._backoff.restarts import Found
from backoff_fw._backoff.steady_simulator import SteadySimulator
from backoff_fw._backoff.trust_region import AIM, TrustRegion
from backoff_fw._backoff.verification import Verification, excess_scales
from backoff_fw._errors import SimulationError, TimeLimitError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import Candidate, WorstCase

_MAX_ROUNDS = 6  # Most need two: one to measure how far off the steering is, and one to verify.
_OTHER_STARTS = 8  # Over the decisions' ranges, where the first ones lead to no safe point.
_STARTS_WITH_RUNS = 3  # Those cost far more.
_STEERING_COPIES, _STEERING_ERROR = 256, 0.01  # That of the steps is measured with the rest.
_STEERING_WORK = 1.0  # About seconds, for a gradient. A slower plant is steered by its tangent.
_RUNAWAY = 30  # Times its usual work: a steering run that is given up.
# For the tangent and for the runs: the steps of finite differences, in natural steps; how far
# inside a limit the optimizer ends, as a share of its scale; and the most steps that it takes.
_EXACT, _ROUGH = (1e-6, AIM, 200), (1e-3, 1e-5, 40)
_SCALE = 300  # Deviations. A limit's size is no measure of one that the noise moves far less.
_MORE_CAUTION = 1.3  # After each check that could not tell, the aim is so much less time beyond.
_SAME_POINT = 1e-3  # Of a natural step in each decision.
_STRONGER = 1.1  # After each failure of the plant, the search must bear so much stronger noise.


class _Quantiles(Iterate):
    """Its one scenario is the noise, whose peak is the excess that is passed only so often."""

    def __init__(
        self,
        context: Context,
        decisions: Array,
        rises: Callable[[OperatingPoint], Array],
        step: float,
    ) -> None:
        super().__init__(context, decisions, [])
        self._rises, self._step = rises, step
        self.scenarios = [context.box.nominal]
        self.peaks = (self.at_rest + rises(self.point))[None]

    def moved(self, decisions: Array) -> Self:
        return type(self)(self.context, decisions, self._rises, self._step)

    def gradient(self, scenario: int, constraint: int) -> Array:
        if not self.gradients:
            slopes = np.array([self._slope(index) for index in range(self.point.decisions.size)])
            self._slopes = slopes.T
        return self.gradients.setdefault((scenario, constraint), self._slopes[constraint])

    def _slope(self, index: int) -> Array:
        ranges, decisions = self.context.model.layout.decisions, self.point.decisions
        step = self._step * ranges.natural_steps(decisions)[index]
        for move in (step, -step):
            moved = decisions + move * (np.arange(decisions.size) == index)
            if ranges.lower[index] <= moved[index] <= ranges.upper[index]:
                with suppress(SimulationError):
                    rises = self._rises(self.context.model.steady_states.at(moved))
                    return np.asarray((rises - self.peaks[0] + self.at_rest) / move)
        return np.zeros(self.at_rest.size)


class NoiseSearch:
    """The tangent steers first, and then a few runs under the same noise at every point.

    Each check's many runs measure how far off that steering is, and the limits move by as much.
    """

    def __init__(self, context: Context, runs: Runs, verifier: NoiseVerifier) -> None:
        self._runs, self._verifier = runs, verifier
        self._context = context.with_model(context.model)
        self._plant = plant = runs.plant
        self._context.simulator = SteadySimulator(self._context, lambda at, _: plant.at_rest(at))
        self._grid: Grid | None = None
        self._stress, self._tightening = 1.0, np.zeros(len(plant.layout.constraints))

    def find(self, starts: Sequence[Array]) -> Found:
        """The candidate is `solved` only with a check that passed."""
        best = self._optimize(starts)
        try:
            if self._plant.is_gaussian and best.status == "solved" and best.point:
                return _checked(best, self._verifier.check(best.point.decisions, 0))
            return (best, None) if self._plant.is_gaussian else self._by_runs(best, starts)
        except TimeLimitError as error:
            point = best.point if best.status == "solved" else None
            return Candidate(status="limit", point=point, message=str(error)), None

    def rises(self, point: OperatingPoint, factors: Array | float = 1.0) -> Array:
        """How far the noise takes each limit's excess, with each `std` times its factor."""
        plant, runs, allowed = self._plant, self._runs, self._verifier.allowed
        tangent = plant.tangent(point, plant.std * factors)
        if (grid := self._grid) is None:
            return score(1 - allowed) * self._stress * tangent.deviations
        runs.stepper.most_work = runs.stepper.work + _RUNAWAY * runs.work(grid, _STEERING_COPIES)
        try:
            if self._stress > 1:
                runs.excess(point, grid, _STEERING_COPIES, "steering", self._stress * factors)
            excess = runs.excess(point, grid, _STEERING_COPIES, "steering", factors)
        except OutOfWorkError:
            raise SimulationError(
                "the plant switches or moves too fast for the runs to follow"
            ) from None
        tally = Tally(0 * self._tightening, self._worth)
        tally.add(excess)
        return tally.quantiles(allowed) - plant.at_rest(point)

    def gains(self, point: OperatingPoint, prices: Array) -> dict[str, float]:
        """What a smaller `std` of each random disturbance would gain, to first order."""
        plant, rises = self._plant, self.rises(point)
        narrower = (self.rises(point, 1 - SHARE * own) for own in np.eye(plant.std.size))
        return {
            plant.layout.disturbances.labels[place]: max(float(prices @ (rises - own)), 0.0)
            for place, own in zip(plant.sources, narrower, strict=True)
        }

    def _by_runs(self, best: Candidate, starts: Sequence[Array]) -> Found:
        if best.point is None:
            return best, None
        self._choose_steering(best.point)
        passed: Found | None = None
        failed: Array | None = None
        tried, last, caution = [best.point.decisions], None, 1.0
        for attempt in range(_MAX_ROUNDS):
            best = self._optimize([tried[-1]], [*tried[::-1], *starts])
            if best.status != "solved" or best.point is None:
                return passed or (last if last and best.status == "failed" else (best, None))
            tried.append(decisions := best.point.decisions)
            near = _SAME_POINT * self._plant.layout.decisions.natural_steps(decisions)
            # Where the plant has failed once, luckier noise must not pass it.
            if failed is None or np.any(abs(decisions - failed) > near):
                check = self._verifier.check(decisions, attempt)
                last = _checked(best, check)
            if not isinstance(check, NoisyCheck) or check.tally is None or check.aims is None:
                self._stress, failed, passed = (
                    _STRONGER * max(self._stress, STRESS),
                    decisions,
                    None,
                )
                continue
            allowed, tally, failed = self._verifier.allowed, check.tally, None
            caution /= _MORE_CAUTION if check.is_open else 1
            targets = caution * check.aims
            binds = best.prices > 0 if best.prices is not None else False
            is_short = np.any(tally.beyond > allowed)
            if check.passed and not (is_short and passed):
                passed = last
            is_wasteful = binds & (tally.interval()[1] < allowed) & (tally.beyond < targets)
            if check.passed and not (is_short or is_wasteful.any()):
                break
            if check.is_open and np.any(np.isnan(targets) & (tally.interval()[1] > allowed)):
                break
            reached = tally.quantiles(np.where(np.isnan(targets), allowed, targets))
            steered = self._plant.at_rest(best.point) + self.rises(best.point).clip(0)
            self._tightening = np.where(self._plant.is_unmoved, 0, reached - steered)
        assert last is not None
        return passed or last

    def _choose_steering(self, point: OperatingPoint) -> None:
        tangent = self._plant.tangent(point, self._plant.std)
        grid = self._runs.first_grid(tangent, _STEERING_ERROR)
        work = self._runs.work(grid, _STEERING_COPIES) * (1 + point.decisions.size)
        if work <= _STEERING_WORK:
            self._grid, self._worth = grid, self._runs.worth(grid, tangent)

    def _optimize(self, starts: Sequence[Array], spares: Sequence[Array] = ()) -> Candidate:
        """The best from the starts. If none leads to a safe point, the first spare that does."""
        found, errors = list[tuple[float, Candidate]](), list[SimulationError]()
        for count, start in enumerate(distinct([*starts, *spares, *self._spread()])):
            is_spent = self._grid and len(found) >= _STARTS_WITH_RUNS
            is_enough = is_spent or any(c.status == "solved" for _, c in found)
            if count >= len(starts) and is_enough:
                break
            try:
                found.append(self._from(start))
            except SimulationError as error:
                errors.append(error)
        if found:
            return min(found, key=lambda pair: (pair[1].status != "solved", pair[0]))[1]
        if all(isinstance(error, NoStationaryShareError) for error in errors):
            return Candidate(status="infeasible", message=f"Cause: {errors[0]}.")
        message = f"The plant fails at every point that was tried: {errors[0]}."
        return Candidate(status="failed", message=message + _advice(errors[0]))

    def _spread(self) -> Iterator[Array]:
        ranges, steady = self._plant.layout.decisions, self._plant.model.steady_states
        ends = [np.where(np.isfinite(e), e, ranges.nominal) for e in (ranges.upper, ranges.lower)]
        others = ranges.spread(self._context.rng("starts"), _OTHER_STARTS)
        for decisions in () if self._plant.model.is_affine else (ranges.nominal, *ends, *others):
            with suppress(SimulationError):
                yield steady.balanced(decisions)

    def _from(self, start: Array) -> tuple[float, Candidate]:
        """A local optimum with its cost; or the least unsafe point, with its violation."""
        plant, (step, aim, most) = self._plant, _ROUGH if self._grid else _EXACT
        iterate = _Quantiles(self._context, start, self.rises, step)
        deviations = plant.tangent(iterate.point, plant.std).deviations
        sizes = excess_scales(plant.algebra, iterate.point, deviations)
        scales = np.where(deviations > 0, np.clip(_SCALE * deviations, AIM * sizes, sizes), sizes)
        region = TrustRegion(iterate, scales, self._tightening, aim=aim, optimality=2 * aim)
        converged, end = region.run(most), region.iterate
        excess = end.excess + self._tightening
        cases = tuple(WorstCase(float(own), np.inf, end.scenarios[0]) for own in excess)
        best = Candidate(status="solved", point=end.point, worst_cases=cases, prices=region.prices)
        if region.is_feasible and (converged or self._grid):
            under = f"under noise {self._stress:.2g} times as strong, " * (self._stress > 1)
            edge = f"Just beyond this point, {under}{region.edge}." * bool(region.edge)
            return plant.layout.sense * end.point.objective, evolve(best, message=edge)
        if converged:
            return float(np.max(excess / sizes)), evolve(best, status="infeasible")
        return np.inf, evolve(best, status="limit", message="The optimizer did not converge.")


def _checked(best: Candidate, check: Verification) -> Found:
    if check.passed:
        return best, check
    cause = check.failure or "it breaks a limit too often"
    message = f"The best point found fails its verification: {cause}." + _advice(check.failure)
    is_open = isinstance(check, NoisyCheck) and check.is_open
    return evolve(best, status="limit" if is_open else "failed", message=message), check


def _advice(error: SimulationError | None) -> str:
    return f" {CLIP}" * bool(error and error.left_domain)
