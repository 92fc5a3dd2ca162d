"""The sequences that the disturbances' motions and their set admit."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, BackoffSettings, Box, Context, Indices
from backoff_fw_mpc.study_checks import horizon_samples, sample_time

_LONGEST_RAMP = 100  # Samples. Every run is that much longer, and settling takes about as many.
_MOST_REMEMBERED = 50_000  # Directions: those of many tunings, in some 20 MB.


class Motions:
    """Sequences go by sequence, sample and disturbance. Before the first sample all are nominal,
    but for those that the loop has `settled` under.

    Each disturbance with a range is `free` at each sample, `limited` to a `change` from one to the
    next, one of the `steps`, or one of the `constants`. A limited one needs up to `ramp` samples
    to reach a bound. One that needs more than `slow` is settled under its first value.
    """

    def __init__(
        self, box: Box, period: float, *, slow: float = np.inf, most: float = np.inf
    ) -> None:
        self.box, self.change = box, box.max_rate * period
        self.moving, self.steps = box.having("any"), box.having("step")
        self.constants = box.having("constant")
        self.limited = self.moving & (self.change < box.width)
        self.free, self.lasting = self.moving & ~self.limited, self.steps | self.constants
        reach = np.maximum(box.upper - box.nominal, box.nominal - box.lower)
        ramps = np.ceil(reach / self.change) * self.limited
        self.settled = self.constants | (ramps > slow)
        self.ramp = int(min(ramps[~self.settled].max(initial=0), most))
        self.are_free = not (self.limited.any() or self.lasting.any() or box.uncertainty)
        self._farthest: dict[bytes, Array] = {}

    @classmethod
    def of(cls, context: Context, box: Box) -> Motions:
        """Within a box. The motions are the study's, as one that leaves them out says "step"."""
        own = context.box
        if box.motion != own.motion or not np.array_equal(box.max_rate, own.max_rate):
            box = evolve(box, motion=own.motion, max_rate=own.max_rate)
        if context.settings_as(BackoffSettings).beyond_horizon:
            return cls(box, sample_time(context), slow=_LONGEST_RAMP)
        return cls(box, sample_time(context), most=horizon_samples(context))

    def admissible(self, scenarios: Iterable[Array]) -> list[Array]:
        """Steps or sequences of any length, as sequences that can occur; a step may need a ramp."""
        sequences = [np.atleast_2d(scenario) for scenario in scenarios]
        if self.are_free:
            return sequences
        held = (np.pad(s, ((0, max(self.ramp - len(s), 0)), (0, 0)), "edge") for s in sequences)
        return [self.nearest(sequence[None])[0] for sequence in held]

    def nearest(self, sequences: Array) -> Array:
        """Admissible sequences stay as they are. Steps come at once where nothing else moves."""
        if self.are_free:
            return sequences
        box = self.box
        found = box.nearest(np.where(self.free, sequences, box.nominal))
        if self.limited.any():
            found[..., self.limited] = self._following(sequences[..., self.limited])
        values = np.where(self.steps, sequences[:, -1], sequences[:, 0])
        values = box.nearest(np.where(self.lasting, values, box.nominal))
        return self.holding(found, values, self.moments(sequences) * self.moving.any())

    def worst(self, gradients: Array) -> Array:
        """The admissible sequences whose products with these are the largest."""
        box = self.box
        found = self.farthest(gradients * self.free)
        if self.limited.any():
            aims = [
                _aims(gradients[..., j], box.lower[j], box.upper[j], self.change[j])
                for j in np.flatnonzero(self.limited)
            ]
            is_felt = gradients[..., self.limited].any(axis=1, keepdims=True)
            wanted = np.where(is_felt, np.stack(aims, axis=-1), box.nominal[self.limited])
            found[..., self.limited] = self._following(wanted)
        # What a step at each moment adds. A constant is there from the first.
        sums = np.cumsum(gradients[:, ::-1], axis=1)[:, ::-1]
        sums = np.where(self.steps, sums, sums[:, :1] * self.constants)
        tops = self.farthest(sums)
        moments = ((tops - box.nominal) * sums).sum(axis=2).argmax(axis=1)
        return self.holding(found, tops[np.arange(len(tops)), moments], moments)

    def gains(self, gradients: Array, sequences: Array) -> Array:
        """What each sequence adds to the quantity that has these gradients."""
        return np.asarray((gradients * (sequences - self.box.nominal)).sum(axis=(1, 2)))

    def with_past(self, gradients: Array, lead: int) -> Array:
        """Gradients that start `lead` samples early, as those of the sequences themselves."""
        own = gradients[:, lead:].copy()
        own[:, 0] += gradients[:, :lead].sum(axis=1) * self.settled
        return own

    def moments(self, sequences: Array) -> Indices:
        """The sample at which the steps of each sequence come."""
        return np.asarray(
            (sequences != self.box.nominal)[..., self.steps].any(axis=2).argmax(axis=1)
        )

    def holding(self, sequences: Array, values: Array, moments: Array | Indices) -> Array:
        """The sequences with other steps and constants: a row of values and a moment for each."""
        is_early = (np.arange(sequences.shape[1]) < moments[:, None])[..., None]
        held = np.where(is_early & self.steps, self.box.nominal, values[:, None])
        return np.where(self.lasting, held, sequences)

    def farthest(self, directions: Array) -> Array:
        """`Box.farthest`. In a set each direction is a solve, and most come many times."""
        if not self.box.uncertainty:
            return self.box.farthest(directions)
        if len(self._farthest) > _MOST_REMEMBERED:
            self._farthest.clear()
        rows = {row.tobytes(): row for row in directions.reshape(-1, directions.shape[-1])}
        if new := [key for key in rows if key not in self._farthest]:
            found = self.box.farthest(np.array([rows[key] for key in new]))
            self._farthest.update(zip(new, found, strict=True))
        keys = (row.tobytes() for row in directions.reshape(-1, directions.shape[-1]))
        return np.reshape([self._farthest[key] for key in keys], directions.shape)

    def _following(self, wanted: Array) -> Array:
        """The limited disturbances, going toward the wanted values as fast as they may."""
        box, own = self.box, self.limited
        found, change = np.clip(wanted, box.lower[own], box.upper[own]), self.change[own]
        last = np.where(self.settled[own], found[:, 0], box.nominal[own])
        for k in range(found.shape[1]):
            last = found[:, k] = np.minimum(np.maximum(found[:, k], last - change), last + change)
        return found


def _aims(gradients: Array, low: float, high: float, change: float) -> Array:
    """For each sample, the value that is best for it and all later ones, under a limited change.

    This solves the LP by dynamic programming. What is still to gain is a concave
    function of the present value, in straight pieces. Each sample puts in a flat piece at its top,
    and tilts them all alike. So their order is known at the outset, and only their edges move.
    """
    count, length = gradients.shape
    tilts = np.cumsum(np.pad(gradients, ((0, 0), (1, 0))), axis=1)
    places = np.argsort(np.argsort(-tilts, axis=1), axis=1)
    slots, each, aims = np.arange(length + 2), np.arange(count), np.empty(gradients.shape)
    edges = np.where(slots > places[:, -1:], high, low)
    for k in reversed(range(length)):
        aims[:, k] = edges[each, places[:, k]]
        edges = np.clip(edges + np.where(slots > places[:, k, None], change, -change), low, high)
    return aims
