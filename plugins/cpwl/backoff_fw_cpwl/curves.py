"""Broken lines that follow a function of one argument to a tolerance."""

from __future__ import annotations

import math

import numpy as np
from attrs import frozen

from backoff_fw.api import Array
from backoff_fw_cpwl.graph import Function

_REACH = 24.0
"""Beyond the fitted range a coarse fit goes on to this multiple of it, and then a straight line."""
_COARSE = 0.02


@frozen(eq=False)
class BrokenLine:
    """Segment `i` is `slopes[i] * s + intercepts[i]`, and ends at `knots[i]`.

    `home` is the segment at the operating point. Within the fitted range, `error` bounds the
    distance from the function and `steepness` the slope.
    """

    knots: Array
    slopes: Array
    intercepts: Array
    home: int = 0
    error: float = 0.0
    steepness: float = 1.0


def kink() -> BrokenLine:
    """`max(s, 0)`."""
    return BrokenLine(np.zeros(1), np.array([0.0, 1.0]), np.zeros(2))


def square(step: float, radius: float) -> BrokenLine:
    """Tangents under `s**2`, a `step` apart up to `radius`. The middle one is zero."""
    touches = list(step * np.arange(1, max(math.ceil(radius / step + 0.5), 2)))
    # Were a segment wider than one factor's range, the product would be flat in the other.
    while touches[-1] < _REACH:
        touches.append(touches[-1] + max(step, min(touches[-1] / 2, 1.0)))
    both = np.concatenate([-np.flip(touches), [0.0], touches])
    knots = (both[1:] + both[:-1]) / 2
    return BrokenLine(knots, 2 * both, -(both**2), len(touches), step**2 / 4)


def fit(function: Function, centre: float, low: float, high: float, error: float) -> BrokenLine:
    """A line within `error` of the function from `low` to `high`, and its tangent at `centre`.

    Value and slope are exact there, so the operating point and its eigenvalues are the true ones.
    """
    radius = max(high - centre, centre - low)
    with np.errstate(all="ignore"):
        value, slope, count = _tangent(function, centre, radius, error)
        sides = [
            _side(function, centre, value, slope, end, radius, error, count)
            for end in (min(low - centre, -radius / 10), max(high - centre, radius / 10))
        ]
        points, values = np.concatenate([np.flip(sides[0], axis=1), sides[1]], axis=1)
        slopes = np.diff(values) / np.diff(points)
        home = sides[0].shape[1] - 1
        slopes[home] = slope
        probes = np.linspace(low, high, 2 * count + 1)
        misses = abs(np.interp(probes - centre, points, values) - function(probes))
    inside = (points[1:] >= low - centre) & (points[:-1] <= high - centre)
    return BrokenLine(
        points[1:-1] + centre,
        slopes,
        values[:-1] - slopes * (points[:-1] + centre),
        home,
        float(np.max(misses[np.isfinite(misses)], initial=error)),
        float(abs(slopes[inside]).max()),
    )


def _tangent(
    function: Function, centre: float, radius: float, error: float
) -> tuple[float, float, int]:
    """The value and slope at the centre, and how many looks the curve needs on each side."""
    step = 1e-5 * radius + 1e-9 * abs(centre)
    before, value, after = function(centre + step * np.array([-1.0, 0.0, 1.0]))
    slopes = np.array([after - value, value - before]) / step  # One may be outside the domain.
    slopes = slopes[np.isfinite(slopes)]
    bends = abs(np.diff(function(centre + radius * np.linspace(-1, 1, 257)), 2))
    bend = np.median(bends[np.isfinite(bends)]) if np.isfinite(bends).any() else 0.0
    count = int(np.clip(1500 * math.sqrt(bend / error), 400, 50_000))
    return float(value), float(slopes.mean()) if slopes.size else 0.0, count


def _side(
    function: Function,
    centre: float,
    value: float,
    slope: float,
    end: float,
    radius: float,
    error: float,
    count: int,
) -> Array:
    """The corners on one side, as a row of offsets and one of values, by the longest chords."""
    far = math.copysign(_REACH * radius, end)
    offsets = np.concatenate([np.linspace(0, end, count + 1)[1:], np.geomspace(end, far, 400)[1:]])
    values = function(centre + offsets)
    offsets, values = _within_domain(offsets, values, value)
    if not offsets.size:
        return np.array([[end], [value + slope * end]])
    swing = np.maximum.accumulate(abs(values - value))
    # The bound is kept between the looks too, hence a little less than `error` at them.
    allowed = np.clip(_COARSE * swing, 0.9 * error, 0.9 * error * np.maximum(offsets / end, 1) ** 4)
    strays = np.flatnonzero(abs(value + slope * offsets - values) > allowed)
    if strays.size and not strays[0]:
        corners, last = [(offsets[0] / 64, value + slope * offsets[0] / 64)], -1
    else:
        last = strays[0] - 1 if strays.size else offsets.size - 1
        corners = [(offsets[last], value + slope * offsets[last])]
    while last < offsets.size - 1:
        ahead = slice(last + 1, last + 1000)
        run, rise = abs(offsets[ahead] - corners[-1][0]), values[ahead] - corners[-1][1]
        least = np.maximum.accumulate((rise - allowed[ahead]) / run)
        most = np.minimum.accumulate((rise + allowed[ahead]) / run)
        fitting = np.flatnonzero((least <= rise / run) & (rise / run <= most))
        last += 1 + (fitting[-1] if fitting.size else 0)
        corners.append((offsets[last], values[last]))
    return np.array(corners).T


def _within_domain(offsets: Array, values: Array, value: float) -> tuple[Array, Array]:
    """The looks before the first that gives no number, or that lies behind a pole."""
    steps = np.diff(values, prepend=value)
    lost = ~(abs(values) < 1e100)
    # At a pole the curve runs away, and comes back from the other side.
    before, jump, after = steps[:-2], steps[1:-1], steps[2:]
    lost[1:-1] |= (before * jump < 0) & (jump * after < 0) & (abs(jump) > abs(before + after))
    end = int(np.argmax(lost)) if lost.any() else lost.size
    return offsets[:end], values[:end]
