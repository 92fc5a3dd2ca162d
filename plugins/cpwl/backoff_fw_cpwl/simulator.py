"""Steady states, trajectories and sensitivities of a piecewise-linear model."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    BackoffSettings,
    Context,
    OperatingPoint,
    SimulationError,
    Simulator,
    Trajectory,
    option,
)
from backoff_fw_cpwl.budget import BLOCK_OF_STEPS, spend
from backoff_fw_cpwl.dynamics import SectorDynamics
from backoff_fw_cpwl.model import PIECEWISE_LINEAR, PiecewiseLinearModel
from backoff_fw_cpwl.relaxation import RelaxedResponse
from backoff_fw_cpwl.response import SectorResponse, SectorVisit, TimeSpan
from backoff_fw_cpwl.sensitivity import excess_gradients, stretches

# Responses are kept for their gradients, up to 64 MB. Each also costs about the second number.
_KEPT_NUMBERS, _OVERHEAD = 8_000_000, 1000
_TAIL = 1e4  # Multiples of the horizon after which a plant that still drifts is left.
_TO_SETTLE, _TO_VANISH = 10, 100  # Time constants: a horizon where none is set, and the latest end.
_OF_FIT, _FINEST = 1 / 30, 1e-7  # A relaxed step's error: hidden by the fit's, and above rounding.


@frozen
class SectorOptions:
    exact: bool = option(
        False, doc="Cross the boundaries one by one also in a large fit, where that is slow."
    )


class _Kept(NamedTuple):
    """A response, with the gradients found so far by constraint and time."""

    path: Trajectory
    visits: list[SectorVisit]
    gradients: dict[tuple[int, float], Array]


class SectorSimulator(Simulator):
    """Follows a piecewise-linear model by the matrix exponentials of its sectors."""

    name = "sectors"
    Options = SectorOptions
    needs = frozenset({PIECEWISE_LINEAR})

    def __init__(self, context: Context, options: Any) -> None:
        super().__init__(context, options)
        self._responses: dict[bytes, _Kept] = {}
        self._numbers = 0

    def steady_state(self, decisions: Array) -> OperatingPoint:
        return self._model.balance.at(decisions)

    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        return self._kept(point, disturbance).path

    def settle(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        if point.states.size:
            return super().settle(point, disturbance)
        return self.simulate(point, disturbance)

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        path, visits, known = self._kept(point, disturbance)
        if (constraint, time) not in known:
            # The first pass serves all the peaks, at little more than the cost of one.
            times = dict(enumerate(() if known else path.peak_time.tolist())) | {constraint: time}
            stops = {j: min(t, path.time[-1]) for j, t in times.items()}
            if self._relaxes:
                visits = stretches(visits, max(stops.values()), self._dynamics.form.is_kink)
            rest_jacobian = self._model.balance.jacobians(point.decisions).rest
            found = excess_gradients(self._dynamics, visits, rest_jacobian, stops)
            known |= {(j, times[j]): row for j, row in found.items()}
        gradient = known[constraint, time]
        return gradient[: point.decisions.size], gradient[point.decisions.size :]

    @cached_property
    def _relaxes(self) -> bool:
        """Unknowns must not lose their sector, as their branch may end at any boundary."""
        layout = self.model.layout
        can_relax = layout.states.size and not layout.unknowns.size
        return bool(not self.options.exact and can_relax and self._model.form.is_large)

    @cached_property
    def _model(self) -> PiecewiseLinearModel:
        return PiecewiseLinearModel.of(self.model)

    @cached_property
    def _dynamics(self) -> SectorDynamics:
        return SectorDynamics(self._model)

    @cached_property
    def _span(self) -> TimeSpan:
        settings = self.context.settings_as(BackoffSettings)
        slowest = self._dynamics.slowest_decay(self._model.centre)
        horizon = settings.horizon or _TO_SETTLE * slowest or 1.0
        end = max(_TAIL * horizon, min(_TO_VANISH * slowest, _TAIL**2 * horizon))
        return TimeSpan(horizon, end if settings.beyond_horizon else horizon)

    def _kept(self, point: OperatingPoint, disturbance: Array) -> _Kept:
        key = np.concatenate([point.decisions, point.rest, disturbance]).tobytes()
        if key not in self._responses:
            if self._numbers > _KEPT_NUMBERS:
                self._responses, self._numbers = {}, 0
            response = self._response(point, disturbance)
            path = response.trajectory
            self._responses[key] = _Kept(path, response.visits, {})
            self._numbers += path.states.size + path.excess.size + _OVERHEAD
            self.context.counts["sectors crossed"] += len(response.visits) - 1
        return self._responses[key]

    def _response(self, point: OperatingPoint, disturbance: Array) -> SectorResponse:
        on_block = partial(spend, self.context, self._dynamics.form, BLOCK_OF_STEPS)
        arguments = self._dynamics, point, disturbance, self._span, on_block
        if self._relaxes:
            tolerance = max(_OF_FIT * self._model.error, _FINEST)
            with suppress(SimulationError):  # Only the exact response may say that the plant fails.
                return RelaxedResponse(*arguments, tolerance=tolerance)
        return SectorResponse(*arguments)
