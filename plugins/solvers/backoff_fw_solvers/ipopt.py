"""Ipopt, as CasADi bundles it."""

import math
import time
from functools import lru_cache
from typing import Any

import casadi as ca

from backoff_fw.api import (
    LinearProblem,
    NonlinearProblem,
    Solution,
    SolverOptions,
    StudyError,
    passing_on_interrupts,
)
from backoff_fw_solvers.ipopt_base import KEPT_FUNCTIONS, IpoptBase, expressions

_QUIET = {"print_time": False, "show_eval_warnings": False, "inputs_check": False}


class Ipopt(IpoptBase):
    """Ipopt, an interior-point method with exact second derivatives. Its answers are local."""

    name = "ipopt"

    def __init__(self, options: SolverOptions) -> None:
        super().__init__(options)
        self._clock = _Deadline()
        self._solver = lru_cache(KEPT_FUNCTIONS)(self._build)

    @classmethod
    def version(cls) -> str:
        return f"casadi {ca.__version__}"

    def solve(self, problem: LinearProblem | NonlinearProblem, time_limit: float) -> Solution:
        self._clock.deadline = time.monotonic() + time_limit
        p = self.as_nlp(problem)
        solver = self._solver(p.function, time_limit < math.inf)
        bounds = {"lbx": p.lower, "ubx": p.upper, "lbg": p.row_lower, "ubg": p.row_upper}
        with passing_on_interrupts():
            found = solver(x0=p.guess, p=p.parameters, **bounds)
        said = solver.stats()["return_status"]
        x, duals = found["x"].full().ravel(), -found["lam_g"].full().ravel()
        return Solution(self.status_of(said), x, duals=duals, message=said)

    def _build(self, function: Any, timed: bool) -> Any:
        settings = {"ipopt": self.settings, "calc_lam_p": False, "no_nlp_grad": True}
        if timed:
            settings["iteration_callback"] = self._clock
        try:
            return ca.nlpsol("nlp", "ipopt", expressions(function), settings | _QUIET)
        except RuntimeError as error:
            if not self.options.native:
                raise
            cause = str(error).splitlines()[-1].split(": ", 1)[-1]
            raise StudyError.at("native", f"Ipopt refuses it ({cause}). See its manual.") from None


class _Deadline(ca.Callback):  # type: ignore[misc]
    """Stops Ipopt at a deadline. Its own limit is fixed once the solver is built."""

    def __init__(self) -> None:
        super().__init__()
        self.deadline = math.inf
        self.construct("clock")

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, place: int) -> Any:
        return ca.Sparsity(0, 0)

    def eval(self, arguments: Any) -> list[bool]:
        return [time.monotonic() > self.deadline]
