"""A nonlinear plant's equations in units of like size, and in changes from its rest."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array
from backoff_fw_mintime.plant import Plant
from backoff_fw_mintime.program import ScaledProblem

_OF_THE_REST = 1e-3  # An unknown's least unit: a smaller one would magnify its value's rounding.


class ScaledEquations:
    """`at` is `Plant.equations` in the linearised plant's scaled units.

    For the dynamics it gives the change in a sample. Its inputs are the `taps`.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        plant, zoom = scaled.problem.plant, scaled.zoom
        self.state_unit = plant.conditioned.state_unit / zoom
        x, z, u, d = plant.equations.sx_in()
        unit, start = self.state_unit[: x.numel()], plant.start[: x.numel()]
        self._plant, largest = plant, plant.largest_steps / zoom
        self._step_unit = np.where(largest > 0, largest, 1)
        self.tap_unit = np.r_[scaled.input_unit, self._step_unit][plant.sources]
        steps = np.r_[unit, self.tap_unit, largest]
        unknown_unit, residual_unit = _algebraic_units(plant, steps)
        states, unknowns = start + unit * x, plant.unknowns + unknown_unit * z
        dynamics, residuals, excess, outputs = plant.equations(
            states, unknowns, self.tap_unit * u, d
        )
        change = dynamics - states if plant.layout.sampled else dynamics * plant.sample_time
        sizes = plant.limit_sizes[plant.constraint_of]
        results = [
            change / unit,
            residuals / residual_unit,
            excess / np.minimum(sizes, plant.conditioned.constraint_unit / zoom),
            (outputs - plant.outputs) * zoom / plant.conditioned.output_unit,
        ]
        self.at = ca.Function("instant", [x, z, u, d], results)

    def taps(self, inputs: Any, disturbance: Array) -> Any:
        """What enters the plant's line, for each column of scaled inputs."""
        steps = ca.DM((disturbance - self._plant.disturbance) / self._step_unit)
        both = ca.vertcat(inputs, ca.repmat(steps, 1, inputs.shape[1]))
        return both[self._plant.sources.tolist(), :]


def _algebraic_units(plant: Plant, steps: Array) -> tuple[Array, Array]:
    """How far the unknowns move with steps in all else, and their equations with the unknowns."""
    if not plant.unknowns.size:
        return plant.unknowns, plant.unknowns
    x, z, u, d = symbols = plant.equations.sx_in()
    residuals = plant.equations(*symbols)[1]
    jacobians = [ca.jacobian(residuals, z), ca.jacobian(residuals, ca.vertcat(x, u, d))]
    at_rest = plant.start[: x.numel()], plant.unknowns, 0, plant.disturbance
    own, others = (part.full() for part in ca.Function("algebra", symbols, jacobians)(*at_rest))
    moved = abs(np.linalg.solve(own, others * steps)).max(axis=1)
    unit = np.maximum(moved, _OF_THE_REST * abs(plant.unknowns))
    unit[unit == 0] = 1
    return unit, abs(own * unit).max(axis=1)
