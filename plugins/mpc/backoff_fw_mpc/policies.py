"""The back-off on the linear model under each policy: foresight, causal and none.

Decisions reach the dynamics only through the margins at rest. So each policy is a convex set of
margins, and a small programme in the decisions collects that set's faces until its answer lies
inside (Benders, 1962). That answer is the one of the LP or QP written out in full.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw.api import (
    Array,
    Compiled,
    Context,
    LinearProblem,
    Model,
    NonlinearProblem,
    OperatingPoint,
    SimulationError,
    Solution,
)
from backoff_fw_mpc.causal import Causal
from backoff_fw_mpc.constrained_plant import BendersCut, ConstrainedPlant, unsolved
from backoff_fw_mpc.foresight import Foresight
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.scaled_plant import ScaledPlant, worst_sum
from backoff_fw_mpc.study_checks import horizon_samples

POLICIES = ("foresight", "causal", "none")
_MAX_CUTS = 2000  # A policy has finitely many faces; this only ends a cycle that rounding causes.
_ROUNDING = 1e-12  # Of a matrix's largest entry.
_LEAST_SPAN = 1e-3  # Of what the decisions do to a margin: its scale, if nothing else moves it.


@frozen(eq=False)
class Policy:
    """The best objective under a policy and the margins that it keeps, or why there is none."""

    objective: float | None = None
    decisions: Array | None = None
    margins: Array | None = None
    reason: str = ""
    infeasible: bool = False


def policies_at(context: Context, point: OperatingPoint) -> Iterator[tuple[str, Policy]]:
    """Each policy by name, on the linearisation at a point. The quickest come first."""
    linearized, steps = LoopFactory(context).linearized(point), horizon_samples(context)
    model, plant = linearized.model, ConstrainedPlant.of(linearized.plant)
    steady = _SteadyProgramme(
        context, model, model.steady_states.at(point.decisions), linearized.plant
    )
    if linearized.plant.holds_itself:
        need = worst_sum(plant.response(steps), plant.low, plant.high)
        yield "none", _benders(steady, plant, None, list(map(BendersCut, np.eye(need.size), need)))
    else:
        yield "none", Policy(reason="the plant drifts or runs away without control")
    yield "causal", _benders(steady, plant, partial(Causal, context, plant, steps), [])
    yield "foresight", _benders(steady, plant, partial(Foresight, context, plant, steps), [])


def _benders(
    steady: _SteadyProgramme,
    plant: ConstrainedPlant,
    policy: Callable[[], Causal | Foresight] | None,
    cuts: list[BendersCut],
) -> Policy:
    """Add the policy's cuts to the steady programme until its margins are enough."""
    try:
        subproblem = policy() if policy else None
        for _ in range(_MAX_CUTS):
            weights = np.reshape([cut.weights for cut in cuts], (len(cuts), len(plant.fixed)))
            least = np.array([cut.least for cut in cuts]) - weights @ plant.fixed
            found = steady.solve(weights @ plant.by_margins, least)
            if found.margins is None or subproblem is None:
                return found
            if (cut := subproblem.cut(plant.room(np.maximum(found.margins, 0)))) is None:
                return found
            cuts.append(cut)
    except SimulationError as error:
        return Policy(reason=str(error))
    return Policy(reason=f"{_MAX_CUTS} cuts did not settle it")


class _SteadyProgramme:
    """The best decisions whose margins at rest meet given inequalities.

    It is an LP for a linear objective, a QP for a convex quadratic one, and otherwise an NLP.
    The variables are the changes of the decisions, each as a share of its range.
    """

    def __init__(
        self, context: Context, model: Model, point: OperatingPoint, plant: ScaledPlant
    ) -> None:
        self._context, self._point, self._plant = context, point, plant
        steady, decisions = model.steady_states, model.layout.decisions
        width = decisions.upper - decisions.lower
        self._unit = np.where(np.isfinite(width) & (width > 0), width, abs(point.decisions) + 1)
        self._lower = (decisions.lower - point.decisions) / self._unit
        self._upper = (decisions.upper - point.decisions) / self._unit
        both, at_rest = [steady.variables, steady.decisions], steady.variables_of(point)
        jacobians = [
            ca.jacobian(f, x) for f in (steady.equations, steady.values.excess) for x in both
        ]
        by_rest, by_decisions, excess_by_rest, excess_by_decisions = Compiled(
            both, jacobians, matrices=(0, 1, 2, 3)
        )(at_rest, point.decisions)
        follow = -np.linalg.solve(by_rest, by_decisions) * self._unit
        self._margin_jacobian = -(excess_by_rest @ follow + excess_by_decisions * self._unit)
        drifts = follow[point.rest.size :]
        drifts = drifts[
            abs(drifts).max(axis=1, initial=0) > _ROUNDING * abs(by_decisions).max(initial=0)
        ]
        self._drifts = drifts / abs(drifts).max(axis=1, initial=0)[:, None]
        change = self._change = ca.SX.sym("change", decisions.size)
        objective = ca.Function("objective", both, [steady.values.objective])(
            at_rest + ca.mtimes(ca.DM(follow), change), point.decisions + self._unit * change
        )
        self._objective = Compiled([change], [objective])
        self._cost = model.layout.sense * objective
        hessian, gradient = ca.hessian(self._cost, change)
        self._gradient, self._hessian = Compiled([change], [gradient, hessian], matrices=(1,))(0)
        self._size = max(abs(self._gradient).max(initial=0), abs(self._hessian).max(initial=0)) or 1
        self._convex = (
            self._cost.is_smooth()
            and not ca.depends_on(hessian, change)
            and np.linalg.eigvalsh(self._hessian).min(initial=0) >= -_ROUNDING * self._size
        )

    def solve(self, weights: Array, least: Array) -> Policy:
        """The best point with no negative margin, and with `weights @ margins >= least`."""
        plant = self._plant
        spans = np.maximum(plant.limit_scale, _LEAST_SPAN * abs(self._margin_jacobian).sum(axis=1))
        weights, least = np.vstack([np.diag(1 / spans), weights]), np.r_[0 * spans, least]
        balanced = np.zeros(len(self._drifts))
        solution = self._solve(
            np.vstack([weights @ self._margin_jacobian, self._drifts]),
            np.r_[least - weights @ np.maximum(plant.margins, 0), balanced],
            np.r_[np.full(least.size, np.inf), balanced],
        )
        self._context.check_time()
        if solution.status == "infeasible":
            return Policy(reason="no operating point keeps the limits", infeasible=solution.proven)
        if solution.status != "optimal" or solution.x is None:
            return Policy(reason=f"the solver said {solution.status} {solution.message}".strip())
        return Policy(
            float(self._objective(solution.x)[0][0]),
            self._point.decisions + self._unit * solution.x,
            np.maximum(plant.margins, 0) + self._margin_jacobian @ solution.x,
        )

    def _solve(self, matrix: Array, lower: Array, upper: Array) -> Solution:
        problem = LinearProblem(
            name="policy",
            cost=self._gradient / self._size,
            hessian=self._hessian / self._size if self._convex and self._hessian.any() else None,
            matrix=matrix,
            row_lower=lower,
            row_upper=upper,
            lower=self._lower,
            upper=self._upper,
        )
        if self._convex:
            solution = self._context.solve(problem)
            self._context.check_time()
            if solution.status in ("failed", "limit"):
                raise unsolved(problem, solution)
            return solution
        outputs = [self._cost / self._size, ca.mtimes(ca.DM(matrix), self._change)]
        return self._context.solve(
            NonlinearProblem(
                name="policy",
                function=ca.Function("policy", [self._change, ca.SX(0, 1)], outputs),
                guess=0 * self._unit,
                row_lower=lower,
                row_upper=upper,
                lower=self._lower,
                upper=self._upper,
            )
        )
