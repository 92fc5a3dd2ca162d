"""An operating point, simulated under the scenarios known so far."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import Factory, define

from backoff_fw.api import Array, ClosedLoop, Context, OperatingPoint, SimulationError, finite


@define(eq=False)
class Trial:
    """`peaks` and `times` have a row for each scenario, and a column for each constraint.

    A constraint's *allowance* under a scenario is its peak less its excess `at_rest`.
    """

    context: Context
    point: OperatingPoint
    at_rest: Array
    scenarios: list[Array] = Factory(list)
    peaks: list[Array] = Factory(list)
    times: list[Array] = Factory(list)
    slopes: dict[tuple[int, int], Array] = Factory(dict)
    """Those of the allowances by the decisions, by scenario and constraint, as far as needed."""

    @classmethod
    def at(cls, context: Context, decisions: Array, scenarios: Sequence[Array]) -> Trial:
        """Raises `SimulationError` where the plant is unstable or cannot be followed."""
        context.check_time()
        point = context.simulator.steady_state(decisions)
        if context.has("analyzer"):
            stability = context.analyzer.analyze(ClosedLoop(point=point))
            if stability.verdict == "unstable":
                raise SimulationError(stability.reason)
        nominal = context.model.layout.disturbances.nominal
        at_rest = context.simulator.algebra.excess(point, nominal, point.states, point.unknowns)
        trial = cls(context, point, at_rest)
        for scenario in scenarios:
            trial.add(scenario)
        return trial

    def add(self, scenario: Array) -> None:
        response = self.context.simulator.respond(self.point, scenario)
        self.scenarios.append(scenario)
        self.peaks.append(response.peak)
        self.times.append(response.peak_time)

    @property
    def excess(self) -> Array:
        """The worst so far for each constraint, the rest before the step included."""
        return np.asarray(np.max([self.at_rest, *self.peaks], axis=0))

    def worst_scenario(self, row: int) -> int:
        return int(np.argmax([peak[row] for peak in self.peaks]))

    def allowance(self, scenario: int, row: int) -> float:
        return float(self.peaks[scenario][row] - self.at_rest[row])

    def measure_slopes(self, scenario: int, row: int) -> None:
        if (scenario, row) in self.slopes:
            return
        self.context.check_time()
        simulator, point = self.context.simulator, self.point
        time = float(self.times[scenario][row])
        nominal = self.context.model.layout.disturbances.nominal
        at_rest = simulator.algebra.slopes_at_start(point, nominal, row)[0]
        of_peak = simulator.gradient(point, self.scenarios[scenario], row, time)[0]
        self.slopes[scenario, row] = finite(of_peak - at_rest)
