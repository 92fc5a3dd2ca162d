"""What a part can reach while it works. There is no global state: each run has its own."""

from __future__ import annotations

import math
import time
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from attrs import AttrsInstance, Factory, define, evolve, fields, frozen

from backoff_fw._control.control_law import Tuning
from backoff_fw._errors import StudyError, TimeLimitError
from backoff_fw._interrupts import raise_if_interrupted
from backoff_fw._models.model import Model
from backoff_fw._plugins.disturbances import Box
from backoff_fw._plugins.interfaces import ROLES
from backoff_fw._plugins.part_log import PartLog
from backoff_fw._plugins.solver_choice import DEFAULT_SOLVERS, SolverChoice
from backoff_fw._solvers.checked import CheckedSolver
from backoff_fw._solvers.problems import LinearProblem, NonlinearProblem, Solution
from backoff_fw._study.key_log import KeyLog
from backoff_fw._study.schema import TableReader
from backoff_fw._study.settings import Settings
from backoff_fw._study.study import with_parents
from backoff_fw._threads import thread_count

if TYPE_CHECKING:
    from backoff_fw._models.steady import OperatingPoint
    from backoff_fw._plugins.interfaces import (
        Approximator,
        FeedbackController,
        Optimizer,
        Part,
        Simulator,
        StabilityAnalyzer,
        WorstCaseSearcher,
    )
    from backoff_fw._plugins.method import Method
    from backoff_fw._plugins.progress import Progress
    from backoff_fw._plugins.registry import Registry
    from backoff_fw._solvers.export import MpsExport
    from backoff_fw._study.study import Study

_MOST_NAMED = 20  # In one warning, so that it can still be read.

AnyPart = TypeVar("AnyPart", bound="Part")
AnyTable = TypeVar("AnyTable", bound=AttrsInstance)


@frozen
class Choice:
    """A class that the study chose, with its options."""

    part: type[Any]
    options: Any


@define
class Run:
    """What the contexts of one run share."""

    study: Study
    registry: Registry
    method: type[Method]
    settings: Settings
    controller: AttrsInstance | None
    parts: dict[str, Choice]
    solvers: dict[str, SolverChoice]
    key_log: KeyLog
    progress: Progress | None = None
    is_aside: bool = False
    """Whether the question is one on the side, whose points do not answer the study."""
    export: MpsExport | None = None
    started: float = Factory(time.monotonic)
    threads: int = Factory(thread_count)
    warnings: list[str] = Factory(list)
    unused: dict[str, list[str]] = Factory(dict)
    """The keys that have no part in the answer, under the sentence that says why."""
    part_log: PartLog = Factory(PartLog)
    counts: Counter[str] = Factory(Counter)
    solvers_used: dict[str, CheckedSolver] = Factory(dict)

    @contextmanager
    def warnings_apart(self) -> Iterator[list[str]]:
        """Moves those of a piece of work into a list of their own, as it may yet be discarded."""
        before, own = len(self.warnings), list[str]()
        yield own
        own[:], self.warnings[before:] = self.warnings[before:], []

    def leave_out(self, keys: Iterable[str], why: str) -> None:
        """Warn of those keys that no earlier warning covers."""
        named = {key for listed in self.unused.values() for key in listed}
        if new := [key for key in keys if named.isdisjoint(with_parents(key))]:
            self.unused.setdefault(why, []).extend(new)


def _read_options(part: type[Any], options: dict[str, Any]) -> Any:
    reader = TableReader()
    record = reader.read(part.Options, options, part.name)
    if reader.mistakes:
        raise StudyError(*reader.mistakes)
    return record


def _listed(keys: list[str]) -> str:
    more = len(keys) - _MOST_NAMED
    return ", ".join(keys[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _as_table(table: AttrsInstance | None, kind: type[AnyTable]) -> AnyTable:
    if isinstance(table, kind):
        return table
    return kind(**{f.name: getattr(table, f.name) for f in fields(kind) if hasattr(table, f.name)})


class Context:
    """A model, the study's settings, and the chosen parts and solvers at work on that model."""

    def __init__(self, run: Run, model: Model, parts: dict[str, Choice] | None = None) -> None:
        self._run = run
        self._parts = run.parts if parts is None else parts
        self._sessions: dict[str, CheckedSolver] = {}
        self.model = model
        self.settings: Settings = run.settings
        """`[study]`, in the method's `Settings` class."""
        self.controller: AttrsInstance | None = run.controller
        """`[controller]`, in the class for its `kind`; None under a method without one."""
        self.tuning: Tuning = Tuning()
        """What the optimizer has chosen for all that `[controller]` leaves open."""
        self.counts = run.counts
        """Tallies of work, such as simulations. They go into the result's provenance."""
        self.threads = run.threads
        """How many threads a part may keep busy. No answer may depend on it."""

    @cached_property
    def _method(self) -> Method:
        """One instance checks the study and answers it, so that it sets up only once."""
        return self._run.method(self)

    def settings_as(self, kind: type[AnyTable]) -> AnyTable:
        """`settings`, typed as an attrs class. Keys that the method lacks take their defaults."""
        return _as_table(self.settings, kind)

    def controller_as(self, kind: type[AnyTable]) -> AnyTable:
        """`controller`, typed as an attrs class. Keys that it lacks take their defaults."""
        return _as_table(self.controller, kind)

    def with_model(self, model: Model) -> Context:
        """The same run on another model, such as an approximation. Its parts are made anew."""
        return Context(self._run, model, self._parts)

    def _with_settings(self, **changes: Any) -> Context:
        """The same run and model, for a question on the side."""
        run = evolve(self._run, settings=evolve(self.settings, **changes), is_aside=True)
        return Context(run, self.model, self._parts)

    def with_part(self, role: str, name: str, **options: Any) -> Context:
        """The same run with another part in one role. One that the study set keeps its options."""
        part: type[Any] = self._run.registry.part(ROLES[role], name)
        choice = self._parts.get(role)
        if choice is None or choice.part is not part or options:
            choice = Choice(part, _read_options(part, options))
        context = Context(self._run, self.model, {**self._parts, role: choice})
        context.tuning = self.tuning
        return context

    def has(self, role: str) -> bool:
        """Whether the method or the study chose a part for a role, such as "approximator"."""
        return role in self._parts

    @cached_property
    def box(self) -> Box:
        """The model's disturbances. One without a `motion` is a step; under "sequences", any."""
        is_sampled = self._provides("simulator", "sequences")
        return Box.of(self.model.layout.disturbances, "any" if is_sampled else "step")

    @cached_property
    def approximator(self) -> Approximator:
        return self._chosen("approximator")  # type: ignore[no-any-return]

    @cached_property
    def simulator(self) -> Simulator:
        return self._chosen("simulator")  # type: ignore[no-any-return]

    @cached_property
    def searcher(self) -> WorstCaseSearcher:
        return self._chosen("searcher")  # type: ignore[no-any-return]

    @cached_property
    def optimizer(self) -> Optimizer[Any, Any]:
        return self._chosen("optimizer")  # type: ignore[no-any-return]

    @cached_property
    def analyzer(self) -> StabilityAnalyzer:
        return self._chosen("analyzer")  # type: ignore[no-any-return]

    @cached_property
    def feedback(self) -> FeedbackController:
        """The part that `controller.kind` names."""
        return self._chosen("controller")  # type: ignore[no-any-return]

    def part(self, interface: Callable[..., AnyPart], name: str, **options: Any) -> AnyPart:
        """Any registered part on this model, whatever the study chose."""
        part: type[AnyPart] = self._run.registry.part(interface, name)
        record = _read_options(part, options)
        return self._run.part_log.noted(part(self, record), record)

    def solve(self, problem: LinearProblem | NonlinearProblem) -> Solution:
        """Solve with the study's solver for the problem's class, and check what comes back."""
        if problem.problem_class not in self._sessions:
            self._sessions[problem.problem_class] = self.solver(problem.problem_class)
        return self._sessions[problem.problem_class].solve(problem)

    def solver(self, problem_class: str) -> CheckedSolver:
        """A solver of its own for a run of like problems, which keeps its warm start."""
        choice = self._run.solvers[problem_class]
        solver = CheckedSolver(choice.solver, choice.options, self.seconds_left, self._run.export)
        if earlier := self._run.solvers_used.get(problem_class):
            solver.tally = earlier.tally
        if problem_class == "qp" and choice.solver.name != DEFAULT_SOLVERS["qp"]:
            solver._backup = self._solve_by_default
        self._run.solvers_used[problem_class] = solver
        return solver

    def rng(self, purpose: str) -> np.random.Generator:
        """Random numbers fixed by the study's seed, with a stream for each purpose."""
        return np.random.default_rng([self.settings.seed, zlib.crc32(purpose.encode())])

    def seconds_left(self) -> float:
        limit = self.settings.time_limit or math.inf
        return float(limit - (time.monotonic() - self._run.started))

    def check_time(self) -> None:
        """Raise `TimeLimitError` once the time limit has passed. Call it in every long loop."""
        raise_if_interrupted()
        if self.seconds_left() <= 0:
            raise TimeLimitError(f"The time limit of {self.settings.time_limit:g} s was reached.")
        if self._run.progress:
            self._run.progress.tell(self._run)

    def progress(self, text: str) -> None:
        """Say what is being done, for whoever watches. The counts and the time are added to it."""
        if self._run.progress:
            self._run.progress.enter(text)
            self._run.progress.tell(self._run)

    def _show_best(self, point: OperatingPoint | None, *, is_verified: bool = False) -> None:
        if self._run.progress and not self._run.is_aside:
            self._run.progress.offer(self.model.layout, point, is_verified=is_verified)

    def warn(self, text: str) -> None:
        """Add a warning to the result, once."""
        if text not in self._run.warnings:
            self._run.warnings.append(text)

    @property
    def warnings(self) -> list[str]:
        """Those so far. After `check`, they name what the method will not use."""
        return self._run.warnings + [
            f"Not used: {_listed(keys)}. {why}" for why, keys in self._run.unused.items()
        ]

    def _provides(self, role: str, capability: str) -> bool:
        return self.has(role) and capability in self._parts[role].part.provides

    def _solve_by_default(self, problem: LinearProblem) -> Solution:
        named, default = (
            self._run.solvers["qp"].solver,
            self._run.registry.solver(DEFAULT_SOLVERS["qp"]),
        )
        self.warn(
            f"The QP solver '{named.name}' failed on some QPs, which went to '{default.name}'."
        )
        self.counts["qps_passed_on"] += 1
        return CheckedSolver(default, default.Options(), self.seconds_left).solve(problem)

    def _chosen(self, role: str) -> Any:
        if not self.has(role):
            raise StudyError.at(f"plugins.{role}", f"is missing. Name the {role} to use.")
        choice = self._parts[role]
        return self._run.part_log.noted(choice.part(self, choice.options), choice.options)
