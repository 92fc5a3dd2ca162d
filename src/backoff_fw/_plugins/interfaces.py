"""The interfaces that work on a Model."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._component import Component
from backoff_fw._control.control_law import ControlLaw, Tuning, TuningParameter
from backoff_fw._control.linear_system import LinearSystem
from backoff_fw._models.algebraic import Algebra
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.disturbances import Box, Signal
from backoff_fw._plugins.peak_differences import PeakDifferences
from backoff_fw._plugins.records import (
    Approximation,
    ClosedLoop,
    Region,
    Stability,
    Trajectory,
    WorstCase,
)
from backoff_fw._study.settings import BackoffSettings

if TYPE_CHECKING:
    from backoff_fw._plugins.context import Context

Question = TypeVar("Question")
Best = TypeVar("Best")


class Part(Component):
    """Works on `context.model`. `options` is its table in `[plugins]`, read into `Options`."""

    def __init__(self, context: Context, options: Any) -> None:
        self.context = context
        self.model = context.model
        self.options = options


class Approximator(Part):
    """Makes a simpler model."""

    @abstractmethod
    def approximate(self, region: Region) -> Approximation:
        """A model that stands in for the context's within the region."""

    def check_model(self) -> None:
        """Raise `StudyError` for a model that it cannot take. A back-off asks before any work."""


class Simulator(Part):
    """Gives steady states and trajectories. Only `simulate` has to be written.

    Every method raises `SimulationError` where the plant cannot be followed.
    """

    __differences: PeakDifferences | None = None

    @abstractmethod
    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        """The response to a step at time zero, over `context.settings.horizon` at least.

        With `settings.beyond_horizon`, it goes on until the plant settles or clearly never does.
        A simulator that provides "sequences" also takes a row of disturbances for each sample.
        One that provides "motions" also takes a `Signal.table`, and reads a step by `Signal.of`.
        """

    def steady_state(self, decisions: Array) -> OperatingPoint:
        """The plant at rest under the nominal disturbance."""
        return self.model.steady_states.at(decisions)

    def settle(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        """The steady state under a disturbance, as a trajectory of one row."""
        if self.model.layout.states.size:
            path = self.simulate(point, disturbance)
            states, unknowns, excess = path.states[-1], path.unknowns[-1], path.excess[-1]
            if path.ending == "oscillating":
                excess = path.excess[len(path.time) // 2 :].max(axis=0)
        else:
            states, unknowns = point.states, self.algebra.after_step(point, disturbance)
            path, excess = None, self.algebra.excess(point, disturbance, states, unknowns)
        return Trajectory(
            time=np.array([math.inf]),
            states=states[None],
            unknowns=unknowns[None],
            excess=excess[None],
            peak=excess,
            peak_time=np.full(excess.size, math.inf),
            ending=path.ending if path else "settled",
            restless=path.restless if path else (),
        )

    def respond(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        """What the study asks about: `simulate`, or `settle` where it leaves transients out."""
        self.context.check_time()
        self.context.counts["simulations"] += 1
        if self.model.layout.states.size and self.context.settings_as(BackoffSettings).transients:
            return self.simulate(point, disturbance)
        return self.settle(point, disturbance)

    def respond_to_each(
        self, point: OperatingPoint, disturbances: Sequence[Array]
    ) -> Iterator[Trajectory]:
        """`respond` to each disturbance, in order. The first that fails ends the batch.

        A simulator that can run them side by side, on `context.threads`, replaces this.
        """
        return (self.respond(point, disturbance) for disturbance in disturbances)

    def peaks(self, point: OperatingPoint, disturbances: Sequence[Array]) -> tuple[Array, Array]:
        """`peak` and `peak_time` of the response to each disturbance, a row for each.

        A simulator that is quicker without whole trajectories replaces this.
        """
        found = [(path.peak, path.peak_time) for path in self.respond_to_each(point, disturbances)]
        return np.array([peak for peak, _ in found]), np.array([time for _, time in found])

    def replay(self, point: OperatingPoint, signal: Signal) -> Iterator[Trajectory]:
        """The response to a long signal without jumps, in stretches that follow each other.

        The plant starts settled under the signal's first row, and is left at its last. Only the
        built-in simulators that check a point are asked for this.
        """
        raise NotImplementedError(f"The simulator '{self.name}' replays no records.")

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        """The gradient of a constraint's peak, found at `time`, by decisions and disturbances.

        The operating point moves with the decisions. This default takes finite differences.
        """
        known = self.__differences
        if not (known and known.point is point and known.tuning is self.context.tuning):
            known = self.__differences = PeakDifferences(self, point)
        by_decisions, by_disturbances = known.jacobians(disturbance)
        return by_decisions[constraint].copy(), by_disturbances[constraint].copy()

    @property
    def rough(self) -> Simulator:
        """A quicker and less exact form of this simulator, for screening many disturbances."""
        return self

    @cached_property
    def algebra(self) -> Algebra:
        """The model's values and algebraic unknowns at any instant."""
        return Algebra._of(self.model)


class WorstCaseSearcher(Part):
    """Finds the worst disturbance for each constraint, with `context.simulator`."""

    @abstractmethod
    def search(
        self, point: OperatingPoint, box: Box, starts: Sequence[Array] = ()
    ) -> tuple[WorstCase, ...]:
        """A worst case for each constraint, no milder than `starts` or the nominal disturbance.

        A `SimulationError` is an unsafe scenario: let it pass to the caller.
        """


class Optimizer(Part, Generic[Question, Best]):
    """Answers a study's question. It provides the capability that names the question.

    For "backoff" that is a `BackoffProblem`, and the answer a `Candidate`.
    """

    @abstractmethod
    def optimize(self, problem: Question) -> Best:
        """The best decisions or inputs; at the time limit, the best so far."""


class StabilityAnalyzer(Part):
    """Judges a closed loop."""

    @abstractmethod
    def analyze(self, loop: ClosedLoop) -> Stability:
        """A verdict with its evidence."""


class FeedbackController(Part):
    """Moves the inputs from the measured outputs, once a sample. Only `design` has to be written.

    A study chooses it by `controller.kind`, and `options` is the rest of `[controller]`.
    """

    @abstractmethod
    def design(self, point: OperatingPoint, plant: LinearSystem, tuning: Tuning) -> ControlLaw:
        """The law that holds the plant at a point. `plant` is its sampled linear model there.

        Raise `SimulationError` where no law of this kind can.
        """

    def tuning_parameters(self) -> Mapping[str, TuningParameter]:
        """What the optimizer may choose, by name, in the order in which to try them."""
        return {}


ROLES: dict[str, Any] = {
    "approximator": Approximator,
    "simulator": Simulator,
    "searcher": WorstCaseSearcher,
    "optimizer": Optimizer,
    "analyzer": StabilityAnalyzer,
}
