"""Steady states, trajectories and sensitivities of a piecewise-linear model, all exact."""

from __future__ import annotations

from bisect import bisect_left
from functools import cached_property
from typing import Any

import numpy as np

from backoff_fw.api import Array, Context, OperatingPoint, Simulator, Trajectory
from backoff_fw_cpwl.flow import increment
from backoff_fw_cpwl.model import PIECEWISE_LINEAR, piecewise_linear
from backoff_fw_cpwl.plant import Plant
from backoff_fw_cpwl.response import Leg, Response, Span

_KEPT_NUMBERS = 8_000_000
_TAIL = 1e4
"""Multiples of the horizon after which a plant that still drifts is left."""


class Sensitivity:
    """The paper's matrices Phi (15, 16), carried from sector to sector.

    The rates are continuous at a boundary, so a shift of the crossing time adds nothing to them.
    """

    def __init__(self, plant: Plant, legs: list[Leg], end: float, steady_slope: Array) -> None:
        self._plant, self._legs, self._end = plant, legs, end
        self._steady_slope, self._states = steady_slope, plant.layout.states.size
        by_disturbances = np.zeros((self._states, plant.layout.disturbances.size))
        self._first = np.hstack([steady_slope[: self._states], by_disturbances])
        self._known: dict[float, Array] = {}

    def of_excess(self, time: float, wanted: Array) -> Array:
        """The slopes of every excess at a time, by the decisions and then the disturbances.

        The other `wanted` times that lie on the way are noted in passing.
        """
        time = min(time, self._end)
        if time not in self._known:
            self._carry(np.unique(np.append(np.minimum(wanted, self._end), time)).tolist())
        return self._known[time]

    def _carry(self, times: list[float]) -> None:
        plant, states, phi, now = self._plant, self._states, self._first, 0.0
        along = plant.by_parameters(self._steady_slope)
        excess = slice(plant.form.size, plant.form.size + len(plant.layout.constraints))
        ends = [leg.time for leg in self._legs[1:]] + [self._end]
        before = None
        for leg, end in zip(self._legs, ends, strict=True):
            generator, watched, _ = plant.reduced(leg.sector, along)
            slopes = watched[excess, :-1]
            here = bisect_left(times, end) if leg is not self._legs[-1] else len(times)
            stops, times = times[:here], times[here:]
            for stop in stops + [end] * bool(times):
                if states and stop > now:
                    change = increment(generator[:, :-1], stop - now)
                    phi = phi + change[:, :states] @ phi + change[:, states:]
                now = stop
                if stop in stops:
                    on_boundary = before is not None and stop == leg.time
                    blend = _at_kink(before, slopes, leg.rates) if on_boundary else slopes
                    self._known[stop] = blend[:, :states] @ phi + blend[:, states:]
            before = slopes
            if not times:
                return


def _at_kink(before: Any, after: Array, rates: Array) -> Array:
    """A peak on a boundary moves with it: its slopes are the level blend of both sides."""
    rise, fall = before[:, : rates.size] @ rates, -after[:, : rates.size] @ rates
    share = np.divide(fall, rise + fall, out=np.zeros(rise.size), where=(rise > 0) & (fall > 0))
    return np.asarray(after + share[:, None] * (before - after))


class SectorSimulator(Simulator):
    """Follows a piecewise-linear model exactly, with a matrix exponential in each sector."""

    name = "sectors"
    needs = frozenset({PIECEWISE_LINEAR})

    def __init__(self, context: Context, options: Any) -> None:
        super().__init__(context, options)
        self._responses: dict[bytes, tuple[Trajectory, list[Leg]]] = {}
        self._sensitivities: dict[bytes, Sensitivity] = {}
        self._slope: tuple[bytes, Array] | None = None
        self._numbers = 0

    def steady_state(self, decisions: Array) -> OperatingPoint:
        return piecewise_linear(self.model, "simulator").balance.at(decisions)

    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        return self._respond(point, disturbance)[0]

    def settle(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        if point.states.size:
            return super().settle(point, disturbance)
        return self.simulate(point, disturbance)

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        path, legs = self._respond(point, disturbance)
        key = _key(point, disturbance)
        if key not in self._sensitivities:
            slope = self._steady_slope(point)
            self._sensitivities[key] = Sensitivity(self._plant, legs, path.time[-1], slope)
        slopes = self._sensitivities[key].of_excess(time, path.peak_time)[constraint]
        return slopes[: point.decisions.size], slopes[point.decisions.size :]

    @cached_property
    def _plant(self) -> Plant:
        return Plant(piecewise_linear(self.model, "simulator"))

    @cached_property
    def _span(self) -> Span:
        centre, settings = piecewise_linear(self.model, "simulator").centre, self.context.settings
        slowest = self._plant.slowest_decay(centre)
        horizon = getattr(settings, "horizon", None) or 10 * slowest or 1.0
        if not getattr(settings, "beyond_horizon", True):
            return Span(horizon, horizon)
        return Span(horizon, max(_TAIL * horizon, min(100 * slowest, _TAIL**2 * horizon)))

    def _respond(self, point: OperatingPoint, disturbance: Array) -> tuple[Trajectory, list[Leg]]:
        key = _key(point, disturbance)
        if key not in self._responses:
            if self._numbers > _KEPT_NUMBERS:
                self._responses, self._sensitivities, self._numbers = {}, {}, 0
            response = Response(
                self._plant, point, disturbance, self._span, self.context.check_time
            )
            path = response.trajectory
            self._responses[key] = path, response.legs
            self._numbers += path.states.size + path.excess.size + 1000
            self.context.counts["sectors crossed"] += len(response.legs) - 1
        return self._responses[key]

    def _steady_slope(self, point: OperatingPoint) -> Array:
        if self._slope is None or self._slope[0] != point.decisions.tobytes():
            balance = piecewise_linear(self.model, "simulator").balance
            self._slope = point.decisions.tobytes(), balance.slope(point.decisions)
        return self._slope[1]


def _key(point: OperatingPoint, disturbance: Array) -> bytes:
    return np.concatenate([point.decisions, point.rest, disturbance]).tobytes()
