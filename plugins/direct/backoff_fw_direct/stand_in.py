"""A simulator's double on the regularized model, for edges that its integrator cannot resolve."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, OperatingPoint, finite, regularized
from backoff_fw_direct.scales import PlantScales, measure_scales

if TYPE_CHECKING:
    from backoff_fw_direct.ode_simulator import OdeSimulator

_RAMP = 2e-7  # Of a swing: a fifth of what verification lets pass.
_TOLERANCE = (
    1e-10  # At most. It places the plant on a ramp, and so gives the switch's value, to 1e-3.
)
_LOOSER_UNKNOWNS = 1e3  # On a ramp, an unknown magnifies the rounding of the states.
_LEAST_SIZE = 0.1  # Of a value at rest. On a narrower ramp, rounding would make the rates noisy.
_PAST_THE_SWITCH = 2  # Swings, where one is the way to the switch.
_AROUND = 100 * _RAMP  # Of a swing: a random step so long crosses a ramp that is at hand.
_DIFFERENT = 1e-3  # Of a rate's range, or of a swing in a horizon: far above a smooth one's change.


class StandIn:
    """`is_needed` says that it has had to take over from its `owner`, and now does so at once."""

    def __init__(self, owner: OdeSimulator) -> None:
        self._owner, self.is_needed = owner, False
        self._scales: PlantScales | None = None
        self._simulator: OdeSimulator | None = None
        self._rest: tuple[OperatingPoint, OperatingPoint] | None = None

    def at(self, point: OperatingPoint) -> tuple[OdeSimulator, OperatingPoint] | None:
        """The double, and its own form of the point; None for a model without edges."""
        self._owner.calibrate(point)
        if self._scales is not self._owner.scales:
            self._scales = self._owner.scales
            self._simulator, self._rest = self._double(point), None
        if self._simulator is None:
            return None
        if self._rest is None or self._rest[0] is not point:
            self._rest = point, _rest_of(self._simulator, point)
        return self._simulator, self._rest[1]

    def differs(self, point: OperatingPoint, rows: Array, held: Array) -> bool:
        """Whether some rows of states and unknowns lie on a ramp."""
        if (found := self.at(point)) is None:
            return False
        plain, ramped = (
            np.array([_rates(simulator, row, held) for row in rows])
            for simulator in (self._owner, found[0])
        )
        slow = found[0].swing[: point.states.size] / found[0].scales.horizon
        return bool(np.any(abs(plain - ramped) > _DIFFERENT * (np.ptp(plain, axis=0) + slow)))

    def _double(self, point: OperatingPoint) -> OdeSimulator | None:
        owner, swing = self._owner, self._swing(point)
        model = regularized(owner.model, point, swing, _RAMP)
        if model is None:
            return None
        options = evolve(owner.options, tolerance=min(owner.options.tolerance, _TOLERANCE))
        double = type(owner)(owner.context.with_model(model), options)
        double.stand_in, double.swing, double.events = None, swing, owner.events
        double.swing[point.states.size :] *= _LOOSER_UNKNOWNS
        double.scales = measure_scales(
            double.algebra, _rest_of(double, point), owner.scales.horizon
        )
        return double

    def _swing(self, point: OperatingPoint) -> Array:
        """The owner's trial runs stall at a switch, and so miss the swing of what it drives."""
        owner, size = self._owner, point.states.size
        held = owner.algebra.hold(point, owner.model.layout.disturbances.nominal)
        swing = np.maximum(owner.swing, _LEAST_SIZE * abs(point.rest))
        steps = _PAST_THE_SWITCH * np.diag(swing)[:size]
        rates = [_rates(owner, point.rest + step, held) for step in (*steps, *-steps)]
        driven = np.ptp(rates, axis=0) * owner.scales.lags
        swing[:size] = np.maximum(swing[:size], _LEAST_SIZE**2 * driven)
        return swing


def is_smooth_at(simulator: OdeSimulator, point: OperatingPoint, rows: Array, held: Array) -> bool:
    """Whether the rates are straight around each row. A double would cost far more to build."""
    swing = np.maximum(simulator.swing, _LEAST_SIZE * abs(point.rest))
    rng = np.random.default_rng(0)
    slow = simulator.swing[: point.states.size] / simulator.scales.horizon
    for row in rows:
        step = _AROUND * swing * rng.normal(size=row.size)
        around = [_rates(simulator, row + count * step, held) for count in range(-2, 3)]
        if np.any(abs(np.diff(around, 2, axis=0)) > _DIFFERENT * slow):
            return False
    return True


def _rest_of(double: OdeSimulator, point: OperatingPoint) -> OperatingPoint:
    """A plant that rests on a switch rests elsewhere on its ramp."""
    steady = double.model.steady_states
    root = steady.roots.solve(steady.variables_of(point), point.decisions)
    if root is None:
        return point
    states, unknowns = np.split(root[: point.rest.size], [point.states.size])
    return evolve(point, states=states, unknowns=unknowns)


def _rates(simulator: OdeSimulator, row: Array, held: Array) -> Array:
    states, guess = np.split(row, [simulator.model.layout.states.size])
    unknowns = simulator.algebra.solve(states, guess, held)
    return finite(
        simulator.algebra.evaluate(states, guess if unknowns is None else unknowns, held)[0]
    )
