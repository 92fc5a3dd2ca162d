"""The response to a step or a ramp: its start, and its end at rest, in motion or in a failure."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Algebra, Array, OperatingPoint, SimulationError, Trajectory, finite
from backoff_fw_direct.delays.past import Past
from backoff_fw_direct.eigenvalues import growth_rate
from backoff_fw_direct.scales import PlantScales

_SETTLED = 1e-3  # Of its swing: a state that moves less at the end is at rest.
# That end, as a share of the time; or in steps, where an oscillation was not followed further.
_LAST_SHARE, _LAST_STEPS = 0.1, 800
_RUNAWAY = 1e6  # Swings from the operating point, which no bounded response reaches.
# How far past a breakdown to look for a domain's edge: in swings, and in the way come so far.
_JUST_AHEAD, _FURTHER_AHEAD = 1e-6, 1e-3
_MAX_ARRIVALS = 5000  # Since a disturbance last moved. A recycle of 99.5 % needs 4000.


class BreakdownError(SimulationError):
    """The integrator gave up, where nothing shows that the plant is at fault."""


class RunawayError(SimulationError):
    """The integrator gave up far from the operating point, as measured in swings."""


@frozen(eq=False)
class Response:
    """To one straight piece of a `scenario`, on a clock of its own that starts where it `began`.

    The disturbances start at `disturbance`, and move at `slope`. `start`, `swing` and any `values`
    are of the states, followed by the unknowns. With dead times, all pieces share one `past`.
    """

    algebra: Algebra
    point: OperatingPoint
    scenario: Array
    swing: Array
    start: Array
    disturbance: Array
    slope: Array
    began: float = 0.0
    past: Past | None = None

    def then(
        self, values: Array, time: float, disturbance: Array, slope: Array | None = None
    ) -> Response:
        """The next piece, from where this one is at `time`. The unknowns follow any jump."""
        slope = 0 * disturbance if slope is None else slope
        new = evolve(self, disturbance=disturbance, slope=slope, began=self.began + time)
        states, before = np.split(values, [self.point.states.size])
        held = self.held_at(time), new.held
        if self.past:
            unknowns = self.past.begin_piece(new.began, values, held)
        else:
            unknowns = self.algebra.after_jump(states, before, *held)
        if unknowns is None:
            raise new.failure(values, 0, "the unknowns have no solution")
        return evolve(new, start=np.concatenate([states, unknowns]))

    def next_arrival(self, within: float) -> float:
        """The time until a jump leaves a dead time, if one does that soon; otherwise zero."""
        if not (self.past and self.past.arrivals):
            return 0.0
        if self.past.echoes > _MAX_ARRIVALS:
            cause = f"more than {_MAX_ARRIVALS} jumps go round a loop of dead times without a lag"
            raise self.failure(self.start, 0, cause)
        time = self.past.arrivals[0] - self.began
        return time if time < within - self.past.blur(self.began + time) else 0.0

    @cached_property
    def held(self) -> Array:
        return self.algebra.hold(self.point, self.disturbance)

    @cached_property
    def is_level(self) -> bool:
        return not self.slope.any()

    def held_at(self, time: Array | float) -> Array:
        """`held`, or on a ramp a row of it for each time."""
        if self.is_level:
            return self.held
        return np.asarray(self.held + np.multiply.outer(time, self.drift))

    @cached_property
    def drift(self) -> Array:
        """The slope of `held`."""
        return np.pad(self.slope, (self.point.decisions.size, self.point.rest.size))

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
        if beyond_horizon and growth_rate(self.algebra.poles(*end, self.held, sparse=True)) > 0:
            cause = (
                "a limit cycle or a runaway sets in, as the plant nears an unstable steady state"
            )
            raise self.failure(np.concatenate(end), time[-1], cause)
        return evolve(path, ending="settled")

    def failure(self, values: Array, time: float, cause: str) -> SimulationError:
        states, unknowns = np.split(values, [self.point.states.size])
        disturbance, time = self.disturbance + self.slope * time, self.began + time
        error = self.algebra.failure(self.point, disturbance, states, unknowns, time, cause)
        error.disturbance = self.scenario
        if time < 0:
            error.args = (f"{error}, on the way to rest under the constant disturbances",)
        elif self.scenario.ndim > 1:
            error.args = (f"{error}, in the course of a moving signal",)
        return error

    def breakdown(self, last: Array, time: float, trouble: str) -> SimulationError:
        """An integrator stops short of the edge of a domain, so look a little further on."""
        rest, size = self.point.rest, self.point.states.size
        travel = last - rest
        if not np.all(abs(travel) < _RUNAWAY * self.swing):
            (name,) = self._names([np.argmax(abs(travel) / self.swing)])
            return RunawayError(str(self.failure(rest, time, f"{name} runs away")), self.scenario)
        heading = np.zeros(last.size)
        heading[:size] = np.sign(
            finite(self.algebra.evaluate(last[:size], last[size:], self.held_at(time))[0])
        )
        for ahead in (0 * last, _JUST_AHEAD * self.swing * heading, _FURTHER_AHEAD * travel):
            if (error := self.failure(last + ahead, time, "")).left_domain:
                return error
        return self.gave_up(time, trouble or "no step succeeds")

    def gave_up(self, time: float, trouble: str) -> BreakdownError:
        cause = f"the simulation breaks down ({trouble})"
        return BreakdownError(str(self.failure(self.point.rest, time, cause)), self.scenario)

    def out_of_steps(self, values: Array, time: float) -> SimulationError:
        """Names the three variables that travel most, unless one is far behind the first."""
        travel = abs(np.diff(values, axis=0)).sum(axis=0) / self.swing
        names = self._names([i for i in np.argsort(-travel)[:3] if travel[i] > travel.max() / 10])
        cause = (
            "oscillate too fast to follow, as in a limit cycle: the simulator's max_steps run out"
        )
        if keys := self.algebra.layout.piecewise_keys("jump"):
            cause += f" (a condition in {keys} may chatter)"
        return self.failure(values[-1], time, f"{', '.join(names)} {cause}")

    def _names(self, places: Any) -> tuple[str, ...]:
        labels = self.algebra.layout.states.labels + self.algebra.layout.unknowns.labels
        return tuple(labels[place] for place in places)
