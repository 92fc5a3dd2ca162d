"""Admissible disturbance sequences worth trying on a loop. Each has a row for each sample."""

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, distinct
from backoff_fw_mpc.foresight import worst_sequences
from backoff_fw_mpc.loop import Loop
from backoff_fw_mpc.motions import Motions

MAX_LISTED_DISTURBANCES = 8  # Their 256 corners are as many runs as all the other sequences.
_INNER_STEPS = 64  # They fill the ranges of a few disturbances well enough to start climbs from.


def sign_sequences(loop: Loop, motions: Motions) -> list[Array]:
    """For each constraint the worst sequence while the controller is free, and while it is stuck.

    Each also comes after a long spell at the opposite bounds, which the correction will have
    learned, and as the step to its last values.
    """
    box, found = motions.box, []
    for sequence in _by_signs(loop, motions) if motions.are_free else _by_motions(loop, motions):
        felt = np.flatnonzero((sequence != box.nominal).any(axis=1))
        if felt.size:
            last = sequence[felt[-1]]
            opposite = np.where(last == box.nominal, last, box.lower + box.upper - last)
            swing = np.where(np.arange(len(sequence))[:, None] < felt[-1] - 2, opposite, last)
            found += [sequence, np.where(motions.moving, swing, sequence), last[None]]
    found = motions.admissible(np.clip(sequence, box.lower, box.upper) for sequence in found)
    return distinct(found if motions.moving.any() else (sequence[:1] for sequence in found))


def _by_signs(loop: Loop, motions: Motions) -> list[Array]:
    box, found = motions.box, []
    for response in (loop.linear.response, loop.open_response):
        pulses = _pulses(loop, response)[: loop.samples]
        signs = worst_sequences(pulses, box.lower - box.nominal, box.upper - box.nominal)
        found += list(signs[signs.any(axis=(1, 2))] + box.nominal)
    return found


def _by_motions(loop: Loop, motions: Motions) -> list[Array]:
    """The linear model's worst ones, also at the gains that are worst for each constraint."""
    responses = [(loop.linear.response, loop.open_response)]
    stable = [variant for variant in loop.variants if variant not in loop.unstable_variants]
    steps = len(loop.open_response) - 1
    responses += [(loop.variants[v].response, v.plant.open_response(steps)) for v in stable]
    values, factors = np.array([v.values for v in stable]), loop.factory.variants.factors
    found = []
    for kind in zip(*responses, strict=True):
        nominal, *others = (_gradients(loop, motions, response) for response in kind)
        found.append(motions.worst(nominal))
        if others:
            gains = [_gain(loop, motions, *pair) for pair in zip(others, values, strict=True)]
            best = np.argmax(gains, axis=0)
            worst = motions.worst(np.array(others)[best, np.arange(best.size)] * ~factors)
            found[-1] = np.vstack([found[-1], np.where(factors, values[best, None], worst)])
    free, stuck = found
    # A constant that the controller rejects leaves it less to move with.
    return [*free, *stuck, *np.where(motions.constants, stuck, free)]


def _gain(loop: Loop, motions: Motions, gradients: Array, values: Array) -> Array:
    """How far each constraint can rise with the factors at these values, whatever the set."""
    ranges = Motions.of(loop.context, evolve(motions.box, uncertainty=None))
    worst = np.where(loop.factory.variants.factors, values, ranges.worst(gradients))
    return motions.gains(gradients, worst)


def _pulses(loop: Loop, response: Array) -> Array:
    """Between samples a disturbance already acts in the sample in which it comes."""
    if not loop.plant.between_samples:
        return response
    return np.vstack([response[:1] + response[1:2], response[2:]])


def _gradients(loop: Loop, motions: Motions, response: Array) -> Array:
    """Those of each constraint at the end of a sequence."""
    gradients = np.moveaxis(_pulses(loop, response)[::-1], 0, 1)
    return motions.with_past(gradients, gradients.shape[1] - loop.samples)


def corner_steps(motions: Motions, rng: np.random.Generator) -> list[Array]:
    """A step to every corner; with many disturbances, to as many random ones as are listed."""
    box = motions.box
    is_listed = box.free.size <= MAX_LISTED_DISTURBANCES
    corners = box.corners() if is_listed else box.random_corners(rng, 2**MAX_LISTED_DISTURBANCES)
    return motions.admissible(corners)


def inner_steps(motions: Motions, rng: np.random.Generator) -> list[Array]:
    """On a curved plant the worst step or constant may lie anywhere in its range."""
    if not motions.lasting.any():
        return []
    return motions.admissible(motions.box.latin_hypercube(rng, _INNER_STEPS))


def random_sequences(
    motions: Motions, samples: int, count: int, rng: np.random.Generator
) -> list[Array]:
    """Spells of random length, from one sample to all: three in four at the bounds."""
    shape = (count, samples, motions.box.width.size)
    shares = rng.random(shape)
    shares[count // 4 :] = shares[count // 4 :].round()
    switches = rng.random(shape) < samples ** -rng.random((count, 1, 1))
    since = np.maximum.accumulate(np.where(switches, np.arange(samples)[:, None], 0), axis=1)
    sequences = motions.box.at(np.take_along_axis(shares, since, axis=1))
    if motions.lasting.any():
        sequences = motions.holding(sequences, sequences[:, 0], rng.integers(samples, size=count))
    return list(motions.nearest(sequences))
