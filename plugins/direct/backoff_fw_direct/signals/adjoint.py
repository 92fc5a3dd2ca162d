"""The adjoint equation: how the disturbances at each earlier time move a constraint's peak.

It runs backwards from the peak, along a simulated path (Bryson and Ho, 1975, section 2.3). The
Jacobian is frozen over short stretches, on each of which a matrix exponential solves it. So it is
exact on a linear plant, and takes long steps on a stiff one. A *lag* is the time before the peak.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Algebra,
    Array,
    BackoffSettings,
    Context,
    OperatingPoint,
    Signal,
    Trajectory,
    finite,
)
from backoff_fw_direct.delays.past import Lines
from backoff_fw_direct.delays.sweep import DelayedSweep
from backoff_fw_direct.scales import measure_scales
from backoff_fw_direct.signals.sweep import Frozen, Sweep, transition
from backoff_fw_direct.signals.waveforms import spliced

_STEERING = 1e-3  # The precision of a gradient with dead times. It only steers.
_FROZEN = 0.02  # Of its range: how far a variable may move while the Jacobian is frozen.


@frozen(eq=False)
class History:
    """What led to a peak at the time `end`: the `signal`, and the states and unknowns as `course`.

    The signal is level from there. `last` is its value at the peak, on either side of a jump.
    """

    signal: Signal
    course: Signal
    end: float
    last: Array
    values: Array

    @classmethod
    def of(cls, signal: Signal, path: Trajectory, constraint: int) -> History:
        course = Signal(path.time, np.hstack([path.states, path.unknowns]))
        end = np.minimum(path.peak_time[constraint : constraint + 1], path.time[-1])
        there = path.excess[path.time == end, constraint]
        side = "left" if there.size and there[0] > there[-1] else "right"
        last, values = (s.at(end, side)[0] for s in (signal, course))  # type: ignore[arg-type]
        until = spliced(signal, float(end[0]), Signal(np.zeros(1), last[None]))
        return cls(until, course, float(end[0]), last, values)

    @classmethod
    def at_rest(cls, point: OperatingPoint, nominal: Array) -> History:
        signal, course = (Signal(np.zeros(1), row[None]) for row in (nominal, point.rest))
        return cls(signal, course, 0.0, nominal, point.rest)


@frozen(eq=False)
class Influence:
    """The effect on one peak of each column that was followed, for each unit of time.

    `lags` bound the steps. `late`, `early` and `mean` have a row for each: the effect at its two
    ends and over it. `direct` is that of the disturbances in the last instant. `values` and
    `disturbances` are the path's in each step. A sweep that `is_cut` ended before it had died away.
    """

    lags: Array
    late: Array
    early: Array
    mean: Array
    direct: Array
    values: Array
    disturbances: Array
    is_cut: bool


class AdjointFactory:
    """Keeps what does not depend on the operating point."""

    def __init__(self, context: Context, algebra: Algebra) -> None:
        self.context, self.algebra = context, algebra
        self._last: Adjoint | None = None

    def at(self, point: OperatingPoint) -> Adjoint:
        if self._last is None or self._last.point is not point:
            self._last = Adjoint(self, point)
        return self._last

    @cached_property
    def lines(self) -> Lines | None:
        return Lines(self.context.model) if self.algebra.layout.dead_times.any() else None

    @cached_property
    def is_linear(self) -> bool:
        """Whether responses add up at given decisions."""
        symbols, values = self.context.model.symbolic()
        moving = ca.vertcat(symbols.states, symbols.unknowns, symbols.disturbances)
        rows = ca.vertcat(*values[:3])
        return bool(rows.is_smooth() and not ca.depends_on(ca.jacobian(rows, moving), moving))


class Adjoint:
    """At one operating point. The costate is in units of each state's size.

    The lines of any dead times count as further states.
    """

    def __init__(self, factory: AdjointFactory, point: OperatingPoint) -> None:
        self._factory, self._context, self.point = factory, factory.context, point
        self._algebra, self._box = factory.algebra, factory.context.box
        horizon = self._context.settings_as(BackoffSettings).horizon
        self.scales = measure_scales(self._algebra, point, horizon)
        self._lines = factory.lines
        self._places = np.r_[: point.states.size, self._lines.places if self._lines else slice(0)]
        self._sizes = self.scales.first[self._places]
        first = self._sizes.size + point.decisions.size
        self._disturbances = slice(first, first + self._box.nominal.size)
        self._frozen = Frozen(np.zeros((0, 0)))

    def gradient(self, history: History, constraint: int) -> tuple[Array, Array]:
        """That of the peak by the decisions, and by a shift of each disturbance as a whole."""
        count, box = self.point.decisions.size, self._box
        units = np.r_[
            self._context.model.layout.decisions.natural_steps(self.point.decisions),
            np.where(box.width > 0, box.width, 1),
        ]
        # The states are measured from the operating point, which moves with the decisions.
        by_rest = finite(self._context.model.steady_states.slope(self.point))
        size, ends = self._sizes.size, np.cumsum([self._sizes.size, count, box.nominal.size])
        moves = np.zeros((ends[-1] + len(by_rest), units.size))
        moves[:size, :count], moves[ends[-1] :, :count] = by_rest[self._places], by_rest
        moves[size : ends[-1]] = np.eye(units.size)
        moves *= units
        by_all = self._slopes(history.values, history.last)[1][constraint]
        costate, found = by_all[:size] * self._sizes, by_all @ moves
        lag, is_constant = 0.0, box.having("constant")
        start = costate[None], abs(found).sum(keepdims=True), self.scales.fastest, _STEERING
        sweep = self._lines and DelayedSweep(*start, self._lines.times)
        for until, values, disturbance in self._stretches(history, self._context.model.is_affine):
            if (np.isinf(until) and not is_constant.any()) or (sweep and sweep.is_over):
                break
            length = self.scales.end if np.isinf(until) else until - lag
            jacobian = self._slopes(values, disturbance)[0]
            columns = jacobian @ moves * np.r_[np.ones(count), is_constant | np.isfinite(until)]
            if sweep:  # A signal too is measured from its rest.
                columns[self.point.states.size :] -= moves[self.point.states.size : size]
                block = self._scaled(jacobian, columns)
                sweep.go_on(Frozen(block), lag + length if np.isinf(until) else until)
            else:
                moved = costate @ transition(self._scaled(jacobian, columns) * length)
                costate, found = moved[:size], found + moved[size:]
            lag = until
        if sweep and sweep.steps:
            found += np.diff(sweep.lags) @ np.array([step.mean[0] for step in sweep.steps])
        gradient = finite(found / units)
        return gradient[:count], gradient[count:]

    def influences(
        self,
        history: History,
        constraints: Sequence[int],
        precision: float,
        pushes: Array | None = None,
    ) -> list[Influence]:
        """On these constraints at the history's end: that of each disturbance, by its range.

        `precision` is a share of the whole effect. Each column of `pushes`, a change of the rates,
        is followed too.
        """
        width, size = self._box.width, self._sizes.size
        pushes = np.zeros((size, 0)) if pushes is None else pushes
        by_all = self._slopes(history.values, history.last)[1][list(constraints)]
        direct = by_all[:, self._disturbances] * width
        costates, total = by_all[:, :size] * self._sizes, abs(direct).sum(axis=1)
        start = costates, total, self.scales.fastest, precision
        sweep = DelayedSweep(*start, self._lines.times) if self._lines else Sweep(*start)
        frozen_at: list[tuple[Array, Array]] = []
        for until, values, disturbance in self._stretches(history, self._factory.is_linear):
            jacobian = self._slopes(values, disturbance)[0]
            columns = np.hstack([jacobian[:, self._disturbances] * width, pushes])
            block = self._scaled(jacobian, columns)
            if not np.array_equal(block, self._frozen.block):  # At rest, all sweeps share one.
                self._frozen = Frozen(block)
            sweep.go_on(self._frozen, min(until, history.end + self.scales.end))
            frozen_at += [(values, disturbance)] * (len(sweep.steps) - len(frozen_at))
            if sweep.is_over:
                break
        late, early, mean = (np.stack(part, axis=1) for part in zip(*sweep.steps, strict=True))
        values, disturbances = map(np.array, zip(*frozen_at, strict=True))
        lags = np.array(sweep.lags)
        return [
            Influence(lags, late[k], early[k], mean[k], direct[k], values, disturbances, not gone)
            for k, gone in enumerate(sweep.forgotten)
        ]

    def _stretches(self, history: History, is_linear: bool) -> Iterator[tuple[float, Array, Array]]:
        """Back from the peak: the lag at which each ends, and the path in its middle."""
        signal, course, end = history.signal, history.course, history.end
        time = course.time[course.time < end]
        if is_linear:
            time = time[:0]
        elif time.size:
            rows = np.hstack([course.values[: time.size], signal.at(time)])
            spread = np.maximum(np.ptp(rows, axis=0), np.r_[self.scales.floor, self._box.width])
            moves = (abs(np.diff(rows, axis=0)) / np.where(spread > 0, spread, 1)).max(axis=1)
            time = time[1:][np.diff(np.r_[0, np.cumsum(moves)] // _FROZEN) > 0]
        bounds = np.unique(np.r_[0, time, signal.time[signal.time < end], end])[::-1]
        middles = (bounds[1:] + bounds[:-1]) / 2
        for until, values, disturbance in zip(
            end - bounds[1:], course.at(middles), signal.at(middles), strict=True
        ):
            self._context.check_time()
            yield until, values, disturbance
        before = np.where(self._box.having("constant"), signal.values[0], self._box.nominal)
        states, guess = np.split(course.values[0], [self.point.states.size])
        unknowns = self._algebra.solve(states, guess, self._algebra.hold(self.point, before))
        yield np.inf, np.r_[states, guess if unknowns is None else unknowns], before

    def _slopes(self, values: Array, disturbance: Array) -> tuple[Array, Array]:
        size, held = self.point.states.size, self._algebra.hold(self.point, disturbance)
        dynamics, excess = (self._lines or self._algebra).slopes(values[:size], values[size:], held)
        return finite(dynamics), finite(excess)

    def _scaled(self, jacobian: Array, columns: Array) -> Array:
        by_states = jacobian[:, : self._sizes.size] * self._sizes
        return np.asarray(np.hstack([by_states, columns]) / self._sizes[:, None])
