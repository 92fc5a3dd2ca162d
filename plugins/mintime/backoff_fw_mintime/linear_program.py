"""The LPs of a linear plant's recovery.

They do not ask whether a recovery is feasible, but for the largest share of the events that one
can be made from. That LP always has an optimum, whose duals prove that a share below 1 is all
there is, and tell which limit is the cause. Where they do not, or the solver finds no optimum, the
LP is posed a second way.
"""

from __future__ import annotations

import math
from typing import Literal, NamedTuple

import numpy as np

from backoff_fw.api import Array, Context, Indices, LinearProblem, Solution
from backoff_fw_mintime.certificate import least_cost, widened
from backoff_fw_mintime.fading import Fading
from backoff_fw_mintime.program import (
    FEASIBILITY,
    GAVE_UP,
    NEARLY,
    NOT_CHEAPEST,
    Feasibility,
    RecoveryProgram,
    SolverStopped,
    SteadyInputs,
    weightiest,
)
from backoff_fw_mintime.records import NEVER, MinTimeProblem, Plan
from backoff_fw_mintime.scaled_system import ROUNDING
from backoff_fw_mintime.transcription import LARGEST_SHARE, SHARE, LpBuilder, Transcription

ENOUGH = 1 - FEASIBILITY  # The share that counts as the whole event.
_GROWTH_IN_A_BLOCK = 30.0  # Of an unstable mode, so that a row's entries stay of like size.
_SHORTEST_BLOCK = 4  # A shorter one saves few entries in the constraints for its extra states.
_OTHER_BLOCK = 0.25  # Of the first, when an LP is posed again: few entries stay the same.
_SMALL = 100  # Constraints x states x inputs, up to which all rows cost less than a second LP.
# A constraint that cannot be kept breaks early, so the search for one stops at these steps or at
# this growth of an unstable mode, beyond which the LP would lose its accuracy.
_LOOK_AHEAD, _GROWTH_AHEAD = 200, 1e6
_TWO_ANSWERS = "the LP solver gave two answers to one question"


class _Solved(NamedTuple):
    """An LP for the largest share, and its optimum."""

    transcription: Transcription
    problem: LinearProblem
    solution: Solution


class RecoveryLp(RecoveryProgram):
    """Problem P1 of Carvalho, Westerberg and Morari (1989) for a linear plant and a final step."""

    def __init__(self, context: Context, problem: MinTimeProblem) -> None:
        super().__init__(context, problem)
        self.first_possible = max(problem.earliest, *map(self._faded, self.scaled.fading))
        # Constraint generation: on a large plant, each gets rows once a solution has broken it.
        m = self.scaled.system.matrices
        self._included = np.full(len(m.G), len(m.G) * m.B.size <= _SMALL)
        self._feasible: dict[int, _Solved] = {}

    def _attempt(self, steps: int) -> Feasibility:
        transcription, problem, solution = solved = self._largest_share(steps)
        share = float(point_of(solution)[SHARE])
        if share >= ENOUGH:
            self._feasible = {steps: solved}
            return Feasibility(True, share)
        if share <= FEASIBILITY or solution.duals is None:
            return Feasibility(False, share, None, solution.proven)
        reduced = (problem.cost - problem.matrix.T @ solution.duals)[transcription.decisions]
        duals = np.append(solution.duals, 0.0)  # For the limits that have no row.
        constraints = duals[np.vstack(list(transcription.constraint_rows))]
        limit = self._costliest_limit(reduced, duals[transcription.move_rows], constraints)
        return Feasibility(False, share, limit, solution.proven)

    def plans(self, steps: int) -> tuple[Plan, ...]:
        while True:
            if steps not in self._feasible and not self._attempt(steps).feasible:
                raise SolverStopped("failed", _TWO_ANSWERS)
            transcription, problem, fastest = self._feasible.pop(steps)
            free = problem.changed(cost=0 * problem.cost, name="effort")
            largest = float(point_of(fastest)[SHARE])
            share = min(largest, 1.0)
            solution = self.solve(transcription.with_effort(free, (share, share)), *GAVE_UP)
            if solution.status != "optimal":
                # Where the limits are only just enough, rounding may leave the event outside.
                less = transcription.with_effort(widened(free), (share * ENOUGH, share * ENOUGH))
                solution = self.solve(less, *GAVE_UP)
            if solution.status != "optimal":
                self.context.warn(NOT_CHEAPEST)
                return transcription.plans(point_of(fastest) * share / largest)
            if not self._include_broken(transcription, solution):
                return transcription.plans(point_of(solution))

    def steady_inputs(self) -> SteadyInputs:
        inputs = slice(1, 1 + self.plant.lower.size)
        nearest, found = self.solve(self._steady("inputs")[0], "infeasible"), None
        if nearest.status == "optimal":
            found = self._steady_at(point_of(nearest)[inputs], nearest.proven)
            if found.beyond <= FEASIBILITY:
                return found
        # That nothing holds the events needs the word of a second LP, which always has an optimum.
        held = self.solve(widened(self._steady("events")[0]))
        if (share := point_of(held)[SHARE]) >= 1:
            return self._steady_at(point_of(held)[inputs] / share)
        if found:
            return found
        problem, rows = self._steady("constraints")
        eased = self.solve(problem, "infeasible")
        if eased.status == "optimal" and point_of(eased)[0] <= 0:
            raise SolverStopped("failed", _TWO_ANSWERS)
        weights = np.zeros(0) if eased.duals is None else abs(eased.duals[rows]).sum(axis=0)
        return SteadyInputs(None, limit=weightiest(self._constraints, weights), proven=held.proven)

    def runs_away(self) -> bool:
        """An unstable mode z+ = pole z + push is lost beyond |push| / (|pole| - 1) of its rest."""
        scaled, m = self.scaled, self.scaled.system.matrices
        if scaled.system.radius <= 1 + NEARLY or not np.isfinite(scaled.upper - scaled.lower).all():
            return False
        middle = (scaled.lower + scaled.upper) / 2
        poles, vectors = np.linalg.eig(m.A.T)
        unstable = abs(poles) > 1 + NEARLY
        poles, by_inputs = poles[unstable], m.B.T @ vectors[:, unstable]
        pushes = scaled.disturbances @ m.E.T @ vectors[:, unstable]
        rest = (pushes + middle @ by_inputs) / (1 - poles)
        held = (scaled.upper - middle) @ abs(by_inputs) / (abs(poles) - 1)
        modes = np.zeros_like(pushes)
        for inputs in scaled.given:
            modes = poles * modes + pushes + inputs @ by_inputs
            if np.any(abs(modes - rest) > held * (1 + NEARLY) + ROUNDING):
                return True
        return False

    def unavoidable(self) -> str | None:
        if not self._constraints:
            return None
        ahead = min(_LOOK_AHEAD, self.plant.steps_to_grow(_GROWTH_AHEAD))
        steps = int(min(len(self.problem.given) + ahead, self.problem.latest))
        transcription, _, solution = self._largest_share(steps, ends_at_rest=False)
        if point_of(solution)[SHARE] >= ENOUGH or solution.duals is None:
            return None
        duals = np.append(solution.duals, 0.0)[transcription.constraint_rows]
        return weightiest(self._constraints, abs(duals).sum(axis=(0, 1)))

    def _largest_share(self, steps: int, ends_at_rest: bool = True) -> _Solved:
        """A share below 1 stands only with a certificate, or if a second LP agrees."""
        _, problem, solution = solved = self._pose(steps, ends_at_rest, again=False)
        if solution.status == "optimal" and (
            point_of(solution)[SHARE] >= ENOUGH or least_cost(problem, solution) > -1
        ):
            return solved
        return self._pose(steps, ends_at_rest, again=True)

    def _pose(self, steps: int, ends_at_rest: bool, again: bool) -> _Solved:
        """The second time with widened rows and shorter blocks, and then an optimum is a must."""
        states, inputs = self.scaled.system.matrices.B.shape
        while True:
            block = min(steps, self.plant.steps_to_grow(_GROWTH_IN_A_BLOCK))
            if constraints := self._included.sum():
                # This length makes the fewest entries, between states' and constraints' rows.
                sparsest = 2 * states / math.sqrt(constraints * inputs)
                block = min(block, max(_SHORTEST_BLOCK, sparsest))
            block = max(int(block * _OTHER_BLOCK if again else block), 1)
            transcription = Transcription(self.scaled, steps, block, self._included)
            if ends_at_rest:
                transcription.end_at_rest()
            problem = transcription.lp.problem("largest_share", SHARE, -1)
            problem = widened(problem) if again else problem
            solution = self.solve(problem) if again else self.solve(problem, *GAVE_UP)
            if solution.status != "optimal" or not self._include_broken(transcription, solution):
                return _Solved(transcription, problem, solution)

    def _include_broken(self, transcription: Transcription, solution: Solution) -> bool:
        """Include the constraints that a solution breaks. False if there are no new ones."""
        if self._included.all():
            return False
        new = transcription.broken(point_of(solution)) & ~self._included
        self._included = self._included | new
        return bool(new.any())

    def _steady(
        self, eased: Literal["inputs", "constraints", "events"]
    ) -> tuple[LinearProblem, Indices]:
        """An LP for the steady inputs, and its constraints' rows. Its first column is the easing.

        It eases the inputs' limits as little as works; or drops them and eases the constraints; or
        keeps all limits, and seeks the largest share of the events.
        """
        scaled, lp = self.scaled, LpBuilder()
        m, at_rest = scaled.system.matrices, scaled.system.at_rest
        states, inputs = m.B.shape
        by_share = eased == "events"
        easing = lp.columns.add((1,), *((0, LARGEST_SHARE) if by_share else (-1, math.inf)))
        u, x = lp.columns.add((inputs,)), lp.columns.add((len(scaled.targets), 1, states))
        share = easing if by_share else lp.columns.add((1,), 1, 1)
        known = np.hstack([scaled.disturbances, scaled.targets]) @ at_rest[:, states + inputs :].T
        resting = lp.rows.add(known.shape, 0, 0)
        lp.put(resting[..., None], x, at_rest[:, :states])
        lp.put(resting[..., None], u, at_rest[:, states : states + inputs])
        lp.put(resting, share, known)
        limited = lp.rows.add((len(known), len(m.G)), upper=scaled.slack)
        lp.put(limited[..., None], x, m.G)
        lp.put(limited[..., None], u, m.H)
        lp.put(limited, share, scaled.disturbances @ m.J.T)
        if eased == "constraints":
            lp.put(limited, easing, -1.0)
        else:
            within = lp.rows.add((2, inputs), upper=[scaled.upper, -scaled.lower])
            lp.put(within, u, [[1.0], [-1.0]])
        if eased == "inputs":
            lp.put(within, easing, -self.plant.input_range / scaled.input_unit)
        return lp.problem("steady", easing, -1 if by_share else 1), limited

    def _faded(self, fading: Fading) -> int:
        """The step from which the uncontrollable modes count as at rest."""
        restless = np.flatnonzero(fading.share > self._rest_tolerance)
        return int(restless.max(initial=-1)) + 1 if fading.ends else NEVER


def point_of(optimum: Solution) -> Array:
    assert optimum.x is not None
    return optimum.x
