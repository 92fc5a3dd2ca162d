"""The linear plant's limits as rows in time, in the form that the policies' programmes share."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from backoff_fw.api import (
    Array,
    CheckedSolver,
    Context,
    LinearProblem,
    SimulationError,
    Solution,
    SolverError,
)
from backoff_fw.control import markov_parameters
from backoff_fw_mpc.integrators import INTEGRATOR, without_hidden_integrators
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.scaled_plant import LinearRows, ScaledPlant, worst_sum

TOLERANCE = 1e-7  # The shortfall, as a share of a row's swing, that an LP solver cannot resolve.
_FADED = 1e-10  # A scaled response below this would only fill the matrix.
_DOUBLINGS = 24  # Of a time. What has not faded after so many is an integrator.


@frozen(eq=False, kw_only=True, slots=False)
class ConstrainedPlant:
    """`x+ = A x + B v + E d`, with `rows(x, v, d) <= fixed + by_margins @ margins` at each step.

    The rows are the constraints that can move, then the limits on inputs and on moves. All is
    scaled to a size near one: a disturbance by its `reach`. A plant that `is_offset` has a gain
    error, which the inputs may have settled under.
    """

    A: Array
    B: Array
    E: Array
    rows: LinearRows
    fixed: Array
    by_margins: Array
    low: Array
    high: Array
    reach: Array
    motions: Motions
    is_offset: bool

    @classmethod
    def of(
        cls, plant: ScaledPlant, motions: Motions, *, is_offset: bool = False
    ) -> ConstrainedPlant:
        inputs, unit, size = plant.layout.inputs, plant.input_scale, len(plant.A)
        slow = np.isfinite(inputs.stack("max_move"))
        each, past = np.eye(inputs.size), int(slow.sum())
        moving = np.hstack(plant.limits).any(axis=1)
        by_margins = np.diag(1 / plant.limit_scale)[moving]
        G, by_inputs, by_disturbances = (by_margins @ part for part in plant.limits)
        moves = np.hstack([np.zeros((past, size)), -np.eye(past)])
        unmoved = np.zeros((2 * inputs.size, size + past))
        largest = (inputs.stack("max_move") / unit)[slow]
        fixed = np.r_[np.zeros(len(G)), inputs.upper / unit, -inputs.lower / unit, largest, largest]
        below = ((0, len(fixed) - len(G)), (0, 0))
        rows = LinearRows(
            np.vstack([np.pad(G, ((0, 0), (0, past))), unmoved, moves, -moves]),
            np.vstack([by_inputs * unit, each, -each, each[slow], -each[slow]]),
            np.pad(by_disturbances * plant.reach, below),
        )
        finite, reach = np.isfinite(fixed), np.where(plant.reach > 0, plant.reach, 1)
        return cls(
            A=np.pad(plant.A, (0, past)),
            B=np.vstack([plant.B * unit, each[slow]]),
            E=np.pad(plant.E * plant.reach, ((0, past), (0, 0))),
            rows=rows.pick(finite),
            fixed=fixed[finite],
            by_margins=np.pad(by_margins, below)[finite],
            low=plant.low / reach,
            high=plant.high / reach,
            reach=reach,
            motions=motions,
            is_offset=is_offset,
        )

    def room(self, margins: Array) -> Array:
        return self.fixed + self.by_margins @ margins

    def under(self, gain: Array) -> ConstrainedPlant:
        """The same plant, with `gain x` added to its inputs."""
        rows = self.rows._replace(states=self.rows.states + self.rows.inputs @ gain)
        return evolve(self, A=self.A + self.B @ gain, rows=rows)

    def response(self, steps: int) -> Array:
        """The rows' response to a pulse of each disturbance."""
        return markov_parameters(self.A, self.E, self.rows.states, self.rows.disturbances, steps)

    def gradients(self, response: Array, steady: Array) -> Array:
        """Those of each row at the last step, from its pulse response and its `steady` gains."""
        gradients = np.where(self.motions.constants, 0.0, np.moveaxis(response[::-1], 0, 1))
        gradients[:, 0] += steady * self.motions.constants
        return np.asarray(gradients / self.reach)

    def need(self, response: Array, steady: Array) -> Array:
        """The most that an admissible sequence adds to each row."""
        if self.motions.are_free:
            return worst_sum(response, self.low, self.high)
        is_bounded = np.all((abs(response) < 1 / _FADED) | self.motions.constants, axis=(0, 2))
        gradients = self.gradients(np.where(np.c_[is_bounded], response, 0), steady)
        return np.where(
            is_bounded, self.motions.gains(gradients, self.motions.worst(gradients)), np.inf
        )

    def steady_gains(self) -> Array:
        """The rows' response to lasting disturbances, in a plant that holds itself."""
        if not self.motions.constants.any():
            return 0 * self.rows.disturbances
        power, states = self.A, self.E
        for _ in range(_DOUBLINGS):
            power, states = power @ power, states + power @ states
        return np.asarray(self.rows.states @ states + self.rows.disturbances)

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """The rows at rest: their gains on the constants, and the directions left open."""
        from scipy.linalg import null_space

        if not (self.is_offset or self.motions.constants.any()):
            return 0 * self.rows.disturbances, np.zeros((len(self.fixed), 0))
        shown, rows = without_hidden_integrators(self.A, self.rows.states), np.hstack(self.rows[:2])
        balance = np.hstack([np.eye(len(self.A)) - shown @ self.A, -shown @ self.B])
        pushes = shown @ self.E * self.motions.constants
        rests = np.linalg.pinv(balance, rcond=INTEGRATOR) @ pushes
        if abs(balance @ rests - pushes).max(initial=0) > TOLERANCE * abs(pushes).max(initial=0):
            raise SimulationError("no inputs can balance a constant disturbance")
        gains = rows @ rests + self.rows.disturbances * self.motions.constants
        shifts = rows @ null_space(balance, rcond=INTEGRATOR)
        return gains, shifts * (abs(shifts) > _FADED)

    def by_inputs(self, steps: int) -> Any:
        """The rows at steps 0 to `steps`, as a matrix on the inputs at those steps."""
        response = markov_parameters(self.A, self.B, self.rows.states, self.rows.inputs, steps)
        return sum(
            _each(sparse.eye_array(steps + 1, k=-age), block * (abs(block) > _FADED))
            for age, block in enumerate(response)
        )

    def in_time(self, rows: LinearRows, steps: int) -> tuple[Any, Any]:
        """The dynamics and the rows at steps 0 to `steps`, as matrices on all states and inputs.

        The dynamics give `x[k] - A x[k-1] - B v[k-1]`. Stating them, and not their powers, keeps
        long horizons sparse and unstable plants well scaled.
        """
        now, before = sparse.eye_array(steps + 1), sparse.eye_array(steps + 1, k=-1)
        own = _each(now, np.eye(len(self.A), sum(self.B.shape)))
        dynamics = own - _each(before, np.hstack([self.A, self.B]))
        return dynamics, _each(now, np.hstack([rows.states, rows.inputs]))


def _each(steps: Any, block: Array) -> Any:
    return sparse.kron(steps, sparse.csr_array(block), format="csr")


@frozen(eq=False)
class BendersCut:
    """What a policy needs: `weights @ room >= least`."""

    weights: Array
    least: float


def solved(
    context: Context, solver: CheckedSolver, problem: LinearProblem
) -> tuple[Array, float, Array]:
    """The answer, the objective and the duals of a programme that always has them."""
    context.counts["policy_programmes"] += 1
    solution = solver.solve(problem)
    context.check_time()
    if solution.status != "optimal" or solution.x is None or solution.duals is None:
        raise unsolved(problem, solution)
    return solution.x, float(problem.cost @ solution.x), solution.duals


def unsolved(problem: LinearProblem, solution: Solution) -> SolverError:
    kind, said = problem.problem_class, f"{solution.status} {solution.message}".strip()
    said += " without duals" * (solution.status == "optimal")
    return SolverError(
        f"A policy's {kind.upper()} ('{problem.name}') was not solved: the solver said {said}. "
        f"Try another solvers.{kind}."
    )
