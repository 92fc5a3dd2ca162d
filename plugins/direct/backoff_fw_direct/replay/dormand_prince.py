"""One try at a step of the Runge-Kutta pair of Dormand and Prince (1980), as CasADi expressions.

SUNDIALS and SciPy must start afresh at each reading, which takes a hundred times as long as the
few steps to the next. Here the choice of the step's length is compiled too.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Model
from backoff_fw_direct.kinks import kink_arguments
from backoff_fw_direct.replay import recent_past
from backoff_fw_direct.replay.recent_past import ENTRY, IN_VIEW, NODES, TO_POWERS, UNWRITTEN

REJECTED, SMOOTH, SHARP = 0, 1, 2
"""How a try ends. A sharp step holds a jump, so nothing is known between its nodes."""

_PROBE = 0.41  # Of a step: where a limit is compared with the quartic through the nodes.
_SHARPEST = 1e-9  # Of the time between two readings: the width that a jump is given.
_SAFETY, _SHRINK, _GROW = 0.9, 0.2, 5.0  # The usual ones (Hairer, Norsett and Wanner, 1993).
_LOOSER = 10  # Tolerances, for the dense output; and its square for the slope of that.
_NEWTON_STEPS = 4  # From the last stage's unknowns. Where that is too few, the step is too long.


class _Carry(NamedTuple):
    """From try to try. `time` is within the leg, and the last two are places on the shelves."""

    leg: Any
    time: Any
    step: Any
    is_retry: Any
    states: Any
    unknowns: Any
    reads: Any
    writes: Any


class _Leg(NamedTuple):
    """From one reading to the next."""

    began: Any
    length: Any
    disturbances: Any
    slopes: Any


class _Fixed(NamedTuple):
    """With the sizes of the variables, the disturbances, and the limits and delayed signals."""

    decisions: Any
    rest: Any
    swing: Any
    spread: Any
    limit_sizes: Any
    longest_step: Any


def attempt(model: Model, algebra: Algebra, tolerance: float) -> Any:
    """`(carry, leg, views, fixed) -> (the next carry, a row, entries)`, with the lines opened.

    The views and the entries are those of a `RecentPast`. A row is how the try ended, the leg's
    number, the time, the step, and then the variables and the excess at each of the `NODES`.
    """
    one, limits = _Try(model, algebra, tolerance), len(model.layout.constraints)
    carry, leg, step, lines = one.carry, one.leg, one.step, len(one.lines)
    is_sharp = step < _SHARPEST * leg.length
    hidden = one.hidden_error() * (1 - is_sharp)
    error = ca.sqrt(ca.sumsqr(ca.vertcat(*one.errors)) + hidden)
    is_good = error <= 1  # And so false where an equation gave no number.
    arrives, moved = is_good * (step == leg.length - carry.time), is_good * step
    passed = [ca.sum2(view[0, :] <= time + moved) for view, time in one.lines]
    following = ca.vertcat(
        carry.leg + arrives,
        (carry.time + moved) * (1 - arrives),
        step * ca.fmin(ca.fmax(_SAFETY * error**-0.2, _SHRINK), _GROW),
        1 - is_good,
        ca.if_else(is_good, one.nodes[-1][0], ca.vertcat(carry.states, carry.unknowns)),
        carry.reads + ca.vertcat(ca.SX(0, 1), *passed),
        carry.writes + is_good,
    )
    signals = one.excess[limits:, :].T  # A quartic would overshoot a jump.
    signals = ca.if_else(is_sharp, ca.repmat(signals[-1, :], NODES.size), signals)
    times = ca.repmat(ca.vertcat(leg.began + carry.time + step, step), 1, lines)
    entries = ca.if_else(is_good, ca.vertcat(times, signals), ca.repmat(UNWRITTEN, 1, lines))
    values = ca.vertcat(ca.horzcat(*(node[0] for node in one.nodes)), one.excess[:limits, :])
    row = ca.vertcat(is_good * (SMOOTH + is_sharp), carry.leg, carry.time, step, ca.vec(values))
    views = [view for view, _ in one.lines]
    given = [ca.veccat(ca.SX(0, 1), *symbols) for symbols in (carry, leg, views, one.fixed)]
    results = [ca.densify(ca.vec(result)) for result in (following, row, entries)]
    return ca.Function("attempt", given, results, {"cse": True})


class _Try:
    """An *instant* is the variables and `Algebra.held`. The `errors` are in tolerances.

    `lines` has each dead time's view, and the time in it at which the step starts.
    """

    def __init__(self, model: Model, algebra: Algebra, tolerance: float) -> None:
        from scipy.integrate import RK45

        layout, self._plant, self._tolerance = model.layout, _Plant(model, algebra), tolerance
        x, z, w = layout.states.size, layout.unknowns.size, layout.disturbances.size
        dead_times = layout.dead_times[layout.dead_times > 0]
        watched = len(layout.constraints) + (lines := dead_times.size)
        carry = self.carry = _Carry(*_symbols(1, 1, 1, 1, x, z, lines, lines))
        self.leg = _Leg(*_symbols(1, 1, w, w))
        self.fixed = _Fixed(*_symbols(layout.decisions.size, x + z, x + z, w, watched, 1))
        now = self.leg.began + carry.time
        self.lines = [(ca.SX.sym("view", ENTRY, IN_VIEW), now - time) for time in dead_times]
        self.step = step = self._length(dead_times)
        away = ca.fabs(ca.vertcat(carry.states, carry.unknowns) - self.fixed.rest)
        self._sizes, self.errors = tolerance * (self.fixed.swing + away), list[Any]()
        stages, rates = [self._at(0, carry.states, carry.unknowns)], ca.SX(x, 0)
        for share, weights in [*zip(RK45.C[1:], RK45.A[1:], strict=True), (1, RK45.B)]:
            rates = ca.horzcat(rates, self._plant.rates(*stages[-1]))
            states = carry.states + step * ca.mtimes(rates, weights[: rates.size2()])
            stages.append(self._at(share, states, stages[-1][0][x:, 0]))
        rates = ca.horzcat(rates, self._plant.rates(*stages[-1]))
        self.errors.append(step * ca.mtimes(rates, RK45.E) / self._sizes[:x, 0])
        self._powers, self._ends = step * ca.mtimes(rates, RK45.P), (stages[0], stages[-1])
        self.nodes = [stages[0], *map(self._between, NODES[1:-1]), stages[-1]]
        self.excess = ca.horzcat(*(self._plant.excess(*node) for node in self.nodes))

    def hidden_error(self) -> Any:
        """The square of what the stages can miss: a curved limit, a kink, a bell or a pulse."""
        step, (first, _), spread = self.step, self._ends, self._tolerance * self.fixed.spread
        errors = [self._limits_error(_PROBE, self._between(_PROBE))]
        sizes = ca.vertsplit(self.fixed.limit_sizes)[::-1][: len(self.lines)][::-1]
        for (view, time), size in zip(self.lines, sizes, strict=True):
            errors.append(recent_past.misses(view, time, step) / (_LOOSER * self._tolerance * size))
        gaps = ca.horzcat(*(self._plant.gaps(*node) for node in self.nodes))
        if gaps.size1():
            noise = self._plant.gap_sizes(*first, ca.vertcat(self._sizes, spread))
            count, share = _crossings(gaps, noise)
            there, size = self._between(share), self.carry.states.numel()
            slope = ca.mtimes(self._powers, ca.vertcat(*((k + 1) * share**k for k in range(4))))
            defect = (step * self._plant.rates(*there) - slope) / self._sizes[:size, 0]
            errors += [count * defect / _LOOSER**2, self._limits_error(share, there)]
            errors.append((count > 1) * _GROW**2.5)  # They may cancel. This halves the step.
        return ca.sumsqr(ca.vertcat(*errors))

    def _length(self, dead_times: Array) -> Any:
        """An equal part of what is left of the leg, which reads only the past that is in view."""
        wanted = ca.fmin(self.carry.step, self.fixed.longest_step)
        left = self.leg.length - self.carry.time
        for (view, time), dead_time in zip(self.lines, dead_times, strict=True):
            wanted = ca.fmin(wanted, ca.fmin(view[0, -1] - time, dead_time))
        step = left / ca.ceil(left / ca.fmax(wanted, np.finfo(float).eps * self.leg.length))
        for view, time in self.lines:
            step = ca.if_else(self.carry.is_retry, recent_past.snapped(view, time, step), step)
        return step

    def _at(self, share: Any, states: Any, guess: Any) -> tuple[Any, Any]:
        leg, fixed, later = self.leg, self.fixed, share * self.step
        disturbances = leg.disturbances + leg.slopes * (self.carry.time + later)
        offsets = [recent_past.leaving(view, time + later) for view, time in self.lines]
        weights = ca.SX(len(offsets), 1)
        held = ca.vertcat(fixed.decisions, disturbances, fixed.rest, *offsets, weights)
        unknowns, correction = self._plant.solve(states, guess, held)
        self.errors.append(correction / self._sizes[states.numel() :, 0])
        return ca.vertcat(states, unknowns), held

    def _between(self, share: Any) -> tuple[Any, Any]:
        moves = ca.mtimes(self._powers, ca.vertcat(*(share ** (k + 1) for k in range(4))))
        first, last = (variables[moves.numel() :, 0] for variables, _ in self._ends)
        return self._at(share, self.carry.states + moves, first + share * (last - first))

    def _limits_error(self, share: Any, instant: tuple[Any, Any]) -> Any:
        powers = ca.vertcat(*(share**k for k in reversed(range(NODES.size))))
        quartic = ca.mtimes(self.excess, ca.mtimes(TO_POWERS.T, powers))
        allowed = self._tolerance * (self.fixed.limit_sizes + ca.fabs(quartic))
        return (self._plant.excess(*instant) - quartic) / allowed


def _symbols(*sizes: int) -> list[Any]:
    return [ca.SX.sym("value", size) for size in sizes]


def _crossings(gaps: Any, noise: Any) -> tuple[Any, Any]:
    """How many kinks a step crosses, where a graze counts as two; and the last one's share."""
    before, after = gaps[:, :-1], gaps[:, 1:]
    crosses = ca.ne(before > 0, after > 0) * (ca.fabs(after - before) > noise)
    shares = ca.repmat(NODES[None, :-1], gaps.size1()) + NODES[1] * before / (before - after)
    bend, counts = ca.sum2(ca.fabs(ca.diff(gaps, 2, 1))) / (NODES.size - 2), ca.sum2(crosses)
    grazes = (ca.sum2(ca.fabs(gaps) < bend) > 0) * (bend > noise) * (counts == 0)
    return ca.sum1(counts + 2 * grazes), ca.mmax(ca.if_else(crosses, shares, 0))


class _Plant:
    """Functions of the states followed by the unknowns, and of `Algebra.held`."""

    def __init__(self, model: Model, algebra: Algebra) -> None:
        x, z, held, values = algebra.states, algebra.unknowns, algebra.held, algebra.values
        given = [ca.vertcat(x, z), held]
        self.rates = ca.Function("rates", given, [values.dynamics])
        self.excess = ca.Function("excess", given, [values.excess])
        jacobian = ca.jacobian(values.residuals, z)
        correction = ca.solve(jacobian, values.residuals) if z.numel() else z
        self._correction = ca.Function("correction", [x, z, held], [correction])
        self._newton_steps = _NEWTON_STEPS if ca.depends_on(jacobian, z) else 2
        s = model.symbolic()[0]  # As written: guards and ramps are no kinks of the plant.
        written = model.equations(*s._replace(inputs=ca.DM.zeros(s.inputs.shape)))[:3]
        plain = ca.vertcat(s.decisions, s.disturbances, s.rest)
        given = [ca.vertcat(s.states, s.unknowns), ca.vertcat(plain, held[plain.numel() :, 0])]
        moving = ca.vertcat(given[0], s.disturbances)
        gaps, sizes = kink_arguments(ca.vertcat(*written), moving)[0], ca.SX.sym("s", moving.shape)
        self.gaps = ca.Function("gaps", given, [gaps])
        moves = ca.mtimes(ca.fabs(ca.jacobian(gaps, moving)), sizes)
        self.gap_sizes = ca.Function("gap_sizes", [*given, sizes], [moves])

    def solve(self, states: Any, unknowns: Any, held: Any) -> tuple[Any, Any]:
        """The unknowns by Newton's method, and its last correction."""
        for _ in range(self._newton_steps):
            correction = self._correction(states, unknowns, held)
            unknowns = unknowns - correction
        return unknowns, correction
