"""Gradient ascent with restarts, to the worst sequences of a loop whose limits make it nonlinear.

Each constraint gets a band of walkers. A walker jumps to the bounds that the gradient of its peak
points to, which is the paper's sign rule for the active limits that it met on its way. Once that
gains nothing, it starts again from a random change to one of the worst sequences so far.
Disturbances that are not free to jump go toward the admissible sequence that the gradient favours
most, which is the conditional gradient method of Frank and Wolfe (1956).
"""

import numpy as np

from backoff_fw.api import Array, Box, Indices, Model
from backoff_fw_mpc.gain_errors import is_affine
from backoff_fw_mpc.loop import Fidelity, Loop
from backoff_fw_mpc.motions import Motions

LEAST_CUSHION = 0.005  # Searches from other seeds differ by about this much.
# The share of what a climb adds that it may have missed, and the most cushion. A curved plant also
# has hills inside the ranges, which jumps to the bounds seldom reach: on the two reactors, one is
# higher by 1.8 times what six searches in a row had added.
_MISSED, _MISSED_IF_CURVED = (0.5, 0.1), (2.0, 0.2)
_NEAR = 0.5  # A constraint is climbed if this share more of its rise would break it.
_MAX_CLIMBED = 8  # The nearest ones. Each adds a band of runs to every round.
_ELITE = 6  # The worst sequences that restarts come from, so that they do not all meet on one hill.
_LEAST_GAIN = 1e-3  # Of the rise: well within the least cushion.
_ROUNDING = 1e-10  # Of a gradient's largest element: below it, the sign means nothing.
_SHIFTS = (-3, -2, -1, 1, 2, 3)  # Samples by which a restart may move the past.
# How often a restart moves into the range, and how often it shifts the past. The rest flip a spell.
_INWARD, _SHIFTED = 0.2, 0.25
_LASTING = 0.4  # How often it changes the steps and constants, where other disturbances move.


def cushion(model: Model, plain: Array, climbed: Array) -> Array:
    """The share of each constraint's rise to keep in hand, since no search finds every sequence.

    The more a climb adds to the rise under the plain sequences, the more it may have missed.
    """
    added = np.divide(climbed - plain, climbed, out=np.zeros(plain.size), where=climbed > 0)
    missed, most = _MISSED if is_affine(model) else _MISSED_IF_CURVED
    return np.asarray(np.clip(missed * added, LEAST_CUSHION, most))


def _near_limits(loop: Loop, peaks: Array) -> Indices:
    """The constraints worth climbing, given their peaks so far."""
    plant = loop.plant
    rises = peaks + plant.margins
    near = (rises > 1e-9 * plant.limit_scale) & (peaks > -_NEAR * rises)
    order = np.argsort(-peaks / np.where(near, rises, 1))
    return order[(near & ~loop.kept)[order]][:_MAX_CLIMBED]


def climb(
    loop: Loop,
    fidelity: Fidelity,
    motions: Motions,
    starts: list[Array],
    rng: np.random.Generator,
    *,
    walkers: int,
    rounds: int,
) -> tuple[list[Array], Array]:
    """The worst sequences found from the starts, and each constraint's peak.

    A constraint's band stops after a third of the `rounds` in a row without a gain. If the loop is
    lost under a sequence, that is the one returned.
    """
    runs = loop.run(starts, fidelity)
    peaks, worst = runs.peaks.max(axis=0), runs.sequences[runs.peaks.argmax(axis=0)]
    bands = [
        _Band(row, runs.sequences, runs.peaks[:, row], runs.samples[:, row], walkers, motions)
        for row in _near_limits(loop, peaks)
    ]
    for _ in range(rounds):
        bands = [band for band in bands if band.idle < rounds / 3]
        if not bands or runs.failure:
            break
        runs = loop.run([one for band in bands for one in band.walkers], fidelity)
        if runs.failure:
            break
        worse = runs.peaks.max(axis=0) > peaks
        worst[worse] = runs.sequences[runs.peaks.argmax(axis=0)][worse]
        peaks = np.maximum(peaks, runs.peaks.max(axis=0))
        rows = np.repeat([band.row for band in bands], walkers)
        lead = loop.samples * bool(motions.settled.any())
        gradients = motions.with_past(loop.linear.gradients(runs, rows, lead), lead)
        for band in bands:
            own = rows == band.row
            least = _LEAST_GAIN * (peaks + loop.plant.margins)[band.row]
            band.rank(runs.peaks[own, band.row], runs.samples[own, band.row], least)
            band.move(gradients[own], rng)
    if runs.failure and runs.failure.disturbance is not None:
        return [runs.failure.disturbance], np.full(peaks.size, np.inf)
    return list(worst), peaks


class _Band:
    """The walkers of one constraint, and the worst sequences that they have met."""

    def __init__(
        self,
        row: int,
        sequences: Array,
        peaks: Array,
        samples: Indices,
        size: int,
        motions: Motions,
    ) -> None:
        self.row, self.idle, self._motions = row, 0, motions
        best = np.argsort(-peaks, kind="stable")[np.arange(size) % len(peaks)]
        self.walkers = np.array([_later(sequences[i], samples[i], motions) for i in best])
        self._heights = np.full(size, -np.inf)
        self._elite, self._elite_heights = self.walkers[:1].copy(), peaks[best[:1]]
        self._rising = np.ones(size, dtype=bool)

    def rank(self, peaks: Array, samples: Indices, least: float) -> None:
        """Take in the walkers' peaks. A gain below `least` does not count."""
        self.idle = 0 if peaks.max() > self._elite_heights[0] + least else self.idle + 1
        self._rising, self._heights = peaks > self._heights + least, peaks.copy()
        aligned = [_later(*pair, self._motions) for pair in zip(self.walkers, samples, strict=True)]
        heights = np.r_[self._elite_heights, peaks]
        best = np.unique(-heights, return_index=True)[1][:_ELITE]
        self._elite, self._elite_heights = np.vstack([self._elite, aligned])[best], heights[best]

    def move(self, gradients: Array, rng: np.random.Generator) -> None:
        if self._motions.are_free:
            self._jump(gradients, self._motions.box, rng)
        else:
            self._approach(gradients, self._motions, rng)

    def _jump(self, gradients: Array, box: Box, rng: np.random.Generator) -> None:
        # A disturbance that this constraint does not feel is free to try another's hills.
        sizes = abs(gradients) * box.width
        is_unfelt = sizes < _ROUNDING * sizes.max(axis=(1, 2), keepdims=True)
        gradients = np.where(
            is_unfelt, abs(gradients) * rng.choice([-1, 1], sizes.shape), gradients
        )
        targets = np.where(gradients > 0, box.upper, box.lower)
        gains = gradients * (targets - self.walkers)
        for index, gain in enumerate(gains):
            if self._rising[index] and gain.max() > 0:
                # A full jump often crosses to other active limits, so some jumps are partial.
                flipped = (gain > 0) & (rng.random(gain.shape) < rng.choice([1, 1, 0.5]))
                self.walkers[index] = np.where(flipped, targets[index], self.walkers[index])
            else:
                self.walkers[index] = _mutated(self._restart(index, rng), box, rng)

    def _approach(self, gradients: Array, motions: Motions, rng: np.random.Generator) -> None:
        rising = np.flatnonzero(self._rising)
        targets = self.walkers.copy()
        targets[rising] = motions.worst(gradients[rising])
        # What the linear model does not feel, such as a gain error, may still matter.
        ways = (targets - self.walkers) * gradients.any(axis=1, keepdims=True)
        for index, gain in enumerate((gradients * ways).sum(axis=(1, 2))):
            if gain > 0:
                share = rng.choice([1, 1, rng.random()])
                flipped = rng.random((len(ways[index]), 1)) < share
                self.walkers[index] += ways[index] * np.where(motions.free, flipped, share)
            else:
                self.walkers[index] = _varied(self._restart(index, rng), motions, rng)
        self.walkers = motions.nearest(self.walkers)

    def _restart(self, walker: int, rng: np.random.Generator) -> Array:
        self._heights[walker] = -np.inf
        return np.asarray(self._elite[int(len(self._elite) * rng.random() ** 2)])


def _later(sequence: Array, peak: int, motions: Motions) -> Array:
    """The same sequence, started so late that its peak comes last and has a full past."""
    samples = np.arange(len(sequence)) - (len(sequence) - 1 - peak)
    later = sequence[np.maximum(samples, 0)]
    if motions.moving.any():  # Steps keep their moment among the others.
        later[np.ix_(samples < 0, motions.steps)] = motions.box.nominal[motions.steps]
    return later


def _varied(sequence: Array, motions: Motions, rng: np.random.Generator) -> Array:
    """A random change to what moves, or else to a step or a constant. It may be inadmissible."""
    box, length = motions.box, len(sequence)
    held = np.flatnonzero(motions.lasting | motions.settled)
    if motions.moving.any() and (not held.size or rng.random() > _LASTING):
        return np.where(motions.moving, _mutated(sequence, box, rng), sequence)
    (moment,), values = motions.moments(sequence[None]), sequence[-1].copy()
    one, (kind, share) = rng.choice(held), rng.random(2)
    if kind < _SHIFTED and motions.moving.any() and motions.steps.any():
        moment = moment + rng.choice(_SHIFTS) if share < 0.5 else length * (1 - rng.random() ** 2)
    elif kind < 0.5:
        values[one] = box.at(np.array(rng.choice([0, 1, share])))[one]
    else:
        values[held] += rng.normal(size=held.size) * 10 ** (2.5 * share - 3) * box.width[held]
    shifted = sequence + (values - sequence[-1]) * motions.settled
    moments = np.array([min(moment, length - 1)])
    return np.asarray(motions.holding(shifted[None], values[None], moments)[0])


def _mutated(sequence: Array, box: Box, rng: np.random.Generator) -> Array:
    """A random change, more likely and shorter near the end, where the peak is."""
    length, count = sequence.shape
    changed, kind = sequence.copy(), rng.random()
    some = np.less(rng.random(count), 0.5)
    some[rng.integers(count)] = True
    age = int(length * rng.random() ** 3)
    if kind < _INWARD:  # On a curved plant the worst value may lie inside the range.
        step = rng.normal(size=count) * 10 ** rng.uniform(-2, -0.3) * box.width
        return np.asarray(np.clip(sequence + step * some, box.lower, box.upper))
    if kind < _INWARD + _SHIFTED:  # The past comes sooner or later.
        earlier = np.arange(length - age) + rng.choice(_SHIFTS)
        changed[: length - age] = sequence[np.clip(earlier, 0, length - 1)]
        return changed
    span = int(1 + (8 + age) * rng.random() ** 2)
    ends = box.at(rng.integers(0, 2, count if rng.random() < 0.5 else 1).astype(float))
    changed[max(length - age - span, 0) : length - age, some] = ends[some]
    return changed
