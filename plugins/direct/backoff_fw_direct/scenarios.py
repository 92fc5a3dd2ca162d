"""A simulator's way through a scenario: to rest under the constants, then piece by piece."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    BackoffSettings,
    OperatingPoint,
    Signal,
    SimulationError,
    Trajectory,
)
from backoff_fw_direct.batches import side_by_side
from backoff_fw_direct.pieces import Piece, joined, straight_pieces
from backoff_fw_direct.response import Response
from backoff_fw_direct.scales import PlantScales

if TYPE_CHECKING:
    from backoff_fw_direct.ode_simulator import OdeSimulator

_GLOBAL_ERROR = 10  # In tolerances, which bound only the error of one step.
_REMEMBERED = 8  # Responses. Many a one is asked for again, for its gradient or as a start.


class Scenarios:
    """For an `owner` that is calibrated at the point in question."""

    def __init__(self, owner: OdeSimulator) -> None:
        self._owner, self._box = owner, owner.context.box
        self._settings = owner.context.settings_as(BackoffSettings)
        has_states = owner.model.layout.states.size > 0
        # Where only steady states count, it does not matter how the plant came to them.
        self._constant = self._box.having("constant") & (self._settings.transients and has_states)
        self._has_ramps = has_states and bool(np.isfinite(self._box.max_rate).any())
        self._settled = lru_cache(maxsize=_REMEMBERED)(self._settle_under)
        self._remembered = lru_cache(maxsize=_REMEMBERED)(self._respond_to_bytes)
        self._ahead: dict[tuple[OperatingPoint, bytes], Trajectory | SimulationError] = {}

    def is_plain_step(self, scenario: Array) -> bool:
        """Whether it is one jump from the operating point."""
        return not (scenario.ndim > 1 or self._has_ramps or self._constant.any())

    def is_ramp(self, scenario: Array) -> bool:
        """A ramp's end moves with the size of its step, which only finite differences see."""
        return scenario.ndim == 1 and self._has_ramps

    def needs_adjoint(self, scenario: Array) -> bool:
        return not (self.is_plain_step(scenario) or self.is_ramp(scenario))

    def respond(self, point: OperatingPoint, scenario: Array) -> Trajectory:
        return self._remembered(point, _bytes(scenario), scenario.shape)

    def run_ahead(self, point: OperatingPoint, scenarios: Sequence[Array]) -> None:
        """On several threads, up to the first failure, for `respond` to hand out in its order.

        So whatever follows from a failure is the same for any number of threads.
        """

        def run(scenario: Array) -> None:
            try:
                self._ahead[point, _bytes(scenario)] = self._respond(point, scenario)
            except SimulationError as error:
                self._ahead[point, _bytes(scenario)] = error
                raise

        self._ahead = {}
        with suppress(SimulationError):
            side_by_side(run, scenarios, self._owner.context.threads)

    def _respond_to_bytes(
        self, point: OperatingPoint, data: bytes, shape: tuple[int, ...]
    ) -> Trajectory:
        found = self._ahead.pop((point, data), None)
        if isinstance(found, SimulationError):
            raise found
        return found or self._respond(point, np.frombuffer(data).reshape(shape).copy())

    def _respond(self, point: OperatingPoint, scenario: Array) -> Trajectory:
        """An integrator must start afresh at each jump and corner, and as a jump leaves a line."""
        owner, beyond = self._owner, self._settings.beyond_horizon
        signal, earlier, knots = Signal.of(scenario, self._box), list[Piece](), list[float]()
        response = self._before(point, scenario, signal.values[0])
        values, time = response.start, 0.0
        tail = signal.values[-1], None, owner.scales.end if beyond else owner.scales.horizon
        for knot, leg in zip(np.unique(signal.time), [*straight_pieces(signal), tail], strict=True):
            start, slope, time_left = leg
            response = response.then(values, time, start, slope)
            knots.append(knot)
            while time := response.next_arrival(time_left):
                earlier.append(owner.follow(response, time, may_end_early=False))
                now = response.disturbance + response.slope * time
                response = response.then(earlier[-1].values[-1], time, now, slope)
                knots.append(response.began)
                time_left -= 0 if leg is tail and beyond else time
            earlier.append(owner.follow(response, time_left, may_end_early=leg is tail))
            values, time = earlier[-1].values[-1], time_left
        piece = earlier.pop()
        noise, is_rough = _GLOBAL_ERROR * owner.options.tolerance, owner.is_rough
        path = piece.path(owner.constraints, noise, is_rough=is_rough)
        path = response.with_ending(path, owner.scales, beyond)
        if not earlier:
            return path
        return joined(earlier, path, np.array(knots), owner.constraints, noise, is_rough=is_rough)

    def _before(self, point: OperatingPoint, scenario: Array, first: Array) -> Response:
        rest = self._owner.at_rest(point, scenario)
        constants = np.where(self._constant, first, rest.disturbance)
        if np.array_equal(constants, rest.disturbance):
            return rest
        try:
            start = self._settled(point, tuple(constants), self._owner.scales)
        except SimulationError as error:
            error.disturbance = scenario
            raise
        return evolve(self._owner.at_rest(point, scenario, start), disturbance=constants)

    def _settle_under(
        self, point: OperatingPoint, constants: tuple[float, ...], scales: PlantScales
    ) -> Array:
        """The disturbances creep to their values, so that the plant keeps to its branch."""
        owner, goal, end = self._owner, np.array(constants), scales.end
        ramp = owner.at_rest(point, goal)
        ramp = evolve(ramp, slope=(goal - ramp.disturbance) / end, began=-3 * end)
        level = ramp.then(owner.integrate_until(ramp, end, False).values[-1], end, goal)
        path = owner.follow(level, end).path(owner.constraints, 0, is_rough=True)
        restless = level.with_ending(path, scales, beyond_horizon=True).restless
        # A clock or a totaliser never settles. It starts as it would without the constants.
        is_restless = np.isin(owner.model.layout.states.labels, restless)
        states = np.where(is_restless, point.states, path.states[-1])
        unknowns = owner.algebra.solve(states, path.unknowns[-1], level.held)
        return np.concatenate([states, path.unknowns[-1] if unknowns is None else unknowns])


def _bytes(scenario: Array) -> bytes:
    return np.asarray(scenario, float).tobytes()
