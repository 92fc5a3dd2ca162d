"""SCIP, through PySCIPOpt."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import (
    LinearProblem,
    NonlinearProblem,
    Solution,
    Solver,
    SolverOptions,
    StudyError,
    suggest,
)
from backoff_fw_solvers.ipopt import Ipopt

# Any other status is one of its many limits.
_STATUSES: dict[str, Any] = {
    **dict.fromkeys(("optimal", "gaplimit"), "optimal"),
    **dict.fromkeys(("infeasible", "inforunbd"), "infeasible"),
    "unbounded": "unbounded",
    "unknown": "failed",
}
_LEAST_TOLERANCE = 1e-8  # Ten times what it takes for zero. Any nearer, and it cuts off optima.
_NO_LIMIT = 1e20  # The most seconds that it takes.
# Ipopt is to stay at the point that it is given, and not to make for the middle of the ranges.
_POLISHING = {"mu_init": 1e-6, "bound_push": 1e-8, "bound_frac": 1e-8, "max_iter": 50}
_POLISHING_LOSS = (
    1e-5  # Of the objective: what SCIP's point may gain by lying just outside a limit.
)
_TERMINAL = threading.RLock()


class Scip(Solver):
    """SCIP: branch and bound, which also finds the global optimum of an NLP, with a bound."""

    name = "scip"
    provides = frozenset({"global_optima"})
    needs = frozenset({"equations"})
    problem_classes = keeps_time_limit = frozenset({"lp", "milp", "qp", "nlp"})

    @classmethod
    def unavailable(cls) -> str | None:
        if find_spec("pyscipopt"):
            return None
        return "pyscipopt is not installed. Install it: pip install 'backoff-fw[scip]'"

    @classmethod
    def version(cls) -> str:
        return f"pyscipopt {version('pyscipopt')}"

    def solve(self, problem: LinearProblem | NonlinearProblem, time_limit: float) -> Solution:
        from backoff_fw_solvers.scip_model import LinearModel, NonlinearModel

        deadline, model = time.monotonic() + time_limit, self._open()
        filled = (
            LinearModel(model, problem)
            if isinstance(problem, LinearProblem)
            else NonlinearModel(model, problem)
        )
        model.setParam("limits/time", min(max(deadline - time.monotonic(), 0), _NO_LIMIT))
        with _silence():
            self._set_native(model)
            model.optimizeNogil()
        said = model.getStatus()
        if said == "userinterrupt":
            raise KeyboardInterrupt
        status = _STATUSES.get(said, "limit")
        is_sure = not filled.doubt and (said != "inforunbd" or problem.problem_class != "nlp")
        found = Solution(status, proven=is_sure, message=filled.doubt or said)
        if status not in ("optimal", "limit"):
            return found
        duals = filled.duals() if status == "optimal" else None
        found = evolve(found, x=filled.point(), duals=duals, bound=model.getDualbound())
        if status == "optimal" and problem.problem_class in ("qp", "nlp"):
            return self._polished(problem, found, deadline - time.monotonic())
        return found

    def _open(self) -> Any:
        import pyscipopt

        model, tolerance = pyscipopt.Model(), max(self.options.tolerance, _LEAST_TOLERANCE)
        model.hideOutput()
        is_main = threading.current_thread() is threading.main_thread()
        model.setParams(
            {
                "numerics/feastol": tolerance,
                "numerics/dualfeastol": tolerance,
                "limits/gap": self.options.gap,
                "limits/absgap": self.options.gap,
                "lp/threads": 1,
                "randomization/randomseedshift": self.options.seed,
                "misc/catchctrlc": is_main and callable(signal.getsignal(signal.SIGINT)),
            }
        )
        return model

    def _set_native(self, model: Any) -> None:
        for name, value in self.options.native.items():
            try:
                model.setParam(name, value)
            except LookupError:
                advice = suggest(name, model.getParams())
                raise StudyError.at(
                    f"native.{name}", f"is no parameter of SCIP. {advice}"
                ) from None
            except (ValueError, TypeError, OverflowError):
                message = f"SCIP refuses {value!r}. See its manual."
                raise StudyError.at(f"native.{name}", message) from None

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(SolverOptions(tolerance=self.options.tolerance / 100, native=_POLISHING))

    def _polished(
        self, problem: LinearProblem | NonlinearProblem, found: Solution, seconds: float
    ) -> Solution:
        """Cutting planes leave a point with half its digits, and without duals."""
        assert found.x is not None
        near = self._ipopt.solve(self._ipopt.as_nlp(problem).changed(guess=found.x), seconds)
        if near.status != "optimal" or near.x is None:
            return found
        before, after = (problem.evaluate(x)[0] for x in (found.x, near.x))
        if np.isfinite(before) and not after <= before + _POLISHING_LOSS * max(abs(before), 1):
            return found
        return evolve(found, x=near.x, duals=near.duals)


@contextmanager
def _silence() -> Iterator[None]:
    """SCIP's errors and its LP solver's warnings go to the terminal, whatever it is told."""
    with _TERMINAL, ExitStack() as stack:
        nowhere = os.open(os.devnull, os.O_WRONLY)
        stack.callback(os.close, nowhere)
        for stream in (1, 2):
            with suppress(OSError):  # It is closed.
                kept = os.dup(stream)
                stack.callback(os.close, kept)
                stack.callback(os.dup2, kept, stream)
                os.dup2(nowhere, stream)
        yield
