"""The system's Ipopt, through cyipopt. The derivatives come from CasADi."""

import time
from functools import lru_cache
from importlib.metadata import version
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import (
    Array,
    Compiled,
    LinearProblem,
    NonlinearProblem,
    Solution,
    SolverOptions,
    StudyError,
    passing_on_interrupts,
)
from backoff_fw_solvers.ipopt_base import KEPT_FUNCTIONS, IpoptBase, expressions


class Cyipopt(IpoptBase):
    """The system's Ipopt, with whichever linear solvers it was built. Its answers are local."""

    name = "cyipopt"

    def __init__(self, options: SolverOptions) -> None:
        super().__init__(options)
        self._callbacks = lru_cache(KEPT_FUNCTIONS)(_Callbacks)

    @classmethod
    def unavailable(cls) -> str | None:
        try:
            import cyipopt  # noqa: F401
        except ImportError:
            return (
                "cyipopt is not installed. Install Ipopt (apt install coinor-libipopt-dev "
                "liblapack-dev libblas-dev pkg-config), then: pip install 'backoff-fw[cyipopt]'"
            )
        return None

    @classmethod
    def version(cls) -> str:
        return version("cyipopt")

    def solve(self, problem: LinearProblem | NonlinearProblem, time_limit: float) -> Solution:
        import cyipopt

        deadline = time.monotonic() + time_limit
        p = self.as_nlp(problem)
        callbacks = self._callbacks(p.function)
        callbacks.parameters, callbacks.deadline = p.parameters, deadline
        ipopt = cyipopt.Problem(
            p.guess.size, p.row_lower.size, callbacks, p.lower, p.upper, p.row_lower, p.row_upper
        )
        # Without this, a derivative that is no number reaches the linear solver, which may crash.
        options = {"check_derivatives_for_naninf": "yes", **self.settings}
        for name, value in options.items():
            _set(ipopt, name, value)
        with passing_on_interrupts():
            x, found = ipopt.solve(p.guess)
        status, said = self.status_of(found["status"]), found["status_msg"].decode()
        return Solution(status, x, duals=-found["mult_g"], message=said)


def _set(ipopt: Any, name: str, value: Any) -> None:
    # A whole number may be meant for a real option.
    for typed in (value, float(value)) if type(value) is int else (value,):
        try:
            ipopt.add_option(name, typed)
        except TypeError:
            continue
        return
    raise StudyError.at(f"native.{name}", f"Ipopt refuses it, or {value!r}. See its manual.")


class _Callbacks:
    """The methods that cyipopt calls, under its names."""

    parameters: Array
    deadline: float

    def __init__(self, function: Any) -> None:
        x, p, objective, rows = expressions(function).values()
        weight, duals = type(x).sym("weight"), type(x).sym("duals", rows.numel())
        jacobian = ca.jacobian(rows, x)
        if rows.numel() and not jacobian.nnz():
            jacobian[0, 0] = 0  # Ipopt refuses rows without any entry.
        hessian = ca.tril(ca.hessian(weight * objective + ca.dot(duals, rows), x)[0])
        self._patterns = [np.array(m.sparsity().get_triplet(), int) for m in (jacobian, hessian)]
        self._values = Compiled([x, p], [objective, rows])
        self._gradient = Compiled([x, p], [ca.gradient(objective, x)])
        self._jacobian = Compiled([x, p], [jacobian.nz[:]])
        self._hessian = Compiled([x, p, duals, weight], [hessian.nz[:]])

    def objective(self, x: Array) -> float:
        return float(self._values(x, self.parameters)[0][0])

    def constraints(self, x: Array) -> Array:
        return self._values(x, self.parameters)[1]

    def gradient(self, x: Array) -> Array:
        return self._gradient(x, self.parameters)[0]

    def jacobian(self, x: Array) -> Array:
        return self._jacobian(x, self.parameters)[0]

    def hessian(self, x: Array, duals: Array, weight: float) -> Array:
        return self._hessian(x, self.parameters, duals, weight)[0]

    def jacobianstructure(self) -> tuple[Any, ...]:
        return tuple(self._patterns[0])

    def hessianstructure(self) -> tuple[Any, ...]:
        return tuple(self._patterns[1])

    def intermediate(self, *progress: Any) -> bool:
        return time.monotonic() < self.deadline
