"""The sampled linear form of a model, with the dead times that its equations hold."""

from __future__ import annotations

import math
from functools import cache, cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, finite, or_one
from backoff_fw._control.discretization import DelayLine, discretize, split_delay, zero_order_hold
from backoff_fw._control.history import NODES, TO_POWERS, Breakpoints, History, Piece
from backoff_fw._control.linear_system import LinearSystem, spectral_radius
from backoff_fw._control.linearization import Linearizer
from backoff_fw._errors import SimulationError
from backoff_fw._models.layout import Variable, Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values

# What a reduced history may leave out of a step response: in a design at most and at least, and
# where it counts as exact.
_COARSEST, _FINEST, _EXACT = 1e-2, 1e-5, 1e-7
_CHEAP_STATES = 40  # A design takes hardly longer with so many more.
_EXTRA_SAMPLES = 8  # Past two rounds through all the lines, after which no new shape is likely.
_GROWTH = 100  # The early part of a response that grows further than this still has its say.
_CONVERGED = 1e-10  # Well below `_EXACT`, and above rounding.


class Discretizer:
    """Samples a continuous model's linearisation, with the dead times of its inputs and equations.

    `linearizer` gives that with the lines open: its last inputs are what leaves each `delay`, and
    its last outputs what enters it, both less their values at rest.
    """

    def __init__(self, model: Model, sample_time: float) -> None:
        self._model, self._sample_time = model, sample_time
        self._lines = int(np.count_nonzero(model.layout.dead_times))
        self._halvings = lru_cache(maxsize=8)(self._halvings_at)
        if self._lines:
            self._histories = cache(Breakpoints(model, sample_time).history)

    @cached_property
    def linearizer(self) -> Linearizer:
        return Linearizer(_opened(self._model) if self._lines else self._model)

    def sample(
        self, point: OperatingPoint, system: LinearSystem, *, exact: bool = False
    ) -> LinearSystem:
        """As `discretize` with `measure_first`, for a system of `linearizer` at the point.

        Each sample of a delayed signal's past is a few more states: the weights of the shapes that
        its step responses have (Sirovich, 1987). They hold those to 1e-7 if `exact`, and else to
        between 1e-5 and, for long dead times, 1e-2. A signal that is held needs only one.
        """
        period, delays = self._sample_time, self._model.layout.inputs.stack("delay")
        if not self._lines:
            return discretize(system, period, delays, measure_first=True)
        line = DelayLine(delays, period, (split_delay(delays, period)[0] + 1) * (delays > 0))
        history = self._history(point, 4 if exact else 2)
        with np.errstate(all="ignore"):
            stepper = _Stepper(system, history, line, period)
            return stepper.reduced(stepper.shapes(exact))

    def _history(self, point: OperatingPoint, parts: int) -> History:
        return self._histories(self._halvings(point), parts)

    def _halvings_at(self, point: OperatingPoint) -> int:
        """Of a sample, down to the fastest motion with the lines open, or closed at once."""
        m, lines = self.linearizer.at(point).system, self._lines
        around = np.linalg.pinv(np.eye(lines) - m.D[-lines:, -lines:])
        closed = m.A + m.B[:, -lines:] @ around @ m.C[-lines:]
        rate = max(spectral_radius(m.A), spectral_radius(closed))
        return math.ceil(math.log2(max(rate * self._sample_time, 1)))


def with_leaving(model: Model, s: Symbols, leaving: Any) -> tuple[Values, Any, Any]:
    """The values, unknowns and signals, if the lines give their rest plus what is `leaving`."""
    lines = np.flatnonzero(model.layout.dead_times).tolist()
    unknowns = ca.SX(s.unknowns)
    unknowns[lines] = s.rest[[s.states.numel() + line for line in lines]] + leaving
    values = Values(*model.equations(*s._replace(unknowns=unknowns)))
    return values, unknowns, leaving - values.residuals[lines]


def _opened(model: Model) -> Model:
    source, lines = model.layout, np.flatnonzero(model.layout.dead_times).tolist()
    ends = Variable("(delayed)", size=len(lines))
    layout = evolve(
        source,
        unknowns=Variables(evolve(z, delay=0.0) for z in source.unknowns),
        inputs=Variables([*source.inputs, ends]),
        outputs=Variables([*source.outputs, ends]),
    )
    s = Symbols.of(layout)
    own, leaving = ca.vertsplit(s.inputs, [0, source.inputs.size, layout.inputs.size])
    values, unknowns, signals = with_leaving(model, s._replace(inputs=own), leaving)
    values.residuals[lines] = (s.unknowns - unknowns)[lines]
    values = values._replace(outputs=[values.outputs, signals])
    return ExplicitModel(layout, s.equations(**values._asdict()))


class _Stepper:
    """Follows copies of an open system, a row for each. Within a piece it is exact."""

    def __init__(self, m: LinearSystem, history: History, line: DelayLine, period: float) -> None:
        self._m, self._history, self._line, self._period = m, history, line, period
        self._inputs, self._lines = line.lengths.size, history.samples.size
        self._over = cache(self._maps)

    def shapes(self, exact: bool) -> list[Array]:
        """For each line, orthonormal rows that span a sample of its signal. The first is level."""
        m, history = self._m, self._history
        sizes = [len(m.A), self._line.size, self._inputs, m.E.shape[1]]
        moved = np.eye(sum(sizes))[np.repeat([exact, False, True, True], sizes)]
        x, earlier, inputs, steps = np.hsplit(moved, np.cumsum(sizes[:-1]))
        past, found = np.zeros((len(x), history.size)), []
        for _ in range(2 * history.samples.sum() + self._line.size + _EXTRA_SAMPLES):
            x, earlier, past, _ = self._step(x, earlier, past, inputs, steps)
            found.append(past[:, history.newest])
        so_far = np.maximum.accumulate(abs(finite(np.array(found))).max(axis=3, keepdims=True))
        scaled = finite(np.array(found)) / or_one(np.minimum(so_far[-1], _GROWTH * so_far))
        level, shapes = np.full(history.nodes, history.nodes**-0.5), []
        for samples in np.moveaxis(scaled, 2, 0).reshape(self._lines, -1, history.nodes):
            uneven = samples - samples.mean(axis=1, keepdims=True)
            _, weights, rows = np.linalg.svd(uneven * level, full_matrices=False)
            least, most = (np.sum(weights > share) for share in (_COARSEST, _FINEST))
            cheap = np.clip(_CHEAP_STATES // history.samples.sum() - 1, least, most)
            count = np.sum(weights > _EXACT) if exact else cheap
            shapes.append(np.linalg.qr(np.vstack([level, rows[:count]]).T)[0].T)
        return shapes

    def reduced(self, shapes: list[Array]) -> LinearSystem:
        """Its states are the system's, the past inputs, and the weights of the `shapes`."""
        from scipy.sparse import block_diag

        m, line, history, lines = self._m, self._line, self._history, self._lines
        basis = block_diag(
            [s for s, n in zip(shapes, history.samples, strict=True) for _ in range(n)]
        )
        ends = np.cumsum([len(m.A), line.size, basis.shape[0], self._inputs, m.E.shape[1]])
        x, earlier, weights, inputs, steps = np.hsplit(np.eye(ends[-1]), ends[:-1])
        past, stacked = weights @ basis, np.hstack([earlier, inputs])
        *following, later, leaving = self._step(x, earlier, past, inputs, steps)
        before = np.hstack([x, stacked[:, line.aged(line.lengths)], history.left(past), steps])
        after = np.hstack([x, stacked[:, line.arriving(0)], leaving, steps])
        (A, B, E), (C, D, F), (G, H, J) = (
            np.hsplit(rows, ends[2:4])
            for rows in (
                np.hstack([*following, later @ basis.T]).T,
                np.hstack([m.C, m.D, m.F])[:-lines] @ before.T,
                np.hstack([m.G, m.H, m.J]) @ after.T,
            )
        )
        return LinearSystem(
            A=A, B=B, E=E, C=C, D=D, F=F, G=G, H=H, J=J,
            slack=m.slack, outputs_at_rest=m.outputs_at_rest[:-lines], sample_time=self._period,
        )  # fmt: skip

    def _step(
        self, x: Array, earlier: Array, past: Array, inputs: Array, steps: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The next states, past inputs and past, and what leaves the lines first."""
        stacked = np.hstack([earlier, inputs])

        def advance(piece: Piece, start: Array, leaving: Array) -> tuple[Array, Array, Array]:
            arriving = stacked[:, self._line.arriving((piece.first + piece.last) / 2)]
            given = np.hstack([start, leaving.reshape(len(x), -1), arriving, steps])
            end, signals = self._over(piece.last - piece.first)
            return given @ end.T, (given @ signals.T).reshape(leaving.shape), leaving[..., 0]

        past, end, leaving, has_converged = self._history.follow(past, x, advance, _CONVERGED)
        if not has_converged:
            raise SimulationError("a loop with a dead time is too fast; shorten the sample time")
        return end, stacked[:, self._line.shift], past, leaving[0]

    def _maps(self, share: float) -> tuple[Array, Array]:
        """To the last state, and to the signals at the nodes. Time counts in such pieces."""
        from scipy.linalg import block_diag

        m, lines, inputs, size = self._m, self._lines, self._inputs, len(self._m.A)
        # The state goes on with the coefficients of each quartic about now, and what is held.
        each, first = np.eye(lines), np.eye(1, NODES.size)
        rates, signals = (
            np.hstack([A, np.kron(B[:, inputs:], first), B[:, :inputs], E])
            for A, B, E in ((m.A, m.B, m.E), (m.C[-lines:], m.D[-lines:], m.F[-lines:]))
        )
        own, held = np.eye(size), np.eye(inputs + m.E.shape[1])
        whole = block_diag(own, np.kron(each, np.diag(np.arange(1, NODES.size), 1)), 0 * held)
        whole[:size] = rates * share * self._period
        transition = zero_order_hold(whole, whole[:, :0], NODES[1])[0]
        path = [block_diag(own, np.kron(each, TO_POWERS), held)]
        for _ in NODES[1:]:
            path.append(transition @ path[-1])
        return path[-1][:size], (signals @ np.array(path)).swapaxes(0, 1).reshape(-1, len(whole))
