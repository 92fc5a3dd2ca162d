"""The search for each constraint's worst signal: where to start, and how much work to spend."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Box, OperatingPoint, Signal, Simulator, WorstCase, distinct
from backoff_fw_direct.signals.adjoint import AdjointFactory, History
from backoff_fw_direct.signals.ascent import Ascent, Hill, Run
from backoff_fw_direct.signals.curved_rates import CurvedRates
from backoff_fw_direct.signals.maximum_principle import MaximumPrinciple, Proposal
from backoff_fw_direct.signals.waveforms import spliced

# A constraint's *rise* is how far a signal moves it. These are shares of that.
_ROUGH, _EXACT = 5e-3, 1e-6  # The gain that is not worth another simulation.
_CLOSE, _FAR = 0.2, 1.0  # From the limit, on either side.
_RIVAL = 0.02  # A rough peak that may be the highest.
# The most simulations in a climb, which usually needs three. A check takes the larger number.
_ROUGH_RUNS, _EXACT_RUNS = 16, (8, 40)
_FEW_CONSTRAINTS = 4  # With more, those far from their limit get less work even in a check.
_SLOWER, _MAX_SLOWINGS = 4, 6  # A plant may remember for longer than it does near rest.
_CONFIRMED = 0.25  # Of its promise: a linear plant that never forgets keeps about half.
_SWEPT_TOGETHER = 16  # Constraints. More would save little, and fill the memory.


class SignalSearch:
    """At one point, from the linearisation's worst signals and from the `starts`."""

    def __init__(
        self, adjoints: AdjointFactory, point: OperatingPoint, box: Box, starts: Sequence[Array]
    ) -> None:
        self._context, self._point, self._box = adjoints.context, point, box
        self._adjoint, self._is_linear = adjoints.at(point), adjoints.is_linear
        self._exact, self._rough = self._context.simulator, self._context.simulator.rough
        given = self._runs(self._rough, distinct([box.nominal, *starts]))
        self._steps = [run for run in given if run.scenario.ndim == 1]
        self._signals = [run for run in given if run.scenario.ndim > 1]
        self._found: list[Run] = []
        self._is_check, self._doubt = False, _EXACT
        algebra, levels = self._exact.algebra, np.array([run.scenario for run in self._steps])
        rates = CurvedRates(algebra, adjoints.lines)
        self._hills = [
            Hill(self._adjoint, rates, box, row, at_rest, levels)
            for row, at_rest in enumerate(
                algebra.excess(point, box.nominal, point.states, point.unknowns)
            )
        ]

    def run(self, *, is_check: bool) -> tuple[WorstCase, ...]:
        """Unless it `is_check`, it is done with a limit once it has seen it broken."""
        self._is_check, count, cases = is_check, len(self._hills), []
        linear = [principle.proposal() for principle in self._linearized(_EXACT)]
        simulator = self._exact if self._is_linear else self._rough
        runs = self._runs(simulator, [proposal.table() for proposal in linear])
        firsts = [evolve(r, shortfall=p.shortfall) for r, p in zip(runs, linear, strict=True)]
        self._found += [evolve(first, shortfall=0) for first in firsts]  # That is for one limit.
        for hill, proposal, first in zip(self._hills, linear, firsts, strict=True):
            self._context.progress(f"Searching for signals: limit {hill.constraint + 1} of {count}")
            self._doubt = _EXACT  # The gain on a start that makes a new scenario.
            best = first if self._is_linear else self._climbs(hill, first)
            if self._is_near(hill, best, _CLOSE):
                best = self._unless_known(hill, best)
            cases.append(self._with_allowance(hill, best, proposal, first))
        return tuple(cases)

    def glance(self, count: int) -> tuple[WorstCase, ...]:
        """Only at the limits that the linearisation shows most threatened, and without a climb."""
        principles = list(self._linearized(_ROUGH))
        best = [max(self._steps + self._signals, key=hill.height) for hill in self._hills]
        threats = [
            (hill.height(run) + principle.gain_over_steps) / principle.effect
            for hill, run, principle in zip(self._hills, best, principles, strict=True)
        ]
        for row in np.argsort(threats)[::-1][:count]:
            hill, principle = self._hills[row], principles[row]
            if threats[row] > -_CLOSE:
                runs = [self._run(self._rough, principle.proposal().table())]
                runs += [] if self._is_linear else self._swings(hill, principle.lags[-1])
                run = max(runs, key=hill.height)
                if hill.height(run) > _ROUGH * hill.rise(run):
                    best[row] = run
        return tuple(map(_worst_case, self._hills, best))

    def _linearized(self, precision: float) -> Iterator[MaximumPrinciple]:
        rest, rows = History.at_rest(self._point, self._box.nominal), range(len(self._hills))
        for first in rows[::_SWEPT_TOGETHER]:
            for influence in self._adjoint.influences(
                rest, rows[first:][:_SWEPT_TOGETHER], precision
            ):
                yield MaximumPrinciple(self._box, rest, influence, precision)

    def _climbs(self, hill: Hill, first: Run) -> Run:
        """Roughly from each kind of start, and then with every digit from the highest."""
        kinds = (self._steps, self._signals, self._found)
        starts = [first, *self._swings(hill, first.path.peak_time[hill.constraint])]
        starts += [max(runs, key=hill.height) for runs in kinds if runs]
        starts = sorted(dict.fromkeys(starts), key=hill.height, reverse=True)
        if not any(self._is_near(hill, start, _FAR) for start in starts):
            return starts[0]
        # An optimizer asks again and again, each time from what was found before.
        tops, count = [], len(starts) if self._is_check else 1 if self._signals else 2
        for start in starts[:count]:
            tops.append(self._climb(hill, self._rough, start))
            if not self._is_near(hill, max(tops, key=hill.height), _CLOSE):
                break
        best = self._slower(hill, max(tops, key=hill.height))
        self._found.append(evolve(best, shortfall=0))
        is_broken = hill.height(best) > _RIVAL * hill.rise(best) and not self._is_check
        if is_broken or not self._is_near(hill, best, _CLOSE):
            return best
        least = hill.height(best) - _RIVAL * hill.rise(best)
        rivals = distinct(run.scenario for run in (best, *tops) if hill.height(run) >= least)
        start = max(self._runs(self._exact, rivals), key=hill.height)
        return self._climb(hill, self._exact, start)

    def _climb(self, hill: Hill, simulator: Simulator, start: Run) -> Run:
        is_exact = simulator is self._exact
        precision, runs = (
            (_EXACT, _EXACT_RUNS[self._is_check]) if is_exact else (_ROUGH, _ROUGH_RUNS)
        )
        # An optimizer will leave a point that is far from safe, whatever more could be found.
        enough = max(hill.height(start), 0) + hill.rise(start) if not self._is_check else np.inf
        ascent = Ascent(hill, simulator, precision, runs, enough)
        top = ascent.climb(start)
        if not (is_exact and ascent.is_rugged):
            return top
        if not self._is_check:
            self._doubt = _ROUGH
        # Where a climb creeps, as much again as its last half gained may be left.
        return evolve(top, shortfall=top.shortfall + ascent.late_gain)

    def _swings(self, hill: Hill, spell: float) -> list[Run]:
        """The worst step, after a spell at the opposite ends, which a loop will have learnt."""
        box, moving = self._box, self._box.having("any")
        step = max(self._steps, key=hill.height).scenario
        if not (step != box.nominal)[moving].any():
            return []
        other = np.where(moving, box.farthest((box.nominal - step)[None] * moving)[0], box.nominal)
        other = np.where(box.having("constant"), step, other)
        there, back = Signal.of(other, box), Signal.of(step, evolve(box, nominal=other))
        turn = there.time[-1] + max(spell, self._adjoint.scales.horizon)
        swing = spliced(there, turn, Signal(back.time + turn, back.values))
        return [self._run(self._rough, swing.table)]

    def _slower(self, hill: Hill, best: Run) -> Run:
        """The same signal in slow motion, for as long as that does more harm."""
        for _ in range(_MAX_SLOWINGS if best.scenario.ndim > 1 else 0):
            signal = Signal.of(best.scenario, self._box)
            slower = self._run(self._rough, Signal(signal.time * _SLOWER, signal.values).table)
            if hill.height(slower) <= hill.height(best) + _ROUGH * hill.rise(best):
                break
            best = self._climb(hill, self._rough, slower)
        return best

    def _unless_known(self, hill: Hill, best: Run) -> Run:
        """A start that is as bad is preferred, or an optimizer would collect its twins for ever."""
        height, rise = hill.height(best), hill.rise(best)
        rivals = [
            r for r in self._steps + self._signals if hill.height(r) >= height - _RIVAL * rise
        ]
        runs = self._runs(self._exact, [run.scenario for run in rivals])
        known = max(runs, key=hill.height, default=best)
        if (lead := hill.height(known) - height) < -hill.slight(best, self._doubt):
            return best
        return evolve(known, shortfall=max(best.shortfall - max(lead, 0), 0))

    def _with_allowance(self, hill: Hill, best: Run, linear: Proposal, first: Run) -> WorstCase:
        """With the shortfall added, so that a limit also holds for what no signal here shows."""
        case, rise, more = _worst_case(hill, best), hill.rise(best), best.shortfall
        grows = hill.rise(first) > _CONFIRMED * linear.gains.sum() > _EXACT * abs(case.excess)
        if np.isinf(linear.shortfall) and grows:
            return evolve(case, excess=max(case.excess, rise), is_unbounded=True)
        return evolve(
            case, excess=case.excess + (more if hill.slight(best, _EXACT) < more < np.inf else 0)
        )

    def _is_near(self, hill: Hill, run: Run, share: float) -> bool:
        has_time = self._is_check and len(self._hills) <= _FEW_CONSTRAINTS
        return has_time or hill.height(run) + run.shortfall > -share * hill.rise(run)

    def _run(self, simulator: Simulator, scenario: Array) -> Run:
        return Run(scenario, simulator.respond(self._point, scenario))

    def _runs(self, simulator: Simulator, scenarios: Sequence[Array]) -> list[Run]:
        return [*map(Run, scenarios, simulator.respond_to_each(self._point, scenarios))]


def _worst_case(hill: Hill, run: Run) -> WorstCase:
    return WorstCase(hill.height(run), float(run.path.peak_time[hill.constraint]), run.scenario)
