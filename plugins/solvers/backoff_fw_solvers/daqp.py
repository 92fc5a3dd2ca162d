"""DAQP, the dual active-set solver of Arnström, Bemporad and Axehill (2022)."""

import math
import time
from functools import cached_property
from importlib.metadata import version
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    LinearProblem,
    Mask,
    Solution,
    Solver,
    SolverOptions,
    StudyError,
    suggest,
)
from backoff_fw_solvers.highs import Highs

_MAX_ENTRIES = 1_000_000  # Its factors are dense.
_SINGULAR = 1e-10  # The Hessian's least eigenvalue, as a share of its largest.
_PROXIMAL_WEIGHT = 1e-3  # Added to a singular Hessian, which DAQP could not factor.
_EMPTY_ROW = 1e-5  # DAQP takes no notice of a row whose entries are all smaller.
_SOLVED = (1, 4)  # DAQP's exit flags for an optimum: exact, and at the level of rounding.
_NEARLY_MET = 1e-6  # What the core's check lets pass, in a row of size one.
_FINE = {"sing_tol": 1e-15, "zero_tol": 1e-15}  # Pivots count down to the rounding.
_ACTIVE, _SOFT = 1, 8  # DAQP's flags for a row.


class Daqp(Solver):
    """DAQP, a dual active-set method for small, dense QPs such as those of MPC.

    Where it finds no optimum, even with finer pivots, HiGHS decides: DAQP calls some
    ill-conditioned QPs infeasible.
    """

    name = "daqp"
    problem_classes = keeps_time_limit = frozenset({"qp"})

    def __init__(self, options: SolverOptions) -> None:
        super().__init__(options)
        self._loaded: LinearProblem | None = None
        self._is_ready = False
        self._batched: LinearProblem | None = None

    @classmethod
    def version(cls) -> str:
        return version("daqp")

    def solve(self, problem: LinearProblem, time_limit: float) -> Solution:
        p, last, deadline = problem, self._loaded, time.monotonic() + time_limit
        if not (last and p.matrix is last.matrix and p.hessian is last.hessian):
            self._is_ready, self._loaded = self._load(p), p
        if self._is_ready and not (self._empty.size and self._breaks_an_empty_row(p)):
            upper = np.concatenate((p.upper, p.row_upper))
            lower = np.concatenate((p.lower, p.row_lower))
            for run in (self._run, self._run_finely):
                if (seconds := deadline - time.monotonic()) <= 0:
                    break
                if "time_limit" not in self.options.native:  # Zero is none.
                    self._model.settings = {"time_limit": seconds if seconds < math.inf else 0}
                if found := run(p, upper, lower):
                    return found
        if (seconds := deadline - time.monotonic()) <= 0:
            return Solution("limit", message="the time limit was reached")
        return self._highs.solve(p, seconds)

    def batch_duals(self, problem: LinearProblem, row_upper: Array, active: Mask) -> Array | None:
        if type(self).solve is not Daqp.solve or not _is_small(problem):
            return None  # A subclass with a `solve` of its own gets every QP.
        if problem is not self._batched:
            self._soft_model, self._flags = self._with_soft_rows(problem)
            self._batched = problem
        model, found = self._soft_model, dict[bytes, Array]()
        keys = [bounds.tobytes() for bounds in row_upper]  # Loops often share their past.
        starts = self._flags + np.intc(_ACTIVE) * active
        for key, bounds, start in zip(keys, row_upper, starts, strict=True):
            if key not in found:
                model.update(None, None, None, bounds, None, start)
                found[key] = model.solve()[3]["lam"]
        return -np.array([found[key] for key in keys])

    def _with_soft_rows(self, problem: LinearProblem) -> tuple[Any, Array]:
        """A variable that is in one row only makes that row soft, and DAQP needs no column for it.

        Most of a controller's variables are such.
        """
        A = problem.matrix.toarray()
        is_slack = np.count_nonzero(A, axis=0) == 1
        is_slack &= A[:, ~is_slack].any(axis=1) @ (A != 0)  # DAQP ignores a row that is empty.
        softness, A = (A[:, is_slack] ** 2).sum(axis=1), A[:, ~is_slack].copy()
        flags, free = (_SOFT * (softness > 0)).astype(np.intc), np.full(len(A), np.inf)
        model = self._new_model(problem, {})
        model.setup(np.eye(A.shape[1]), None, A, free, -free, flags.copy())
        model.soft_weights(rho_l=softness, rho_u=softness)
        return model, flags

    def _run(self, p: LinearProblem, upper: Array, lower: Array) -> Solution | None:
        # A cold start takes no longer here, and makes each answer independent of the last.
        refusal = self._model.update(None, p.cost.copy(), None, upper, lower, self._inactive)
        x, _, flag, info = self._model.solve()
        if flag in _SOLVED and refusal >= 0:
            return Solution("optimal", x, duals=-info["lam"][x.size :])
        return None

    def _run_finely(self, p: LinearProblem, upper: Array, lower: Array) -> Solution | None:
        """DAQP takes rows that are nearly parallel for dependent, and then sees a conflict."""
        usual = self._model.settings
        self._model.settings = _FINE | self.options.native
        found = self._run(p, upper, lower)
        self._model.settings = {name: usual[name] for name in _FINE}
        if found is None or found.x is None:
            return None
        # A true conflict may now pass for a small angle.
        values = np.concatenate((found.x, p.matrix @ found.x))
        is_met = np.all((lower - _NEARLY_MET <= values) & (values <= upper + _NEARLY_MET))
        return found if is_met else None

    @cached_property
    def _highs(self) -> Highs:
        return Highs(evolve(self.options, native={}))

    def _breaks_an_empty_row(self, p: LinearProblem) -> bool:
        return bool(np.any((p.row_lower[self._empty] > 0) | (p.row_upper[self._empty] < 0)))

    def _load(self, problem: LinearProblem) -> bool:
        """Factor the matrices. False if DAQP is not to have this problem."""
        rows, columns = problem.matrix.shape
        if not _is_small(problem):
            raise StudyError.at(
                "",
                f"daqp takes dense QPs of up to {_MAX_ENTRIES:,} entries, and this one has "
                f"{columns} variables and {rows} rows. Choose highs.",
            )
        A, H = problem.matrix.toarray("C"), problem.hessian.toarray("C")
        proximal = {"eps_prox": _PROXIMAL_WEIGHT, "eta_prox": self.options.tolerance}
        self._model = model = self._new_model(problem, proximal if _is_singular(problem) else {})
        self._empty = np.flatnonzero(abs(A).max(axis=1) < _EMPTY_ROW)
        self._inactive, free = np.zeros(rows + columns, np.intc), np.full(rows + columns, np.inf)
        return bool(model.setup(H, np.zeros(columns), A, free, -free)[0] >= 0)

    def _new_model(self, problem: LinearProblem, settings: dict[str, float]) -> Any:
        import daqp

        model, steps = daqp.Model(), 100 + 10 * sum(problem.matrix.shape)
        settings = {"primal_tol": self.options.tolerance, "iter_limit": steps} | settings
        for name, value in (settings | self.options.native).items():
            if name not in model.settings:
                advice = suggest(name, model.settings)
                raise StudyError.at(f"native.{name}", f"is no option of DAQP. {advice}")
            try:
                model.settings = {name: value}
            except (TypeError, OverflowError):
                message = f"DAQP refuses {value!r}. See its manual."
                raise StudyError.at(f"native.{name}", message) from None
        return model


class Auto(Daqp):
    """DAQP for the small, strictly convex QPs of a controller, and HiGHS for all others."""

    name = "auto"

    @classmethod
    def version(cls) -> str:
        return f"daqp {Daqp.version()}, highs {Highs.version()}"

    def _load(self, problem: LinearProblem) -> bool:
        return _is_small(problem) and not _is_singular(problem) and super()._load(problem)


def _is_small(problem: LinearProblem) -> bool:
    rows, columns = problem.matrix.shape
    return bool((rows + columns) * columns <= _MAX_ENTRIES)


def _is_singular(problem: LinearProblem) -> bool:
    eigenvalues = np.linalg.eigvalsh(problem.hessian.toarray())
    return bool(eigenvalues[0] <= _SINGULAR * max(eigenvalues[-1], 1))
