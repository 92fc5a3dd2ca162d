"""The master problem: the exact steady state, with linear cuts for what transients add."""

from __future__ import annotations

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
        self._functions: dict[tuple[int, int], Any] = {}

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
        room = max(4, 1 << (len(cuts) - 1).bit_length())
        bends = min(MAX_CURVED_DIRECTIONS, centre.size) if len(curvature) else 0
        choice, slopes = np.zeros((room, rows)), np.zeros((room + bends, centre.size))
        limits = np.full(room, np.inf)
        for place, cut in enumerate(cuts):
            choice[place, cut.row], slopes[place], limits[place] = 1, cut.slopes, -cut.offset
        slopes[room : room + len(curvature)] = curvature
        x, (lower, upper) = program.encode(centre), program.bounds(*bounds)
        fixed = program.balances.numel() + bends
        shared = np.r_[x[: centre.size], choice.ravel("F"), slopes.ravel("F")]

        def attempt(weight: float, slack: float) -> Any:
            return self._solver.solve(
                NonlinearProblem(
                    function=self._function(room, bends),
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
        cost = self._function(room, bends)(found.x, np.r_[0, shared])[0]
        return Step(
            decisions=program.decode(found.x[: x.size]),
            cost=float(cost),
            shortfall=shortfall,
            row_duals=duals[:rows] + duals[rows:] @ choice,
            cut_duals=duals[rows : rows + len(cuts)],
        )

    def _function(self, room: int, bends: int) -> Any:
        """Cuts are parameters, so that the solver derives the problem once for many steps."""
        if (room, bends) not in self._functions:
            program, count = self._program, self._program.widths.size
            weight, centre = ca.SX.sym("weight"), ca.SX.sym("centre", count)
            choice = ca.SX.sym("choice", room, self._scales.size)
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
                ca.mtimes(choice, excess) + along - slack,
            )
            cost = (1 - weight) * (program.cost + ca.sumsqr(bend) / 2) + weight * slack
            self._functions[room, bends] = ca.Function(
                "master",
                [
                    ca.vertcat(program.x, bend, slack),
                    ca.vertcat(weight, centre, ca.vec(choice), ca.vec(slopes)),
                ],
                [cost, rows],
            )
        return self._functions[room, bends]
