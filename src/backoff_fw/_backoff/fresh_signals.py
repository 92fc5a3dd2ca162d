"""Signals that owe nothing to a search: square waves at the plant's own paces, and random ones."""

from __future__ import annotations

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.disturbances import Box, Signal

_SPELLS = 12  # In each signal. The worst of them are starts for a search, which may add more.
_RESONANCES, _OTHER_PACES, _RANDOM_SIGNALS = 2, 3, 5
_AT_THE_ENDS = 0.75  # The share of a random signal's values.
_RINGS = 1  # A mode does if it turns faster than it decays, by this factor.
_QUICKEST, _SLOWEST = 1e-3, 1e2  # Spells, in horizons.


def fresh_signals(
    algebra: Algebra, point: OperatingPoint, box: Box, horizon: float, rng: np.random.Generator
) -> list[Array]:
    """Their tables. Steps and constants go along, at random corners."""
    held = algebra.hold(point, box.nominal)
    poles = algebra.poles(point.states, point.unknowns, held)
    ringing = poles[poles.imag > _RINGS * abs(poles.real)]
    halves = np.pi / ringing[np.argsort(abs(ringing.real) / ringing.imag)][:_RESONANCES].imag
    rates = abs(poles).clip(1 / (_SLOWEST * horizon), 1 / (_QUICKEST * horizon))
    paces = np.pi / np.geomspace(rates.min() / 2, 2 * rates.max(), _OTHER_PACES)
    signals = []
    # A disturbance that changes a stiffness pumps a resonance at twice its frequency.
    for length in (*halves, *halves / 2, *paces):
        direction = rng.normal(size=box.nominal.size) / np.where(box.width > 0, box.width, 1)
        levels = np.tile(box.farthest(np.array([direction, -direction])), (_SPELLS // 2, 1))
        signals.append(_admissible(box, np.full(_SPELLS, length), levels, rng))
    for _ in range(_RANDOM_SIGNALS):
        lengths = paces.min() * (paces.max() / paces.min()) ** rng.random(_SPELLS)
        ends, inside = box.random_corners(rng, _SPELLS), box.latin_hypercube(rng, _SPELLS)
        levels = np.where(rng.random((_SPELLS, 1)) < _AT_THE_ENDS, ends, inside)
        signals.append(_admissible(box, lengths, rng.permutation(levels), rng))
    return signals


def _admissible(box: Box, lengths: Array, levels: Array, rng: np.random.Generator) -> Array:
    """A spell at each level, for those that may keep moving, and as fast as they may."""
    edges, fixed = np.r_[0, np.cumsum(lengths)], levels[rng.integers(len(levels))]
    is_waiting = box.having("step") & (np.arange(len(levels)) < rng.integers(len(levels)))[:, None]
    levels = np.where(box.having("any"), levels, np.where(is_waiting, box.nominal, fixed))
    rows, now = [], box.nominal
    for level, length in zip(levels, lengths, strict=True):
        reach = box.max_rate * length
        rows += [np.where(np.isinf(reach), level, now), now := level.clip(now - reach, now + reach)]
    return Signal(np.repeat(edges, 2)[1:-1], np.array(rows)).table
