"""HiGHS, through highspy."""

from typing import Any

import numpy as np
from scipy import sparse

from backoff_fw.api import LinearProblem, Solution, Solver

_STATUSES: dict[str, Any] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kTimeLimit": "limit",
}


class Highs(Solver):
    name = "highs"
    problem_classes = frozenset({"lp", "milp", "qp"})

    def solve(self, problem: LinearProblem, time_limit: float) -> Solution:
        import highspy

        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("time_limit", time_limit)
        p, a = problem, problem.matrix
        integer = np.zeros(p.cost.size) if p.integer is None else np.asarray(p.integer)
        highs.passModel(
            p.cost.size, a.shape[0], a.nnz, 1, 1, 0.0, p.cost, p.lower, p.upper, p.row_lower,
            p.row_upper, a.indptr, a.indices, a.data, integer.astype(np.int32),
        )  # fmt: skip
        if p.hessian is not None:
            h = sparse.csc_array(sparse.tril(p.hessian))
            highs.passHessian(p.cost.size, h.nnz, 1, h.indptr, h.indices, h.data)
        highs.run()
        status = _STATUSES.get(highs.getModelStatus().name, "failed")
        if status != "optimal":
            return Solution(status)
        found = highs.getSolution()
        return Solution(status, np.array(found.col_value), duals=np.array(found.row_dual))
