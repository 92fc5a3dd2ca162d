"""Where a search of an uncertainty set begins."""

from __future__ import annotations

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Box
from backoff_fw_direct.peak_function import PeakFunction

_LOOSE = 0.5  # A range that the set fills less of is no measure of a step's length.
_FLAT = 1e-9  # Of a range: a set that is narrower holds the disturbance still.
_ROOM = 0.05  # Of the set's extent: added to each side, so that the new range cuts nothing off.
_ON_THE_EDGE = 0.5  # Extreme points at random, for each point inside.


def fitted(box: Box) -> Box:
    """The same set, in ranges that are not much wider than it is."""
    if box.uncertainty is None:
        return box
    axes = np.eye(box.nominal.size)
    ends = box.farthest(np.vstack([axes, -axes]))
    lower, upper = ends.min(axis=0), ends.max(axis=0)
    extent = upper - lower
    is_flat, is_loose = extent < _FLAT * box.width, extent < _LOOSE * box.width
    lower = np.where(is_loose, np.maximum(lower - _ROOM * extent, box.lower), box.lower)
    upper = np.where(is_loose, np.minimum(upper + _ROOM * extent, box.upper), box.upper)
    lower, upper = np.where(is_flat, box.nominal, [lower, upper])
    return evolve(box, lower=lower, upper=upper)


def sample_set(
    function: PeakFunction, rng: np.random.Generator, count: int, is_small: bool, predict: bool
) -> list[int]:
    """Run extreme points and `count` inner ones, then what they predict. Returns the inner ones."""

    def run(disturbances: Array) -> list[int]:
        return function.run_all(function.shares_of(disturbances))

    box, axes = function.box, np.eye(function.size)
    ends = [function.run_all(function.farthest(sign * axes)) for sign in (1, -1)]
    if is_small:
        run(box.corners())
    run(box.random_corners(rng, round(_ON_THE_EDGE * count)))
    inside = run(box.latin_hypercube(rng, count))
    if not (is_small or predict):
        return inside
    shares, peaks = np.array(function.shares), np.array(function.peaks)
    # Each peak as a plane through all samples; and as a sum of what each disturbance does alone,
    # which chooses among a budget's vertices where the peak is bent.
    directions = [np.linalg.lstsq(shares - shares.mean(axis=0), peaks - peaks.mean(axis=0))[0]]
    if not is_small:
        up, down = peaks[ends] - peaks[0]
        directions.append(np.where(up > down, up.clip(0), -down.clip(0)))
    function.run_all(function.farthest(np.hstack(directions).T))
    return inside
