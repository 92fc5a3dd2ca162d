"""The back-off on the linear model under each policy: foresight, causal and none.

Decisions reach the dynamics only through the margins at rest. So each policy is a convex set of
margins, and a small programme in the decisions collects that set's faces until its answer lies
inside (Benders, 1962). That answer is the one of the LP or QP written out in full.
"""

from __future__ import annotations

from collections import deque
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
from backoff_fw.control import Tangent
from backoff_fw_mpc.causal import Causal
from backoff_fw_mpc.constrained_plant import BendersCut, ConstrainedPlant, unsolved
from backoff_fw_mpc.foresight import Foresight, MotionForesight
from backoff_fw_mpc.loop import LoopFactory
from backoff_fw_mpc.motion_causal import MotionCausal
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.scaled_plant import ScaledPlant
from backoff_fw_mpc.study_checks import horizon_samples, sample_time
from backoff_fw_mpc.variants import MAX_LISTED, without_gain_errors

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
    """Each policy by name, on the linearisation at a point. The quickest come first.

    A gain error does not merely add to that, so each corner of those is a plant of its own.
    """
    factory, steps = LoopFactory(context), horizon_samples(context)
    linearized, errors = factory.linearized(point), factory.variants.gain_errors
    model, layout = linearized.model, context.model.layout
    variants = [
        factory.variants.under(point, values, linearized.state_scale)
        for values in factory.variants.corners(errors)
    ]
    motions = Motions(context.box, sample_time(context))
    others = [ScaledPlant(layout, without_gain_errors(layout, v.plant.system)) for v in variants]
    plants = [ConstrainedPlant.of(linearized.plant, motions)]
    plants += [ConstrainedPlant.of(other, motions, is_offset=True) for other in others]
    at_rest = model.steady_states.at(point.decisions)
    steady = _SteadyProgramme(
        context, model, at_rest, linearized.plant, [v.excess for v in variants]
    )
    causal, foresight = (Causal, Foresight) if motions.are_free else (MotionCausal, MotionForesight)
    if errors.sum() > MAX_LISTED:  # Some of the corners still give foresight's bound.
        unlisted = Policy(reason=f"there are more than {MAX_LISTED} gain errors")
        yield from (("none", unlisted), ("causal", unlisted))
    else:
        if all(plant.holds_itself for plant in (linearized.plant, *others)):
            needs = [plant.need(plant.response(steps), plant.steady_gains()) for plant in plants]
            cuts = [list(map(BendersCut, np.eye(need.size), need)) for need in needs]
            yield "none", _benders(steady, plants, None, cuts)
        else:
            yield "none", Policy(reason="the plant drifts or runs away without control")
        yield "causal", _benders(steady, plants, partial(causal, context, steps=steps))
    yield "foresight", _benders(steady, plants, partial(foresight, context, steps=steps))


def _benders(
    steady: _SteadyProgramme,
    plants: list[ConstrainedPlant],
    policy: Callable[[ConstrainedPlant], Causal | Foresight] | None,
    cuts: list[list[BendersCut]] | None = None,
) -> Policy:
    """Add the policy's cuts to the steady programme until its margins are enough for each plant."""
    from scipy.linalg import block_diag

    cuts = cuts or [[] for _ in plants]
    try:
        subproblems = [policy(plant) for plant in plants] if policy else []
        waiting = deque(enumerate(subproblems))
        for _ in range(_MAX_CUTS):
            weights, least = zip(*map(_on_margins, plants, cuts), strict=True)
            found = steady.solve(block_diag(*weights), np.concatenate(least))
            if found.margins is None:
                return found
            margins = found.margins.reshape(len(plants), -1).copy()
            margins[0] = np.maximum(margins[0], 0)
            for _ in subproblems:
                index, subproblem = waiting[0]  # The one that failed last is likely to again.
                if cut := subproblem.cut(plants[index].room(margins[index])):
                    cuts[index].append(cut)
                    break
                waiting.rotate()
            else:
                return found
    except SimulationError as error:
        return Policy(reason=str(error))
    return Policy(reason=f"{_MAX_CUTS} cuts did not settle it")


def _on_margins(plant: ConstrainedPlant, cuts: list[BendersCut]) -> tuple[Array, Array]:
    weights = np.reshape([cut.weights for cut in cuts], (len(cuts), len(plant.fixed)))
    return weights @ plant.by_margins, np.array([cut.least for cut in cuts]) - weights @ plant.fixed


class _SteadyProgramme:
    """The best decisions whose margins at rest meet given inequalities.

    It is an LP for a linear objective, a QP for a convex quadratic one, and otherwise an NLP.
    The variables are the changes of the decisions, each as a share of its range. The margins are
    the plant's own, and then those of each of the `others`, which is its excess at other gains.
    """

    def __init__(
        self,
        context: Context,
        model: Model,
        point: OperatingPoint,
        plant: ScaledPlant,
        others: list[Tangent],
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
        rest = follow[: point.rest.size]
        self._margins = np.concatenate([np.maximum(plant.margins, 0), *(-t.value for t in others)])
        self._margin_jacobian = -np.vstack(
            [excess_by_rest @ follow + excess_by_decisions * self._unit]
            + [(t.states + t.rest) @ rest + t.decisions * self._unit for t in others]
        )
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
        scale = self._plant.limit_scale
        spans = np.maximum(
            scale, _LEAST_SPAN * abs(self._margin_jacobian[: scale.size]).sum(axis=1)
        )
        own = np.eye(scale.size, self._margins.size) / spans[:, None]
        weights, least = np.vstack([own, weights]), np.r_[0 * spans, least]
        balanced = np.zeros(len(self._drifts))
        solution = self._solve(
            np.vstack([weights @ self._margin_jacobian, self._drifts]),
            np.r_[least - weights @ self._margins, balanced],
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
            self._margins + self._margin_jacobian @ solution.x,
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
