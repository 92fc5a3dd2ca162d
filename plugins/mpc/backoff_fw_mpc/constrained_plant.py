"""The linear plant's limits as rows in time, in the form that the policies' programmes share."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy import sparse

from backoff_fw.api import Array, CheckedSolver, Context, LinearProblem, Solution, SolverError
from backoff_fw.control import markov_parameters
from backoff_fw_mpc.scaled_plant import LinearRows, ScaledPlant

TOLERANCE = 1e-7  # The shortfall, as a share of a row's swing, that an LP solver cannot resolve.
_FADED = 1e-10  # A scaled response below this would only fill the matrix.


@frozen(eq=False, kw_only=True)
class ConstrainedPlant:
    """`x+ = A x + B v + E d`, with `rows(x, v, d) <= fixed + by_margins @ margins` at each step.

    The rows are the constraints that can move, then the limits on inputs and on moves. All is
    scaled to a size near one.
    """

    A: Array
    B: Array
    E: Array
    rows: LinearRows
    fixed: Array
    by_margins: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, plant: ScaledPlant) -> ConstrainedPlant:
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
