"""Gradients of a plant with dead times, from its Padé approximation where that follows it."""

from __future__ import annotations

from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from backoff_fw.api import Array, OperatingPoint, PadeModel, SimulationError
from backoff_fw_direct.scales import PlantScales

if TYPE_CHECKING:
    from backoff_fw_direct.ode_simulator import OdeSimulator

_TOLERANCE = 3e-3  # Of a response. A gradient only steers.
_AGREES = 1e-2  # Of a constraint's range. A peak that is further off is another peak.


class PadeGradients:
    def __init__(self, owner: OdeSimulator) -> None:
        self._owner = owner
        self._scales: PlantScales | None = None
        self._point: OperatingPoint | None = None

    def __call__(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array] | None:
        """As `Simulator.gradient` gives them; None where finite differences are to be taken."""
        true = self._owner.simulate(point, disturbance)
        with suppress(SimulationError):
            self._move_to(point)
            peak = self._twin.rough.simulate(self._twin_point, disturbance).peak[constraint]
            if abs(peak - true.peak[constraint]) <= _AGREES * np.ptp(true.excess[:, constraint]):
                return self._twin.gradient(self._twin_point, disturbance, constraint, time)
        return None

    def _move_to(self, point: OperatingPoint) -> None:
        owner = self._owner
        owner.calibrate(point)
        if self._scales is not owner.scales:
            self._model = PadeModel(owner.model, point, _TOLERANCE)
            self._twin = type(owner)(owner.context.with_model(self._model), owner.options)
            self._scales, self._point = owner.scales, None
        if self._point is not point:
            self._point, self._twin_point = point, self._model.point_of(point)
