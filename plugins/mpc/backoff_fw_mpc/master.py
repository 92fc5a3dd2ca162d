"""One step of the search for the verified point."""

from typing import NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Context, NonlinearProblem, SimulationError, SteadyProgram
from backoff_fw_mpc.trial import CASES

_PENALTY = 1e4


class Step(NamedTuple):
    """The best decisions and their cost. `merit` adds the penalty on what is left broken.

    `at_rest` is what a unit more of each margin at rest would cost, and `by_case` of each rise.
    """

    decisions: Array
    cost: float
    merit: float
    feasible: bool
    at_rest: Array
    by_case: Array


class Master:
    """The best true steady state whose margins cover each constraint's rise in the loop:

        excess at rest(decisions) + rise + slope . (decisions - here) <= 0

    The rises give way at a high penalty, so that there is always a step.
    """

    def __init__(self, context: Context, decisions: Array, scales: Array) -> None:
        self._context = context
        program = self.program = SteadyProgram(context.model, decisions)
        self._scales = np.maximum(scales, 1e-3 * program.excess_spans)
        count, size = scales.size, decisions.size
        broken = ca.SX.sym("broken", count)
        slopes = ca.SX.sym("slopes", CASES * count, size)
        at_rest = program.excess / self._scales
        rising = ca.repmat(at_rest - broken, CASES) + ca.mtimes(slopes, program.x[:size])
        self._function = ca.Function(
            "backoff",
            [ca.vertcat(program.x, broken), ca.vec(slopes)],
            [
                program.cost + _PENALTY * (ca.sum1(broken) + ca.sumsqr(broken)),
                ca.vertcat(program.balances, at_rest, rising),
            ],
        )

    def step(self, here: Array, rises: Array, slopes: Array, radius: Array) -> Step | None:
        """`rises` go by case and constraint, and `slopes` then by decision; a rise of -inf is left
        out. `radius` limits each decision's change, as a share of its range."""
        program, ranges = self.program, self._context.model.layout.decisions
        count, balances = self._scales.size, program.balances.numel()
        try:
            x = program.encode(here)
        except SimulationError:
            return None
        reach = radius * program.widths
        lower, upper = program.bounds(
            np.maximum(ranges.lower, here - reach), np.minimum(ranges.upper, here + reach)
        )
        scaled = (slopes * program.widths / self._scales[:, None]).reshape(-1, here.size)
        room = scaled @ x[: here.size] - (rises / self._scales).ravel()
        problem = NonlinearProblem(
            name="backoff",
            function=self._function,
            parameters=scaled.ravel(order="F"),
            guess=np.r_[x, np.zeros(count)],
            lower=np.r_[lower, np.zeros(count)],
            upper=np.r_[upper, np.full(count, np.inf)],
            row_lower=np.r_[np.zeros(balances), np.full(count + room.size, -np.inf)],
            row_upper=np.r_[np.zeros(balances + count), room],
        )
        found = self._context.solve(problem)
        self._context.check_time()
        if found.x is None:
            return None
        x, broken = np.split(found.x, [x.size])
        merit, rows = problem.evaluate(found.x)
        cost = problem.evaluate(np.r_[x, 0 * broken])[0] * program.cost_scale
        feasible = bool(broken.max() < 1e-7)
        # An interior-point solver leaves a trace of a dual on rows that do not bind.
        binding = rows > problem.row_upper - 1e-4
        duals = 0 * rows if found.duals is None else -found.duals * binding
        prices = duals[balances:].reshape(-1, count) * program.cost_scale / self._scales
        merit = cost if feasible else merit * program.cost_scale
        return Step(program.decode(x), cost, merit, feasible, prices[0], prices[1:])
