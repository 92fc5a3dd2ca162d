"""The NLPs of a nonlinear plant's recovery: problem P1 of the paper, by Radau collocation.

Each minimises the slack by which the end condition and the constraints are missed, so it always
has a solution. A local solver that leaves the slack open proves nothing, and gets a second start.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Context, Indices, NonlinearProblem, SimulationError, Solution
from backoff_fw_mintime.nlp_builder import SLACK_PRICE, NlpBuilder
from backoff_fw_mintime.plant import OpenLoopResponse
from backoff_fw_mintime.program import (
    FEASIBILITY,
    GAVE_UP,
    NEARLY,
    NOT_CHEAPEST,
    Feasibility,
    RecoveryProgram,
    SolverStopped,
    SteadyInputs,
    stopped,
    weightiest,
)
from backoff_fw_mintime.records import MinTimeProblem, Plan
from backoff_fw_mintime.scaled_equations import ScaledEquations
from backoff_fw_mintime.steady_nlp import NewRest, new_rest

_DEGREE = 4  # Of order 7, so that one element is enough for most samples.
_MOST_ELEMENTS = 32  # In a segment. A plant that needs more needs a shorter sample time.
_MOST_AT_KINKS = 256  # Over a corner, the error falls only with the square of their length.
_ACCURACY = 3e-7  # Of the polynomials over a whole plan: well within what its check allows.
_EFFORT_PRICE = 1e-4  # While the slack is being closed, it only makes the solution unique.
# The barrier, and the small prices, leave a trace in the dual of every limit.
_STEADY_TRACE, _TRACE = 1e-3, 1e-2
_NO_CHANGE = NewRest(np.zeros(1), np.zeros(1), np.zeros(1), math.inf, np.zeros(0))


@frozen(eq=False)
class _Collocation:
    problem: NonlinearProblem
    arrived: Array
    """A guess at which every event is at its new rest already."""
    paths: Any
    """From the variables to each event's inputs and states."""
    limit_rows: list[Indices]
    """The inputs' columns, the rows of the moves, and those of the constraints."""


class RecoveryNlp(RecoveryProgram):
    """Variables are changes from rest, in the scaled units of the linearised plant."""

    def __init__(self, context: Context, problem: MinTimeProblem) -> None:
        super().__init__(context, problem)
        self._elements = 1
        self._equations = ScaledEquations(self.scaled)
        self._rests: dict[int, NewRest | None] = {}
        self._feasible: dict[int, tuple[_Collocation, Array]] = {}

    def _attempt(self, steps: int) -> Feasibility:
        while True:
            transcription = self._transcribe(steps)
            solution = self._least_slack(transcription)
            if solution.x is None or solution.x[0] > FEASIBILITY:
                return Feasibility(False, limit=self._holding_limit(transcription, solution))
            if self._is_accurate(self._plans(transcription, solution.x)):
                self._feasible = {steps: (transcription, solution.x)}
                return Feasibility(True)
            most = _MOST_AT_KINKS if self.plant.layout.piecewise else _MOST_ELEMENTS
            if self._elements >= most:
                message = "the plant moves too abruptly within a sample. Shorten sample_time"
                raise SolverStopped("failed", message)
            self._elements *= 2

    def _least_slack(self, transcription: _Collocation) -> Solution:
        """From the old rest, and then from the new one. A solver that gives up twice has failed."""
        problem = transcription.problem
        first = self.solve(problem, *GAVE_UP)
        if first.x is not None and first.x[0] <= FEASIBILITY:
            return first
        second = self.solve(problem.changed(guess=transcription.arrived), *GAVE_UP)
        if second.x is not None and second.x[0] <= FEASIBILITY:
            return second
        for status in ("optimal", "infeasible"):
            if found := [solution for solution in (first, second) if solution.status == status]:
                return min(found, key=lambda solution: solution.objective or 0)
        raise stopped(problem, second)

    def plans(self, steps: int) -> tuple[Plan, ...]:
        if steps not in self._feasible:
            self._attempt(steps)
        transcription, x = self._feasible.pop(steps)
        upper = np.concatenate([[FEASIBILITY], transcription.problem.upper[1:]])
        cheapest = transcription.problem.changed(guess=x, upper=upper, parameters=[1.0])
        solution = self.solve(cheapest, *GAVE_UP)
        plans = () if solution.x is None else self._plans(transcription, solution.x)
        if plans and self._is_accurate(plans):
            return plans
        self.context.warn(NOT_CHEAPEST)
        return self._plans(transcription, x)

    def steady_inputs(self) -> SteadyInputs:
        members = range(len(self.problem.events))
        rest = new_rest(self, self._equations, members)
        if len(members) == 1:
            self._rests[0] = rest
        if rest is None:
            return SteadyInputs(np.zeros(self.plant.lower.size), 0.0)  # Unknown, so search on.
        if rest.slack > NEARLY:
            limit = weightiest(self._constraints, rest.duals - _STEADY_TRACE)
            return SteadyInputs(None, limit=limit)
        return self._steady_at(rest.inputs)

    def runs_away(self) -> bool:
        return self._given_paths is None

    def unavoidable(self) -> str | None:
        for path in self._given_paths or ():
            broken = (path.excess / self.plant.limit_sizes).max(axis=0, initial=0) > NEARLY
            if broken.any():
                return self.plant.layout.constraints[int(np.argmax(broken))].name
        return None

    @cached_property
    def _given_paths(self) -> list[OpenLoopResponse] | None:
        given = self.problem.given
        try:
            return [self.plant.simulate(given, event.disturbance) for event in self.problem.events]
        except SimulationError:
            return None

    def _rest(self, event: int) -> NewRest:
        """Where an event ends. If that is not known, where it starts."""
        if event not in self._rests:
            self._rests[event] = new_rest(self, self._equations, [event])
        return self._rests[event] or _NO_CHANGE

    def _transcribe(self, steps: int) -> _Collocation:
        nlp, scaled, plant = NlpBuilder(), self.scaled, self.plant
        tree, size = scaled.scenario_tree(steps), plant.lower.size
        held = np.zeros((tree.max() + 1, size))
        for event, numbers in enumerate(tree):
            held[numbers[numbers >= 0]] = self._rest(event).inputs
        decisions = nlp.variable(size, len(held), scaled.lower, scaled.upper, held)
        sizes = nlp.variable(size, len(held), guess=abs(held))
        nlp.require(ca.vertcat(sizes - decisions, sizes + decisions), 0, math.inf)
        given = ca.DM(scaled.given[: steps + 1].T)
        moves, constraints, paths = [np.zeros((0, size), dtype=int)], [], []
        for event, numbers in enumerate(tree):
            inputs = ca.horzcat(ca.SX(size, 0), given, decisions[:, numbers[numbers >= 0].tolist()])
            if np.isfinite(scaled.max_move).any():
                moved = ca.diff(ca.horzcat(ca.SX(size, 1), inputs), 1, 1)[:, given.shape[1] :]
                moves.append(nlp.require(moved, -scaled.max_move, scaled.max_move))
            states, limited = self._add_event(nlp, event, inputs)
            constraints.append(limited)
            paths += [inputs.T, states.T]
        prices = scaled.effort_prices(tree)
        effort = ca.dot(ca.DM(prices.T / prices.max(initial=1e-300)), sizes) if prices.size else 0
        weight = ca.SX.sym("weight")
        cost = SLACK_PRICE * nlp.slack + weight * effort
        problem = nlp.problem(cost, weight, name="recovery").changed(parameters=[_EFFORT_PRICE])
        columns = 1 + np.arange(prices.size).reshape(-1, size)
        limit_rows = [columns, np.vstack(moves), np.vstack(constraints)]
        return _Collocation(problem, nlp.other_guess(), nlp.function(*paths), limit_rows)

    def _add_event(self, nlp: NlpBuilder, event: int, inputs: Any) -> tuple[Any, Indices]:
        """One event's dynamics and end condition. Returns its states, and its constraints' rows."""
        plant, line, steps = self.plant, self.plant.line, inputs.shape[1] - 1
        size, disturbance = plant.layout.states.size, self.problem.events[event].disturbance
        inputs, past = self._equations.taps(inputs, disturbance), [ca.SX(line.size, 1)]
        for step in range(steps + 1):
            past.append(ca.vertcat(past[-1], inputs[:, step])[line.shift.tolist(), 0])
        stacked = ca.vertcat(ca.horzcat(*past[:-1]), inputs)
        arriving = [stacked[line.arriving(share).tolist(), :] for share in line.switches[:-1]]
        rest = self._rest(event)
        states = ca.horzcat(ca.SX(size, 1), nlp.variable(size, steps, guess=rest.states))
        unknowns = nlp.variable(plant.unknowns.size, steps + 1, guess=rest.unknowns)
        change, residuals, excess, outputs = self._equations.at.map(steps + 1)(
            states, unknowns, arriving[0], disturbance
        )
        nlp.require(residuals, 0, 0)
        if steps and plant.layout.sampled:
            nlp.require(ca.diff(states, 1, 1) - change[:, :-1], 0, 0)
        elif steps:
            self._collocate(nlp, states, ca.vertcat(*arriving)[:, :-1], event)
        off_target = outputs[:, -1] - self.scaled.targets[event]
        # Uncontrollable modes only fade, and leave this much of the end condition.
        m = plant.conditioned.matrices
        fading = self.scaled.fading[event].states @ np.vstack([m.A - np.eye(len(m.A)), m.C]).T
        band = self._rest_tolerance * abs(fading).max(axis=0) if fading.any() else 0.0
        nlp.nearly_zero(ca.vertcat(change[:, -1], past[-1] - past[-2], off_target), band)
        units = np.r_[
            self._equations.state_unit[:size], np.repeat(self._equations.tap_unit, line.lengths)
        ]
        everything = ca.mtimes(ca.diag(units), ca.vertcat(states, stacked[: line.size, :]))
        return everything, nlp.require(excess - nlp.slack, -math.inf, 0)

    def _collocate(self, nlp: NlpBuilder, states: Any, inputs: Any, event: int) -> None:
        """Within each element a polynomial meets the rates at Radau's points, the last its end.

        No input switches within a segment of a sample, and each segment has elements of its own.
        A column of `inputs` holds what arrives in each segment of one sample.
        """
        size, steps, in_segment = states.shape[0], inputs.shape[1], self._elements * _DEGREE
        lengths = np.repeat(np.diff(self.plant.line.switches) / self._elements, self._elements)
        points = lengths.size * _DEGREE
        rest, disturbance = self._rest(event), self.problem.events[event].disturbance
        inner = ca.horzsplit_n(nlp.variable(size, steps * (points - 1), guess=rest.states), steps)
        nodes = ca.horzcat(
            *(ca.horzcat(states[:, k], inner[k]) for k in range(steps)), states[:, -1]
        )
        unknowns = nlp.variable(self.plant.unknowns.size, steps * points, guess=rest.unknowns)
        held = ca.kron(ca.reshape(inputs, self.plant.sources.size, -1), ca.DM.ones(1, in_segment))
        change, residuals, _, _ = self._equations.at.map(steps * points)(
            nodes[:, 1:], unknowns, held, disturbance
        )
        derivative = ca.collocation_coeff(ca.collocation_points(_DEGREE, "radau"))[0]
        derivatives = [derivative / length for length in lengths] * steps
        rates = [
            ca.mtimes(nodes[:, element * _DEGREE : (element + 1) * _DEGREE + 1], matrix)
            for element, matrix in enumerate(derivatives)
        ]
        nlp.require(ca.vertcat(ca.horzcat(*rates) - change, residuals), 0, 0)

    def _plans(self, transcription: _Collocation, x: Array) -> tuple[Plan, ...]:
        values = [value.full() for value in transcription.paths(x, [])]
        return tuple(map(self.scaled.plan, values[::2], values[1::2]))

    def _is_accurate(self, plans: tuple[Plan, ...]) -> bool:
        """Whether the integrator agrees with the polynomials, over each sample on its own."""
        for event, plan in zip(self.problem.events, plans, strict=True):
            assert plan.states is not None
            scale = np.maximum(
                abs(plan.states - self.plant.start).max(axis=0), self._equations.state_unit
            )
            error = np.zeros_like(scale)
            for inputs, start, end in zip(plan.inputs, plan.states, plan.states[1:], strict=False):
                try:
                    path = self.plant.simulate(inputs[None], event.disturbance, start)
                except SimulationError:
                    return False
                error += abs(path.states[-1] - end) / scale
            if error.max() > _ACCURACY:
                return False
        return True

    def _holding_limit(self, transcription: _Collocation, solution: Solution) -> str | None:
        if solution.duals is None:
            return None
        problem, (columns, moves, constraints) = transcription.problem, transcription.limit_rows
        x, weight = problem.function.sx_in()
        objective, rows = problem.function(x, weight)
        lagrangian = objective - ca.dot(solution.duals, rows)
        gradient = ca.Function("gradient", [x, weight], [ca.gradient(lagrangian, x)])
        reduced = gradient(solution.x, problem.parameters).full().ravel()[columns]
        duals, reduced = (np.where(abs(v) > _TRACE, v, 0) for v in (solution.duals, reduced))
        return self._costliest_limit(reduced, duals[moves], duals[constraints])
