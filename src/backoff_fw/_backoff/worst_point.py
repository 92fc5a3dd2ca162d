"""An operating point whose objective counts at its worst."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array
from backoff_fw._backoff.settled_plant import SettledPlant
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.records import WorstCase


@frozen(eq=False)
class WorstPoint(OperatingPoint):
    """Its `objective` is that under the disturbance of `case`; NaN if there is no such case."""

    nominal_objective: float
    case: WorstCase | None

    @classmethod
    def of(cls, point: OperatingPoint, objective: float, case: WorstCase | None) -> WorstPoint:
        nominal = point.nominal_objective if isinstance(point, cls) else point.objective
        return cls(point.decisions, point.states, point.unknowns, objective, nominal, case)


def cost_under(model: Model, disturbance: Array) -> Callable[[Array], float]:
    """The settled cost of any decisions. Their worst one is no lower, unless they are adjusted."""
    plant = SettledPlant(model, model._guarded)

    def cost(decisions: Array) -> float:
        point = model.steady_states.at(decisions)
        settled = plant.follow(plant.at_rest(point), Algebra.hold(point, disturbance))
        return model.layout.sense * plant.objective(settled) if settled else np.inf

    return cost
