"""A back end whose every answer is checked against the problem."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import get_args

import numpy as np
from attrs import define, evolve

from backoff_fw._arrays import Array, Mask
from backoff_fw._errors import StudyError
from backoff_fw._solvers.equilibration import Equilibration
from backoff_fw._solvers.isolation import solve_apart
from backoff_fw._solvers.kinks import RADII, KinkSmoothing
from backoff_fw._solvers.optimality import OptimalityCheck
from backoff_fw._solvers.presolve import (
    INFINITE,
    feasibility_problem,
    ray_problem,
    screen,
    slightly_curved,
    start,
)
from backoff_fw._solvers.problems import (
    LinearProblem,
    NonlinearProblem,
    Problem,
    Solution,
    SolverStatus,
)
from backoff_fw._solvers.solver import GLOBAL, Solver, SolverOptions

_STATUSES = get_args(SolverStatus)
# Solvers that do not take our `gap` stop here, and some print their bound with few digits.
_USUAL_GAP = 1e-4


@define
class Tally:
    """Problems solved, those that ended as `failed`, and the worst residual of an optimum."""

    solves: int = 0
    failures: int = 0
    residual: float = 0.0


class CheckedSolver:
    """One solver instance, kept between problems so that it can start warm.

    `export` is called with each LP, MILP and QP before it is solved.
    """

    def __init__(
        self,
        solver: type[Solver],
        options: SolverOptions,
        seconds_left: Callable[[], float],
        export: Callable[[LinearProblem], None] | None = None,
    ) -> None:
        self.backend = solver(options)
        self.tally = Tally()
        self._backup: Callable[[LinearProblem], Solution] | None = None
        self._options = options
        self._seconds_left = seconds_left
        self._export = export
        self._check = OptimalityCheck(options.tolerance)
        # Most that take NLPs search near their start, so a failure to find a point proves nothing.
        self._is_local = "nlp" in solver.problem_classes and GLOBAL not in solver.provides
        self._deadline = math.inf
        self._smoothing: KinkSmoothing | None = None

    def solve(self, problem: Problem) -> Solution:
        """The solution, with its objective and residual recomputed.

        Raises `StudyError` only where the solver cannot run at all, as for want of a licence.
        """
        self._start_clock()
        screened = screen(problem, self._options.tolerance)  # type: ignore[type-var]
        if isinstance(screened, Solution):
            return self._counted(screened)
        if isinstance(screened, NonlinearProblem):
            return self._counted(self._solve_nonlinear(screened))
        return self._counted(self._judge_or_retry(screened, self._pose(screened)))

    def _solve_or_pass_on(self, problem: LinearProblem) -> Solution:
        """Among thousands of a controller's QPs, most solvers fail on a few."""
        found = self.solve(problem)
        return self._backup(problem) if self._backup and self._is_stuck(problem, found) else found

    def _batch_duals(self, problem: LinearProblem, row_upper: Array, active: Mask) -> Array | None:
        """The back end's own, for the caller to check. `solve` reports whatever goes wrong."""
        if "qp" not in self.backend.keeps_time_limit:
            return None
        try:
            duals = self.backend.batch_duals(problem, row_upper, active)
        except Exception:
            return None
        if duals is None or np.shape(duals) != row_upper.shape:
            return None
        if self._export:
            for bounds in row_upper:
                self._export(problem.changed(row_upper=bounds))
        return np.asarray(duals)

    def _start_clock(self) -> None:
        seconds = min(self._seconds_left(), self._options.time_limit or math.inf)
        self._deadline = time.monotonic() + seconds

    def _counted(self, solution: Solution) -> Solution:
        tally = self.tally
        tally.solves += 1
        if solution.status == "failed":
            tally.failures += 1
        elif solution.status == "optimal":
            tally.residual = max(tally.residual, solution.residual or 0)
        return solution

    def _solve_nonlinear(self, problem: NonlinearProblem) -> Solution:
        """Once the solver has failed on a function with kinks, that is solved without them."""
        if not self._is_local:  # A bound on one side of each kink would be none on the problem.
            return self._judge(problem, self._ask(problem))
        first, smoothing = None, self._smoothing
        if smoothing is None or smoothing.original is not problem.function:
            first = self._judge(problem, self._ask(problem))
            if first.status not in ("failed", "limit") or time.monotonic() > self._deadline:
                return first
            if (smoothing := KinkSmoothing.of(problem)) is None:
                return first
            self._smoothing = smoothing
        for radius in RADII:
            rounded = smoothing.rounded(problem, radius)
            near = self._judge(rounded, self._ask(rounded))
            if near.status == "infeasible":
                break
            if near.status != "optimal" or near.x is None:
                continue
            held = smoothing.held(problem, rounded, near.x)
            found = self._judge(held, self._ask(held))
            if found.status == "optimal" and found.x is not None:
                true = self._check.examine(problem, found.x, None)
                duals = None if found.duals is None else found.duals[: problem.row_lower.size]
                if true.feasible:
                    return evolve(found, duals=duals, objective=true.objective)
        return first or self._judge(problem, self._ask(problem))

    def _pose(self, problem: LinearProblem) -> Solution:
        if self._export:
            self._export(problem)
        return self._ask(problem)

    def _judge_or_retry(self, problem: LinearProblem, answer: Solution) -> Solution:
        solution = self._judge(problem, self._confirm(problem, answer))
        if not self._is_stuck(problem, solution):
            return solution
        # Most failures come from bad scaling or a stale warm start.
        rescaled = Equilibration(problem)
        answer = self._confirm(rescaled.problem, self._ask(rescaled.problem))
        again = self._judge(problem, rescaled.restore(answer))
        if self._is_stuck(problem, again):
            # Some solvers never notice that there is no optimum to find.
            again = self._no_optimum(rescaled.problem) or solution
        refuted = again.status == "infeasible" and solution.x is not None
        return solution if refuted or again.status == "limit" else again

    def _is_stuck(self, problem: LinearProblem, solution: Solution) -> bool:
        """A limit with time to spare is one of iterations, unless a MILP's gap or nodes set it."""
        stalled = solution.status == "limit" and problem.integer is None
        return (stalled or solution.status == "failed") and time.monotonic() < self._deadline

    def _ask(self, problem: Problem) -> Solution:
        """The back end's own answer, in time and well formed."""
        seconds = self._deadline - time.monotonic()
        if seconds <= 0:
            return Solution("limit", message="no time was left")
        if seconds == math.inf or problem.problem_class in self.backend.keeps_time_limit:
            return self._call(problem, seconds)
        return solve_apart(lambda: self._call(problem, seconds), seconds)

    def _call(self, problem: Problem, seconds: float) -> Solution:
        try:
            return _well_formed(problem, self.backend.solve(problem, seconds))
        except StudyError as error:
            raise under_key(error, problem.problem_class) from None
        except (Exception, SystemExit) as error:
            return Solution("failed", message=f"{type(error).__name__}: {error}"[:500])

    def _confirm(self, problem: LinearProblem, answer: Solution) -> Solution:
        """Solvers mix up `infeasible` and `unbounded`, and presolve says either too soon."""
        if answer.status not in ("infeasible", "unbounded"):
            return answer
        if answer.status == "infeasible" and problem.hessian is None and not problem.cost.any():
            return answer
        if verdict := self._no_optimum(problem):
            return verdict
        status: SolverStatus = "limit" if time.monotonic() > self._deadline else "failed"
        return Solution(status, message=f"it said {answer.status}, which could not be confirmed")

    def _no_optimum(self, problem: LinearProblem) -> Solution | None:
        """`infeasible` or `unbounded`, if two easier problems show it."""
        point = self._solve_auxiliary(feasibility_problem(problem))
        if point.status == "infeasible":
            return point
        if point.x is not None:
            ray = self._solve_auxiliary(ray_problem(problem))
            if ray.objective is not None and ray.objective < -self._check.allowed:
                return Solution("unbounded", message="a feasible ray improves without end")
        return None

    def _solve_auxiliary(self, question: LinearProblem) -> Solution:
        classes = self.backend.problem_classes
        # Without an objective, an interior-point method runs off along any open direction.
        wants_curve = self._is_local or "lp" not in classes
        if wants_curve and "qp" in classes and question.integer is None:
            question = slightly_curved(question)
        return self._judge(question, self._ask(question))

    def _judge(self, problem: Problem, answer: Solution) -> Solution:
        """The answer as far as it stands up to the checks."""
        status, message, linear = answer.status, answer.message, isinstance(problem, LinearProblem)
        proven = answer.proven and not self._is_local
        if status == "infeasible":
            points = (start(problem), *(() if answer.x is None else (answer.x,)))
            # Within the tolerance, either word would be right.
            residual = min(self._check.examine(problem, x, None).residual for x in points)
            if residual == 0:
                return self._failed("it said infeasible, and a feasible point is known")
            return Solution(status, proven=proven, message=message)
        if answer.x is None:
            if status == "optimal":
                return self._failed("it said optimal, and gave no point")
            if status == "failed":
                return self._failed(message)
            return Solution(status, bound=answer.bound, proven=proven, message=message)
        duals = self._duals(problem, answer.x, answer.duals) if status == "optimal" else None
        x, objective, residual, feasible, flaw = self._check.examine(problem, answer.x, duals)
        if status == "optimal" and flaw:
            status, message = "failed", f"the point that it called optimal {flaw}"
        if status == "failed":
            message, proven, duals = self._failed(message).message, False, None
        if not feasible:
            return Solution(status, bound=answer.bound, proven=proven, message=message)
        bound = gap = None
        if answer.bound is not None:
            bound = min(answer.bound, objective)
            gap = (objective - bound) / max(abs(objective), 1.0)
            if status == "optimal" and gap > self._options.gap + _USUAL_GAP:
                status, message = "limit", f"it stopped at a gap of {gap:.2g}"
        # For a convex problem, duals that pass are a proof, whoever found them.
        proven = proven or (linear and duals is not None)
        return Solution(
            status, x, duals=duals, objective=objective,
            bound=bound, gap=gap, residual=residual, proven=proven, message=message,
        )  # fmt: skip

    def _duals(self, problem: Problem, x: Array, given: Array | None) -> Array | None:
        if not isinstance(problem, LinearProblem):
            return given
        if problem.integer is not None:
            return None
        return self._check.fit_duals(problem, x) if given is None else given

    def _failed(self, cause: str) -> Solution:
        return Solution("failed", proven=False, message=f"{self.backend.name}: {cause}")


def under_key(error: StudyError, problem_class: str) -> StudyError:
    """A back end's mistakes, placed in its entry of `[solvers]`."""
    key = f"solvers.{problem_class}"
    return StudyError(*(evolve(m, key=f"{key}.{m.key}".strip(".")) for m in error.mistakes))


def _well_formed(problem: Problem, answer: Solution) -> Solution:
    """The answer with arrays of the right sizes, and a bound only if it is finite."""
    if not isinstance(answer, Solution) or answer.status not in _STATUSES:
        raise TypeError(f"solve must return a Solution with a status in {_STATUSES}")
    x, duals, bound = answer.x, answer.duals, answer.bound
    if x is not None and x.shape != problem.lower.shape:
        raise ValueError(f"x has the shape {x.shape}, not {problem.lower.shape}")
    if duals is not None and duals.shape != problem.row_lower.shape:
        raise ValueError(f"duals have the shape {duals.shape}, not {problem.row_lower.shape}")
    if bound is not None and not abs(bound) < INFINITE:
        answer = evolve(answer, bound=None)
    return answer
