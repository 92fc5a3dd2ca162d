"""Inequalities without `abs`, `min` and `max`: each becomes a variable that its branches bound.

A budget then is a few linear rows, in place of one for each of its facets. This is the epigraph
form of Boyd and Vandenberghe (2004). It is exact for a kink that only adds to the excess. Any other
kink dents the set, and stays: no solver is held up on it.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite
from backoff_fw._models.instructions import Apply, replay

_SIGNS = {ca.OP_FABS: 1, ca.OP_FMAX: 1, ca.OP_FMIN: -1}


def epigraph(point: Any, excess: Any, samples: Array) -> tuple[Any, Any, Any]:
    """The new variables, the rows in them and the `point`, and their values at the point.

    Whether a kink adds to the excess is judged at the `samples`.
    """
    variables, rows, values, adds = [], list[Any](), [], list[bool]()

    def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        if operation not in _SIGNS or not adds.pop(0):
            return apply(operands)
        bound = ca.SX.sym("bound")
        branches = operands if len(operands) == 2 else [operands[0], -operands[0]]
        rows.extend(_SIGNS[operation] * (branch - bound) for branch in branches)
        values.append(apply(operands)[0])
        variables.append(bound)
        return [bound]

    for row in ca.vertsplit(excess):
        function = ca.Function("row", [point], [row])
        adds.extend(_adding(function, point, samples))
        rows.extend(replay(function, [point.nonzeros()], rule))
    if variables:
        values = ca.substitute_inplace(variables, values, [], False)[0]
    return tuple(ca.vertcat(ca.SX(0, 1), *column) for column in (variables, rows, values))


def _adding(function: Any, point: Any, samples: Array) -> list[bool]:
    """For each kink of a row, whether the row grows as the kink goes beyond its branches."""
    nudges = []

    def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        if operation not in _SIGNS:
            return apply(operands)
        nudges.append(ca.SX.sym("nudge"))
        return [apply(operands)[0] + _SIGNS[operation] * nudges[-1]]

    (row,) = replay(function, [point.nonzeros()], rule)
    if not nudges:
        return []
    column = ca.vertcat(*nudges)
    growth = ca.Function("growth", [point, column], [ca.gradient(row, column)])
    found = finite(growth(samples.T, 0).full())
    return list(np.all(found >= 0, axis=1) & np.any(found > 0, axis=1))
