"""Many copies of one loop, run side by side."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from attrs import Factory, define

from backoff_fw.api import (
    Array,
    Context,
    Indices,
    Mask,
    SimulationError,
    StudyError,
    Trajectory,
    show,
)
from backoff_fw.control import ControlLaw, Sample, Segment, whole_samples
from backoff_fw_mpc.scaled_plant import ScaledPlant

_RUNAWAY = 1e7  # How many typical swings an output may stray before its loop counts as lost.
_DRIFT_SPAN = 10  # A steady drift counts as this many quarter runs past its limit.
# A quarter run's rise, as a share of the one before, below which a response will settle. A plant
# that holds itself always does; on any other, a drift may only seem to slow down.
_SLOWING_IF_STABLE, _SLOWING = 0.9999, 0.9
_BLOCK = 100_000  # Values whose peaks are found in one go: many, yet within the processor's cache.


class Process(NamedTuple):
    """What a controller is run against: `step(state, inputs, disturbances)`, and its rest."""

    step: Callable[[Array, Array, Array], Sample]
    state: Array
    outputs: Array


def linear_process(plant: ScaledPlant, rest: Array, to_rest: Array, gain: float = 1.0) -> Process:
    """The controller's own model. `rest + state @ to_rest` are the study's variables."""
    following = np.hstack([plant.A, gain * plant.B, plant.E]).T
    limits, outputs = np.hstack(plant.limits).T, np.hstack(plant.outputs).T
    shares, size = np.array([0.0, 1.0][: 1 + plant.between_samples]), len(plant.A)
    nominal = plant.layout.disturbances.nominal

    def step(state: Array, inputs: Array, disturbances: Array) -> Sample:
        now = np.concatenate((state, inputs, disturbances - nominal), axis=1)
        both = np.array([now, now])
        both[1, :, :size] = now @ following
        seen, (first, last) = both[: shares.size], both @ outputs
        variables, excess = rest + seen[..., :size] @ to_rest, seen @ limits - plant.margins
        segment = Segment(shares, variables.swapaxes(0, 1), excess.swapaxes(0, 1))
        return Sample([segment], first, last, both[1, :, :size])

    return Process(step, np.zeros((1, size)), np.zeros(outputs.shape[1]))


@define(eq=False)
class LoopRuns:
    """By sequence: each constraint's largest excess, its time, and the sample in which it falls.

    `multipliers` are those of the controller's QP, by sample. `paths` is filled on request. After
    a `failure`, which ends all runs, the rest means nothing. A loop that was still moving under its
    constant disturbances when its run began has not `settled`.
    """

    sequences: Array
    peaks: Array
    times: Array
    samples: Indices
    multipliers: list[Array] = Factory(list)
    paths: list[Trajectory] = Factory(list)
    failure: SimulationError | None = None
    settled: bool = True

    @classmethod
    def of(cls, sequences: Array, peaks: Array) -> LoopRuns:
        """With the peaks at time zero."""
        return cls(sequences, peaks, np.zeros(peaks.shape), np.zeros(peaks.shape, dtype=np.intp))

    def followed(self) -> LoopRuns:
        """These runs, or their failure raised."""
        if self.failure:
            raise self.failure
        return self


class Copies:
    """The copies of a loop, which start at rest and go on one sample at a time."""

    def __init__(
        self, context: Context, law: ControlLaw, plant: ScaledPlant, process: Process, count: int
    ) -> None:
        self._context, self._law, self.plant, self._process = context, law, plant, process
        outputs, inputs = plant.layout.outputs, plant.layout.inputs
        self._measured = np.flatnonzero(outputs.stack("measured"))
        self._delays = whole_samples(outputs.stack("delay"), plant.sample_time)[self._measured]
        self._ranges = inputs.lower, inputs.upper, inputs.stack("max_move")
        self._outputs = np.zeros((self._delays.max(initial=0) + 1, count, outputs.size))  # A ring.
        self._state, self._memory, self._sample = np.repeat(process.state, count, axis=0), None, 0
        self.inputs = np.zeros((count, inputs.size))
        self.multipliers: Array | None = None

    def step(
        self, disturbances: Array, misreading: Array | None = None
    ) -> tuple[list[Segment], Mask]:
        """The next sample, and the copies that are lost in it."""
        outputs, (lower, upper, largest) = self._outputs, self._ranges
        seen = outputs[(self._sample - self._delays) % len(outputs), :, self._measured].T
        if misreading is not None:
            seen = seen + misreading[:, self._measured]
        try:
            wanted, self._memory, self.multipliers = self._law.step(self._memory, seen)
        finally:
            self._context.check_time()  # A QP that found no time left is no fault of the loop's.
        if np.shape(wanted) != (shape := self.inputs.shape):
            message = f"gives inputs of the shape {np.shape(wanted)}, not {shape}. Mend it."
            raise StudyError.at("controller.kind", message)
        # An actuator does no more than it can, whatever it is asked.
        least, most = self.inputs - largest, self.inputs + largest
        least, most = np.maximum(lower, least), np.minimum(upper, most)
        self.inputs = np.minimum(np.maximum(wanted, least), most)
        self._sample += 1
        with np.errstate(all="ignore"):
            segments, _, last, self._state = self._process.step(
                self._state, self.inputs, disturbances
            )
            now = outputs[self._sample % len(outputs)] = last - self._process.outputs
            lost = ~(abs(now) < _RUNAWAY * self.plant.output_scale).all(axis=1)
        for segment in segments:
            lost |= ~np.isfinite(segment.excess).all(axis=(1, 2))
        return segments, np.asarray(lost)


def run_loops(
    loops: Copies, sequences: Array, *, record: bool = False, drifts_from: int | None = None
) -> LoopRuns:
    """Run a copy under each sequence.

    Where a sequence is constant from the sample `drifts_from`, what is still rising at the end is
    carried on to where it would settle, and breaks its limit if it does not slow down.
    """
    (copies, length, _), plant = sequences.shape, loops.plant
    runs = LoopRuns.of(sequences, np.full((copies, plant.margins.size), -np.inf))
    ends, kept, waiting = [], [], []
    for k in range(length):
        segments, lost = loops.step(sequences[:, k])
        if loops.multipliers is not None:
            runs.multipliers.append(loops.multipliers)
        waiting.append(segments)
        is_lost = lost.any()
        if is_lost or k == length - 1 or len(waiting) * segments[0].excess.size > _BLOCK:
            _raise_peaks(runs, waiting, k + 1 - len(waiting), plant.sample_time)
            waiting = []
        if is_lost:  # One lost loop settles the matter, and more of them are slow to follow.
            runs.failure = _failure(plant, sequences[lost.argmax()], k + 1)
            return runs
        if drifts_from is not None:
            ends.append(segments[-1].excess[:, -1].copy())
        if record:
            kept += [(k, loops.inputs, segment) for segment in segments]
    if drifts_from is not None:
        with np.errstate(all="ignore"):
            far = _drifted(np.array(ends)[drifts_from:], sequences[:, drifts_from:], plant)
        runs.times, runs.peaks = (
            np.where(far > runs.peaks, np.inf, runs.times),
            np.fmax(far, runs.peaks),
        )
    runs.paths = [_trajectory(runs, plant, kept, copy) for copy in range(copies * record)]
    return runs


def _failure(plant: ScaledPlant, sequence: Array, samples: int) -> SimulationError:
    first = show(plant.layout.disturbances.by_name(sequence[0]))
    kind = "a sequence that starts with " * bool(np.ptp(sequence, axis=0).any())
    when = f"{samples * plant.sample_time:.6g} {plant.layout.time_unit}".strip()
    message = f"the loop runs away or leaves the model's domain by time {when}, under {kind}{first}"
    return SimulationError(message, sequence)


@np.errstate(all="ignore")
def _raise_peaks(runs: LoopRuns, samples: list[list[Segment]], first: int, period: float) -> None:
    """Take in the segments of the samples from the `first` on. The earliest of equals counts."""
    found = [
        segment_peak(np.stack([one.excess.swapaxes(0, 1) for one in same], 1), same[0].shares)
        for same in zip(*samples, strict=True)
    ]
    peaks, shares = (np.stack(part, 1) for part in zip(*found, strict=True))
    in_order = len(samples) * len(found), *runs.peaks.shape
    peaks = np.fmax(peaks, -np.inf).reshape(in_order)
    top, peak = peaks.argmax(axis=0), peaks.max(axis=0)
    higher, share = peak > runs.peaks, np.take_along_axis(shares.reshape(in_order), top[None], 0)[0]
    runs.peaks[higher], runs.samples[higher] = peak[higher], first + top[higher] // len(found)
    runs.times[higher] = (runs.samples + share)[higher] * period


def segment_peak(excess: Array, shares: Array) -> tuple[Array, Array]:
    """The largest excess and its instant. Between instants it follows a parabola through three."""
    top = excess.argmax(axis=0)
    if shares.size < 3:
        return excess.max(axis=0), shares[top]
    middle = np.clip(top, 1, shares.size - 2)
    places = middle * top.size + np.arange(top.size).reshape(top.shape)
    before, at, after = (excess.take(places + side * top.size) for side in (-1, 0, 1))
    bend = 2 * at - before - after
    shift = (after - before) / (2 * bend)
    # A vertex next to an end may be a quick response that levels off, and no peak at all.
    inside = (top == middle) & (bend > 0)
    return (
        np.where(inside, at + bend * shift**2 / 2, excess.max(axis=0)),
        np.where(inside, shares[middle] + shift * (shares[1] - shares[0]), shares[top]),
    )


def _drifted(excess: Array, sequences: Array, plant: ScaledPlant) -> Array:
    """Where each constraint is bound for that, under a constant disturbance, is still rising."""
    quarter = max(len(excess) // 4, 1)
    if len(excess) <= 2 * quarter:
        return np.full(excess.shape[1:], -np.inf)
    late = excess[-2 * quarter - 1 :]
    first, second = late[quarter] - late[0], late[-1] - late[quarter]
    constant = np.ptp(sequences, axis=1).sum(axis=1, keepdims=True) == 0
    rising = (np.diff(late, axis=0) > 0).all(axis=0) & (second > 1e-9 * plant.limit_scale)
    away = late[-1] > -plant.margins  # A slow return to rest is no drift.
    slowing = second < (_SLOWING_IF_STABLE if plant.holds_itself else _SLOWING) * first
    settled = late[-1] + second**2 / np.where(slowing, first - second, np.inf)
    far = np.where(slowing, settled, np.maximum(late[-1], 0) + _DRIFT_SPAN * second)
    return np.where(constant & rising & away, far, -np.inf)


def _trajectory(
    runs: LoopRuns, plant: ScaledPlant, kept: list[tuple[int, Array, Segment]], copy: int
) -> Trajectory:
    variables = np.vstack([segment.variables[copy] for *_, segment in kept])
    states, unknowns = np.hsplit(variables, [plant.layout.states.size])
    return Trajectory(
        time=np.concatenate([k + segment.shares for k, _, segment in kept]) * plant.sample_time,
        states=states,
        unknowns=unknowns,
        excess=np.vstack([segment.excess[copy] for *_, segment in kept]),
        peak=runs.peaks[copy],
        peak_time=runs.times[copy],
        inputs=np.array([inputs[copy] for _, inputs, segment in kept for _ in segment.shares]),
    )
