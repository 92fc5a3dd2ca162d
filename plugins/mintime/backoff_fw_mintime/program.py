"""What the linear and the nonlinear programs of a recovery have in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal, Self
from weakref import WeakValueDictionary

import numpy as np
from attrs import frozen
from numpy.typing import ArrayLike

from backoff_fw.api import Array, Context, Indices, LinearProblem, NonlinearProblem, Solution
from backoff_fw_mintime.records import MinTimeProblem, Plan
from backoff_fw_mintime.scaled_system import ROUNDING
from backoff_fw_mintime.settings import MinTimeSettings

FEASIBILITY = 1e-7  # By how much a solver may miss a row, in scaled units.
NEARLY = 1e-6  # Figures this close count as equal: well above what a solver leaves.
GAVE_UP = ("infeasible", "unbounded", "limit", "failed")
NOT_CHEAPEST = "A plan is fastest, but the search for one of least effort failed."
_TILT = 1e-4  # Of the price of effort: enough for a solver to see, too little for a user to.

_IN_USE: WeakValueDictionary[tuple[type, Context, MinTimeProblem], Any] = WeakValueDictionary()


class SolverStopped(Exception):
    """A solver gave no answer."""

    def __init__(self, status: Literal["limit", "failed"], message: str) -> None:
        super().__init__(message)
        self.status = status


@frozen
class Feasibility:
    """Whether a recovery fits in a number of steps, and if not, the limit that weighs most.

    `share` is how much of the events, scaled down or up, a linear plant can recover from.
    """

    feasible: bool
    share: float = math.nan
    limit: str | None = None
    proven: bool = False


@frozen(eq=False)
class SteadyInputs:
    """The steady inputs that hold the targets and go least beyond their limits, if any do.

    `beyond` is in shares of the inputs' ranges, and negative where they have room left.
    """

    inputs: Array | None
    beyond: float = math.inf
    limit: str | None = None
    proven: bool = False


class Bounds:
    """The bounds of a program's rows, or of its columns, which are added in blocks."""

    def __init__(self) -> None:
        self.count = 0
        self._blocks: list[Array] = []

    def add(
        self, shape: Sequence[int], lower: ArrayLike = -math.inf, upper: ArrayLike = math.inf
    ) -> Indices:
        """The numbers of the new rows or columns, as an array of the given shape."""
        block = np.empty((2, *shape))
        block[0], block[1] = lower, upper
        self._blocks.append(block.reshape(2, -1))
        first, self.count = self.count, self.count + math.prod(shape)
        return np.arange(first, self.count).reshape(shape)

    def stacked(self) -> Array:
        """The lower bounds, and the upper."""
        return np.hstack(self._blocks)


class ScaledProblem:
    """A problem's events and limits in scaled units. Small events are magnified by `zoom`."""

    def __init__(self, problem: MinTimeProblem) -> None:
        plant, system = problem.plant, problem.plant.conditioned
        self.problem, self.system, m = problem, system, system.matrices
        steps = np.array([event.disturbance - plant.disturbance for event in problem.events])
        targets = np.array([event.target - plant.outputs for event in problem.events])
        targets /= system.output_unit
        size = abs(np.hstack([steps @ m.E.T, steps @ m.F.T, targets])).max()
        self.zoom = 1 / size if 0 < size < 1 else 1.0
        self.disturbances, self.targets = steps * self.zoom, targets * self.zoom
        self.input_unit = system.input_unit / self.zoom
        self.given = problem.given / self.input_unit
        self.lower, self.upper = plant.lower / self.input_unit, plant.upper / self.input_unit
        self.max_move, self.slack = plant.max_move / self.input_unit, m.slack * self.zoom
        self.fading = [system.uncontrollable.fading(d, problem.latest) for d in self.disturbances]

    def plan(self, inputs: Array, deviations: Array) -> Plan:
        """From scaled inputs, and the states' deviations from rest in the plant's units."""
        plant, given = self.problem.plant, self.problem.given
        inputs = np.clip(inputs * self.input_unit, plant.lower, plant.upper) + 0.0  # Never -0.0.
        inputs[: len(given)] = given[: len(inputs)]
        return Plan(inputs, plant.start + deviations)

    def scenario_tree(self, steps: int) -> Indices:
        """For each event and step, the number of the node that sets its inputs; -1 if given.

        Events that look alike have the same node, so no plan can use what is not measured yet.
        This is the non-anticipativity of problem P4 (Carvalho, Westerberg and Morari, 1989).
        """
        shared, ahead = self.problem.shared, np.arange(len(self.given), steps + 1)
        partings = np.unique(shared)
        alike = np.array([(shared >= parting).argmax(axis=1) for parting in partings])
        first_alike = alike[np.searchsorted(partings, ahead, side="right")].T
        _, numbers = np.unique(first_alike * (steps + 1) + ahead, return_inverse=True)
        tree = np.full((len(shared), steps + 1), -1)
        tree[:, ahead] = numbers.reshape(first_alike.shape)
        return tree

    def effort_prices(self, tree: Indices) -> Array:
        """By node and input: effort is the sum of the inputs' sizes, each as a share of its range.

        A slight tilt makes the cheapest plan unique, so that every solver finds the same one.
        """
        _, step = np.nonzero(tree >= 0)
        by_node = np.bincount(tree[tree >= 0], 1 + _TILT * np.sqrt(step / tree.shape[1]))
        by_input = (1 + _TILT * np.sin(np.arange(self.lower.size))) / self.problem.plant.input_range
        return np.asarray(np.outer(by_node, by_input) * self.input_unit)


class RecoveryProgram(ABC):
    """The optimisation problems that answer one `MinTimeProblem`."""

    def __init__(self, context: Context, problem: MinTimeProblem) -> None:
        self.context, self.problem, self.plant = context, problem, problem.plant
        self.scaled, self.first_possible = ScaledProblem(problem), problem.earliest
        self._rest_tolerance = context.settings_as(MinTimeSettings).rest_tolerance
        self._attempts: dict[int, Feasibility] = {}
        layout = self.plant.layout
        ends = ("min", "max", "max_move")
        self._input_limits = [f"{label}.{end}" for end in ends for label in layout.inputs.labels]
        self._constraints = [layout.constraints[index].name for index in self.plant.constraint_of]

    @classmethod
    def of(cls, context: Context, problem: MinTimeProblem) -> Self:
        """The program that is in use for a problem, or else a new one.

        While the planner holds it, a built-in optimizer gets the same, and nothing is solved twice.
        """
        key = cls, context, problem
        program = _IN_USE[key] = _IN_USE.get(key) or cls(context, problem)
        return program

    def attempt(self, steps: int) -> Feasibility:
        """Whether every event can have recovered at this step."""
        if steps < self.first_possible:
            return Feasibility(False, 0.0, proven=self.plant.is_linear)
        if steps not in self._attempts:
            self._attempts[steps] = self._attempt(steps)
        return self._attempts[steps]

    @abstractmethod
    def _attempt(self, steps: int) -> Feasibility: ...

    @abstractmethod
    def plans(self, steps: int) -> tuple[Plan, ...]:
        """The plans of least effort, for a number of steps that is feasible."""

    @abstractmethod
    def steady_inputs(self) -> SteadyInputs:
        """The one steady input that would hold all the events."""

    @abstractmethod
    def runs_away(self) -> bool:
        """Whether the given inputs leave the plant where no others can bring it back from."""

    @abstractmethod
    def unavoidable(self) -> str | None:
        """A constraint that is proven to be broken, whatever the inputs after the given ones."""

    def solve(self, problem: LinearProblem | NonlinearProblem, *allowed: str) -> Solution:
        """An optimum, or a solution of an allowed status."""
        self.context.check_time()
        solution = self.context.solve(problem)
        if solution.status != "optimal":
            self.context.check_time()
        if solution.status == "optimal" or solution.status in allowed:
            return solution
        raise stopped(problem, solution)

    def _steady_at(self, scaled_inputs: Array, proven: bool = False) -> SteadyInputs:
        plant, inputs = self.plant, scaled_inputs * self.scaled.input_unit
        beyond = np.array([plant.lower - inputs, inputs - plant.upper]) / plant.input_range
        limit = weightiest(self._input_limits, beyond.ravel() + NEARLY)
        return SteadyInputs(inputs, float(beyond.max()), limit, proven)

    def _costliest_limit(self, reduced: Array, moves: Array, constraints: Array) -> str | None:
        """The limit whose easing by one per cent would help most.

        The arguments are the inputs' reduced costs, and the rows' duals, with a row for each step.
        """
        scaled = self.scaled
        prices = [np.maximum(reduced, 0), np.maximum(-reduced, 0), abs(moves), abs(constraints)]
        sizes = np.concatenate([-scaled.lower, scaled.upper, scaled.max_move, scaled.slack])
        weights = np.concatenate([p.sum(axis=0) for p in prices]) * np.nan_to_num(sizes, posinf=0)
        return weightiest(self._input_limits + self._constraints, weights)


def stopped(problem: LinearProblem | NonlinearProblem, solution: Solution) -> SolverStopped:
    """The error for a solution that is no answer."""
    return SolverStopped(
        "limit" if solution.status == "limit" else "failed",
        f"the {problem.problem_class.upper()} solver ended as {solution.status}: "
        f"{solution.message or 'it gave no cause'}",
    )


def weightiest(names: Sequence[str], weights: Array) -> str | None:
    """The name of most weight, and the first in a tie. None if nothing has any weight."""
    most = weights.max(initial=0)
    return names[int(np.argmax(weights > most * (1 - NEARLY)))] if most > ROUNDING else None
