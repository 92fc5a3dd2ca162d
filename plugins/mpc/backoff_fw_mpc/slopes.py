"""A model's first derivatives at an operating point, where unknowns follow their equations."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, Model, OperatingPoint, SimulationError


class Affine(NamedTuple):
    """Values at the operating point, and their slopes by each kind of variable."""

    value: Array
    states: Array
    decisions: Array
    inputs: Array
    disturbances: Array
    rest: Array


class Expansion(NamedTuple):
    dynamics: Affine
    unknowns: Affine
    excess: Affine
    outputs: Affine


class Slopes:
    """Expands one model at any of its operating points."""

    def __init__(self, model: Model) -> None:
        self._layout = model.layout
        s, values = model.symbolic()
        stacked = ca.vertcat(values.dynamics, values.residuals, values.excess, values.outputs)
        free = ca.vertcat(s.states, s.decisions, s.inputs, s.disturbances, s.rest)
        slopes = [ca.jacobian(stacked, free), ca.jacobian(stacked, s.unknowns)]
        self._evaluate = Compiled(list(s), [stacked, *slopes], matrices=(1, 2))

    def at(self, point: OperatingPoint) -> Expansion:
        layout = self._layout
        *_, inputs, nominal, _ = layout.guesses
        value, by_free, by_unknowns = self._evaluate(
            point.states, point.unknowns, point.decisions, inputs, nominal, point.rest
        )
        rows = np.cumsum([point.states.size, point.unknowns.size, len(layout.constraints)])
        own = slice(rows[0], rows[1])
        try:
            follow = -np.linalg.solve(by_unknowns[own], by_free[own])
        except np.linalg.LinAlgError:
            raise SimulationError(
                "the equations do not fix the unknowns at the operating point", key="model.unknowns"
            ) from None
        by_free = by_free + by_unknowns @ follow
        value[own], by_free[own] = point.unknowns, follow
        if not (np.isfinite(value).all() and np.isfinite(by_free).all()):
            raise SimulationError("an equation has no finite slope at the operating point")
        columns = np.cumsum([point.states.size, point.decisions.size, inputs.size, nominal.size])
        return Expansion(
            *(
                Affine(values, *np.split(slopes, columns, axis=1))
                for values, slopes in zip(
                    np.split(value, rows), np.split(by_free, rows), strict=True
                )
            )
        )
