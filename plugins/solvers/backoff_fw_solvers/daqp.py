"""DAQP, as CasADi bundles it."""

from functools import cached_property

import casadi as ca
import numpy as np

from backoff_fw.api import LinearProblem, Solution, Solver, SolverOptions, StudyError
from backoff_fw_solvers.highs import Highs

_INPUTS = {"g": "cost", "lba": "row_lower", "uba": "row_upper", "lbx": "lower", "ubx": "upper"}
_MAX_ENTRIES = 1_000_000


class Daqp(Solver):
    """DAQP, a dual active-set method for small, dense QPs such as those of MPC.

    Where it finds no optimum, HiGHS decides: DAQP calls some ill-conditioned QPs infeasible.
    """

    name = "daqp"
    # It has no clock, but within its limits on size and iterations it is done in a second or so.
    problem_classes = keeps_time_limit = frozenset({"qp"})

    def __init__(self, options: SolverOptions) -> None:
        super().__init__(options)
        self._loaded: LinearProblem | None = None
        self._shape: tuple[int, int, bool] | None = None

    @classmethod
    def version(cls) -> str:
        return f"casadi {ca.__version__}"

    def solve(self, problem: LinearProblem, time_limit: float) -> Solution:
        last = self._loaded
        if not (last and problem.matrix is last.matrix and problem.hessian is last.hessian):
            self._load(problem)
        for name, key in _INPUTS.items():
            self._arrays[name][:] = getattr(problem, key)
        self._trigger()
        # It takes no notice of a row whose entries are all near zero.
        missed = self._empty.size and np.any(
            (problem.row_lower[self._empty] > 0) | (problem.row_upper[self._empty] < 0)
        )
        if self._buffer.stats()["success"] and not missed:
            return Solution("optimal", self._arrays["x"].copy(), duals=-self._arrays["lam_a"])
        return self._highs.solve(problem, time_limit)

    @cached_property
    def _highs(self) -> Highs:
        return Highs(SolverOptions(tolerance=self.options.tolerance))

    def _load(self, problem: LinearProblem) -> None:
        rows, columns = problem.matrix.shape
        if (rows + columns) * columns > _MAX_ENTRIES:
            raise StudyError.at(
                "",
                f"daqp takes dense QPs of up to {_MAX_ENTRIES:,} entries, and this one has "
                f"{columns} variables and {rows} rows. Choose highs.",
            )
        H = problem.hessian.toarray()
        eigenvalues = np.linalg.eigvalsh(H)
        shape = (rows, columns, bool(eigenvalues[0] <= 1e-10 * max(eigenvalues[-1], 1)))
        if shape != self._shape:
            self._build(*shape)
        self._arrays["h"][:] = H.ravel("F")
        A = problem.matrix.toarray()
        self._arrays["a"][:] = A.ravel("F")
        self._empty = np.flatnonzero(abs(A).max(axis=1) < 1e-5)
        self._loaded, self._shape = problem, shape

    def _build(self, rows: int, columns: int, singular: bool) -> None:
        settings = {"primal_tol": self.options.tolerance, "iter_limit": 100 + 10 * (rows + columns)}
        if singular:
            # It factors the Hessian. Where it cannot, it takes proximal steps.
            settings |= {"eps_prox": 1e-3, "eta_prox": self.options.tolerance}
        shapes = {"h": ca.Sparsity.dense(columns, columns), "a": ca.Sparsity.dense(rows, columns)}
        options = {"daqp": settings | self.options.native, "error_on_fail": False}
        try:
            solver = self._solver = ca.conic("qp", "daqp", shapes, options)
        except RuntimeError as error:
            cause = str(error).splitlines()[-1].split(": ", 1)[-1]
            raise StudyError.at("native", f"DAQP refuses it ({cause}). See its manual.") from None
        self._buffer, self._trigger = solver.buffer()
        self._arrays = {}
        for name in ("h", "a", *_INPUTS):
            self._arrays[name] = np.zeros(solver.nnz_in(name))
            self._buffer.set_arg(solver.index_in(name), self._arrays[name].data)
        for name in ("x", "lam_a", "lam_x", "cost"):
            self._arrays[name] = np.zeros(solver.nnz_out(name))
            self._buffer.set_res(solver.index_out(name), self._arrays[name].data)
