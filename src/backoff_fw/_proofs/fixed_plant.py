"""A model's equations at fixed decisions."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.instructions import Apply, operations, replay
from backoff_fw._models.matrices import solve_balanced
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint

_ARITHMETIC = {
    *(ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST, ca.OP_ASSIGN),
    *(ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_DIV, ca.OP_SQ),
}


def fixed_equations(model: Model, equations: Any, point: OperatingPoint) -> Any:
    """A function `(states and unknowns, disturbances) -> (rates and residuals, excess)`.

    Whatever depends on the decisions alone is a number in it.
    """
    y, w = ca.SX.sym("y", point.rest.size), ca.SX.sym("w", model.layout.disturbances.size)
    states, unknowns = ca.vertsplit(y, [0, point.states.size, point.rest.size])
    inputs = ca.DM.zeros(model.layout.inputs.size)
    values = equations(states, unknowns, point.decisions, inputs, w, point.rest)
    columns = [ca.densify(ca.vertcat(*values[:2])), ca.densify(values[2])]
    function = ca.Function("fixed", [y, w], columns)
    return ca.Function("fixed", [y, w], replay(function, [y.nonzeros(), w.nonzeros()], _folded))


def is_polynomial(column: Any, variables: Any, degree: int) -> bool:
    """By its form. A derivative alone would pass over a jump."""
    if not operations(ca.Function("column", [variables], [column])) <= _ARITHMETIC:
        return False
    for _ in range(degree):
        column = ca.vertcat(ca.SX(0, 1), *ca.jacobian(column, variables).nonzeros())
    return not ca.depends_on(column, variables)


def condition(jacobian: Array) -> float:
    """In the best units for its rows and columns."""
    growth = abs(solve_balanced(jacobian, np.eye(len(jacobian)))) @ abs(jacobian)
    return float(abs(np.linalg.eigvals(growth)).max()) if np.isfinite(growth).all() else np.inf


def _folded(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
    results = apply(operands)
    if operation == ca.OP_CALL and all(operand.is_constant() for operand in operands):
        return [ca.SX(ca.evalf(result)) for result in results]
    return results
