"""Ipopt, as CasADi bundles it."""

from typing import Any

import casadi as ca

from backoff_fw.api import NonlinearProblem, Solution, Solver

_STATUSES: dict[str, Any] = {
    "Solve_Succeeded": "optimal",
    "Solved_To_Acceptable_Level": "optimal",
    "Infeasible_Problem_Detected": "infeasible",
    "Diverging_Iterates": "unbounded",
    "Maximum_Iterations_Exceeded": "limit",
}


class Ipopt(Solver):
    name = "ipopt"
    problem_classes = frozenset({"nlp"})
    _function: Any = None

    def solve(self, problem: NonlinearProblem, time_limit: float) -> Solution:
        p = problem
        if p.function is not self._function:
            native = {"print_level": 0, "sb": "yes", "bound_relax_factor": 0, "max_iter": 500}
            quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
            x, q = ca.SX.sym("x", p.guess.size), ca.SX.sym("p", p.parameters.size)
            f, g = p.function(x, q)
            nlp = {"x": x, "p": q, "f": f, "g": g}
            self._solver = ca.nlpsol("nlp", "ipopt", nlp, {"ipopt": native, **quiet})
            self._function = p.function
        found = self._solver(
            x0=p.guess, p=p.parameters, lbx=p.lower, ubx=p.upper, lbg=p.row_lower, ubg=p.row_upper
        )
        said = self._solver.stats()["return_status"]
        x, duals = found["x"].full().ravel(), -found["lam_g"].full().ravel()
        return Solution(_STATUSES.get(said, "failed"), x, duals=duals, proven=False, message=said)
