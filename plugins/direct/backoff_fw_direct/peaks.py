"""The peak of each constraint, found between an integrator's own steps."""

from collections.abc import Callable

import numpy as np

from backoff_fw.api import Array

_SAMPLES = 17
_ZOOMS = 2
_MAX_HUMPS = 6


def find_peaks(
    time: Array, excess: Array, excess_at: Callable[[Array], Array], noise: float
) -> tuple[Array, Array]:
    """The largest excess of each column, and its time.

    `excess_at` is the dense output. `noise` is the integrator's error as a share of the swing:
    a hump that is no higher is not looked into, and a level that is only approached gets the
    time at which it is first that close.
    """
    peak = excess.max(axis=0)
    blur = noise * (peak - excess.min(axis=0))
    peak_time = time[np.argmax(excess >= peak - blur, axis=0)]
    if len(time) < 3:
        return peak, peak_time
    rises = np.diff(excess, axis=0)
    steps, rows = np.nonzero((rises[:-1] >= 0) & (rises[1:] <= 0))
    steps = steps + 1
    slopes = np.maximum(
        rises[steps - 1, rows] / (time[steps] - time[steps - 1]),
        -rises[steps, rows] / (time[steps + 1] - time[steps]),
    )
    gain = slopes * (time[steps + 1] - time[steps - 1]) / 2
    hope = excess[steps, rows] + gain
    worth = (hope >= peak[rows]) & (excess[steps, rows] - excess[-1, rows] + gain > 3 * blur[rows])
    worth &= gain > blur[rows] / 10
    steps, rows, hope = steps[worth], rows[worth], hope[worth]
    order = np.lexsort((-hope, rows))
    place = np.arange(order.size) - np.searchsorted(rows[order], rows[order])
    steps, rows = (chosen[order[place < _MAX_HUMPS]] for chosen in (steps, rows))
    if not steps.size:
        return peak, peak_time
    when, height = _zoom(time[steps - 1], time[steps + 1], rows, excess_at)
    for row, at, value in zip(rows, when, height, strict=True):
        if value > peak[row]:
            peak[row], peak_time[row] = value, at
    return peak, peak_time


def _zoom(
    early: Array, late: Array, rows: Array, excess_at: Callable[[Array], Array]
) -> tuple[Array, Array]:
    each = np.arange(rows.size)
    for _ in range(_ZOOMS + 1):
        times = np.linspace(early, late, _SAMPLES).T
        values = excess_at(times.ravel()).reshape(rows.size, _SAMPLES, -1)[each, :, rows]
        best = np.argmax(np.nan_to_num(values, nan=-np.inf), axis=1)
        early = times[each, np.maximum(best - 1, 0)]
        late = times[each, np.minimum(best + 1, _SAMPLES - 1)]
    return times[each, best], values[each, best]
