"""The loop along a long record of its disturbances."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    ExplicitModel,
    Model,
    Signal,
    SimulationError,
    StudyError,
    Symbols,
    Trajectory,
    Values,
    Variable,
    Variables,
)
from backoff_fw.control import DelayLine, Sample, SampledPlant, Segment
from backoff_fw_mpc.loop import Loop
from backoff_fw_mpc.loop_simulation import Copies, Process, segment_peak
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.settling import settle

MAX_SAMPLES = 5_000_000  # They take about an hour.
_SEGMENTS_IN_A_STRETCH = 256
_AT_REST = 1e-8  # Of a swing: far less than a limit may be passed by.
_SAME_TIME = 1e-6  # Of a sample.
_MOST_PARTS, _PARTS_FOR_A_READING = 60, 4  # Of a sample, where dead times need equal parts.
_FINE_HISTORY = 4  # Parts of a sample in all, for an error below 1e-4 of a signal's swing.
_UNSEEN = 1e-3  # Of the range of a disturbance's readings.


def replay_loop(loop: Loop, signal: Signal) -> Iterator[Trajectory]:
    """As `Simulator.replay`."""
    period, end, layout = loop.plant.sample_time, signal.time[-1], loop.plant.layout
    count = math.floor(end / period + _SAME_TIME) + 1
    count -= not layout.sampled and end / period < count - 1 + _SAME_TIME and count > 1
    if count > MAX_SAMPLES:
        message = (
            f"gives {count:,} samples over the data, past the limit of {MAX_SAMPLES:,}. Replay a "
            "shorter period, or check model.time_unit."
        )
        raise StudyError.at("model.sample_time" if layout.sampled else "controller", message)
    ramps = None if layout.sampled else _Ramps(loop, signal)
    if grid := ramps.grid if ramps else period:
        _warn_of_unseen_readings(loop, signal, grid)
    process = ramps.process if ramps else loop.process("precise", 1)
    loops, kept = _settled(loop, process, signal.values[0]), list[Segment]()
    for k in range(count):
        if ramps:
            ramps.began = k * period
        segments, lost = loops.step(signal.at(np.array([k * period])))
        if not lost.any():
            kept += [s._replace(shares=(k + s.shares) * period) for s in segments]
        if kept and (lost.any() or len(kept) >= _SEGMENTS_IN_A_STRETCH or k == count - 1):
            yield _trajectory(kept, layout.states.size)
            kept = []
        if lost.any():
            raise SimulationError("the loop runs away or leaves the model's domain")
    loop.require_stable()  # A calm record would not show that.


def _settled(loop: Loop, process: Process, first: Array) -> Copies:
    box, period = loop.motions.box, loop.plant.sample_time
    lower, upper = np.minimum(box.nominal, first), np.maximum(box.nominal, first)
    constants = evolve(box, lower=lower, upper=upper, motion=tuple("constant" for _ in first))
    loops = Copies(loop.context, loop.law, loop.plant, process, 1)
    span = min(loop.samples_to_settle, loop.longest) // 2
    if settle(loops, Motions(constants, period), first[None, None], span, _AT_REST)[1]:
        return loops
    loop.context.warn(
        "the loop does not come to rest under the first readings. So it starts at its operating "
        "point, and meets them as a step."
    )
    return Copies(loop.context, loop.law, loop.plant, process, 1)


def _warn_of_unseen_readings(loop: Loop, signal: Signal, grid: float) -> None:
    below = np.floor(signal.time / grid + _SAME_TIME) * grid
    early, late = signal.at(below), signal.at(below + grid)
    seen = early + (late - early) * ((signal.time - below) / grid)[:, None]
    spread = np.ptp(signal.values, axis=0)
    misses = abs(seen - signal.values)[:-1].max(axis=0) / np.where(spread > 0, spread, np.inf)
    if misses.max() > _UNSEEN:
        layout = loop.plant.layout
        loop.context.warn(
            f"the model takes the readings only every {f'{grid:g} {layout.time_unit}'.strip()}. "
            f"Between those instants, {layout.disturbances.labels[misses.argmax()]} strays by up "
            f"to {100 * misses.max():.3g} % of its recorded range, which the replay does not see."
        )


def _trajectory(segments: list[Segment], states: int) -> Trajectory:
    """From segments whose shares are times."""
    with np.errstate(all="ignore"):
        peaks, times = np.array([segment_peak(s.excess[0], s.shares) for s in segments]).swapaxes(
            0, 1
        )
    variables = np.vstack([segment.variables[0] for segment in segments])
    return Trajectory(
        time=np.concatenate([segment.shares for segment in segments]),
        states=variables[:, :states],
        unknowns=variables[:, states:],
        excess=np.vstack([segment.excess[0] for segment in segments]),
        peak=peaks.max(axis=0),
        peak_time=times[peaks.argmax(axis=0), np.arange(peaks.shape[1])],
    )


class _Ramps:
    """A continuous plant whose disturbances are straight within each part of a sample.

    The parts end at each reading and where an input arrives. But the history of a dead time needs
    equal parts, whose length is `grid`. Until a sample has `began`, the disturbances are level.
    """

    def __init__(self, loop: Loop, signal: Signal) -> None:
        layout, point, period = loop.plant.layout, loop.point, loop.plant.sample_time
        self._signal, self._period, self._clock = signal, period, point.states.size
        self._parts = _equal_parts(signal.time / period) if layout.dead_times.any() else 0
        self.grid = self._parts and period / self._parts
        self.began: float | None = None
        # With equal parts, the plant delays the inputs itself.
        self._line = DelayLine(layout.inputs.stack("delay") * (not self._parts), period)
        model = _with_ramps(loop.context.model, self.grid or period, bool(self._parts))
        self._plant = SampledPlant(model, self.grid or period)
        self._point = evolve(point, states=np.append(point.states, 0))
        finer = math.ceil(_FINE_HISTORY / self._parts) if self._parts else 1
        self._integration = loop.integration("precise", finer)
        rest = np.hstack([np.zeros((1, self._line.size)), self._plant.at_rest(self._point)])
        self.process = Process(self._step, rest, loop.process("precise", 1).outputs)

    def _step(self, state: Array, inputs: Array, level: Array) -> Sample:
        edges = self._edges()
        values = (
            np.repeat(np.atleast_2d(level), edges.size, axis=0)
            if self.began is None
            else self._signal.at(self.began + edges * self._period)
        )
        line = np.hstack([state[:, : self._line.size], inputs])
        state, segments, samples = state[:, self._line.size :].copy(), [], []
        for (first, last), (early, late) in zip(pairwise(edges), pairwise(values), strict=True):
            state[:, self._clock] = 0
            ramp = np.concatenate([early, late - early, [(last - first) * (self._parts or 1)]])
            arriving = line[:, self._line.arriving((first + last) / 2)]
            samples.append(
                self._plant.step(self._point, state, arriving, ramp[None], self._integration)
            )
            state = samples[-1].state
            segments += [
                Segment(first + (last - first) * shares, np.delete(path, self._clock, 2), excess)
                for shares, path, excess in samples[-1].segments
            ]
        state = np.hstack([line[:, self._line.shift], state])
        return Sample(segments, samples[0].first_outputs, samples[-1].last_outputs, state)

    def _edges(self) -> Array:
        """As shares of the sample. The last one ends with the record."""
        edges = np.linspace(0, 1, self._parts + 1) if self._parts else self._line.switches
        if self.began is None:
            return edges
        time = self._signal.time
        if not self._parts:
            near = self.began + self._period * np.array([_SAME_TIME, 1 - _SAME_TIME])
            inside = time[slice(*time.searchsorted(near))]
            edges = np.union1d(edges, (inside - self.began) / self._period)
        left = (time[-1] - self.began) / self._period
        return edges[: max(edges.searchsorted(left - _SAME_TIME) + 1, 2)]


def _equal_parts(samples: Array) -> int:
    """The fewest that end at each reading; or else some for each."""
    shares = np.unique(np.round(samples % 1, 9))
    for parts in range(1, _MOST_PARTS + 1):
        if np.all(abs(shares * parts - np.round(shares * parts)) < _SAME_TIME):
            return parts
    return min(math.ceil(_PARTS_FOR_A_READING / np.median(np.diff(samples))), _MOST_PARTS)


def _with_ramps(model: Model, period: float, delays_inputs: bool) -> Model:
    """Its last state runs from zero to one in a `period`. Its disturbances go on with their changes
    in that time, and with a speed: the share of the period that passes for the plant."""
    own = model.layout
    size, count = own.states.size, own.disturbances.size
    added = Variable("(change)", size=count), Variable("(speed)", nominal=1.0)
    layout = evolve(
        own,
        states=Variables([*own.states, Variable("(clock)")]),
        inputs=own.inputs if delays_inputs else Variables(evolve(v, delay=0.0) for v in own.inputs),
        disturbances=Variables([*own.disturbances, *added]),
    )
    s = Symbols.of(layout)
    first, change, speed = ca.vertsplit(s.disturbances, [0, count, 2 * count, 2 * count + 1])
    given = s._replace(
        states=s.states[:size],
        disturbances=first + change * s.states[size],
        rest=ca.vertcat(s.rest[:size], s.rest[size + 1 :, 0]),
    )
    values = Values(*model.equations(*given))
    values = values._replace(dynamics=[speed * values.dynamics, ca.SX(1 / period)])
    return ExplicitModel(layout, s.equations(**values._asdict()))
