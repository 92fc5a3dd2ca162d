"""Many copies of one loop, run side by side."""

from __future__ import annotations

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Context, Layout, SimulationError, Trajectory, show
from backoff_fw_mpc.law import Law
from backoff_fw_mpc.linear import LinearPlant, Picks
from backoff_fw_mpc.plants import Plant, Stretch

_RUNAWAY = 1e7
"""How many typical swings an output may stray before its loop counts as lost."""
_DRIFT_SPAN = 10
"""A steady drift breaks its limit sooner or later: it counts as this many quarter runs past it."""


@frozen(eq=False, kw_only=True)
class Runs:
    """By sequence: each constraint's largest excess and its time, and when the loop was lost.

    `samples` are those in which the peaks fall, and `active` the QP's active rows at each sample.
    `lost_at` is infinite unless a loop was lost, which ends all. `paths` is filled on request.
    """

    sequences: Array
    peaks: Array
    times: Array
    samples: Picks
    active: list[Picks]
    lost_at: Array
    paths: tuple[Trajectory, ...] = ()

    def require_followed(self, layout: Layout) -> None:
        index = int(self.lost_at.argmin())
        if np.isfinite(self.lost_at[index]):
            sequence = self.sequences[index]
            first = show(layout.disturbances.by_name(sequence[0]))
            kind = "a sequence that starts with " * bool(np.ptp(sequence, axis=0).any())
            when = f"{self.lost_at[index]:.6g} {layout.time_unit}".strip()
            raise SimulationError(
                f"the loop runs away or leaves the model's domain by time {when}, "
                f"under {kind}{first}",
                sequence,
            )


def run_loops(
    context: Context, law: Law, plant: Plant, sequences: Array, *, record: bool, drifts: bool
) -> Runs:
    """Run a copy under each sequence. With `drifts`, what is still rising at the end is carried on
    to where it would settle, and breaks its limit if it does not slow down."""
    copies, length, _ = sequences.shape
    linear, estimator = law.plant, law.estimator
    memory, carried, inputs = law.at_rest(copies), plant.start(copies), []
    outputs = np.zeros((length + 1, copies, linear.output_scale.size))
    measured = np.flatnonzero(estimator.measured)
    peaks = np.full((copies, linear.margins.size), -np.inf)
    times, lost_at = np.zeros(peaks.shape), np.full(copies, np.inf)
    samples, active, ends, kept = np.zeros(peaks.shape, dtype=int), [], [], []
    for k in range(length):
        context.check_time()
        memory = law.step(
            memory, outputs[np.maximum(k - estimator.delays[measured], 0), :, measured].T
        )
        inputs.append(memory.inputs)
        active.append(memory.active)
        with np.errstate(all="ignore"):
            stretches = plant.advance(carried, inputs, sequences[:, k])
            lost: Picks = ~(abs(stretches[-1].outputs) < _RUNAWAY * linear.output_scale).all(axis=1)
            for stretch in stretches:
                lost |= ~np.isfinite(stretch.excess).all(axis=(1, 2))
                peak, share = _peak(stretch)
                higher = peak > peaks
                times = np.where(higher, (k + share) * linear.period, times)
                peaks, samples = np.where(higher, peak, peaks), np.where(higher, k, samples)
        carried, outputs[k + 1] = stretches[-1].carried, stretches[-1].outputs
        if lost.any():  # One lost loop settles the matter, and more of them are slow to follow.
            lost_at[lost] = (k + 1) * linear.period
            return Runs(
                sequences=sequences,
                peaks=peaks,
                times=times,
                samples=samples,
                active=active,
                lost_at=lost_at,
            )
        if drifts:
            ends.append(stretches[-1].excess[:, -1])
        if record:
            kept += [(k, stretch) for stretch in stretches]
    if drifts:
        with np.errstate(all="ignore"):
            far = _drifted(np.array(ends), sequences, linear)
        times, peaks = np.where(far > peaks, np.inf, times), np.fmax(far, peaks)
    runs = Runs(
        sequences=sequences,
        peaks=peaks,
        times=times,
        samples=samples,
        active=active,
        lost_at=lost_at,
    )
    return _with_paths(runs, law, context.model.layout, kept, inputs) if record else runs


def _peak(stretch: Stretch) -> tuple[Array, Array]:
    """The largest excess and its instant. Between instants it follows a parabola through three."""
    excess, shares = stretch.excess, stretch.shares
    top = excess.argmax(axis=1)
    if shares.size < 3:
        return excess.max(axis=1), shares[top]
    middle = np.clip(top, 1, shares.size - 2)
    around = np.take_along_axis(excess, middle[:, None] + np.array([[-1], [0], [1]]), axis=1)
    before, at, after = np.moveaxis(around, 1, 0)
    bend = 2 * at - before - after
    shift = (after - before) / (2 * bend)
    # A vertex next to an end may be a quick response that levels off, and no peak at all.
    inside = (top == middle) & (bend > 0)
    return (
        np.where(inside, at + bend * shift**2 / 2, around.max(axis=1)),
        np.where(inside, shares[middle] + shift * (shares[1] - shares[0]), shares[top]),
    )


def _drifted(excess: Array, sequences: Array, plant: LinearPlant) -> Array:
    """Where each constraint is bound for that, under a constant disturbance, is still rising."""
    quarter = max(len(excess) // 4, 1)
    if len(excess) <= 2 * quarter:
        return np.full(excess.shape[1:], -np.inf)
    late = excess[-2 * quarter - 1 :]
    first, second = late[quarter] - late[0], late[-1] - late[quarter]
    constant = np.ptp(sequences, axis=1).sum(axis=1, keepdims=True) == 0
    rising = (np.diff(late, axis=0) > 0).all(axis=0) & (second > 1e-9 * plant.limit_scale)
    away = late[-1] > -plant.margins  # A slow return to rest is no drift.
    slowing = second < (0.9999 if plant.holds_itself else 0.9) * first
    settled = late[-1] + second**2 / np.where(slowing, first - second, np.inf)
    far = np.where(slowing, settled, np.maximum(late[-1], 0) + _DRIFT_SPAN * second)
    return np.where(constant & rising & away, far, -np.inf)


def _with_paths(
    runs: Runs, law: Law, layout: Layout, kept: list[tuple[int, Stretch]], inputs: list[Array]
) -> Runs:
    time = np.concatenate([(k + stretch.shares) * law.plant.period for k, stretch in kept])
    sample = np.concatenate([np.full(stretch.shares.size, k) for k, stretch in kept])
    excess = np.concatenate([stretch.excess for _, stretch in kept], axis=1)
    rests = np.concatenate([stretch.rests for _, stretch in kept], axis=1)
    moved = np.stack(inputs, axis=1)[:, sample]
    paths = tuple(
        Trajectory(
            time=time,
            states=rests[index, :, : layout.states.size],
            unknowns=rests[index, :, layout.states.size :],
            excess=excess[index],
            peak=runs.peaks[index],
            peak_time=runs.times[index],
            inputs=moved[index],
        )
        for index in range(len(excess))
    )
    return evolve(runs, paths=paths)
