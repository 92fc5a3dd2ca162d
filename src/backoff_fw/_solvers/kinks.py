"""NLPs without their kinks. Newton's method cannot settle on `abs`, `min` or `max`.

With the kinks rounded, a solver finds on which side of each the optimum lies. With those sides
held by constraints, the problem is smooth and exact, and an optimum on a kink is one on a bound.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, finite, flat, or_one
from backoff_fw._models.guards import is_guard
from backoff_fw._models.instructions import Apply, operations, replay
from backoff_fw._solvers.problems import NonlinearProblem

RADII = (1e-3, 1e-2)
"""To try in turn, as shares of how far a kink's argument moves."""

_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_ALMOST_SHARP = 1e-12  # A radius at which a derivative exists also on the kink.
_ROOM = 1e-10  # An interior-point method needs some, also where an argument is always zero.


@frozen(eq=False)
class KinkSmoothing:
    """`function` has more parameters than the `original`: a radius, and a side for each kink.

    It has more rows too: each kink's argument.
    """

    original: Any
    function: Any
    count: int

    @classmethod
    def of(cls, problem: NonlinearProblem) -> KinkSmoothing | None:
        function = problem.function
        if not function.is_a("SXFunction"):
            return None
        held = operations(function)
        if held.isdisjoint(_KINKS) or ca.OP_CALL in held:
            return None
        x, parameters = (ca.SX.sym(name, function.nnz_in(i)) for i, name in enumerate("xp"))
        results, kinks = _without_kinks(function, [x, parameters])
        if not kinks:
            return None
        arguments, radii, sides = (ca.vertcat(*column) for column in zip(*kinks, strict=True))
        radius, count = ca.SX.sym("radius"), len(kinks)
        by_x = ca.Function("jacobian", [x, parameters, radii, sides], [ca.jacobian(arguments, x)])
        moves = abs(finite(by_x(problem.guess, problem.parameters, _ALMOST_SHARP, 0).full()))
        spans = or_one(flat(moves @ np.maximum(abs(problem.guess), 1)))
        results[1] = ca.vertcat(results[1], arguments / spans)
        results = ca.substitute(results, [radii], [radius * spans])
        extended = ca.Function("unkinked", [x, ca.vertcat(parameters, radius, sides)], results)
        return cls(function, extended, count)

    def rounded(self, problem: NonlinearProblem, radius: float) -> NonlinearProblem:
        return self._posed(problem, problem.guess, radius, np.zeros(self.count))

    def held(
        self, problem: NonlinearProblem, rounded: NonlinearProblem, x: Array
    ) -> NonlinearProblem:
        """The problem on those sides of its kinks where `x` lies."""
        arguments = rounded.evaluate(x)[1][-self.count :]
        return self._posed(problem, x, 1.0, np.where(arguments < 0, -1.0, 1.0))

    def _posed(
        self, problem: NonlinearProblem, guess: Array, radius: float, sides: Array
    ) -> NonlinearProblem:
        return problem.changed(
            function=self.function,
            guess=guess,
            parameters=np.concatenate([problem.parameters, [radius], sides]),
            row_lower=np.append(problem.row_lower, np.where(sides > 0, -_ROOM, -np.inf)),
            row_upper=np.append(problem.row_upper, np.where(sides < 0, _ROOM, np.inf)),
        )


def _without_kinks(function: Any, inputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """The results, and each `(a, radius, side)`. `|a|` is `side a`, or at 0 `hypot(a, radius)`."""
    kinks = []

    def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        if operation not in _KINKS or is_guard(operands):
            return apply(operands)
        first, last = operands[0], operands[-1]
        argument = first if operation == ca.OP_FABS else first - last
        radius, side = ca.SX.sym("radius"), ca.SX.sym("side")
        size = side * argument + (1 - side**2) * ca.sqrt(argument**2 + radius**2)
        kinks.append((argument, radius, side))
        sign = 1 if operation == ca.OP_FMAX else -1
        return [size if operation == ca.OP_FABS else (first + last + sign * size) / 2]

    results = replay(function, [column.nonzeros() for column in inputs], rule)
    return [ca.SX(function.sparsity_out(i), result) for i, result in enumerate(results)], kinks
