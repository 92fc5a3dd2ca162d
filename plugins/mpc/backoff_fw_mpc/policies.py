"""The back-off on the linear model under each policy: foresight, causal and none.

Decisions reach the dynamics only through the margins at rest. So each policy is a convex set of
margins, and a small programme in the decisions collects that set's faces until its answer lies
inside (Benders' decomposition). That answer is the one of the LP or QP written out in full.
"""

from collections.abc import Callable, Iterator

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
from backoff_fw_mpc.foresight import Foresight
from backoff_fw_mpc.linear import LinearPlant, worst_sum
from backoff_fw_mpc.rows import Cut, Limited, Unsolved
from backoff_fw_mpc.sampling import horizon_samples
from backoff_fw_mpc.simulator import linearization

POLICIES = ("foresight", "causal", "none")
_MAX_CUTS = 2000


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
    policies = _Policies(context, *linearization(context, point), horizon_samples(context))
    for name in reversed(POLICIES):
        yield name, getattr(policies, name)()


class _Policies:
    """The three policies of a sampled model, linear about `point`, over a number of steps."""

    def __init__(
        self, context: Context, model: Model, point: OperatingPoint, plant: LinearPlant, steps: int
    ) -> None:
        self._context, self._plant, self._steps = context, plant, steps
        self._limited = Limited.of(plant)
        self._steady = _SteadyProgramme(context, model, point, plant)

    def foresight(self) -> Policy:
        return self._best(lambda: Foresight(self._context, self._limited, self._steps).cut)

    def causal(self) -> Policy:
        return self._best(lambda: Causal(self._context, self._limited, self._steps).cut)

    def none(self) -> Policy:
        if not self._plant.holds_itself:
            return Policy(reason="the plant drifts or runs away without control")
        limited = self._limited
        need = worst_sum(limited.response(self._steps), limited.low, limited.high)
        cuts = list(map(Cut, np.eye(need.size), need))
        return self._best(lambda: lambda room: None, cuts)

    def _best(
        self, policy: Callable[[], Callable[[Array], Cut | None]], known: list[Cut] | None = None
    ) -> Policy:
        limited, cuts = self._limited, known or []
        try:
            cut_off = policy()
            for _ in range(_MAX_CUTS):
                weights = np.array([cut.weights for cut in cuts]).reshape(
                    len(cuts), len(limited.fixed)
                )
                least = np.array([cut.least for cut in cuts]) - weights @ limited.fixed
                found = self._steady.solve(weights @ limited.by_margins, least)
                if found.margins is None:
                    return found
                cut = cut_off(limited.room(np.maximum(found.margins, 0)))
                if cut is None:
                    return found
                cuts.append(cut)
        except (Unsolved, SimulationError) as error:
            return Policy(reason=str(error))
        return Policy(reason=f"{_MAX_CUTS} cuts did not settle it")


class _SteadyProgramme:
    """The best decisions whose margins at rest meet given inequalities.

    It is an LP for a linear objective, a QP for a convex quadratic one, and otherwise an NLP.
    The variables are the changes of the decisions, each as a share of its range.
    """

    def __init__(
        self, context: Context, model: Model, point: OperatingPoint, plant: LinearPlant
    ) -> None:
        self._context, self._point, self._plant = context, point, plant
        steady, decisions = model.steady_states, model.layout.decisions
        width = decisions.upper - decisions.lower
        self._unit = np.where(np.isfinite(width) & (width > 0), width, abs(point.decisions) + 1)
        self._lower = (decisions.lower - point.decisions) / self._unit
        self._upper = (decisions.upper - point.decisions) / self._unit
        both, at_rest = [steady.variables, steady.decisions], steady.variables_of(point)
        slopes = [ca.jacobian(f, x) for f in (steady.equations, steady.values.excess) for x in both]
        by_rest, by_decisions, excess_by_rest, excess_by_decisions = Compiled(
            both, slopes, matrices=(0, 1, 2, 3)
        )(at_rest, point.decisions)
        follow = -np.linalg.solve(by_rest, by_decisions) * self._unit
        self._margin_slopes = -(excess_by_rest @ follow + excess_by_decisions * self._unit)
        drifts = follow[point.rest.size :]
        drifts = drifts[
            abs(drifts).max(axis=1, initial=0) > 1e-12 * abs(by_decisions).max(initial=0)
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
            and np.linalg.eigvalsh(self._hessian).min(initial=0) >= -1e-12 * self._size
        )

    def solve(self, weights: Array, least: Array) -> Policy:
        """The best point with no negative margin, and with `weights @ margins >= least`."""
        plant = self._plant
        spans = np.maximum(plant.limit_scale, 1e-3 * abs(self._margin_slopes).sum(axis=1))
        weights, least = np.vstack([np.diag(1 / spans), weights]), np.r_[0 * spans, least]
        balanced = np.zeros(len(self._drifts))
        solution = self._solve(
            np.vstack([weights @ self._margin_slopes, self._drifts]),
            np.r_[least - weights @ np.maximum(plant.margins, 0), balanced],
            np.r_[np.full(least.size, np.inf), balanced],
        )
        self._context.check_time()
        if solution.status == "infeasible":
            return Policy(reason="no operating point keeps the limits", infeasible=True)
        if solution.status != "optimal" or solution.x is None:
            raise Unsolved(f"the solver said {solution.status} {solution.message}".strip())
        return Policy(
            float(self._objective(solution.x)[0][0]),
            self._point.decisions + self._unit * solution.x,
            np.maximum(plant.margins, 0) + self._margin_slopes @ solution.x,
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
            return self._context.solve(problem)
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
