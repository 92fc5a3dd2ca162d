"""What the back ends for NLPs share: every problem as CasADi expressions, and Ipopt's options."""

from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from backoff_fw.api import LinearProblem, NonlinearProblem, SolverOptions


class AsNonlinear:
    """Restates LPs and QPs. Those of one matrix and Hessian get the same function object."""

    def __init__(self) -> None:
        self._last: LinearProblem | None = None

    def __call__(self, problem: LinearProblem | NonlinearProblem) -> NonlinearProblem:
        if isinstance(problem, NonlinearProblem):
            return problem
        p, last = problem, self._last
        if not (last and p.matrix is last.matrix and p.hessian is last.hessian):
            x, cost = ca.MX.sym("x", p.cost.size), ca.MX.sym("cost", p.cost.size)
            curved = 0 if p.hessian is None else ca.bilin(as_casadi(p.hessian), x, x) / 2
            outputs = [ca.dot(cost, x) + curved, ca.mtimes(as_casadi(p.matrix), x)]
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


def as_casadi(matrix: sparse.csc_array) -> Any:
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.DM(pattern, matrix.data)


def expressions(function: Any) -> dict[str, Any]:
    """The variables `x`, parameters `p`, objective `f` and rows `g` of a problem's function."""
    kind = ca.SX if function.is_a("SXFunction") else ca.MX
    x, p = kind.sym("x", function.numel_in(0)), kind.sym("p", function.numel_in(1))
    objective, rows = function(x, p)
    return {"x": x, "p": p, "f": ca.densify(objective), "g": ca.densify(ca.vec(rows))}


def ipopt_options(options: SolverOptions) -> dict[str, Any]:
    tolerance = options.tolerance
    return {
        "print_level": 0,
        "sb": "yes",
        # A stray ipopt.opt in the working folder must not change the answer.
        "option_file_name": "",
        # By default Ipopt eases every limit, and its answer lies outside the true ones.
        "bound_relax_factor": 0.0,
        "tol": tolerance,
        "constr_viol_tol": 10 * tolerance,
        "compl_inf_tol": 10 * tolerance,
        "acceptable_tol": 100 * tolerance,
        "diverging_iterates_tol": 1e15,
        "max_iter": 1000,
        **options.native,
    }
