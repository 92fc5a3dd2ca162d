"""One response to a step: its start, and its end at rest, in motion or in a failure."""

from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import Algebra, Array, OperatingPoint, SimulationError, Trajectory, finite
from backoff_fw_direct.eigenvalues import growth_rate
from backoff_fw_direct.scales import PlantScales

_SETTLED = 1e-3  # Of its swing: a state that moves less at the end is at rest.
# That end, as a share of the time; or in steps, where an oscillation was not followed further.
_LAST_SHARE, _LAST_STEPS = 0.1, 800
_RUNAWAY = 1e6  # Swings from the operating point, which no bounded response reaches.
# How far past a breakdown to look for a domain's edge: in swings, and in the way come so far.
_JUST_AHEAD, _FURTHER_AHEAD = 1e-6, 1e-3


class BreakdownError(SimulationError):
    """The integrator gave up, where nothing shows that the plant is at fault."""


class RunawayError(SimulationError):
    """The integrator gave up far from the operating point, as measured in swings."""


class StepResponse:
    """`start`, `swing` and any `values` are of the states, followed by the unknowns."""

    def __init__(
        self, algebra: Algebra, point: OperatingPoint, disturbance: Array, swing: Array
    ) -> None:
        self.algebra, self.point, self.disturbance, self.swing = algebra, point, disturbance, swing
        self.held = algebra.hold(point, disturbance)
        self.start = np.concatenate([point.states, algebra.after_step(point, disturbance)])

    def with_ending(
        self, path: Trajectory, scales: PlantScales, beyond_horizon: bool
    ) -> Trajectory:
        """The trajectory with its `ending`."""
        time, states = path.time, path.states
        cut_short = beyond_horizon and time[-1] < scales.end
        late = int(np.searchsorted(time, (1 - _LAST_SHARE) * time[-1], "right")) - 1
        recent = states[-_LAST_STEPS:] if cut_short else states[late:]
        within = states[: np.searchsorted(time, scales.horizon, "right")]
        size = np.maximum(np.ptp(within, axis=0), self.swing[: states.shape[1]])
        if restless := self._names(np.flatnonzero(np.ptp(recent, axis=0) > _SETTLED * size)):
            ending: Any = "oscillating" if cut_short else "moving" if beyond_horizon else "horizon"
            return evolve(path, ending=ending, restless=restless)
        # Long implicit steps can sit on an unstable state that the plant itself would leave.
        end = states[-1], path.unknowns[-1]
        if beyond_horizon and growth_rate(self.algebra.state_matrix(*end, self.held)) > 0:
            cause = (
                "a limit cycle or a runaway sets in, as the plant nears an unstable steady state"
            )
            raise self.failure(np.concatenate(end), time[-1], cause)
        return evolve(path, ending="settled")

    def failure(self, values: Array, time: float, cause: str) -> SimulationError:
        states, unknowns = np.split(values, [self.point.states.size])
        return self.algebra.failure(self.point, self.disturbance, states, unknowns, time, cause)

    def breakdown(self, last: Array, time: float, trouble: str) -> SimulationError:
        """An integrator stops short of the edge of a domain, so look a little further on."""
        rest, size = self.point.rest, self.point.states.size
        travel = last - rest
        if not np.all(abs(travel) < _RUNAWAY * self.swing):
            (name,) = self._names([np.argmax(abs(travel) / self.swing)])
            return RunawayError(
                str(self.failure(rest, time, f"{name} runs away")), self.disturbance
            )
        heading = np.zeros(last.size)
        heading[:size] = np.sign(
            finite(self.algebra.evaluate(last[:size], last[size:], self.held)[0])
        )
        for ahead in (0 * last, _JUST_AHEAD * self.swing * heading, _FURTHER_AHEAD * travel):
            if (error := self.failure(last + ahead, time, "")).left_domain:
                return error
        return self.gave_up(time, trouble or "no step succeeds")

    def gave_up(self, time: float, trouble: str) -> BreakdownError:
        cause = f"the simulation breaks down ({trouble})"
        return BreakdownError(str(self.failure(self.point.rest, time, cause)), self.disturbance)

    def out_of_steps(self, values: Array, time: float) -> SimulationError:
        """Names the three variables that travel most, unless one is far behind the first."""
        travel = abs(np.diff(values, axis=0)).sum(axis=0) / self.swing
        names = self._names([i for i in np.argsort(-travel)[:3] if travel[i] > travel.max() / 10])
        cause = (
            "oscillate too fast to follow, as in a limit cycle: the simulator's max_steps run out"
        )
        return self.failure(values[-1], time, f"{', '.join(names)} {cause}")

    def _names(self, places: Any) -> tuple[str, ...]:
        labels = self.algebra.layout.states.labels + self.algebra.layout.unknowns.labels
        return tuple(labels[place] for place in places)
