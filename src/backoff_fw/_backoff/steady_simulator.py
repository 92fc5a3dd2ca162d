"""Any function of the disturbance as a simulator, so that searchers and trust regions take it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.interfaces import Simulator
from backoff_fw._plugins.records import Trajectory

Response = Callable[[OperatingPoint, Array], Array]


class SteadySimulator(Simulator):
    """`excess` gives each row's value when settled, and `jacobian` theirs by the disturbances.

    With the latter it serves a searcher alone, which needs no gradient by the decisions.
    """

    def __init__(
        self, context: Context, excess: Response, jacobian: Response | None = None
    ) -> None:
        super().__init__(context, None)
        self._excess, self._jacobian = excess, jacobian

    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        return self.settle(point, disturbance)

    def settle(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        excess = self._excess(point, disturbance)
        return Trajectory(
            time=np.array([np.inf]),
            states=point.states[None],
            unknowns=point.unknowns[None],
            excess=excess[None],
            peak=excess,
            peak_time=np.full(excess.size, np.inf),
            ending="settled",
        )

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        if self._jacobian is None:
            return super().gradient(point, disturbance, constraint, time)
        return np.full(point.decisions.size, np.nan), self._jacobian(point, disturbance)[constraint]
