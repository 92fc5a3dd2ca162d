"""A model's first-order expansion at an operating point."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite
from backoff_fw._control.linear_system import LinearSystem
from backoff_fw._errors import SimulationError
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.jacobian import Jacobian
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint


class Tangent(NamedTuple):
    """Values at the operating point, and their Jacobian by each argument of the equations."""

    value: Array
    states: Array
    decisions: Array
    inputs: Array
    disturbances: Array
    rest: Array


class Linearization(NamedTuple):
    """The tangent of each of a model's values. `system` holds those for fixed decisions.

    Where an equation has no finite derivative, as a root has none at zero, zero stands for it and
    `is_finite` is false. The inputs' dead times are left out: `discretize` adds them. So are
    those of `delay`, for which there is `Discretizer`.
    """

    dynamics: Tangent
    unknowns: Tangent
    excess: Tangent
    outputs: Tangent
    system: LinearSystem
    is_finite: bool


class Linearizer:
    """Linearises one model at any of its operating points. Unknowns follow their equations."""

    def __init__(self, model: Model) -> None:
        self._layout, (s, values) = model.layout, model.symbolic()
        rows = [values.dynamics, values.residuals, values.excess, values.outputs]
        free = [s.states, s.decisions, s.inputs, s.disturbances, s.rest]
        self._values = Compiled(list(s), rows)
        self._jacobian = Jacobian(s, rows, ca.vertcat(*free), s.unknowns)
        self._rows, self._columns = (np.cumsum([v.numel() for v in vs[:-1]]) for vs in (rows, free))

    def at(self, point: OperatingPoint, disturbances: Array | None = None) -> Linearization:
        """With the inputs at zero, and the disturbances at these values or their nominal ones."""
        layout = self._layout
        *_, inputs, nominal, _ = layout.guesses
        held = nominal if disturbances is None else disturbances
        arguments = point.states, point.unknowns, point.decisions, inputs, held, point.rest
        values, partials = self._values(*arguments), self._jacobian.partials(*arguments)
        jacobian = self._jacobian.total(*map(finite, partials))
        if not np.isfinite(jacobian).all():
            message = "the equations do not fix the unknowns at the operating point"
            raise SimulationError(message, key="model.unknowns")
        values[1] = point.unknowns
        x, z, g, y = (
            Tangent(value, *np.hsplit(rows, self._columns))
            for value, rows in zip(values, np.vsplit(jacobian, self._rows), strict=True)
        )
        system = LinearSystem(
            A=x.states, B=x.inputs, E=x.disturbances,
            C=y.states, D=y.inputs, F=y.disturbances,
            G=g.states, H=g.inputs, J=g.disturbances,
            slack=-g.value,
            outputs_at_rest=y.value,
            sample_time=(layout.sample_time or 1.0) if layout.sampled else None,
        )  # fmt: skip
        is_finite = all(np.isfinite(part).all() for part in (*values, *partials))
        return Linearization(x, z, g, y, system, is_finite)
