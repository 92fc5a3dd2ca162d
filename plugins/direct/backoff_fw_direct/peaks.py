"""The peak of each constraint, found between an integrator's own steps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from backoff_fw.api import Array

_SAMPLES = 17
_ZOOMS = 3
_MAX_HUMPS = 6


def find_peaks(
    time: Array, excess: Array, excess_at: Callable[[Array], Array] | None, noise: float
) -> tuple[Array, Array]:
    """The largest excess of each column, and its time.

    `excess_at` is the dense output; without it, a parabola through three steps stands in.
    `noise` is the integrator's error as a share of the swing: a hump that is no higher is not
    looked into, and a level that is only approached gets the time at which it is first that close.
    """
    peak = excess.max(axis=0)
    blur = noise * (peak - excess.min(axis=0))
    peak_time = time[np.argmax(excess >= peak - blur, axis=0)]
    lengths = time[1:] - time[:-1]
    slopes = (excess[1:] - excess[:-1]) / lengths[:, None]
    humps, rows = np.nonzero((slopes[:-1] >= 0) & (slopes[1:] < 0))
    up, down = slopes[humps, rows], slopes[humps + 1, rows]
    before, after, top = lengths[humps], lengths[humps + 1], excess[humps + 1, rows]
    # The most that a concave hump can rise above its highest step.
    room = np.maximum(up * after, -down * before)
    worth = (top + room >= peak[rows]) & (top + room - excess[-1, rows] > 3 * blur[rows])
    tilt = (up * after + down * before) / (before + after)
    shift = tilt * (before + after) / (2 * (up - down))
    # Beside a kink, where a short step follows a long one, the parabola would overshoot.
    rise = np.minimum(tilt * shift / 2, np.maximum(up * before, -down * after) / 2)
    when, height = time[humps + 1] + shift, top + rise
    chosen = np.flatnonzero(worth)
    if excess_at is not None and chosen.size:
        chosen = chosen[np.lexsort((-height[chosen], rows[chosen]))]
        rank = np.arange(chosen.size) - np.searchsorted(rows[chosen], rows[chosen])
        chosen = chosen[rank < _MAX_HUMPS]
        early, late = time[humps[chosen]], time[humps[chosen] + 2]
        when[chosen], height[chosen] = _zoom(early, late, rows[chosen], excess_at)
    for row, at, value in zip(rows[chosen], when[chosen], height[chosen], strict=True):
        if value > peak[row]:
            peak[row], peak_time[row] = value, at
    return peak, peak_time


def _zoom(
    early: Array, late: Array, rows: NDArray[np.intp], excess_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    each = np.arange(rows.size)
    for _ in range(_ZOOMS):
        times = np.linspace(early, late, _SAMPLES).T
        values = excess_at(times.ravel()).reshape(rows.size, _SAMPLES, -1)[each, :, rows]
        best = np.argmax(np.nan_to_num(values, nan=-np.inf), axis=1)
        early = times[each, np.maximum(best - 1, 0)]
        late = times[each, np.minimum(best + 1, _SAMPLES - 1)]
    return times[each, best], values[each, best]
