"""The search for the worst signal: conditional gradients, each from one sweep of the adjoint."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import (
    Array,
    Box,
    Indices,
    OperatingPoint,
    Signal,
    Simulator,
    Trajectory,
    WorstCase,
    distinct,
    finite,
)
from backoff_fw_direct.adjoint import AdjointFactory, History
from backoff_fw_direct.curved_rates import CurvedRates
from backoff_fw_direct.maximum_principle import Curvature, MaximumPrinciple, Proposal, in_the_set
from backoff_fw_direct.waveforms import spliced

# Of what the disturbances raise a constraint by: the gain that is not worth another sweep.
_ROUGH, _EXACT = 5e-3, 1e-6
_MAX_SWEEPS, _MAX_TRIALS = 30, 4  # Of a climb, which usually needs three; and of a line search.
_STILL_RISING = 1e-4  # A climb whose last sweep gains this share was not done.
_FEW_CONSTRAINTS = 4  # With more, those far from their limit get less work.
_CLOSE, _FAR = 0.2, 1.0  # From the limit, as shares of the rise.
_RIVAL = 0.02  # Of the rise: a rough peak that may be the highest.
_SLOWER, _MAX_SLOWINGS = 4, 6  # A plant may remember for longer than it does near rest.
_CONFIRMED = 0.25  # Of its promise: a linear plant without memory's end keeps about half.
_WITHOUT_END = 1e3  # Times the rise that was simulated: it stands for infinity in a result.
_SWEPT_TOGETHER = 16  # Constraints. More would save little, and fill the memory.
_SAMPLED_ROWS = 8  # Of a path, to see which rates a disturbance pushes.


@frozen(eq=False)
class _Run:
    scenario: Array
    path: Trajectory
    shortfall: float = 0.0


class SignalSearch:
    """Climbs to the worst signal at one point, from the linearisation's and from the `starts`."""

    def __init__(
        self, adjoints: AdjointFactory, point: OperatingPoint, box: Box, starts: Sequence[Array]
    ) -> None:
        self._context = context = adjoints.context
        self._point, self._box, self._starts = point, box, distinct([box.nominal, *starts])
        self._adjoint, self._is_linear = adjoints.at(point), adjoints.is_linear
        self._exact, self._rough = context.simulator, context.simulator.rough
        self._at_rest = self._exact.algebra.excess(point, box.nominal, point.states, point.unknowns)
        self._given = [self._run(self._rough, start) for start in self._starts]
        self._found: list[_Run] = []

    def run(self) -> tuple[WorstCase, ...]:
        count, cases = self._at_rest.size, []
        linear = [principle.proposal() for principle in self._linearized(_EXACT)]
        simulator = self._exact if self._is_linear else self._rough
        firsts = [self._first(simulator, proposal) for proposal in linear]
        self._found += firsts
        for row, (proposal, first) in enumerate(zip(linear, firsts, strict=True)):
            self._context.progress(f"Searching for the worst signal: limit {row + 1} of {count}")
            best = first if self._is_linear else self._climbs(row, first)
            if self._is_near(best, row, _CLOSE):
                best = self._unless_known(best, row)
            cases.append(self._case(best, row, proposal, first))
        return tuple(cases)

    def glance(self, count: int) -> tuple[WorstCase, ...]:
        """Only the limits that the linearisation shows most threatened, and roughly."""
        principles = list(self._linearized(_ROUGH))
        best = [_highest(self._given, row) for row in range(len(principles))]
        threats = [
            (run.path.peak[row] + principle.gain_over_steps) / principle.effect
            for row, (run, principle) in enumerate(zip(best, principles, strict=True))
        ]
        for row in np.argsort(threats)[::-1][:count]:
            if threats[row] > -_CLOSE:
                runs = [best[row], self._first(self._rough, principles[row].proposal())]
                runs += [] if self._is_linear else self._swings(row, principles[row].lags[-1])
                if (run := _highest(runs, row)) is not best[row]:
                    is_worse = run.path.peak[row] > _ROUGH * self._rise(run, row)
                    best[row] = self._run(self._exact, run.scenario) if is_worse else best[row]
        return tuple(_worst_case(run, row) for row, run in enumerate(best))

    @cached_property
    def _rates(self) -> CurvedRates:
        return CurvedRates(self._exact.algebra)

    def _linearized(self, precision: float) -> Iterator[MaximumPrinciple]:
        rest, rows = History.at_rest(self._point, self._box.nominal), range(self._at_rest.size)
        for first in rows[::_SWEPT_TOGETHER]:
            for influence in self._adjoint.influences(rest, rows[first:][:_SWEPT_TOGETHER]):
                yield MaximumPrinciple(self._box, rest, influence, precision)

    def _first(self, simulator: Simulator, proposal: Proposal) -> _Run:
        return evolve(self._run(simulator, proposal.table()), shortfall=proposal.shortfall)

    def _climbs(self, row: int, first: _Run) -> _Run:
        """Roughly from each kind of start, and then with every digit from the highest."""
        steps = [run for run in self._given if run.scenario.ndim == 1]
        signals = [run for run in self._given if run.scenario.ndim > 1]
        starts = [first, _highest(steps, row), *self._swings(row, first.path.peak_time[row])]
        starts += [_highest(runs, row) for runs in (signals, self._found) if runs]
        best = _highest(starts, row)
        if not self._is_near(best, row, _FAR):
            return best
        starts = list(dict.fromkeys(starts)) if self._is_near(best, row, _CLOSE) else [best]
        tops = [self._climb(self._rough, start, row, _ROUGH) for start in starts]
        tops.append(self._slower(_highest(tops, row), row))
        self._found += tops
        best = _highest(tops, row)
        if not self._is_near(best, row, _CLOSE):
            return best
        least = best.path.peak[row] - _RIVAL * self._rise(best, row)
        rivals = distinct(top.scenario for top in tops if top.path.peak[row] >= least)
        start = _highest([self._run(self._exact, scenario) for scenario in rivals], row)
        return self._climb(self._exact, start, row, _EXACT)

    def _swings(self, row: int, spell: float) -> list[_Run]:
        """The worst step, after a spell at the opposite ends, which a loop will have learnt."""
        box, moving = self._box, self._box.having("any")
        step = _highest([run for run in self._given if run.scenario.ndim == 1], row).scenario
        if not (step != box.nominal)[moving].any():
            return []
        other = np.where(moving, box.farthest((box.nominal - step)[None] * moving)[0], box.nominal)
        other = np.where(box.having("constant"), step, other)
        there, back = Signal.of(other, box), Signal.of(step, evolve(box, nominal=other))
        turn = there.time[-1] + max(spell, self._adjoint.scales.horizon)
        swing = spliced(there, turn, Signal(back.time + turn, back.values))
        return [self._run(self._rough, swing.table)]

    def _slower(self, best: _Run, row: int) -> _Run:
        """The same signal in slow motion, for as long as that does more harm."""
        for _ in range(_MAX_SLOWINGS if best.scenario.ndim > 1 else 0):
            signal = Signal.of(best.scenario, self._box)
            slower = self._run(self._rough, Signal(signal.time * _SLOWER, signal.values).table)
            if slower.path.peak[row] <= best.path.peak[row] + _ROUGH * self._rise(best, row):
                break
            best = self._climb(self._rough, slower, row, _ROUGH)
        return best

    def _climb(self, simulator: Simulator, run: _Run, row: int, precision: float) -> _Run:
        """The method of Frank and Wolfe (1956). Each sweep starts from the peak, where that is."""
        gain = 0.0
        for _ in range(_MAX_SWEEPS):
            proposal, least = self._propose(run, row, precision), precision * self._rise(run, row)
            better = self._line_search(simulator, run, row, proposal, least)
            if better is None:
                return evolve(run, shortfall=proposal.shortfall)
            run, gain = better, better.path.peak[row] - run.path.peak[row]
        if precision == _EXACT and gain > _STILL_RISING * self._rise(run, row):
            name = self._context.model.layout.constraints[row].name
            self._context.warn(
                f"The search for the worst signal for {name} was still gaining when it ended, at "
                "some operating point. Keep a margin of your own on that limit."
            )
        return run

    def _propose(self, run: _Run, row: int, precision: float) -> Proposal:
        box = self._box
        history = History.of(Signal.of(run.scenario, box), run.path, row)
        is_free = box.having("any") & np.isinf(box.max_rate) & ~in_the_set(box)
        columns, curvature, pushes = np.flatnonzero(is_free & self._rates.is_curved), None, None
        if columns.size:
            levels = np.array([start for start in self._starts if start.ndim == 1])
            push = self._push(history, columns)
            curvature = Curvature(self._rates, self._point, row, columns, push, levels)
            pushes = np.diag(push)[:, push > 0]
        (influence,) = self._adjoint.influences(history, [row], pushes)
        return MaximumPrinciple(box, history, influence, precision).proposal(curvature)

    def _push(self, history: History, columns: Indices) -> Array:
        """How far these disturbances can change each rate, somewhere along the path."""
        box, course = self._box, history.course
        rows = course.values[np.linspace(0, len(course.time) - 1, _SAMPLED_ROWS).astype(int)]
        shares = self._context.rng("pushes").random((_SAMPLED_ROWS, box.nominal.size))
        tried = np.where(
            np.isin(np.arange(box.nominal.size), columns), box.at(shares), history.last
        )
        values = np.repeat(rows, _SAMPLED_ROWS, axis=0)
        found = self._rates.evaluate(self._point, values, np.tile(tried, (_SAMPLED_ROWS, 1)))
        spreads = np.ptp(found.reshape(_SAMPLED_ROWS, _SAMPLED_ROWS, -1), axis=1)
        return np.asarray(finite(spreads).max(axis=0)[: self._point.states.size])

    def _line_search(
        self, simulator: Simulator, run: _Run, row: int, proposal: Proposal, least: float
    ) -> _Run | None:
        """The whole way if that pays; else back along a parabola, for each kind of disturbance."""
        blocks = [block for block in np.eye(2) if block @ proposal.gains > least]
        tried = [self._run(simulator, proposal.table())] if len(blocks) > 1 else []
        for block in blocks:
            promise, share = float(block @ proposal.gains), 1.0
            if tried and tried[0].path.peak[row] - run.path.peak[row] > proposal.gains.sum() / 2:
                break
            for _ in range(_MAX_TRIALS):
                tried.append(self._run(simulator, proposal.table(share * block)))
                kept = (tried[-1].path.peak[row] - run.path.peak[row]) / (share * promise)
                share *= max(1 / (2 * (1 - min(kept, 0.5))), 0.1)
                if kept > 1 / 3 or share * promise <= least:
                    break
        best = _highest([run, *tried], row)
        return best if best.path.peak[row] > run.path.peak[row] + least else None

    def _unless_known(self, best: _Run, row: int) -> _Run:
        """A start that is as bad is preferred, or an optimizer would collect its twins for ever."""
        rise = self._rise(best, row)
        for run in self._given:
            if run.path.peak[row] >= best.path.peak[row] - _RIVAL * rise:
                again = self._run(self._exact, run.scenario)
                if again.path.peak[row] >= best.path.peak[row] - _EXACT * rise:
                    best, rise = evolve(again, shortfall=best.shortfall), 0.0 * rise
        return best

    def _case(self, best: _Run, row: int, linear: Proposal, first: _Run) -> WorstCase:
        """With the shortfall added, so that a limit also holds for what no signal here shows."""
        case, rise, more = _worst_case(best, row), self._rise(best, row), best.shortfall
        grows = self._rise(first, row) > _CONFIRMED * linear.gains.sum() > _EXACT * abs(case.excess)
        if np.isinf(linear.shortfall) and grows:
            name = self._context.model.layout.constraints[row].name
            self._context.warn(
                f"The effect on {name} of a disturbance that keeps moving never dies away, as with "
                "an integrator or an undamped resonance. Given time, it breaks that limit."
            )
            more = max(_WITHOUT_END * rise, -2 * case.excess)
        return evolve(case, excess=case.excess + (more if _EXACT * rise < more < np.inf else 0))

    def _is_near(self, run: _Run, row: int, share: float) -> bool:
        has_few = self._at_rest.size <= _FEW_CONSTRAINTS
        return has_few or bool(run.path.peak[row] > -share * self._rise(run, row))

    def _rise(self, run: _Run, row: int) -> float:
        """How far the signal moves the constraint."""
        return float(
            max(run.path.peak[row] - self._at_rest[row], np.ptp(run.path.excess[:, row]) / 2)
        )

    def _run(self, simulator: Simulator, scenario: Array) -> _Run:
        return _Run(scenario, simulator.respond(self._point, scenario))


def _highest(runs: Sequence[_Run], row: int) -> _Run:
    return max(runs, key=lambda run: float(run.path.peak[row]))


def _worst_case(run: _Run, row: int) -> WorstCase:
    return WorstCase(float(run.path.peak[row]), float(run.path.peak_time[row]), run.scenario)
