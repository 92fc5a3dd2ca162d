"""What the linear and the nonlinear programs of a recovery have in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Context, LinearProblem, NonlinearProblem, Solution
from backoff_fw_mintime.records import MinTimeProblem, Plan


class SolverStopped(Exception):
    """A solver gave no answer."""

    def __init__(self, status: Literal["limit", "failed"], message: str) -> None:
        super().__init__(message)
        self.status = status


@frozen
class Attempt:
    """Whether a recovery fits in a number of steps, and if not, the limit that weighs most.

    `share` is how much of the events, scaled down or up, a linear plant can recover from.
    """

    feasible: bool
    share: float = math.nan
    limit: str | None = None
    proven: bool = False


@frozen(eq=False)
class Need:
    """The steady inputs that hold the targets and go least beyond their limits, if any do.

    `beyond` is in shares of the inputs' ranges, and negative where they have room left.
    """

    inputs: Array | None
    beyond: float = math.inf
    limit: str | None = None
    proven: bool = False


class Program(ABC):
    """The optimisation problems that answer one `MinTimeProblem`."""

    def __init__(self, context: Context, problem: MinTimeProblem) -> None:
        self.context, self.problem, self.plant = context, problem, problem.plant
        self.first_possible = problem.earliest
        self._attempts: dict[int, Attempt] = {}

    def attempt(self, steps: int) -> Attempt:
        """Whether every event can have recovered at this step."""
        if steps < self.first_possible:
            return Attempt(False, 0.0, proven=self.plant.is_linear)
        if steps not in self._attempts:
            self._attempts[steps] = self._attempt(steps)
        return self._attempts[steps]

    @abstractmethod
    def _attempt(self, steps: int) -> Attempt: ...

    @abstractmethod
    def plans(self, steps: int) -> tuple[Plan, ...]:
        """The plans of least effort, for a number of steps that is feasible."""

    @abstractmethod
    def need(self) -> Need:
        """The one steady input that would hold all the events."""

    def solve(self, problem: LinearProblem | NonlinearProblem, *allowed: str) -> Solution:
        """An optimum, or a solution of an allowed status."""
        self.context.check_time()
        solution = self.context.solve(problem)
        if solution.status != "optimal":
            self.context.check_time()
        if solution.status == "optimal" or solution.status in allowed:
            return solution
        raise SolverStopped(
            "limit" if solution.status == "limit" else "failed",
            f"the {problem.problem_class.upper()} solver ended as {solution.status}: "
            f"{solution.message or 'it gave no cause'}",
        )

    @abstractmethod
    def runs_away(self) -> bool:
        """Whether the given inputs leave the plant where no others can bring it back from."""

    @abstractmethod
    def unavoidable(self) -> str | None:
        """A constraint that is proven to be broken, whatever the inputs after the given ones."""

    def needing(self, inputs: Array, proven: bool = False) -> Need:
        plant = self.plant
        beyond = np.array([plant.lower - inputs, inputs - plant.upper]) / plant.input_range
        return Need(inputs, float(beyond.max()), self.heaviest(list(beyond + 1e-6)), proven)

    def costliest(
        self, sizes: Sequence[Array], reduced: Array, moves: Array, constraints: Array
    ) -> str | None:
        """The limit whose easing by one per cent would help most.

        The arguments are the limits' sizes, the inputs' reduced costs, and the rows' duals.
        """
        prices = [np.maximum(reduced, 0), np.maximum(-reduced, 0), abs(moves), abs(constraints)]
        return self.heaviest([p.sum(axis=0) * s for p, s in zip(prices, sizes, strict=True)])

    def heaviest(self, weights: Sequence[Array]) -> str | None:
        """The limit of most weight: of each `min`, each `max`, each `max_move`, the constraints."""
        stacked, layout = np.concatenate(weights), self.plant.layout
        if not stacked.max() > 1e-9:
            return None
        names = [f"{u}.{end}" for end in ("min", "max", "max_move") for u in layout.inputs.labels]
        names += [layout.constraints[index].name for index in self.plant.constraint_of]
        return names[int(np.argmax(stacked > stacked.max() * (1 - 1e-6)))]


def decision_tree(problem: MinTimeProblem, steps: int) -> Any:
    """For each event and step, the number of the decision that sets its inputs; -1 if given.

    Events that look alike have the same number, so no plan can use what is not measured yet.
    """
    ahead = np.arange(len(problem.given), steps + 1)
    partings = np.unique(problem.shared)
    alike = np.array([(problem.shared >= parting).argmax(axis=1) for parting in partings])
    first_alike = alike[np.searchsorted(partings, ahead, side="right")].T
    _, numbers = np.unique(first_alike * (steps + 1) + ahead, return_inverse=True)
    tree = np.full((len(problem.events), steps + 1), -1)
    tree[:, ahead] = numbers.reshape(first_alike.shape)
    return tree


def effort_weights(problem: MinTimeProblem, tree: Any) -> Array:
    """The price of each decision's inputs: the sum of their sizes, each as a share of its range.

    A slight tilt makes the cheapest plan unique, so that every solver finds the same one.
    """
    plant, (_, step) = problem.plant, np.nonzero(tree >= 0)
    weight = np.bincount(tree[tree >= 0], 1 + 1e-4 * np.sqrt(step / tree.shape[1]))
    return np.outer(weight, (1 + 1e-4 * np.sin(np.arange(plant.lower.size))) / plant.input_range)
