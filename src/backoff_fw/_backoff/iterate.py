"""An operating point, simulated under the scenarios known so far."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np

from backoff_fw._arrays import Array, finite
from backoff_fw._backoff.regimes import SLIDING, Regime
from backoff_fw._errors import SimulationError
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._plugins.records import ClosedLoop


class Iterate:
    """`peaks` and `times` have a row for each scenario, and a column for each constraint.

    A constraint's *rise* under a scenario is its peak less its excess `at_rest`. Making an iterate
    raises `SimulationError` where the plant is unstable or cannot be followed.
    """

    whole_peaks: ClassVar[bool] = False
    """Whether rises are measured from zero instead, for a master whose cuts leave the rest out."""

    def __init__(self, context: Context, decisions: Array, scenarios: Sequence[Array]) -> None:
        context.check_time()
        self.context, self.point = context, context.simulator.steady_state(decisions)
        self.at_rest = self.excess_at_rest()
        self.scenarios: list[Array] = []
        self.peaks = self.times = np.zeros((0, self.at_rest.size))
        self.gradients: dict[tuple[int, int], Array] = {}
        """Those of the rises that were asked for, by scenario and constraint."""
        self.add(scenarios)

    def moved(self, decisions: Array) -> Self:
        """The same scenarios at other decisions."""
        return type(self)(self.context, decisions, self.scenarios)

    def add(self, scenarios: Sequence[Array]) -> None:
        """Simulate more scenarios."""
        if len(scenarios):
            peaks, times = self.context.simulator.peaks(self.point, scenarios)
            self.peaks, self.times = np.vstack([self.peaks, peaks]), np.vstack([self.times, times])
            self.scenarios += scenarios

    def excess_at_rest(self) -> Array:
        """Each constraint's excess before the disturbance, at a point that must be stable."""
        require_stable(self.context, self.point)
        point, nominal = self.point, self.context.model.layout.disturbances.nominal
        return self.context.simulator.algebra.excess(point, nominal, point.states, point.unknowns)

    def gradient_at_rest(self, constraint: int) -> Array:
        """That of `at_rest` by the decisions."""
        nominal = self.context.model.layout.disturbances.nominal
        return self.context.simulator.algebra.slopes_at_start(self.point, nominal, constraint)[0]

    def gradient(self, scenario: int, constraint: int) -> Array:
        """That of a rise by the decisions."""
        if (scenario, constraint) not in self.gradients:
            self.context.check_time()
            disturbance, time = self.scenarios[scenario], float(self.times[scenario, constraint])
            of_peak = self.context.simulator.gradient(self.point, disturbance, constraint, time)[0]
            at_rest = 0.0 if self.whole_peaks else self.gradient_at_rest(constraint)
            self.gradients[scenario, constraint] = finite(of_peak - at_rest)
        return self.gradients[scenario, constraint]

    @property
    def excess(self) -> Array:
        """The worst so far for each constraint, the rest before the disturbance included."""
        return np.asarray(np.vstack([self.at_rest, self.peaks]).max(axis=0))

    def worst_scenario(self, constraint: int) -> int:
        return int(np.append(self.peaks[:, constraint], -np.inf).argmax())

    def rise(self, scenario: int, constraint: int) -> float:
        at_rest = 0.0 if self.whole_peaks else self.at_rest[constraint]
        return float(self.peaks[scenario, constraint] - at_rest)


def require_stable(context: Context, point: OperatingPoint) -> None:
    """A simulation that starts exactly on an unstable steady state would look calm."""
    if not context.has("analyzer"):
        return
    try:
        stability = context.analyzer.analyze(ClosedLoop(point=point))
        if stability.verdict == "unstable":
            raise SimulationError(stability.reason)
    except SimulationError:
        keys = context.model.layout.piecewise_keys("jump")
        if not keys or SLIDING not in Regime(context.model, point.decisions).sides:
            raise
        raise SimulationError(
            f"a condition in {keys} chatters, and the plant cycles around its switch without a "
            "steady state (give it a proportional band, with clip)"
        ) from None
