"""The master problem: the exact steady state, with linear cuts for what transients add."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, finite
from backoff_fw._backoff.steady_program import SteadyProgram
from backoff_fw._errors import SimulationError
from backoff_fw._plugins.context import Context
from backoff_fw._solvers.problems import NonlinearProblem

MAX_CURVED_DIRECTIONS = 12  # Each adds a dense row to the NLP.
SOLVER_ERROR = 1e-8  # The scaled excess that a solver leaves at its default tolerance.
_LEAST_DUAL = 1e-6  # An interior-point solver leaves a trace of a dual on every row.
_ROUNDING = 1e-9  # Of a state: a smaller change of its Jacobian is no kink.
# A Jacobian that changes by the second share, over a step of the first, has met a kink.
_ACROSS, _KINK = 1e-4, 0.02


class Cut(NamedTuple):
    """`excess at rest[constraint] + offset + gradient . move <= 0`, in scaled units.

    The first term is left out where the iterates have `whole_peaks`.
    """

    constraint: int
    offset: float
    gradient: Array


@frozen(eq=False, kw_only=True)
class Subproblem:
    """Minimise the cost at rest plus `|curvature move|^2 / 2`, for decisions within the bounds.

    `move` is the decisions less `centre`, in units of the master's `widths`. Each constraint needs
    `excess at rest / scales + offsets <= 0`, and each cut must hold. Where they cannot, minimise
    their largest violation; and if that is within `tolerance`, the cost with that much allowed.
    """

    centre: Array
    lower: Array
    upper: Array
    scales: Array
    offsets: Array
    cuts: Sequence[Cut]
    curvature: Array
    tolerance: float


@frozen(eq=False, kw_only=True)
class MasterStep:
    """A subproblem's optimum, in scaled units. `shortfall` is the violation that is left.

    `duals` holds each constraint's total, and `cut_duals` the part of each cut in that.
    """

    decisions: Array
    cost: float
    shortfall: float
    duals: Array
    cut_duals: Array


class MasterProblem(ABC):
    """Optimises over a model's steady states, in units that suit them near one point."""

    widths: Array
    """A natural step in each decision."""
    cost_scale: float
    """What such steps do to the objective. A cost is the objective's in this unit, minimised."""
    excess_spans: Array
    """What such steps do to each constraint's excess at rest."""
    problem_class: str = "nlp"
    """The key of `[solvers]` that solves it."""
    retreat: float = 0.5
    """The share of a rejected step that the trust region allows next."""

    @abstractmethod
    def solve(self, subproblem: Subproblem) -> MasterStep | None:
        """None where the solver finds no answer. A master may leave the curvature out."""

    def across_kinks(self, decisions: Array) -> Sequence[Array]:
        """Decisions on each side of a kink of the steady state, if it can stop on one there."""
        return ()


class NonlinearMaster(MasterProblem):
    """One NLP in the decisions and the model's own steady state."""

    def __init__(self, context: Context, decisions: Array) -> None:
        self._context, self._solver = context, context.solver("nlp")
        self._program = program = SteadyProgram(context.model, decisions)
        self.widths, self.cost_scale = program.widths, program.cost_scale
        self.excess_spans = program.excess_spans
        self._functions: dict[tuple[tuple[int, ...], int, bytes], Any] = {}

    def solve(self, subproblem: Subproblem) -> MasterStep | None:
        program, cuts, curvature = self._program, subproblem.cuts, subproblem.curvature
        centre, rows = subproblem.centre, subproblem.scales.size
        counts = Counter(cut.constraint for cut in cuts)
        depth = max(2, 1 << (max(counts.values(), default=1) - 1).bit_length())
        slots = tuple(row for row in sorted(counts) for _ in range(depth))
        room, bends = len(slots), min(MAX_CURVED_DIRECTIONS, centre.size) if len(curvature) else 0
        gradients, limits = np.zeros((room + bends, centre.size)), np.full(room, np.inf)
        places = []
        for cut in cuts:
            counts[cut.constraint] -= 1
            places.append(slots.index(cut.constraint) + counts[cut.constraint])
            gradients[places[-1]], limits[places[-1]] = cut.gradient, -cut.offset
        gradients[room : room + len(curvature)] = curvature
        function = self._function(slots, bends, subproblem.scales)
        x, (lower, upper) = (
            program.encode(centre),
            program.bounds(subproblem.lower, subproblem.upper),
        )
        fixed = program.balances.numel() + bends
        shared = np.r_[x[: centre.size], gradients.ravel("F")]

        def attempt(weight: float, slack: float) -> Any:
            return self._solver.solve(
                NonlinearProblem(
                    function=function,
                    guess=np.r_[x, np.zeros(bends), min(slack, 1)],
                    parameters=np.r_[weight, shared],
                    lower=np.r_[lower, np.full(bends, -np.inf), 0 if weight else slack],
                    upper=np.r_[upper, np.full(bends, np.inf), slack],
                    row_lower=np.r_[np.zeros(fixed), np.full(rows + room, -np.inf)],
                    row_upper=np.r_[np.zeros(fixed), -subproblem.offsets, limits],
                    name="master",
                )
            )

        found, shortfall = attempt(0, 0), 0.0
        if found.status != "optimal":
            found = attempt(1, np.inf)
            if found.status != "optimal":
                return None
            shortfall = float(found.x[-1])
            if shortfall <= subproblem.tolerance:
                found = attempt(0, shortfall + SOLVER_ERROR)
                if found.status != "optimal":
                    return None
        duals = np.zeros(rows + room) if found.duals is None else -found.duals[fixed:]
        duals = np.where(duals > _LEAST_DUAL, duals, 0)
        cost = function(found.x, np.r_[0, shared])[0]
        return MasterStep(
            decisions=program.decode(found.x[: x.size]),
            cost=float(cost),
            shortfall=shortfall,
            duals=duals[:rows] + np.bincount(np.array(slots, int), duals[rows:], rows),
            cut_duals=duals[rows:][places],
        )

    def across_kinks(self, decisions: Array) -> Sequence[Array]:
        """A peak need not share a kink of the steady state, but a cut gives it one."""
        steady, ranges = self._context.model.steady_states, self._context.model.layout.decisions
        if self._context.model.is_affine or steady.imbalances.numel():
            return ()
        for direction in self._context.rng("kinks").normal(size=(2, decisions.size)):
            move = _ACROSS * direction * self.widths
            sides = [np.clip(decisions + m, ranges.lower, ranges.upper) for m in (move, -move)]
            try:
                points = [steady.at(side) for side in sides]
            except SimulationError:
                return ()
            one, other = (finite(steady.slope(point)) * self.widths for point in points)
            sizes = abs(one).max(axis=1, initial=0) + abs(other).max(axis=1, initial=0)
            jumps = abs(one - other).max(axis=1, initial=0)
            if np.any(jumps > _KINK * sizes + _ROUNDING * abs(points[0].rest)):
                return sides
        return ()

    def _function(self, slots: tuple[int, ...], bends: int, scales: Array) -> Any:
        """Cuts are parameters, so that the solver derives the problem once for many steps.

        `slots` names the constraint of each cut that there is room for.
        """
        room, key = len(slots), (slots, bends, scales.tobytes())
        if key not in self._functions:
            program, count = self._program, self._program.widths.size
            weight, centre = ca.SX.sym("weight"), ca.SX.sym("centre", count)
            gradients = ca.SX.sym("gradients", room + bends, count)
            bend, slack = ca.SX.sym("bend", bends), ca.SX.sym("slack")
            along, across = ca.vertsplit(
                ca.mtimes(gradients, program.x[:count] - centre), [0, room, room + bends]
            )
            excess = program.excess / scales
            rows = ca.vertcat(
                program.balances,
                bend - across,
                excess - slack,
                ca.vertcat(ca.SX(0, 1), *(excess[row] for row in slots)) + along - slack,
            )
            cost = (1 - weight) * (program.cost + ca.sumsqr(bend) / 2) + weight * slack
            self._functions[key] = ca.Function(
                "master",
                [
                    ca.vertcat(program.x, bend, slack),
                    ca.vertcat(weight, centre, ca.vec(gradients)),
                ],
                [cost, rows],
            )
        return self._functions[key]
