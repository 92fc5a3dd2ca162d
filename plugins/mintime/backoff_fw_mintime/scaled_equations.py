"""A nonlinear plant's equations in units of like size, and in changes from its rest."""

from __future__ import annotations

import casadi as ca
import numpy as np

from backoff_fw.api import Array
from backoff_fw_mintime.plant import Plant
from backoff_fw_mintime.program import ScaledProblem

_OF_THE_REST = 1e-3  # An unknown's least unit: a smaller one would magnify its value's rounding.


class ScaledEquations:
    """`at` is `Plant.equations` in the linearised plant's scaled units.

    For the dynamics it gives the change in a sample.
    """

    def __init__(self, scaled: ScaledProblem) -> None:
        plant, zoom = scaled.problem.plant, scaled.zoom
        self.state_unit = plant.conditioned.state_unit / zoom
        x, z, u, d = plant.equations.sx_in()
        unit, start = self.state_unit[: x.numel()], plant.start[: x.numel()]
        steps = np.r_[unit, scaled.input_unit, plant.largest_steps / zoom]
        unknown_unit, residual_unit = _algebraic_units(plant, steps)
        states, unknowns = start + unit * x, plant.unknowns + unknown_unit * z
        dynamics, residuals, excess, outputs = plant.equations(
            states, unknowns, scaled.input_unit * u, d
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
