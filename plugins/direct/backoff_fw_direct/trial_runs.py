"""Trial runs, which show how far each variable moves in a response."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from backoff_fw.api import Array, OperatingPoint, SimulationError

if TYPE_CHECKING:
    from backoff_fw_direct.ode_simulator import OdeSimulator

_TRIAL_SHARES = 0.6, 0.95  # Of the ranges: large steps, uneven so that their effects do not cancel.
_TRIAL_SEGMENTS = 5  # A trial run needs only the size of a response.
# A swing far below its guess was measured with too loose a tolerance, and is measured again.
_FAR_BELOW, _MAX_CALIBRATIONS = 1e-2, 6


def measure_swing(simulator: OdeSimulator, point: OperatingPoint) -> None:
    """Set its `swing`, which starts as the first of its scales."""
    box, scales = simulator.context.box, simulator.scales
    shares = simulator.context.rng("calibration").uniform(*_TRIAL_SHARES, box.width.size)
    trials = box.nearest(box.lower + np.array([shares, 1 - shares[::-1]]) * box.width)
    for _ in range(_MAX_CALIBRATIONS):
        guess, seen = simulator.swing, np.fmax(*(_trial_swing(simulator, point, w) for w in trials))
        # A run that blows up must not loosen the tolerance of those that do not.
        most, states = scales.first.copy(), slice(point.states.size)
        if simulator.has_delays and np.all(seen[states] <= most[states]):
            most[simulator.lines.places] = np.inf  # A signal may be flat at rest, and steep later.
        simulator.swing = np.where(seen > 0, np.clip(seen, scales.floor, most), guess)
        if np.all(simulator.swing > _FAR_BELOW * guess):
            return


def _trial_swing(simulator: OdeSimulator, point: OperatingPoint, disturbance: Array) -> Array:
    seen, horizon = np.zeros(point.rest.size), simulator.scales.horizon
    try:
        response = simulator.at_rest(point, disturbance).then(point.rest, 0, disturbance)
    except SimulationError:
        return seen
    now, start = 0.0, response.start
    for _ in range(_TRIAL_SEGMENTS):
        end = min(now + simulator.longest_segment(), horizon)
        steps = simulator.integrate(response, start, (now, end), False)
        values = np.vstack([start, steps.values])
        seen = np.fmax(seen, abs(values - point.rest).max(axis=0))
        if end not in steps.time or simulator.is_at(end, horizon):
            break
        now, start = end, values[-1]
    if past := response.past:
        if end in steps.time:  # What is still in the lines may move the plant most.
            span = end, end + sum(dead_time for dead_time, _ in past.groups) + horizon
            later = simulator.integrate(response, values[-1], span, False).values
            seen = np.fmax(seen, abs(later - point.rest).max(axis=0, initial=0))
        seen[past.lines.places] = past.reach
    return seen
