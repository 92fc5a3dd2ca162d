"""The interface of a solver back end."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

from attrs import frozen

from backoff_fw._plugins.component import Component
from backoff_fw._solving.problems import Solution
from backoff_fw._study.schema import option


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
    """Solves the `problem_classes` that it declares. Import the native library late."""

    problem_classes: ClassVar[frozenset[str]]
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
