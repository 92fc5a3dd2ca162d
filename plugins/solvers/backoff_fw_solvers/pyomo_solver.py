"""Solvers that Pyomo drives, and a back end for any of them by its name."""

import importlib
import re
from typing import Any, ClassVar

from backoff_fw.api import (
    LinearProblem,
    NonlinearProblem,
    Solution,
    Solver,
    SolverOptions,
    StudyError,
)

# Pyomo's termination conditions.
_STATUSES: dict[str, Any] = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), "optimal"),
    **dict.fromkeys(("infeasible", "infeasibleOrUnbounded"), "infeasible"),
    "unbounded": "unbounded",
    **dict.fromkeys(("maxTimeLimit", "maxIterations", "maxEvaluations", "feasible"), "limit"),
    **dict.fromkeys(("intermediateNonInteger", "minFunctionValue", "other"), "limit"),
}
# Pyomo would run any program as an AMPL solver. A study may name only these, and those it lists.
_AMPL_PROGRAMS = ("bonmin", "couenne", "knitro", "minos", "pounce", "snopt")
_NO_OPTIMISERS = re.compile(r"_.*|asl|py|path|contrib\..*|scipy\..*|mpec_.*")
_TAKE_NLPS = re.compile(
    "|".join((*_AMPL_PROGRAMS, "baron|conopt|gams|ipopt|maingo|mindtpy|minlp|multistart|^scip$"))
)
_TAKE_NO_INTEGERS = re.compile("conopt|ipopt|minos|multistart|pounce|snopt")
_NO_LIMIT = 1e6  # Seconds. Pyomo's wait for a program overflows on a much longer limit.


class PyomoSolver(Solver):
    """A solver that Pyomo knows. It takes the time limit, and its other options as `native`."""

    pyomo_name: ClassVar[str]
    needs = frozenset({"equations"})

    def __init__(self, options: SolverOptions) -> None:
        super().__init__(options)
        self._settings = self.common_options() | options.native
        self._translate = importlib.import_module("backoff_fw_solvers.pyomo_model").PyomoModel
        self._solver = self.open()

    @classmethod
    def open(cls) -> Any:
        """Pyomo's object for the solver."""
        from pyomo.environ import SolverFactory

        return SolverFactory(cls.pyomo_name)

    @classmethod
    def unavailable(cls) -> str | None:
        from pyomo.common.log import LoggingIntercept

        try:
            with LoggingIntercept(module="pyomo"):
                if cls.open().available(exception_flag=False):
                    return None
        except Exception as error:
            return f"Pyomo cannot start it ({error}). Install it as its maker describes."
        return "Pyomo knows it but cannot find it. Install it, with its program on the PATH."

    @classmethod
    def version(cls) -> str:
        try:
            return ".".join(map(str, cls.open().version() or ()))
        except Exception:
            return ""  # Not every one of Pyomo's interfaces can tell.

    def common_options(self) -> dict[str, Any]:
        """Our options under the solver's own names."""
        for name in ("gap", "threads", "seed"):
            if getattr(self.options, name) != getattr(SolverOptions(), name):
                message = f"cannot be passed to {self.name}. Set its own option under `native`."
                raise StudyError.at(name, message)
        return {}

    def solve(self, problem: LinearProblem | NonlinearProblem, time_limit: float) -> Solution:
        translated = self._translate(problem, self.options.tolerance)
        if translated.contradiction:
            return Solution("infeasible", message="a row without variables is out of bounds")
        results = self.run(translated.model, time_limit)
        said = str(results.solver.termination_condition)
        status, bound = _STATUSES.get(said, "failed"), None
        if said == "other" and not len(results.solution):
            status = "failed"
        if problem.problem_class == "milp" and results.problem.lower_bound is not None:
            bound = float(results.problem.lower_bound)
        if status not in ("optimal", "limit") or not len(results.solution):
            return Solution(status, bound=bound if status == "limit" else None, message=said)
        x, duals = translated.read(results)
        return Solution(status, x, duals=duals, bound=bound, message=said)

    def run(self, model: Any, time_limit: float) -> Any:
        """Pyomo's results."""
        if hasattr(self._solver, "set_instance"):
            self._solver.set_instance(model)
        limit = {}
        if time_limit < _NO_LIMIT:
            limit["timelimit"] = max(1, int(time_limit)) if self.name == "glpk" else time_limit
        return self._solver.solve(model, load_solutions=False, options=self._settings, **limit)


def find_pyomo_solver(name: str) -> type[Solver] | None:
    """A back end for a solver that Pyomo knows, installed or not."""
    from pyomo.environ import SolverFactory

    name = name.casefold()
    if _NO_OPTIMISERS.fullmatch(name) or name not in (*SolverFactory, *_AMPL_PROGRAMS):
        return None
    classes = {"lp", "qp", "milp", "nlp"}
    classes -= set() if _TAKE_NLPS.search(name) else {"nlp"}
    classes -= {"milp"} if _TAKE_NO_INTEGERS.search(name) else set()
    classes -= {"qp"} if re.search("cbc|glpk|appsi_highs", name) else set()
    members = {"name": name, "pyomo_name": name, "problem_classes": frozenset(classes)}
    return type("PyomoSolver", (PyomoSolver,), {"__doc__": PyomoSolver.__doc__, **members})
