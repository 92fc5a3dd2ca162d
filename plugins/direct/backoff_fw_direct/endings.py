"""How a response ended: at rest, still moving, or in a failure with a cause."""

from typing import Any

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Algebra, Array, OperatingPoint, SimulationError, Trajectory, finite
from backoff_fw_direct.eigenvalues import growth_rate
from backoff_fw_direct.scales import Scales

_SETTLED = 1e-3
_LAST_STEPS = 800


@frozen(eq=False)
class Endings:
    """Judges one response. `values` and `swing` are of the states, followed by the unknowns."""

    algebra: Algebra
    point: OperatingPoint
    disturbance: Array
    swing: Array

    def judge(self, path: Trajectory, scales: Scales, beyond_horizon: bool) -> Trajectory:
        """The trajectory with its `ending`."""
        time, states = path.time, path.states
        cut_short = beyond_horizon and time[-1] < scales.end
        last_tenth = int(np.searchsorted(time, 0.9 * time[-1], "right")) - 1
        recent = states[-_LAST_STEPS:] if cut_short else states[last_tenth:]
        within = states[: np.searchsorted(time, scales.horizon, "right")]
        size = np.maximum(np.ptp(within, axis=0), self.swing[: states.shape[1]])
        if restless := self._names(np.flatnonzero(np.ptp(recent, axis=0) > _SETTLED * size)):
            ending: Any = "oscillating" if cut_short else "moving" if beyond_horizon else "horizon"
            return evolve(path, ending=ending, restless=restless)
        # Long implicit steps can sit on an unstable state that the plant itself would leave.
        end = states[-1], path.unknowns[-1]
        if beyond_horizon and growth_rate(self.algebra.state_matrix(*end, self._held)) > 0:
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
        if not np.all(abs(travel) < 1e6 * self.swing):
            (name,) = self._names([np.argmax(abs(travel) / self.swing)])
            return self.failure(rest, time, f"{name} runs away")
        heading = np.zeros(last.size)
        heading[:size] = np.sign(
            finite(self.algebra.evaluate(last[:size], last[size:], self._held)[0])
        )
        for ahead in (0 * last, 1e-6 * self.swing * heading, 1e-3 * travel):
            if (error := self.failure(last + ahead, time, "")).left_domain:
                return error
        return self.failure(
            rest, time, f"the simulation breaks down ({trouble or 'no step succeeds'})"
        )

    def out_of_steps(self, values: Array, time: float) -> SimulationError:
        travel = abs(np.diff(values, axis=0)).sum(axis=0) / self.swing
        names = self._names([i for i in np.argsort(-travel)[:3] if travel[i] > travel.max() / 10])
        cause = (
            "oscillate too fast to follow, as in a limit cycle: the simulator's max_steps run out"
        )
        return self.failure(values[-1], time, f"{', '.join(names)} {cause}")

    @property
    def _held(self) -> Array:
        return self.algebra.hold(self.point, self.disturbance)

    def _names(self, places: Any) -> tuple[str, ...]:
        labels = self.algebra.layout.states.labels + self.algebra.layout.unknowns.labels
        return tuple(labels[place] for place in places)
