"""The master problem: the exact steady state, with linear cuts for what transients add."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Context, NonlinearProblem, SteadyProgram

AIM = 1e-7
"""How far inside each limit the steps aim, so that an integrator's noise does not cross it."""

FEASIBLE = 4 * AIM
MAX_CURVED_DIRECTIONS = 12


@frozen(eq=False)
class Cut:
    """`excess at rest[row] + offset + slopes . move <= 0`, all in the optimizer's scaled units."""

    row: int
    offset: float
    slopes: Array


@frozen(eq=False)
class Step:
    """The master's answer. `shortfall` is the least violation where the cuts cannot all be met.

    `row_duals` holds each constraint's total, and `cut_duals` the share of each cut in it.
    """

    decisions: Array
    cost: float
    shortfall: float
    row_duals: Array
    cut_duals: Array


class Master:
    """Minimises the cost over a box of decisions, or else the largest violation."""

    def __init__(self, context: Context, program: SteadyProgram, scales: Array) -> None:
        self._solver = context.solver("nlp")
        self._program, self._scales = program, scales
        self._functions: dict[tuple[tuple[int, ...], int], Any] = {}

    def solve(
        self,
        centre: Array,
        bounds: tuple[Array, Array],
        offsets: Array,
        cuts: Sequence[Cut],
        curvature: Array,
    ) -> Step | None:
        """`offsets` tighten the constraints. A row of `curvature` costs `(row . move)^2 / 2`."""
        program, rows = self._program, self._scales.size
        counts = Counter(cut.row for cut in cuts)
        depth = max(2, 1 << (max(counts.values(), default=1) - 1).bit_length())
        slots = tuple(row for row in sorted(counts) for _ in range(depth))
        room, bends = len(slots), min(MAX_CURVED_DIRECTIONS, centre.size) if len(curvature) else 0
        slopes, limits = np.zeros((room + bends, centre.size)), np.full(room, np.inf)
        places = []
        for cut in cuts:
            counts[cut.row] -= 1
            places.append(slots.index(cut.row) + counts[cut.row])
            slopes[places[-1]], limits[places[-1]] = cut.slopes, -cut.offset
        slopes[room : room + len(curvature)] = curvature
        function = self._function(slots, bends)
        x, (lower, upper) = program.encode(centre), program.bounds(*bounds)
        fixed = program.balances.numel() + bends
        shared = np.r_[x[: centre.size], slopes.ravel("F")]

        def attempt(weight: float, slack: float) -> Any:
            return self._solver.solve(
                NonlinearProblem(
                    function=function,
                    guess=np.r_[x, np.zeros(bends), min(slack, 1)],
                    parameters=np.r_[weight, shared],
                    lower=np.r_[lower, np.full(bends, -np.inf), 0 if weight else slack],
                    upper=np.r_[upper, np.full(bends, np.inf), slack],
                    row_lower=np.r_[np.zeros(fixed), np.full(rows + room, -np.inf)],
                    row_upper=np.r_[np.zeros(fixed), -offsets, limits],
                    name="master",
                )
            )

        found, shortfall = attempt(0, 0), 0.0
        if found.status != "optimal":
            found = attempt(1, np.inf)
            if found.status != "optimal":
                return None
            shortfall = float(found.x[-1])
            if shortfall <= FEASIBLE:
                found = attempt(0, shortfall + 1e-8)
                if found.status != "optimal":
                    return None
        duals = np.zeros(rows + room) if found.duals is None else -found.duals[fixed:]
        duals = np.where(duals > 1e-6, duals, 0)
        cost = function(found.x, np.r_[0, shared])[0]
        return Step(
            decisions=program.decode(found.x[: x.size]),
            cost=float(cost),
            shortfall=shortfall,
            row_duals=duals[:rows] + np.bincount(np.array(slots, int), duals[rows:], rows),
            cut_duals=duals[rows:][places],
        )

    def _function(self, slots: tuple[int, ...], bends: int) -> Any:
        """Cuts are parameters, so that the solver derives the problem once for many steps.

        `slots` names the constraint of each cut that there is room for.
        """
        room = len(slots)
        if (slots, bends) not in self._functions:
            program, count = self._program, self._program.widths.size
            weight, centre = ca.SX.sym("weight"), ca.SX.sym("centre", count)
            slopes = ca.SX.sym("slopes", room + bends, count)
            bend, slack = ca.SX.sym("bend", bends), ca.SX.sym("slack")
            along, across = ca.vertsplit(
                ca.mtimes(slopes, program.x[:count] - centre), [0, room, room + bends]
            )
            excess = program.excess / self._scales
            rows = ca.vertcat(
                program.balances,
                bend - across,
                excess - slack,
                ca.vertcat(ca.SX(0, 1), *(excess[row] for row in slots)) + along - slack,
            )
            cost = (1 - weight) * (program.cost + ca.sumsqr(bend) / 2) + weight * slack
            self._functions[slots, bends] = ca.Function(
                "master",
                [
                    ca.vertcat(program.x, bend, slack),
                    ca.vertcat(weight, centre, ca.vec(slopes)),
                ],
                [cost, rows],
            )
        return self._functions[slots, bends]
