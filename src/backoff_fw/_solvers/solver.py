"""The interface of a solver back end."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

from attrs import frozen

from backoff_fw._arrays import Array, Mask
from backoff_fw._component import Component
from backoff_fw._solvers.problems import LinearProblem, Solution
from backoff_fw._study.schema import option

GLOBAL = "global_optima"


@frozen
class SolverOptions:
    """Options that mean the same for every solver."""

    time_limit: float | None = option(None, above=0, doc="Seconds for each problem.")
    tolerance: float = option(1e-8, above=0, at_most=1e-2, doc="Feasibility and optimality.")
    gap: float = option(1e-6, at_least=0, doc="The relative gap at which a MILP is done.")
    threads: int = option(1, at_least=1, at_most=1024, doc="Threads that the solver may use.")
    seed: int = option(0, at_least=0, at_most=2**31 - 1, doc="The solver's random seed.")
    native: dict[str, Any] = option({}, doc="The solver's own options, passed through.")


class Solver(Component):
    """Solves the `problem_classes` that it declares. Import the native library late.

    A back end only translates, and the core checks what it says. It never meets NaN, crossed
    bounds or a problem without variables. It says `infeasible` for "infeasible or unbounded".
    A `StudyError` that it raises (a bad native option, a licence) stops the study; any other
    exception is a `failed` solve. One that provides "global_optima" gives a `bound` for an NLP too,
    which holds over the whole of the variables' ranges unless it says `proven=False`.
    """

    problem_classes: ClassVar[frozenset[str]]
    keeps_time_limit: ClassVar[frozenset[str]] = frozenset()
    """The classes for which it stops in time. Under a time limit, a problem of any other class is
    solved in a copy of the process, which can be killed and keeps no warm start."""
    Options = SolverOptions

    def __init__(self, options: SolverOptions) -> None:
        self.options = options

    @classmethod
    def version(cls) -> str:
        """The native library's version."""
        return ""

    @abstractmethod
    def solve(self, problem: Any, time_limit: float) -> Solution:
        """Solve a `LinearProblem` or `NonlinearProblem` in `time_limit` seconds (may be inf)."""

    def batch_duals(self, problem: LinearProblem, row_upper: Array, active: Mask) -> Array | None:
        """Optional: the duals of "minimise x'x / 2 with matrix x <= b", for each row b at once.

        A predictive controller poses these QPs. `active` guesses each one's active rows. Where
        there are no duals, or they are not those of the optimum, the QP comes to `solve`.
        """
        return None
