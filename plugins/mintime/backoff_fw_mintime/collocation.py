"""The NLPs of a nonlinear plant's recovery: problem P1 of the paper, by Radau collocation.

Each minimises the slack by which the end condition and the constraints are missed, so it always
has a solution. A local solver's failure to close that slack proves nothing.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Context, Indices, NonlinearProblem, SimulationError, Solution
from backoff_fw_mintime.plant import OpenLoopResponse
from backoff_fw_mintime.program import (
    FEASIBILITY,
    GAVE_UP,
    NEARLY,
    NOT_CHEAPEST,
    Bounds,
    Feasibility,
    RecoveryProgram,
    SolverStopped,
    SteadyInputs,
    weightiest,
)
from backoff_fw_mintime.records import MinTimeProblem, Plan

_DEGREE = 4  # Of order 7, so that one element is enough for most samples.
_MOST_ELEMENTS = 32  # In a segment. A plant that needs more needs a shorter sample time.
_ACCURACY = 3e-7  # Of the polynomials over a whole plan: well within what its check allows.
_SLACK_PRICE = 100.0  # An exact penalty: closing the slack comes before any other cost.
_EASING_PRICE = 1e-2  # Low, so that the inputs pass their limits before the slack opens.
_EFFORT_PRICE = 1e-4  # While the slack is being closed, it only makes the solution unique.
# The barrier, and the small prices, leave a trace in the dual of every limit.
_STEADY_TRACE, _TRACE = 1e-3, 1e-2


class _NlpBuilder:
    """The variables and rows of an NLP. The slack is its first variable."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.rows: list[Any] = []
        self._bounds, self._row_bounds = Bounds(), Bounds()
        self.slack = self.variable(1, 1, lower=0)

    def variable(
        self, rows: int, columns: int, lower: Any = -math.inf, upper: Any = math.inf
    ) -> Any:
        self.variables.append(ca.SX.sym("v", rows, columns))
        self._bounds.add((columns, rows), lower, upper)
        return self.variables[-1]

    def require(self, values: Any, lower: Any, upper: Any) -> Indices:
        """Bound each column of `values`. Returns the rows' numbers, a row for each column."""
        self.rows.append(values)
        return self._row_bounds.add(values.shape[::-1], lower, upper)

    def nearly_zero(self, values: Any, band: Any = 0.0) -> None:
        self.require(values - self.slack, -math.inf, band)
        self.require(-values - self.slack, -math.inf, band)

    def function(self, *results: Any, parameters: Any = None) -> Any:
        parameters = ca.SX(0, 1) if parameters is None else parameters
        return ca.Function("recovery", [ca.veccat(*self.variables), parameters], list(results))

    def problem(self, objective: Any, parameters: Any = None, **others: Any) -> NonlinearProblem:
        (lower, upper), (row_lower, row_upper) = self._bounds.stacked(), self._row_bounds.stacked()
        rows = ca.densify(ca.veccat(*self.rows))
        return NonlinearProblem(
            function=self.function(objective, rows, parameters=parameters),
            guess=np.zeros(lower.size),
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            **others,
        )


@frozen(eq=False)
class _Collocation:
    problem: NonlinearProblem
    paths: Any
    """From the variables to each event's inputs and states."""
    limit_rows: list[Indices]
    """The inputs' columns, the rows of the moves, and those of the constraints."""


class RecoveryNlp(RecoveryProgram):
    """Variables are changes from rest, in the scaled units of the linearised plant."""

    def __init__(self, context: Context, problem: MinTimeProblem) -> None:
        super().__init__(context, problem)
        self._state_unit = self.plant.conditioned.state_unit / self.scaled.zoom
        self._elements = 1
        self._instant = self._scaled_equations()
        self._feasible: dict[int, tuple[_Collocation, Array]] = {}

    def _attempt(self, steps: int) -> Feasibility:
        while True:
            transcription = self._transcribe(steps)
            solution = self.solve(transcription.problem, *GAVE_UP)
            if solution.x is None or solution.x[0] > FEASIBILITY:
                return Feasibility(False, limit=self._holding_limit(transcription, solution))
            if self._is_accurate(self._plans(transcription, solution.x)):
                self._feasible = {steps: (transcription, solution.x)}
                return Feasibility(True)
            if self._elements >= _MOST_ELEMENTS:
                message = "the plant moves too abruptly within a sample. Shorten sample_time"
                raise SolverStopped("failed", message)
            self._elements *= 2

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
        nlp, scaled, plant = _NlpBuilder(), self.scaled, self.plant
        beyond, inputs = nlp.variable(1, 1, lower=0), nlp.variable(plant.lower.size, 1)
        eased = beyond * plant.input_range / scaled.input_unit
        nlp.require(inputs - eased, -math.inf, scaled.upper)
        nlp.require(inputs + eased, scaled.lower, math.inf)
        limited = []
        for event, target in zip(self.problem.events, scaled.targets, strict=True):
            states = nlp.variable(plant.layout.states.size, 1)
            unknowns = nlp.variable(plant.unknowns.size, 1)
            change, residuals, excess, outputs = self._instant(
                states, unknowns, inputs, event.disturbance
            )
            nlp.nearly_zero(ca.vertcat(change, residuals, outputs - target))
            limited.append(nlp.require(excess - nlp.slack, -math.inf, 0))
        cost = _SLACK_PRICE * nlp.slack + _EASING_PRICE * beyond
        solution = self.solve(nlp.problem(cost, name="steady"), *GAVE_UP)
        if solution.x is None or solution.duals is None:
            return SteadyInputs(np.zeros(plant.lower.size), 0.0)  # Unknown, so the search goes on.
        if solution.x[0] > NEARLY:
            weights = abs(solution.duals[np.vstack(limited)]).sum(axis=0) - _STEADY_TRACE
            return SteadyInputs(None, limit=weightiest(self._constraints, weights))
        return self._steady_at(solution.x[2 : 2 + plant.lower.size])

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

    def _scaled_equations(self) -> Any:
        """`Plant.equations` in this program's units, with the change in a sample for dynamics."""
        plant, zoom = self.plant, self.scaled.zoom
        x, z, u, d = plant.equations.sx_in()
        unit, start = self._state_unit[: x.numel()], plant.start[: x.numel()]
        states, unknowns = start + unit * x, plant.unknowns + (abs(plant.unknowns) + 1) * z
        dynamics, residuals, excess, outputs = plant.equations(
            states, unknowns, self.scaled.input_unit * u, d
        )
        change = dynamics - states if plant.layout.sampled else dynamics * plant.sample_time
        sizes = plant.limit_sizes[plant.constraint_of]
        results = [
            change / unit,
            residuals,
            excess / np.minimum(sizes, plant.conditioned.constraint_unit / zoom),
            (outputs - plant.outputs) * zoom / plant.conditioned.output_unit,
        ]
        return ca.Function("instant", [x, z, u, d], results)

    def _transcribe(self, steps: int) -> _Collocation:
        nlp, scaled, plant = _NlpBuilder(), self.scaled, self.plant
        tree, size = scaled.scenario_tree(steps), plant.lower.size
        decisions = nlp.variable(size, tree.max() + 1, scaled.lower, scaled.upper)
        sizes = nlp.variable(size, tree.max() + 1)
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
        cost = _SLACK_PRICE * nlp.slack + weight * effort
        problem = nlp.problem(cost, weight, name="recovery").changed(parameters=[_EFFORT_PRICE])
        columns = 1 + np.arange(prices.size).reshape(-1, size)
        limit_rows = [columns, np.vstack(moves), np.vstack(constraints)]
        return _Collocation(problem, nlp.function(*paths), limit_rows)

    def _add_event(self, nlp: _NlpBuilder, event: int, inputs: Any) -> tuple[Any, Indices]:
        """One event's dynamics and end condition. Returns its states, and its constraints' rows."""
        plant, line, steps = self.plant, self.plant.line, inputs.shape[1] - 1
        size, disturbance = plant.layout.states.size, self.problem.events[event].disturbance
        past = [ca.SX(line.size, 1)]
        for step in range(steps + 1):
            past.append(ca.vertcat(past[-1], inputs[:, step])[line.shift.tolist(), 0])
        stacked = ca.vertcat(ca.horzcat(*past[:-1]), inputs)
        arriving = [stacked[line.arriving(share).tolist(), :] for share in line.switches[:-1]]
        states = ca.horzcat(ca.SX(size, 1), nlp.variable(size, steps))
        unknowns = nlp.variable(plant.unknowns.size, steps + 1)
        change, residuals, excess, outputs = self._instant.map(steps + 1)(
            states, unknowns, arriving[0], disturbance
        )
        nlp.require(residuals, 0, 0)
        if steps and plant.layout.sampled:
            nlp.require(ca.diff(states, 1, 1) - change[:, :-1], 0, 0)
        elif steps:
            self._collocate(nlp, states, ca.vertcat(*arriving)[:, :-1], disturbance)
        off_target = outputs[:, -1] - self.scaled.targets[event]
        # Uncontrollable modes only fade, and leave this much of the end condition.
        m = plant.conditioned.matrices
        fading = self.scaled.fading[event].states @ np.vstack([m.A - np.eye(len(m.A)), m.C]).T
        band = self._rest_tolerance * abs(fading).max(axis=0) if fading.any() else 0.0
        nlp.nearly_zero(ca.vertcat(change[:, -1], past[-1] - past[-2], off_target), band)
        units = np.r_[self._state_unit[:size], np.repeat(self.scaled.input_unit, line.lengths)]
        everything = ca.mtimes(ca.diag(units), ca.vertcat(states, stacked[: line.size, :]))
        return everything, nlp.require(excess - nlp.slack, -math.inf, 0)

    def _collocate(self, nlp: _NlpBuilder, states: Any, inputs: Any, disturbance: Array) -> None:
        """Within each element a polynomial meets the rates at Radau's points, the last its end.

        No input switches within a segment of a sample, and each segment has elements of its own.
        A column of `inputs` holds what arrives in each segment of one sample.
        """
        size, steps, in_segment = states.shape[0], inputs.shape[1], self._elements * _DEGREE
        lengths = np.repeat(np.diff(self.plant.line.switches) / self._elements, self._elements)
        points = lengths.size * _DEGREE
        inner = ca.horzsplit_n(nlp.variable(size, steps * (points - 1)), steps)
        nodes = ca.horzcat(
            *(ca.horzcat(states[:, k], inner[k]) for k in range(steps)), states[:, -1]
        )
        unknowns = nlp.variable(self.plant.unknowns.size, steps * points)
        held = ca.kron(ca.reshape(inputs, self.plant.lower.size, -1), ca.DM.ones(1, in_segment))
        change, residuals, _, _ = self._instant.map(steps * points)(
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
            scale = np.maximum(abs(plan.states - self.plant.start).max(axis=0), self._state_unit)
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
