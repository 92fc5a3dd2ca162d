"""Steady states, trajectories and sensitivities of a piecewise-linear model, all exact."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from backoff_fw.api import (
    Array,
    BackoffSettings,
    Context,
    OperatingPoint,
    SimulationError,
    Simulator,
    Trajectory,
)
from backoff_fw_cpwl.budget import BLOCK_OF_STEPS, spend
from backoff_fw_cpwl.dynamics import SectorDynamics
from backoff_fw_cpwl.model import PIECEWISE_LINEAR, PiecewiseLinearModel
from backoff_fw_cpwl.response import SectorResponse, SectorVisit, TimeSpan
from backoff_fw_cpwl.sensitivity import excess_gradients

# Responses are kept for their gradients, up to 64 MB. Each also costs about the second number.
_KEPT_NUMBERS, _OVERHEAD = 8_000_000, 1000
_TAIL = 1e4  # Multiples of the horizon after which a plant that still drifts is left.
_TO_SETTLE, _TO_VANISH = 10, 100  # Time constants: a horizon where none is set, and the latest end.
_CURVES_WORTH_SCREENING = 32  # With fewer, an exact response crosses few boundaries anyway.


class _Kept(NamedTuple):
    """A response, with the gradients found so far by constraint and time."""

    path: Trajectory
    visits: list[SectorVisit]
    gradients: dict[tuple[int, float], Array]


class SectorSimulator(Simulator):
    """Follows a piecewise-linear model exactly, with a matrix exponential in each sector."""

    name = "sectors"
    needs = frozenset({PIECEWISE_LINEAR})

    def __init__(self, context: Context, options: Any) -> None:
        super().__init__(context, options)
        self._responses: dict[bytes, _Kept] = {}
        self._numbers, self._is_rough = 0, False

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
            # One pass serves all the peaks, unless it is dear and only one may be wanted.
            peaks = enumerate(path.peak_time.tolist() if known or self.rough is self else ())
            times = {j: t for j, t in peaks if (j, t) not in known} | {constraint: time}
            stops = {j: min(self._rounded(t), path.time[-1]) for j, t in times.items()}
            rest_jacobian = self._model.balance.jacobians(point.decisions).rest
            found = excess_gradients(self._dynamics, visits, rest_jacobian, stops)
            known |= {(j, times[j]): row for j, row in found.items()}
        gradient = known[constraint, time]
        return gradient[: point.decisions.size], gradient[point.decisions.size :]

    @cached_property
    def rough(self) -> Simulator:
        """Crosses boundaries in batches. Its peaks are good to a few per cent of their rise.

        Only a fit with many curves is worth it, and unknowns must not lose their sector.
        """
        curves = sum(line.knots.size > 1 for line in self._dynamics.form.lines)
        if self._is_rough or curves < _CURVES_WORTH_SCREENING or self.model.layout.unknowns.size:
            return self
        rough = SectorSimulator(self.context, self.options)
        rough._is_rough, rough._model, rough._dynamics = True, self._model, self._dynamics
        return rough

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

    def _rounded(self, time: float) -> float:
        """Rough peaks within half an octave of time share a matrix exponential."""
        return float(2 ** (np.round(2 * np.log2(time)) / 2)) if self._is_rough and time else time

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
        if self._is_rough:
            with suppress(SimulationError):  # Only the exact response may say that the plant fails.
                return SectorResponse(*arguments, is_rough=True)
        return SectorResponse(*arguments)
