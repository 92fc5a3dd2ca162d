"""What a record of a disturbance says of its range, its pace and its spread."""

from __future__ import annotations

import math

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._data.history import GAP, Readings

_MOST_SAMPLES = 2**22  # Of an even grid, for the autocorrelation.


def value_range(values: Array, coverage: float) -> tuple[float, float]:
    """From reading to reading, with as many left out above as below."""
    beyond, ordered = math.floor((1 - coverage) * values.size / 2 + 1e-9), np.sort(values)
    return float(ordered[beyond]), float(ordered[-1 - beyond])


def mean_and_deviation(readings: Readings) -> tuple[float, float]:
    """Over time, as a historian stores more readings while a signal moves. Gaps do not count."""
    time, values, _ = readings
    steps = np.diff(time)
    steps = np.minimum(steps, GAP * np.median(steps))
    weights = np.append(steps[0], steps) + np.append(steps, steps[-1])
    mean = float(np.clip(np.average(values, weights=weights), values.min(), values.max()))
    return mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))


def fastest_rate(readings: Readings) -> float:
    return float(np.max(abs(np.diff(readings.values)) / np.diff(readings.time)))


def correlation_time(readings: Readings) -> float:
    """The lag at which the autocorrelation falls to 1/e, as first-order noise has it.

    Only pairs of readings count (Edelson and Krolik, 1988), so no gap is filled in.
    """
    time, values, _ = readings
    step = max(float(np.median(np.diff(time))), (time[-1] - time[0]) / _MOST_SAMPLES)
    slots = np.rint((time - time[0]) / step).astype(int)
    centred = values - mean_and_deviation(readings)[0]
    counts = np.bincount(slots)
    products, pairs = (
        np.fft.irfft(abs(np.fft.rfft(series, 2 * counts.size)) ** 2)[: counts.size]
        for series in (np.bincount(slots, centred) / np.maximum(counts, 1), counts > 0)
    )
    lags = np.flatnonzero(pairs > 0.5)
    correlation = products[lags] / pairs[lags] / (products[0] / pairs[0])
    if not (fallen := np.flatnonzero(correlation < 1 / math.e)).size:
        return float(time[-1] - time[0])
    # An exponential through the lags on either side. Noise that is all but white has none.
    before, after = np.log(np.maximum(correlation[fallen[0] - 1 :][:2], pairs[0] ** -0.5 / math.e))
    return step * float(np.interp(1, [-before, -after], lags[fallen[0] - 1 :][:2]))
