"""The `[solvers]` table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from attrs import frozen

from backoff_fw._errors import StudyError, suggest
from backoff_fw._solving.solver import Solver, SolverOptions
from backoff_fw._study.schema import TableReader

if TYPE_CHECKING:
    from backoff_fw._plugins.registry import Registry

DEFAULT_SOLVERS = {"lp": "highs", "milp": "highs", "qp": "highs", "nlp": "ipopt"}


@frozen
class SolverChoice:
    solver: type[Solver]
    options: SolverOptions


def choose_solvers(
    table: Mapping[str, Any], registry: Registry, reader: TableReader
) -> dict[str, SolverChoice]:
    """A back end for each problem class. Mistakes go to the reader."""
    chosen = {}
    for problem_class, given in {**DEFAULT_SOLVERS, **table}.items():
        key = f"solvers.{problem_class}"
        if problem_class not in DEFAULT_SOLVERS:
            reader.report(key, f"unknown key. {suggest(problem_class, DEFAULT_SOLVERS)}")
            continue
        entry = dict(given) if isinstance(given, Mapping) else {"name": given}
        try:
            solver = registry.solver(str(entry.pop("name", DEFAULT_SOLVERS[problem_class])), key)
        except StudyError as error:
            reader.mistakes += error.mistakes
            continue
        if problem_class not in solver.problem_classes:
            reader.report(key, f"'{solver.name}' cannot solve this class of problem.")
        chosen[problem_class] = SolverChoice(solver, reader.read(solver.Options, entry, key))
    return chosen
