"""What both builds of Ipopt share: its options and statuses, and every problem as an NLP."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from backoff_fw.api import LinearProblem, NonlinearProblem, Solver, SolverOptions, StudyError

_RETURN_CODES = (
    (0, "Solve_Succeeded", "optimal"),
    # These two stop short of the tolerance. The core's check of the point decides.
    (1, "Solved_To_Acceptable_Level", "optimal"),
    (3, "Search_Direction_Becomes_Too_Small", "optimal"),
    (6, "Feasible_Point_Found", "optimal"),
    (2, "Infeasible_Problem_Detected", "infeasible"),
    (4, "Diverging_Iterates", "unbounded"),
    (-1, "Maximum_Iterations_Exceeded", "limit"),
    (-4, "Maximum_CpuTime_Exceeded", "limit"),
    (-5, "Maximum_WallTime_Exceeded", "limit"),
    (5, "User_Requested_Stop", "limit"),
)
_INVALID_OPTION = (-12, "Invalid_Option")
_STATUSES: dict[Any, Any] = {key: status for *keys, status in _RETURN_CODES for key in keys}
KEPT_FUNCTIONS = 16  # Those whose derivatives are kept. A master problem alternates among a few.


class IpoptBase(Solver):
    """`settings` are Ipopt's options under its own names."""

    problem_classes = keeps_time_limit = frozenset({"lp", "qp", "nlp"})

    def __init__(self, options: SolverOptions) -> None:
        super().__init__(options)
        self._last: LinearProblem | None = None
        self.settings = {
            "print_level": 0,
            "sb": "yes",
            # A stray ipopt.opt in the working folder must not change the answer.
            "option_file_name": "",
            # By default Ipopt eases every limit, and its answer lies outside the true ones.
            "bound_relax_factor": 0.0,
            "tol": options.tolerance,
            # Its own are looser than the core's check, which allows a hundred tolerances.
            "constr_viol_tol": 10 * options.tolerance,
            "compl_inf_tol": 10 * options.tolerance,
            "acceptable_tol": 100 * options.tolerance,
            "diverging_iterates_tol": 1e15,
            "max_iter": 1000,
            **options.native,
        }

    def status_of(self, said: int | str) -> Any:
        """Ipopt finds out only as it starts that it lacks a library, such as a linear solver's."""
        if said in _INVALID_OPTION and (native := self.options.native):
            given = ", ".join(f"{name} = {value}" for name, value in native.items())
            message = f"Ipopt cannot start with {given}. Install what that names, or remove it."
            raise StudyError.at("native", message)
        return _STATUSES.get(said, "failed")

    def as_nlp(self, problem: LinearProblem | NonlinearProblem) -> NonlinearProblem:
        """LPs and QPs of one matrix and Hessian get the same function object."""
        if isinstance(problem, NonlinearProblem):
            return problem
        p, last = problem, self._last
        if not (last and p.matrix is last.matrix and p.hessian is last.hessian):
            x, cost = ca.MX.sym("x", p.cost.size), ca.MX.sym("cost", p.cost.size)
            curved = 0 if p.hessian is None else ca.bilin(_as_casadi(p.hessian), x, x) / 2
            outputs = [ca.dot(cost, x) + curved, ca.mtimes(_as_casadi(p.matrix), x)]
            self._last, self._function = p, ca.Function("linear", [x, cost], outputs)
        return NonlinearProblem(
            function=self._function,
            guess=np.clip(0, p.lower, p.upper),
            parameters=p.cost,
            row_lower=p.row_lower,
            row_upper=p.row_upper,
            lower=p.lower,
            upper=p.upper,
        )


def _as_casadi(matrix: sparse.csc_array) -> Any:
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data)


def expressions(function: Any) -> dict[str, Any]:
    """The variables `x`, parameters `p`, objective `f` and rows `g` of a problem's function."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    x, p = kind.sym("x", function.numel_in(0)), kind.sym("p", function.numel_in(1))
    objective, rows = function(x, p)
    return {"x": x, "p": p, "f": ca.densify(objective), "g": ca.densify(ca.vec(rows))}
