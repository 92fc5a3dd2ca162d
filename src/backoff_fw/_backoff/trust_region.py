"""The best decisions against a fixed list of scenarios, by a trust-region method.

Each peak is its constraint's excess at rest, which the master problem holds exactly, plus a rise
in the transient. Rises vary slowly, so a few linear cuts on them (Kelley, 1960) lead to the
optimum. Cuts from earlier points stay, which handles a peak that jumps in time.
"""

from __future__ import annotations

from contextlib import suppress
from functools import cache
from typing import Generic, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._backoff.iterate import Iterate
from backoff_fw._backoff.master_problem import (
    MAX_CURVED_DIRECTIONS,
    SOLVER_ERROR,
    Cut,
    MasterProblem,
    MasterStep,
    NonlinearMaster,
    Subproblem,
)
from backoff_fw._errors import SimulationError, TimeLimitError
from backoff_fw._plugins.records import HeldPeak, WorstCase

AnyIterate = TypeVar("AnyIterate", bound=Iterate)

AIM = 1e-7  # Ten times an integrator's tolerance, and a tenth of what verification lets pass.
# A step is taken if it gains the first share of what it promised, and the region grows if it gains
# the second (Nocedal and Wright, 2006, algorithm 4.1).
_ACCEPTABLE, _GOOD = 0.1, 0.7
_GROWTH = 3  # The next radius, in lengths of a good step.
_LEAST_SHARE = 0.02  # Of a rejected step, so that a poor gradient cannot close the region.
_SMALLEST_RADIUS = 1e-8  # Of a decision's width: below it, steps drown in the solver's error.
_EDGE_RADIUS = 2e-5  # How closely an edge, at which the plant fails, is closed in on.
_NEAR_EDGE = 10 * _EDGE_RADIUS  # A radius that is still larger was not cut by an edge.
_FULL_STEP = 0.9  # The share of its radius from which a step counts as held by it.
_SLIGHT = 1e-3  # A violation below this counts as a safe point that is being polished.
_OVERSHOOT = 0.2  # The share of a constraint's span that no step from a safe point may break it by.
_JUMP = 1e-3  # An overshoot after a step as short as this is a jump, as at an ignition.
_LEAST_PENALTY = 1e-2  # On a violation, in the merit function, where no dual gives it a price.
_REMEMBERED_ITERATES = 8  # Older cuts are too far away to bind.
_OLD_CUT_DROP = 1e-3  # Times the squared distance, so that the newest cut wins a tie.
_CLEARLY = 100  # Times the optimality tolerance: a difference of cost that is no noise.
_LEAST_SCALE = 1e-4  # Of a limit. A finer scale would ask for digits that no simulator has.
_STALLED = 1e-5  # The share of a violation that is not worth a step, where the limits conflict.
_ROUNDING, _LEAST_CURVATURE = 1e-12, 1e-6  # A rise and a curvature that are only noise.
# No update where the denominator nearly vanishes (Nocedal and Wright, 6.26), or from a step so
# short that noise decides it.
_SR1_ANGLE, _SR1_STEP = 0.1, 1e-4
_OVERRATED = 0.1  # Of the model's curvature: a short step that meets less scales it by as much.
_MAX_BLAMED = 10  # With more moving decisions, trying each alone costs more than halving all.
# A limit nearly holds the point within this share of its rise. Each of those costs a gradient.
_NEARLY_HELD, _MOST_NEARLY_HELD = 0.1, 4


class TrustRegion(Generic[AnyIterate]):
    """Minimises the cost from `start`, with `excess + tightening <= 0` under its scenarios.

    `scales` are the constraints' sizes. In those units, the steps end `aim` inside each limit, so
    that a simulator's noise does not cross it. It stops once a step promises less than
    `optimality`, as a share of what the decisions can do to the cost. The `master` is by default
    an NLP on the model's steady state. `iterate` is the best so far, also at the time limit.
    """

    def __init__(
        self,
        start: AnyIterate,
        scales: Array,
        tightening: Array,
        master: MasterProblem | None = None,
        *,
        aim: float = AIM,
        optimality: float = 2e-7,
    ) -> None:
        self.iterate, self._context, self._tightening = start, start.context, tightening
        self.master = master or NonlinearMaster(start.context, start.point.decisions)
        self.aim, self._optimality = aim, optimality
        self._tolerance = 4 * aim  # Opposite limits that just meet fall short by the aims.
        self.step: MasterStep | None = None
        """The last step that met all cuts, whose duals are the prices of the limits."""
        self.edge: SimulationError | None = None
        """The failure that the last run ended against, if it did."""
        self.master_failed = False
        """Whether the solver found no answer to the last subproblem."""
        spans = self.master.excess_spans + (start.excess - start.at_rest)
        self.scales: Array = np.clip(spans, _LEAST_SCALE * scales, scales)
        self._overshoot = _OVERSHOOT * np.maximum(self.scales, scales / 10)
        self._earlier: list[AnyIterate] = []
        self._watched: set[tuple[int, int]] = set()
        self._origins = WeakKeyDictionary[MasterStep, list[tuple[Iterate, int, int]]]()
        self._hessian = np.zeros((self.master.widths.size,) * 2)

    def run(self, max_steps: int = 300) -> bool:
        """Step until no gain is left. False if the steps ran out first, or the `master_failed`.

        This is algorithm 6.1.1 of Conn, Gould and Toint (2000), with an exact penalty function as
        the merit, and a radius for each decision.
        """
        radius, self._price, self.edge = np.ones(self.master.widths.size), 0.0, None
        self._context._show_best(None)
        for _ in range(max_steps):
            self._context.check_time()
            if self.is_feasible:
                self._context._show_best(self.iterate.point)
            self._context.progress(f"Optimising: objective {self.iterate.point.objective:.6g}")
            step = self._solve_subproblem(radius, self._tightening)
            self.master_failed = step is None
            if step is None or self._is_worse_optimum(step):
                step, radius = None, radius / 4
            elif self._is_optimal(step):
                if radius.min() > _NEAR_EDGE:
                    self.edge = None
                return True
            else:
                radius = self._try(step, radius)
            if radius.max() < (_EDGE_RADIUS if self.edge else _SMALLEST_RADIUS):
                return step is not None
        return False

    def predict(self, change: Array | float = 0.0) -> MasterStep | None:
        """The master's optimum from here, were each constraint's peaks higher by `change`."""
        return self._solve_subproblem(np.ones(self.master.widths.size), self._tightening + change)

    def violation(self, iterate: Iterate) -> float:
        """The largest scaled excess, or zero."""
        return float(np.max((iterate.excess + self._tightening) / self.scales, initial=0))

    @property
    def is_feasible(self) -> bool:
        return self.violation(self.iterate) <= 10 * self.aim

    @property
    def prices(self) -> Array:
        """The objective gained by easing each limit by one unit."""
        duals = self.step.duals if self.step else 0.0
        return np.asarray(duals * self.master.cost_scale / self.scales)

    def held_peaks(self) -> tuple[HeldPeak, ...]:
        """Those whose cuts have a price, and the worst of other limits that all but bind."""
        iterate, step = self.iterate, self.step
        if step is None:
            return ()
        duals = zip(self._origins.get(step, ()), step.cut_duals, strict=False)
        found = [(*origin, dual) for origin, dual in duals if dual > 0 and self._rises(*origin)]
        margins, rises = -iterate.excess - self._tightening, iterate.excess - iterate.at_rest
        is_near = (margins < _NEARLY_HELD * rises) & (rises > _ROUNDING * self.scales)
        is_near[[row for _, _, row, _ in found]] = False
        near = sorted(np.flatnonzero(is_near).tolist(), key=lambda row: margins[row] / rises[row])
        found += [(iterate, iterate.worst_scenario(r), r, 0.0) for r in near[:_MOST_NEARLY_HELD]]
        at_rest = cache(iterate.gradient_at_rest)

        def held(source: Iterate, scenario: int, row: int, dual: float) -> HeldPeak:
            case = WorstCase(-margins[row], source.times[scenario, row], source.scenarios[scenario])
            gradient = source.gradient(scenario, row) + (0 if source.whole_peaks else at_rest(row))
            return HeldPeak(row, case, dual * self.master.cost_scale / self.scales[row], gradient)

        with suppress(SimulationError, TimeLimitError):  # No answer may be lost to an estimate.
            return tuple(held(*one) for one in found)
        return ()

    def _rises(self, source: Iterate, scenario: int, row: int) -> bool:
        """Whether a cut says more than that the limit must hold at rest."""
        size = abs(source.gradient(scenario, row)) @ self.master.widths + source.rise(scenario, row)
        return source.whole_peaks or bool(size > _SLIGHT * self.scales[row])

    def loses_to(self, other: Iterate) -> bool:
        """Whether another iterate's cost is clearly lower."""
        return self._cost(other) < self._cost(self.iterate) - _CLEARLY * self._optimality

    def _cost(self, iterate: Iterate) -> float:
        return self._context.model.layout.sense * iterate.point.objective / self.master.cost_scale

    def _move(self, decisions: Array, origin: Iterate) -> Array:
        return np.asarray((decisions - origin.point.decisions) / self.master.widths)

    def _is_worse_optimum(self, step: MasterStep) -> bool:
        """A local solver can leave a good point for a worse optimum of the master."""
        violation, loss = self.violation(self.iterate), step.cost - self._cost(self.iterate)
        explained = 10 * step.duals.sum() * (violation + self.aim) + _CLEARLY * self._optimality
        return bool(step.shortfall <= self._tolerance and violation < _SLIGHT and loss > explained)

    def _is_optimal(self, step: MasterStep) -> bool:
        violation = self.violation(self.iterate)
        if step.shortfall > self._tolerance:
            return violation - step.shortfall <= _STALLED * violation
        self.step, gain = step, self._cost(self.iterate) - step.cost
        noise = self._optimality + self.aim * max(step.duals.sum(), self._price)
        return violation <= step.shortfall + SOLVER_ERROR and gain <= noise

    def _solve_subproblem(self, radius: Array, tightening: Array) -> MasterStep | None:
        """A rise counts as constant until its constraint binds. Only then is it differentiated."""
        iterate, ranges = self.iterate, self._context.model.layout.decisions
        centre, reach = iterate.point.decisions, radius * self.master.widths
        rises = iterate.excess - iterate.at_rest
        worst = [(iterate.worst_scenario(row), row) for row in range(rises.size)]
        values, vectors = np.linalg.eigh(self._hessian)
        strongest = np.flatnonzero(values > _LEAST_CURVATURE)[-MAX_CURVED_DIRECTIONS:]
        while True:
            for pair in self._watched:
                iterate.gradient(*pair)
            origins, cuts = self._cuts(tightening)
            constant = np.array([pair not in self._watched for pair in worst])
            constant &= rises > _ROUNDING * self.scales
            offsets = (rises * constant + tightening) / self.scales + self.aim * constant
            subproblem = Subproblem(
                centre=centre,
                lower=np.maximum(ranges.lower, centre - reach),
                upper=np.minimum(ranges.upper, centre + reach),
                scales=self.scales,
                offsets=offsets,
                cuts=cuts,
                curvature=(vectors[:, strongest] * np.sqrt(values[strongest])).T,
                tolerance=self._tolerance,
            )
            step = self.master.solve(subproblem)
            if step is None:
                return None
            self._origins[step] = origins
            binding = np.flatnonzero(constant & (step.duals > 0))
            if not binding.size:
                return step
            self._watched |= {worst[row] for row in binding}

    def _cuts(self, tightening: Array) -> tuple[list[tuple[Iterate, int, int]], list[Cut]]:
        """The cuts, and the iterate, the scenario and the constraint of each."""
        iterate, origins, cuts = self.iterate, list[tuple[Iterate, int, int]](), []
        for source in (iterate, *self._earlier):
            move = self._move(iterate.point.decisions, source)
            for (scenario, row), by_decisions in source.gradients.items():
                scale = self.scales[row]
                gradient = by_decisions * self.master.widths / scale
                actual = iterate.rise(scenario, row) / scale
                # An old cut that lies above the rise here would hide safe points, and is left out.
                error = actual - source.rise(scenario, row) / scale - gradient @ move
                offset = actual - max(abs(error), _OLD_CUT_DROP * move @ move)
                if source is iterate or error > 0:
                    origins.append((source, scenario, row))
                    cuts.append(Cut(row, offset + tightening[row] / scale + self.aim, gradient))
        return origins, cuts

    def _try(self, step: MasterStep, radius: Array) -> Array:
        """Take the step if it pays, and return the next radius."""
        old, move = self.iterate, self._move(step.decisions, self.iterate)
        length = float(abs(move).max())
        try:
            new = old.moved(step.decisions)
        except SimulationError as error:
            self.edge = error
            return self._around_failure(step, radius)
        ratio = -np.inf if self._overshoots(new, length) else self._gain_ratio(new, step)
        self.iterate, other = (new, old) if ratio >= _ACCEPTABLE else (old, new)
        self._earlier = [other, *self._earlier][:_REMEMBERED_ITERATES]
        if ratio < _ACCEPTABLE:
            return np.minimum(radius, length * self._safe_share(new))
        at_edge = radius < _NEAR_EDGE
        if self.edge and np.any(at_edge & (abs(move) > _FULL_STEP * radius)):
            return np.where(at_edge, 0, radius)
        return np.maximum(radius, _GROWTH * length) if ratio >= _GOOD and not self.edge else radius

    def _overshoots(self, new: Iterate, length: float) -> bool:
        """Whether a step from a safe point breaks a limit by more than any gain could pay for."""
        shares = (new.excess + self._tightening) / self._overshoot
        if self.violation(self.iterate) >= _SLIGHT or shares.max() <= 1:
            return False
        row = int(np.argmax(shares))
        pair = new.worst_scenario(row), row
        if length < _JUMP and pair in self._watched:  # Without its gradient, it may only be steep.
            broken = self._context.model.layout.constraints[row]
            self.edge = SimulationError(f"the response jumps, and breaks {broken.name}")
        self._watched |= {pair} if new.scenarios else set()
        return True

    def _safe_share(self, rejected: Iterate) -> float:
        """The share of a step to try next: the usual, or what a Newton step back from it leaves."""
        share, excess = self.master.retreat, rejected.excess + self._tightening
        move = rejected.point.decisions - self.iterate.point.decisions
        for (_, row), gradient in rejected.gradients.items():
            along = rejected.at_rest[row] - self.iterate.at_rest[row] + gradient @ move
            if along > excess[row] > self._overshoot[row]:
                share = min(share, 1 - excess[row] / along)
        return max(share, _LEAST_SHARE)

    def _gain_ratio(self, new: Iterate, step: MasterStep) -> float:
        """What a step gains in the merit function, over what it promised. The model learns too."""
        old, before, after = self.iterate, self.violation(self.iterate), self.violation(new)
        if step.shortfall > self._tolerance:
            promised, gained = before + self.aim - step.shortfall, before - after
        else:
            loss = step.cost - self._cost(old)
            paid = loss / before if before > SOLVER_ERROR else 0
            # The price never falls, or the steps would cycle at a peak that is flat on one side.
            # Nor may a violation that was dear to leave be cheap to enter again.
            self._price = max(self._price, step.duals.sum(), paid * (before > _SLIGHT))
            penalty = max(2 * self._price, 2 * paid, _LEAST_PENALTY)
            promised = penalty * before - loss
            gained = penalty * (before - after) + self._cost(old) - self._cost(new)
        if after > before:
            rising = (new.excess + self._tightening > 0) & (new.excess > new.at_rest)
            self._watched |= {(new.worst_scenario(r), r) for r in np.flatnonzero(rising).tolist()}
        self._update_hessian(old, new, step)
        return gained / promised if promised > 0 else -np.inf

    def _update_hessian(self, old: Iterate, new: Iterate, step: MasterStep) -> None:
        """The symmetric rank-one update (Nocedal and Wright, 6.24), for the active rises."""
        move = self._move(new.point.decisions, old)
        change = np.zeros(move.size)
        for (_, *pair), dual in zip(self._origins[step], step.cut_duals, strict=True):
            if dual:
                difference = new.gradient(*pair) - old.gradient(*pair)
                change += dual * difference * self.master.widths / self.scales[pair[1]]
        miss = change - self._hessian @ move
        is_regular = abs(miss @ move) > _SR1_ANGLE * np.linalg.norm(miss) * np.linalg.norm(move)
        if np.linalg.norm(move) > _SR1_STEP:
            if step.shortfall <= self._tolerance and is_regular:
                self._hessian += np.outer(miss, miss) / (miss @ move)
        elif abs(change @ move) < _OVERRATED * (move @ self._hessian @ move):
            # A kink passes for a curvature so large that no later step is long enough to mend it.
            self._hessian *= _OVERRATED

    def _around_failure(self, step: MasterStep, radius: Array) -> Array:
        """A failure has no gradient. Shorten the reach of the decisions that cause it alone."""
        centre, move = self.iterate.point.decisions, abs(self._move(step.decisions, self.iterate))
        moving, guilty = np.flatnonzero(move > _SMALLEST_RADIUS / 10), []
        for index in moving if 1 < moving.size <= _MAX_BLAMED else ():
            try:
                self.iterate.moved(
                    np.where(np.arange(centre.size) == index, step.decisions, centre)
                )
            except SimulationError:
                guilty.append(index)
        if not guilty:
            return np.asarray(np.minimum(radius, move.max() / 2))
        radius = radius.copy()
        radius[guilty] = np.where(move[guilty] > 2 * _EDGE_RADIUS, move[guilty] / 2, 0)
        return radius
