"""The peak of each constraint, found between an integrator's own steps."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from backoff_fw.api import Array, Indices

ByColumn: TypeAlias = Callable[[Array, Indices], Array]
"""Takes a row of times for each of some columns, and gives that column's values at them."""

_COLUMNS_AT_ONCE = 32  # Where all are worked out at the times of each, memory sets this limit.
_SAMPLES = 17  # Each grid is eight times finer than the last.
_REFINEMENTS = 17  # A smooth peak needs three or four. A cusp may need every digit of the time.
_MAX_MAXIMA = 6  # Refined for each constraint. The parabolas rank them well enough.
_SIGNIFICANT = 3  # Times the noise, by which a maximum must stand above the final value.


def find_peaks(
    time: Array, excess: Array, excess_at: ByColumn | None, noise: float
) -> tuple[Array, Array]:
    """The largest excess of each column, and its time.

    `excess_at` is the dense output; without it, a parabola through three steps stands in.
    `noise` is the integrator's error as a share of the swing: a maximum that is no higher is
    not refined, and a level that is only approached gets the time at which it first nears.
    """
    peak = excess.max(axis=0)
    error = noise * (peak - excess.min(axis=0))
    peak_time = time[np.argmax(excess >= peak - error, axis=0)]
    lengths = time[1:] - time[:-1]
    secants = (excess[1:] - excess[:-1]) / lengths[:, None]
    maxima, rows = np.nonzero((secants[:-1] >= 0) & (secants[1:] < 0))
    up, down = secants[maxima, rows], secants[maxima + 1, rows]
    before, after, top = lengths[maxima], lengths[maxima + 1], excess[maxima + 1, rows]
    # The most that a concave curve can rise above its highest step.
    room = np.maximum(up * after, -down * before)
    matters = (top + room >= peak[rows]) & (
        top + room - excess[-1, rows] > _SIGNIFICANT * error[rows]
    )
    # The parabola through the three steps: its slope at the middle one, and its vertex.
    slope = (up * after + down * before) / (before + after)
    shift = slope * (before + after) / (2 * (up - down))
    # Beside a kink, where a short step follows a long one, the parabola would overshoot.
    rise = np.minimum(slope * shift / 2, np.maximum(up * before, -down * after) / 2)
    when, height = time[maxima + 1] + shift, top + rise
    chosen = np.flatnonzero(matters)
    if excess_at is not None and chosen.size:
        chosen = chosen[np.lexsort((-height[chosen], rows[chosen]))]
        rank = np.arange(chosen.size) - np.searchsorted(rows[chosen], rows[chosen])
        chosen = chosen[rank < _MAX_MAXIMA]
        early, late = time[maxima[chosen]], time[maxima[chosen] + 2]
        when[chosen], height[chosen] = refine(early, late, rows[chosen], excess_at, error)
    for row, at, value in zip(rows[chosen], when[chosen], height[chosen], strict=True):
        if value > peak[row]:
            peak[row], peak_time[row] = value, at
    return peak, peak_time


def by_column(whole_rows: Callable[[Array], Array]) -> ByColumn:
    """From a function that gives all columns at any times."""

    def picked(times: Array, columns: Indices) -> Array:
        values = whole_rows(times.ravel()).reshape(*times.shape, -1)
        return values[np.arange(columns.size), :, columns]

    def in_blocks(times: Array, columns: Indices) -> Array:
        cuts = range(_COLUMNS_AT_ONCE, columns.size, _COLUMNS_AT_ONCE)
        return np.vstack([*map(picked, np.split(times, cuts), np.split(columns, cuts))])

    return in_blocks


def refine(
    early: Array, late: Array, rows: Indices, excess_at: ByColumn, error: Array
) -> tuple[Array, Array]:
    each = np.arange(rows.size)
    for _ in range(_REFINEMENTS):
        times = np.linspace(early, late, _SAMPLES).T
        values = excess_at(times, rows)
        best = np.argmax(np.nan_to_num(values, nan=-np.inf), axis=1)
        beside = np.clip([best - 1, best + 1], 0, _SAMPLES - 1)
        early, late = times[each, beside]
        if not np.any(values[each, best] - values[each, beside] > error[rows]):
            break
    return times[each, best], values[each, best]
