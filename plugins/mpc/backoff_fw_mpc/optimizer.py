"""The optimizer: the best operating point that the real loop holds, and its tuning."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    BackoffProblem,
    Candidate,
    Context,
    Optimizer,
    SimulationError,
    TimeLimitError,
    WorstCase,
)
from backoff_fw.control import Tuning
from backoff_fw_mpc.ascent import cushion
from backoff_fw_mpc.descent import CLEARLY_UNSAFE, RUGGED, Descent, LoopRegion
from backoff_fw_mpc.loop_iterate import LoopIterate
from backoff_fw_mpc.sequences import corner_steps, sign_sequences
from backoff_fw_mpc.tuner import Tuner

_TUNING_ROUNDS = 2  # The point moves after the first, which may change the best tuning.
_MAX_SEARCHES = 8  # After that, verification finds what is left.
_TOLERATED = 0.2  # The share of the cushion that a new search may use up without another step.
_PENALTY = 1e4  # On a violation that a tuning leaves, so that any safe tuning beats it.
_LEAST_STAKE = 1e-5  # Of the cost's scale. Where no limit binds, no tuning is worth a change.
_SHARES = (1, 0.75, 0.5, 0.25, 0)  # Of the way from the centre. Each may take a search.
_HASTE = 3  # Times a rugged loop's cushion, so that one more search is usually the last.
# What a search must add to the cost of safety, as a share, to be worth a new tuning. The tuner runs
# the linear model, so on a curved plant it cannot win back a small loss.
_MISLED_IF_AFFINE, _MISLED = 0.03, 0.2
_FEW_TUNINGS = (
    "Few tunings keep the limits, and this is the first safe one that was found. Another may allow "
    "a better point."
)


class LoopOptimizer(Optimizer[BackoffProblem, Candidate]):
    """Linearises at a point, runs the loop on the true model, and moves to where the margins cover
    what was seen. It tunes the controller, and ends when the searcher finds nothing worse."""

    name = "mpc_backoff"
    provides = frozenset({"backoff"})
    needs = frozenset({"sequences", "sampled_approximation"})
    _is_tuned = _is_hasty = False

    def optimize(self, problem: BackoffProblem) -> Candidate:
        descent = Descent(self.context, problem)
        # A tuning is handed in after an infeasible back-off, to bound its flexibility index.
        self._is_hasty |= bool(self.context.tuning.values) and not self._is_tuned
        # Called again after a failed verification, it keeps its tuning while that is safe.
        tune = not (self._is_tuned or self._is_hasty)
        try:
            candidate = _Backoff(self.context, problem, descent, self._is_hasty).run(tune=tune)
        except TimeLimitError as error:
            return Candidate(status="limit", point=descent.best_so_far, message=str(error))
        except SimulationError as error:
            return Candidate(status="infeasible", message=f"At best, {error}.")
        self._is_tuned = candidate.status == "solved"
        return candidate


class _Outcome(NamedTuple):
    """The last descent, and its point under all that the searches found.

    `promised` is the cost before those, if that point was safe.
    """

    region: LoopRegion
    iterate: LoopIterate
    is_safe: bool
    promised: float | None


class _Backoff:
    def __init__(
        self, context: Context, problem: BackoffProblem, descent: Descent, is_hasty: bool
    ) -> None:
        self._is_hasty = is_hasty
        self._context, self._problem, self._descent = context, problem, descent
        self._can_tune = bool(descent.loops.controller.tuning_parameters())
        if self._can_tune and "study_controller" not in context.simulator.provides:
            self._can_tune = False
            context.warn(
                f"The controller was not tuned, as the simulator '{context.simulator.name}' does "
                "not say that it runs it. What [controller] leaves open has its default."
            )

    def run(self, *, tune: bool) -> Candidate:
        best = self._settled(self._descent.descend(self._first_workable()), tune=tune)
        if not best.is_safe:
            best = self._elsewhere(best)
        if not best.is_safe:
            best = self._as_a_last_resort(best)
        if not best.is_safe:
            region = self._descent.descend(best.iterate, patient=True)
            best = self._better(self._searched(region), best)
        if not (best.is_safe or self._is_hasty) and self._can_tune:
            best = self._from_the_centre(best)
        region, iterate, is_safe, _ = best
        if region.master_failed or (self._descent.master_failed and not is_safe):
            message = "The solver found no optimum of the master problem. Try another in [solvers]."
            return Candidate(status="failed", point=iterate.point, message=message)
        return Candidate(
            status="solved" if is_safe else "infeasible",
            point=iterate.point,
            worst_cases=WorstCase.among(iterate.scenarios, iterate.true_peaks, iterate.times),
            prices=iterate.eased_prices(region.prices) if is_safe and region.step else None,
            held_peaks=region.held_peaks() if is_safe else (),
        )

    def _first_workable(self) -> LoopIterate:
        """Where the loop is lost at every start, another tuning may hold it."""
        context, descent, first = self._context, self._descent, self._problem.start
        try:
            return descent.first_workable(first, is_new=True)
        except SimulationError:
            for last_resort in (False, True) * self._can_tune:
                loop = descent.loops.at(context.simulator.steady_state(first))

                def merit(change: Array, scale: Array = loop.plant.limit_scale) -> float:
                    return float(np.arcsinh(change / scale).sum())

                tuner = Tuner(loop, descent.motions, descent.known)
                context.tuning = tuner.best(merit, 1, last_resort=last_resort)
                if context.tuning != loop.tuning:
                    with suppress(SimulationError):
                        return descent.first_workable(first, is_new=True)
            raise

    def _settled(self, region: LoopRegion, *, tune: bool, rounds: int = _TUNING_ROUNDS) -> _Outcome:
        """Tune, then search. Where the search shows how little the tuner knew, do both again."""
        descent, was_safe = self._descent, self._descent.is_safe(region.iterate)
        for _ in range(rounds * (tune or not was_safe)):
            if not (tuned := self._tuned(region)):
                break
            if descent.is_safe(region.iterate) and not descent.is_safe(tuned.iterate):
                self._context.tuning = region.iterate.loop.tuning
                break
            region = tuned
        found = self._searched(region)
        for _ in range(rounds):
            if not (self._is_misled(found) and (tune or not found.is_safe)):
                break
            other = self._retuned(found)
            if other is None or (found := self._better(found, other)) is not other:
                break
        return found

    def _is_misled(self, found: _Outcome) -> bool:
        """Whether the searches took away much of what the tuning promised."""
        if found.promised is None or not found.is_safe:
            return found.promised is not None
        share = _MISLED_IF_AFFINE if self._context.model.is_affine else _MISLED
        return (
            self._cost(found.iterate) - found.promised > share * _cost_of_safety(found.region) > 0
        )

    def _elsewhere(self, best: _Outcome) -> _Outcome:
        """Descents are local, so look over the whole range before no point is called safe."""
        context, descent = self._context, self._descent
        context.progress("Looking over the whole range of the decisions")
        # The tightening was asked for by the unsafe point.
        context.tuning = tuning = evolve(context.tuning, tightening={})
        for decisions in descent.other_starts(best.region):
            context.tuning = tuning
            with suppress(SimulationError):
                region = descent.descend(descent.seeded(decisions))
                there, here = map(best.region.violation, (region.iterate, best.iterate))
                if descent.is_safe(region.iterate) or there < (1 - _TOLERATED) * here:
                    best = self._better(best, self._settled(region, tune=True))
            if best.is_safe:
                break
        context.tuning = best.iterate.loop.tuning
        return best

    def _as_a_last_resort(self, best: _Outcome) -> _Outcome:
        """With a tuning that gives up something that the controller otherwise offers."""
        with suppress(SimulationError):
            if region := self._tuned(best.region, last_resort=True):
                if self._descent.is_safe(region.iterate):
                    return self._better(best, self._settled(region, tune=True, rounds=1))
                other = _Outcome(region, region.iterate, False, None)
                if (best := self._better(best, other)) is other:
                    return self._elsewhere(best)
        self._context.tuning = best.iterate.loop.tuning
        return best

    def _from_the_centre(self, unsafe: _Outcome) -> _Outcome:
        """Look for any safe tuning where the limits leave most room, and go on from there."""
        context, descent, best = self._context, self._descent, unsafe
        if (centre := descent.roomiest()) is not None:
            with suppress(SimulationError):
                loop = descent.loops.at(context.simulator.steady_state(centre))
                tuner = Tuner(loop, descent.motions, unsafe.iterate.worst_sequences())
                if tuning := tuner.safest(self._problem.tightening):
                    descent.remember(tuner.known)
                    best = self._furthest_safe(centre, tuning) or unsafe
        context.tuning = best.iterate.loop.tuning
        return best

    def _furthest_safe(self, centre: Array, tuning: Tuning) -> _Outcome | None:
        """On the way to the best point under the known sequences, where a search finds no worse.

        With so little to spare, a descent does not find its way back from such a sequence.
        """
        context, descent = self._context, self._descent
        context.tuning = tuning
        way = descent.descend(descent.seeded(centre)).iterate.point.decisions - centre
        context.tuning = tuning
        for share in _SHARES:
            if descent.is_safe(iterate := descent.seeded(centre + share * way)):
                context.progress(f"Searching for the worst sequences: {share:.0%} of the way")
                self._search(iterate)
                if descent.is_safe(iterate := descent.iterate(centre + share * way), _TOLERATED):
                    context.warn(_FEW_TUNINGS)
                    return _Outcome(descent.around(iterate), iterate, True, None)
        return None

    def _better(self, one: _Outcome, other: _Outcome) -> _Outcome:
        """The cheaper safe one, or the less unsafe. The context gets its tuning."""

        def rank(found: _Outcome) -> tuple[bool, float]:
            measure = self._cost if found.is_safe else one.region.violation
            return not found.is_safe, measure(found.iterate)

        best = min(one, other, key=rank)
        self._context.tuning = best.iterate.loop.tuning
        return best

    def _cost(self, iterate: LoopIterate) -> float:
        return self._context.model.layout.sense * iterate.point.objective

    def _retuned(self, before: _Outcome) -> _Outcome | None:
        with suppress(SimulationError):
            if region := self._tuned(before.region):
                return self._searched(region)
        self._context.tuning = before.iterate.loop.tuning
        return None

    def _searched(self, region: LoopRegion) -> _Outcome:
        """Search and descend in turn, until the search finds nothing that matters."""
        descent, iterate = self._descent, region.iterate
        promised = self._cost(iterate) if descent.is_safe(iterate) else None
        for number in range(1, _MAX_SEARCHES + 1):
            if not descent.is_safe(iterate):
                break
            self._context.progress(f"Searching for the worst sequences: search {number}")
            self._search(iterate)
            iterate = descent.first_workable(iterate.point.decisions, is_new=False)
            if descent.is_safe(iterate, _TOLERATED):
                break
            if self._is_hasty and descent.cushion.max() > RUGGED:
                descent.cushion = descent.cushion * np.where(descent.cushion > RUGGED, _HASTE, 1)
                iterate = descent.iterate(iterate.point.decisions)
            region = descent.descend(iterate)
            iterate = region.iterate
        return _Outcome(region, iterate, descent.is_safe(iterate, _TOLERATED), promised)

    def _search(self, iterate: LoopIterate) -> None:
        """Learn the searcher's worst sequences, and how much they add to the plain ones."""
        context, box, descent = self._context, self._problem.box, self._descent
        plain = sign_sequences(iterate.loop, descent.motions)
        plain += corner_steps(descent.motions, context.rng("corners"))
        starts = descent.known
        if "sequences" not in context.searcher.needs:
            starts = [sequence[0] for sequence in starts if len(sequence) == 1]
        try:
            cases = context.searcher.search(iterate.point, box, starts)
            peaks = context.simulator.peaks(iterate.point, plain)[0].max(axis=0)
        except SimulationError as error:
            if error.disturbance is None:
                raise
            descent.remember([error.disturbance])
            return
        descent.remember([case.disturbance for case in cases])
        climbed = np.array([case.excess for case in cases])
        descent.cushion = cushion(context.model, peaks - iterate.at_rest, climbed - iterate.at_rest)

    def _tuned(self, region: LoopRegion, *, last_resort: bool = False) -> LoopRegion | None:
        """The best point with another tuning, if any promises a better one."""
        if not self._can_tune:
            return None
        context, descent, iterate = self._context, self._descent, region.iterate
        rises = iterate.excess - iterate.at_rest

        def merit(change: Array) -> float:
            step = region.predict(np.maximum(change, -rises) * (rises > 0))
            return step.cost + _PENALTY * step.shortfall if step else np.inf

        is_far = region.violation(iterate) > CLEARLY_UNSAFE  # The known sequences show enough.
        tuner = Tuner(iterate.loop, descent.motions, iterate.worst_sequences(), rough=is_far)
        stake = _cost_of_safety(region) / region.master.cost_scale
        stake += _PENALTY * region.violation(iterate) + _LEAST_STAKE
        context.tuning = tuner.best(merit, stake, last_resort=last_resort)
        descent.remember(tuner.known)
        if context.tuning != iterate.loop.tuning:
            with suppress(SimulationError):
                return descent.descend(descent.seeded(iterate.point.decisions))
        context.tuning = iterate.loop.tuning
        return None


def _cost_of_safety(region: LoopRegion) -> float:
    return float(region.prices @ np.maximum(-region.iterate.at_rest, 0))
