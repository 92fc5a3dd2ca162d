"""The peaks' Jacobians by finite differences, for a simulator that has no sensitivities."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, or_one
from backoff_fw._models.layout import Variables
from backoff_fw._models.memo import Memo
from backoff_fw._models.steady import OperatingPoint

if TYPE_CHECKING:
    from backoff_fw._plugins.interfaces import Simulator

_STEP = 1e-4  # Of a range, or of the way across a set: about the root of a simulator's error.
_FLAT = 1e-7  # Steps that span less in some direction show only rounding there.
_KEPT = 64  # Disturbances. A search comes back to them for one constraint after another.


class PeakDifferences:
    """At one point. The runs for one constraint serve all the others."""

    def __init__(self, simulator: Simulator, point: OperatingPoint) -> None:
        self._simulator, self._context, self.point = simulator, simulator.context, point
        self.tuning = simulator.context.tuning
        self._known = Memo[tuple[Array, Array]](_KEPT)

    def jacobians(self, disturbance: Array) -> tuple[Array, Array]:
        """By the decisions and by the disturbances, with a row for each constraint."""

        def work() -> tuple[Array, Array]:
            peak = self._simulator.respond(self.point, disturbance).peak
            is_in_set = self._simulator.model.layout.disturbances.uncertainty
            across = self._in_set if is_in_set and disturbance.ndim == 1 else self._by_disturbances
            return self._by_decisions(disturbance, peak), across(disturbance, peak)

        return self._known.get(disturbance.tobytes(), work)

    def _by_decisions(self, disturbance: Array, peak: Array) -> Array:
        point, model = self.point, self._simulator.model
        by_rest = model.steady_states.slope(point)
        jacobian = np.zeros((peak.size, point.decisions.size))
        for index, step in _steps(point.decisions, model.layout.decisions).items():
            states, unknowns = np.split(point.rest + by_rest @ step, [point.states.size])
            near = evolve(point, decisions=point.decisions + step, states=states, unknowns=unknowns)
            change = self._simulator.respond(near, disturbance).peak - peak
            jacobian[:, index] = change / step[index]
        return jacobian

    def _by_disturbances(self, disturbance: Array, peak: Array) -> Array:
        clock = int(self._context.box.is_signal(disturbance))
        highest = np.atleast_2d(disturbance).max(axis=0)[clock:]  # Each is shifted as a whole.
        steps = _steps(highest, self._simulator.model.layout.disturbances)
        shifted = [disturbance + np.pad(step, (clock, 0)) for step in steps.values()]
        jacobian = np.zeros((peak.size, highest.size))
        for (index, step), change in zip(steps.items(), self._changes(shifted, peak), strict=True):
            jacobian[:, index] = change / step[index]
        return jacobian

    def _in_set(self, disturbance: Array, peak: Array) -> Array:
        """Steps toward inner points stay in the set, as those along the axes need not.

        The gradient is zero across a flat set.
        """
        box, rng = self._context.box, self._context.rng("differences")
        ways = box.latin_hypercube(rng, 2 * box.free.size) - disturbance
        nearby = box.nearest(disturbance + _STEP * ways, exactly=True)
        units = or_one(np.maximum(abs(ways).max(axis=0, initial=0), _FLAT * box.width))
        moves, changes = (nearby - disturbance) / units, self._changes(list(nearby), peak)
        return np.asarray(np.linalg.lstsq(moves, changes, _FLAT)[0].T / units)

    def _changes(self, disturbances: list[Array], peak: Array) -> Array:
        paths = self._simulator.respond_to_each(self.point, disturbances)
        return np.reshape([path.peak - peak for path in paths], (len(disturbances), peak.size))


def _steps(values: Array, ranges: Variables) -> dict[int, Array]:
    """A small step into the range, for each element that has one."""
    lower, upper = ranges.lower, ranges.upper
    width = np.where(np.isfinite(upper - lower), upper - lower, abs(values) + 1)
    sizes = np.where(values + _STEP * width > upper, -1, 1) * _STEP * width
    return {index: step for index, step in enumerate(np.diag(sizes)) if step.any()}
