"""Broken lines that follow a function of one argument to a tolerance."""

from __future__ import annotations

import math

import numpy as np
from attrs import frozen

from backoff_fw.api import Array
from backoff_fw_cpwl.graph import Function

# Beyond the fitted range, a fit goes on to this multiple of it, and then as a straight line. Its
# error there is the second share of the function's swing.
_REACH, _COARSE = 24.0, 0.02
_LEAST_SIDE = 0.1  # Of the longer side's range, so that a fit also holds just behind the centre.
_DIFFERENCE, _LEAST_DIFFERENCE = 1e-5, 1e-9  # Of the range, and of the centre: clear of rounding.
_BEND_SAMPLES = 257  # For a first idea of the curvature, from which the next number follows.
# Samples on each side: the factor gives each segment some thirty, and the bounds keep it quick.
_SAMPLE_FACTOR, _MIN_SAMPLES, _MAX_SAMPLES = 1500, 400, 50_000
_LONGEST_CHORD = 1000  # In samples. Looking further ahead would cost more than it saves.
_AT_SAMPLES = 0.9  # Of the error, so that the bound is kept between the samples too.
_SHORT_TANGENT = 1 / 64  # Of the first sample's offset, where even that strays from the tangent.
_OVERFLOW = 1e100  # A larger value would overflow in a product.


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
            for end in (
                min(low - centre, -_LEAST_SIDE * radius),
                max(high - centre, _LEAST_SIDE * radius),
            )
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
    """The value and slope at the centre, and how many samples the curve needs on each side."""
    step = _DIFFERENCE * radius + _LEAST_DIFFERENCE * abs(centre)
    before, value, after = function(centre + step * np.array([-1.0, 0.0, 1.0]))
    slopes = np.array([after - value, value - before]) / step  # One may be outside the domain.
    slopes = slopes[np.isfinite(slopes)]
    bends = abs(np.diff(function(centre + radius * np.linspace(-1, 1, _BEND_SAMPLES)), 2))
    bend = np.median(bends[np.isfinite(bends)]) if np.isfinite(bends).any() else 0.0
    count = int(np.clip(_SAMPLE_FACTOR * math.sqrt(bend / error), _MIN_SAMPLES, _MAX_SAMPLES))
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
    beyond = np.geomspace(end, math.copysign(_REACH * radius, end), _MIN_SAMPLES)
    offsets = np.concatenate([np.linspace(0, end, count + 1)[1:], beyond[1:]])
    offsets, values = _within_domain(offsets, function(centre + offsets), value)
    if not offsets.size:
        return np.array([[end], [value + slope * end]])
    swing = np.maximum.accumulate(abs(values - value))
    # An exponential would need ever more pieces out there, and make the plant absurdly stiff.
    is_kept = swing <= _REACH**2 * max(swing[:count].max(), error)
    offsets, values, swing = offsets[is_kept], values[is_kept], swing[is_kept]
    fine = _AT_SAMPLES * error
    allowed = np.clip(_COARSE * swing, fine, fine * np.maximum(offsets / end, 1) ** 4)
    strays = np.flatnonzero(abs(value + slope * offsets - values) > allowed)
    last = (strays[0] if strays.size else offsets.size) - 1
    tangent_end = offsets[last] if last >= 0 else _SHORT_TANGENT * offsets[0]
    corners = [(tangent_end, value + slope * tangent_end)]
    while last < offsets.size - 1:
        ahead = slice(last + 1, last + _LONGEST_CHORD)
        run, rise = abs(offsets[ahead] - corners[-1][0]), values[ahead] - corners[-1][1]
        least = np.maximum.accumulate((rise - allowed[ahead]) / run)
        most = np.minimum.accumulate((rise + allowed[ahead]) / run)
        fitting = np.flatnonzero((least <= rise / run) & (rise / run <= most))
        last += 1 + (fitting[-1] if fitting.size else 0)
        corners.append((offsets[last], values[last]))
    return np.array(corners).T


def _within_domain(offsets: Array, values: Array, value: float) -> tuple[Array, Array]:
    """The samples before the first that gives no number, or that lies behind a pole."""
    steps = np.diff(values, prepend=value)
    lost = ~(abs(values) < _OVERFLOW)
    # At a pole the curve runs away, and comes back from the other side.
    before, jump, after = steps[:-2], steps[1:-1], steps[2:]
    lost[1:-1] |= (before * jump < 0) & (jump * after < 0) & (abs(jump) > abs(before + after))
    end = int(np.argmax(lost)) if lost.any() else lost.size
    return offsets[:end], values[:end]
