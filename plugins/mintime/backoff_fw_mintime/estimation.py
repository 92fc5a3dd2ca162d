"""The pseudo-inverse estimate of a disturbance: equation 46 of the paper."""

from __future__ import annotations

import numpy as np

from backoff_fw.api import Array
from backoff_fw_mintime.measurements import Sensors


class Estimator:
    """Gives the smallest disturbance that fits the record, up to step `last`.

    With `stays_unsure`, as where the study gives a later identification than the model would,
    it does not read the rows from which it could tell the disturbances exactly.
    """

    def __init__(self, sensors: Sensors, last: int, stays_unsure: bool) -> None:
        self._sensors, self._steps = sensors, sensors.plant.largest_steps
        columns = [sensors.linear_response(step, last + 1) for step in np.diag(self._steps)]
        self._responses = np.stack(columns, axis=-1)
        self._readable = last + 1
        if stays_unsure:
            full = np.count_nonzero(self._steps)
            counts = range(1, last + 2)
            self._readable = next((c - 1 for c in counts if self._fit(c)[1].size == full), last + 1)

    def estimate(self, disturbance: Array, inputs: Array) -> Array:
        """From what the true disturbance has shown by the step after these inputs."""
        sensors, count = self._sensors, min(len(inputs) + 1, self._readable)
        if not count:
            return sensors.plant.disturbance
        record = sensors.response(disturbance, count, inputs[:count])
        left, sizes, right = self._fit(count)
        # The rank is judged in shares of the ranges, and the size in the user's units.
        known = right / np.where(self._steps > 0, self._steps, np.inf)
        step = np.linalg.lstsq(known, left.T @ record.ravel() / sizes, rcond=0)[0]
        return np.asarray(sensors.plant.disturbance + step)

    def _fit(self, count: int) -> tuple[Array, Array, Array]:
        stacked = self._responses[:count].reshape(-1, self._steps.size)
        left, sizes, right = np.linalg.svd(stacked, full_matrices=False)
        kept = sizes > 10 * self._sensors.resolution * sizes.max(initial=0)
        return left[:, kept], sizes[kept], right[kept]
