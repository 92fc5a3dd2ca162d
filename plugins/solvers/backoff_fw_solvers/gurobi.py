"""Gurobi, through Pyomo and gurobipy."""

from importlib.metadata import version
from importlib.util import find_spec
from typing import Any

from backoff_fw.api import StudyError, suggest
from backoff_fw_solvers.pyomo_solver import PyomoSolver

_SIZE_LIMIT = 10010  # Gurobi's code for a problem that is too large for the licence.
_LEAST_TOLERANCE = 1e-9  # It refuses a smaller one.


class Gurobi(PyomoSolver):
    """Gurobi. The licence that comes with gurobipy takes small problems only."""

    name = "gurobi"
    problem_classes = keeps_time_limit = frozenset({"lp", "milp", "qp"})

    @classmethod
    def open(cls) -> Any:
        from pyomo.environ import SolverFactory

        # An environment of its own, started quietly, prints no banner.
        return SolverFactory("gurobi_direct", manage_env=True, options={"OutputFlag": 0})

    @classmethod
    def unavailable(cls) -> str | None:
        if not find_spec("gurobipy"):
            return "gurobipy is not installed. Install it: pip install 'backoff-fw[gurobi]'"
        import gurobipy

        try:
            gurobipy.Env(params={"OutputFlag": 0}).dispose()
        except gurobipy.GurobiError as error:
            return f"its licence does not work ({error}). Renew it, or upgrade gurobipy."
        return None

    @classmethod
    def version(cls) -> str:
        return version("gurobipy")

    def common_options(self) -> dict[str, Any]:
        import gurobipy

        known = {name.casefold(): name for name in dir(gurobipy.GRB.Param) if name[0] != "_"}
        for name, value in self.options.native.items():
            if name.replace("_", "").casefold() not in known:
                advice = suggest(name, known.values())
                raise StudyError.at(f"native.{name}", f"is no parameter of Gurobi. {advice}")
            try:
                with gurobipy.Env(empty=True, params={"OutputFlag": 0}) as trial:
                    trial.setParam(name, value)
            except (gurobipy.GurobiError, TypeError, ValueError, OverflowError) as error:
                raise StudyError.at(f"native.{name}", f"Gurobi refuses it ({error}).") from None
        tolerance = max(self.options.tolerance, _LEAST_TOLERANCE)
        return {
            **dict.fromkeys(("FeasibilityTol", "OptimalityTol", "IntFeasTol"), tolerance),
            "BarConvTol": tolerance / 100,
            "MIPGap": self.options.gap,
            "MIPGapAbs": 0,
            "Threads": self.options.threads,
            "Seed": self.options.seed % 2_000_000_001,
        }

    def run(self, model: Any, time_limit: float) -> Any:
        import gurobipy
        from pyomo.opt import SolverStatus, TerminationCondition

        settings = {"TimeLimit": min(time_limit, gurobipy.GRB.INFINITY), **self._settings}
        try:
            results = self._solver.solve(
                model, load_solutions=False, save_results=True, options=settings
            )
        except gurobipy.GurobiError as error:
            if error.errno != _SIZE_LIMIT:
                raise
            raise StudyError.at(
                "",
                f"a problem of {model.nvariables()} variables and {model.nconstraints()} "
                "constraints is too large for this size-limited Gurobi licence. "
                "Get a full licence, or choose highs.",
            ) from None
        # Gurobi takes Ctrl-C for itself.
        if "terminated by the user" in str(results.solver.termination_message):
            raise KeyboardInterrupt
        # Pyomo knows only some of the limits at which it stops, and calls the others errors.
        codes = gurobipy.GRB.Status
        limits = [getattr(codes, name) for name in dir(codes) if name.endswith("_LIMIT")]
        if self._solver._solver_model.Status in limits:
            results.solver.status = SolverStatus.aborted
            results.solver.termination_condition = TerminationCondition.maxEvaluations
        return results
