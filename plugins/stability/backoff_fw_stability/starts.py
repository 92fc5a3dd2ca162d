"""Where a loop may start: the box of disturbances and steady inputs, scaled to a cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from backoff_fw.api import Array, PredictiveLoop


class Starts:
    """A start is a column: a share from -1 to 1 for each range that has a width, then a one."""

    def __init__(self, loop: PredictiveLoop) -> None:
        self._loop = loop
        lower = np.r_[loop.disturbances.lower, loop.steady_inputs.lower]
        upper = np.r_[loop.disturbances.upper, loop.steady_inputs.upper]
        self._free = upper > lower
        self._values = np.c_[np.diag((upper - lower) / 2)[:, self._free], (upper + lower) / 2]
        disturbance, inputs = np.split(self._values, [loop.disturbances.size])
        self.dimension = int(self._free.sum())
        self.is_symmetric = not self._values[:, -1].any()
        self.forcing: Array = loop.E @ disturbance
        """What a start adds to the state at each step."""
        steady = loop.steady_states
        self.before: Array = 0 * self.forcing if steady is None else steady @ inputs
        """The state one step before the disturbance."""
        self.first: Array = loop.A @ self.before + self.forcing
        """The state that the first QP sees, without gain errors."""

    def random(self, rng: np.random.Generator, count: int) -> Array:
        return np.vstack([rng.uniform(-1, 1, (self.dimension, count)), np.ones(count)])

    def describe(self, start: Array) -> dict[str, Any]:
        """A start in the plant's names."""
        loop = self._loop
        disturbance, inputs = np.split(self._values @ start, [loop.disturbances.size])
        return {
            "disturbance": loop.disturbances.by_name(disturbance),
            "steady_inputs": loop.steady_inputs.by_name(inputs),
        }

    def varying(self, start: Array) -> dict[str, float]:
        """The values of a start that have a range."""
        labels = np.array(self._loop.disturbances.labels + self._loop.steady_inputs.labels)
        values = (self._values @ start)[self._free]
        return dict(zip(labels[self._free].tolist(), values.tolist(), strict=True))

    def read(self, described: Mapping[str, Any]) -> Array:
        """The reverse of `describe`."""
        disturbance = self._loop.disturbances.from_names(described["disturbance"])
        inputs = self._loop.steady_inputs.from_names(described["steady_inputs"])
        offset = np.r_[disturbance, inputs] - self._values[:, -1]
        return np.append(offset[self._free] / np.diag(self._values[self._free]), 1.0)
