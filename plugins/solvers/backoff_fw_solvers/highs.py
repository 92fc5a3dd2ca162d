"""HiGHS, through highspy. One instance lives on, so that a run of like problems keeps its basis."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from attrs import evolve
from scipy import sparse

from backoff_fw.api import LinearProblem, Solution, Solver, SolverOptions, StudyError, suggest

_STATUSES: dict[str, Any] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "infeasible",
    "kTimeLimit": "limit",
    "kIterationLimit": "limit",
    "kSolutionLimit": "limit",
    "kObjectiveBound": "limit",
    "kObjectiveTarget": "limit",
    "kMemoryLimit": "limit",
}
_BY_COLUMNS = _TRIANGULAR = _MINIMISE = 1
# On an LP with fewer nonzeros, or with more in each column, presolve takes longer than it saves.
_PRESOLVE_FROM, _DENSE_COLUMN = 2000, 12
_LEAST_TOLERANCE = 1e-10  # HiGHS refuses a smaller one.
_MOST_DOUBLINGS = 12  # Of a small QP. Any more, and the bounds grow so wide that it stalls.
# For an LP on which the dual simplex gives no verdict. Its scaling magnifies entries that are only
# rounding, so first comes the primal simplex without scaling, and then the interior-point method.
_OTHER_WAYS: tuple[dict[str, Any], ...] = (
    {"simplex_strategy": 4, "simplex_scale_strategy": 0},
    {"solver": "ipm"},
)


class Highs(Solver):
    """HiGHS: simplex for LPs, branch and cut for MILPs, and active sets for convex QPs."""

    name = "highs"
    problem_classes = frozenset({"lp", "milp", "qp"})
    # Its MILP presolve and heuristics can go long without a look at the clock.
    keeps_time_limit = frozenset({"lp", "qp"})

    def __init__(self, options: SolverOptions) -> None:
        import highspy

        super().__init__(options)
        self._highs = highspy.Highs()
        self._error = highspy.HighsStatus.kError
        self._statuses = {
            status.value: (_STATUSES.get(name, "failed"), name.removeprefix("k"))
            for name, status in highspy.HighsModelStatus.__members__.items()
        }
        self._loaded: LinearProblem | None = None
        self._timed = False
        for name, value in (self._common_options() | options.native).items():
            self._set(name, value)

    @classmethod
    def version(cls) -> str:
        import highspy

        return str(highspy.Highs().version())

    def solve(self, problem: LinearProblem, time_limit: float) -> Solution:
        if problem.problem_class == "lp":
            return self._solve_lp(problem, time_limit)
        if problem.hessian is None or (size := _likely_size(problem)) == 1:
            return self._solve(problem, time_limit)
        # Its QP method passes over steps below about 1e-6, such as those of an MPC near rest.
        vectors = ("cost", "lower", "upper", "row_lower", "row_upper")
        magnified = problem.changed(**{name: getattr(problem, name) / size for name in vectors})
        found = self._solve(magnified, time_limit)
        if found.x is None or found.duals is None:
            return found
        return evolve(found, x=found.x * size, duals=found.duals * size)

    def _solve_lp(self, problem: LinearProblem, time_limit: float) -> Solution:
        deadline = time.monotonic() + time_limit
        found = self._solve(problem, time_limit)
        for way in _OTHER_WAYS:
            if found.status != "failed" or (seconds := deadline - time.monotonic()) <= 0:
                break
            self._loaded = None  # Its basis is no start for the next problem.
            other = Highs(evolve(self.options, native=way | self.options.native))
            found = other._solve(problem, seconds)
        return found

    def _solve(self, problem: LinearProblem, time_limit: float) -> Solution:
        highs, last = self._highs, self._loaded
        mixed = problem.integer is not None
        if last and problem.matrix is last.matrix and problem.hessian is last.hessian and not mixed:
            self._update(problem)
        else:
            self._load(problem)
        if self._timed or time_limit < math.inf:
            # The limit is held against the time of all runs of the instance.
            highs.setOptionValue("time_limit", highs.getRunTime() + time_limit)
            self._timed = True
        if mixed:
            self._run_in_thread()
        else:
            highs.run()
        status, said = self._statuses[highs.getModelStatus().value]
        if said == "Notset":
            # HiGHS refuses to run while its pool of threads has another instance's size.
            highs.resetGlobalScheduler(False)
            highs.run()
            status, said = self._statuses[highs.getModelStatus().value]
        if status not in ("optimal", "limit"):
            return Solution(status, message=said)
        found = highs.getSolution()
        x = found.col_value if found.value_valid else None
        if mixed:
            return Solution(status, x, bound=highs.getInfo().mip_dual_bound, message=said)
        return Solution(status, x, duals=found.row_dual, message=said)

    def _run_in_thread(self) -> None:
        """This lets Ctrl-C through, and gives a copy of the process a pool with live threads."""
        stop = threading.Event()

        def run() -> None:
            self._highs.run()
            self._highs.resetGlobalScheduler(False)

        self._highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(stop.is_set()))
        try:
            with ThreadPoolExecutor(1) as pool:
                try:
                    pool.submit(run).result()
                finally:
                    stop.set()
        finally:
            self._highs.cbMipInterrupt.clear()

    def _common_options(self) -> dict[str, Any]:
        tolerance = max(self.options.tolerance, _LEAST_TOLERANCE)
        return {
            "output_flag": False,
            "primal_feasibility_tolerance": tolerance,
            "dual_feasibility_tolerance": tolerance,
            "mip_feasibility_tolerance": tolerance,
            "mip_rel_gap": self.options.gap,
            "mip_abs_gap": 0.0,
            "threads": self.options.threads,
            "random_seed": self.options.seed,
            "small_matrix_value": 1e-12,
            # The default, 1e-7, moves the optimum of a QP by as much.
            "qp_regularization_value": 1e-12,
        }

    def _set(self, name: str, value: Any) -> None:
        highs = self._highs
        if highs.getOptionType(name)[0] == self._error:
            known = [option for option in dir(highs.getOptions()) if not option.startswith("_")]
            raise StudyError.at(f"native.{name}", f"is no option of HiGHS. {suggest(name, known)}")
        if highs.setOptionValue(name, str(value)) == self._error:
            raise StudyError.at(f"native.{name}", f"HiGHS refuses {value!r}. See its manual.")

    def _load(self, problem: LinearProblem) -> None:
        p, A = problem, problem.matrix
        rows, columns = A.shape
        integer = (
            np.zeros(columns, np.int32) if p.integer is None else np.array(p.integer, np.int32)
        )
        self._loaded = None
        if "presolve" not in self.options.native:
            pays = p.problem_class != "lp" or _PRESOLVE_FROM <= A.nnz <= _DENSE_COLUMN * columns
            self._highs.setOptionValue("presolve", "choose" if pays else "off")
        outcome = self._highs.passModel(
            columns, rows, A.nnz, _BY_COLUMNS, _MINIMISE, p.offset, p.cost, p.lower, p.upper,
            p.row_lower, p.row_upper, A.indptr, A.indices, A.data, integer,
        )  # fmt: skip
        if p.hessian is not None and outcome != self._error:
            H = sparse.tril(p.hessian, format="csc")
            outcome = self._highs.passHessian(
                columns, H.nnz, _TRIANGULAR, H.indptr, H.indices, H.data
            )
            # Its active-set method can cycle.
            if "qp_iteration_limit" not in self.options.native:
                self._highs.setOptionValue("qp_iteration_limit", 1000 + 100 * (rows + columns))
        if outcome == self._error:
            raise ValueError("HiGHS refuses the problem's figures")
        self._loaded = None if integer.any() else p
        self._vectors = _vectors(p)
        self._rows = np.arange(rows, dtype=np.int32)
        self._columns = np.arange(columns, dtype=np.int32)

    def _update(self, problem: LinearProblem) -> None:
        p, highs, rows, columns = problem, self._highs, self._rows, self._columns
        old, new = self._vectors, _vectors(p)
        if new[0] != old[0]:
            highs.changeColsCost(columns.size, columns, p.cost)
        if new[1] != old[1]:
            highs.changeColsBounds(columns.size, columns, p.lower, p.upper)
        if new[2] != old[2]:
            highs.changeRowsBounds(rows.size, rows, p.row_lower, p.row_upper)
        self._vectors = new


def _likely_size(p: LinearProblem) -> float:
    """Roughly that of a QP's solution, as a power of two and at most one."""
    curvature, entry = (abs(m.data).max(initial=1e-100) for m in (p.hessian, p.matrix))
    rows = np.maximum(p.row_lower, -p.row_upper).max(initial=0) / entry
    size = max(abs(p.cost).max() / curvature, rows, np.maximum(p.lower, -p.upper).max())
    if size <= 0 or size >= 1 or p.integer is not None:
        return 1.0
    return 2.0 ** max(math.ceil(math.log2(size)), -_MOST_DOUBLINGS)


def _vectors(p: LinearProblem) -> tuple[bytes, bytes, bytes]:
    """Copies that are quick to compare, as a caller may change its arrays in place."""
    bounds = p.lower.tobytes() + p.upper.tobytes()
    return p.cost.tobytes(), bounds, p.row_lower.tobytes() + p.row_upper.tobytes()
