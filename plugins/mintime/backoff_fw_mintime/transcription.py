"""A linear plant's recovery at a given step, as the rows of an LP."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from backoff_fw.api import Array, LinearProblem
from backoff_fw_mintime.program import decision_tree, effort_weights
from backoff_fw_mintime.records import MinTimeProblem, Plan

SHARE = 0
"""The column of the share by which the events, and the given inputs with them, are scaled."""


class Rows:
    """Rows under construction. Entries at one place add up."""

    def __init__(self) -> None:
        self.count = 0
        self._entries: list[Array] = []
        self._bounds: list[Array] = []

    def open(self, shape: Any, lower: Any, upper: Any) -> Any:
        """The numbers of new rows, as an array of the given shape."""
        bounds = np.empty((2, *shape))
        bounds[0], bounds[1] = lower, upper
        self._bounds.append(bounds.reshape(2, -1))
        first, self.count = self.count, self.count + math.prod(shape)
        return np.arange(first, self.count).reshape(shape)

    def put(self, rows: Any, columns: Any, values: Any) -> None:
        entries = np.empty((3, *np.broadcast(rows, columns, values).shape))
        entries[0], entries[1], entries[2] = rows, columns, values
        self._entries.append(entries.reshape(3, -1))

    def problem(self, cost: Array, **others: Any) -> LinearProblem:
        """The finished problem. No row can be added after this."""
        entries, self._entries = np.hstack(self._entries), []
        rows, columns, values = entries[:, abs(entries[2]) > 1e-14]
        lower, upper = np.hstack(self._bounds)
        places = rows.astype(np.int32), columns.astype(np.int32)
        matrix = sparse.csc_array((values, places), shape=(self.count, cost.size))
        return LinearProblem(cost=cost, matrix=matrix, row_lower=lower, row_upper=upper, **others)


class Events:
    """A problem's events and limits in conditioned units. Small events are magnified by `zoom`."""

    def __init__(self, problem: MinTimeProblem) -> None:
        plant, conditioned = problem.plant, problem.plant.conditioned
        steps = np.array([event.disturbance - plant.disturbance for event in problem.events])
        targets = np.array([event.target - plant.outputs for event in problem.events])
        targets /= conditioned.output_unit
        m = conditioned.matrices
        size = abs(np.hstack([steps @ m.E.T, steps @ m.F.T, targets])).max()
        self.zoom = 1 / size if 0 < size < 1 else 1.0
        self.disturbances, self.targets = steps * self.zoom, targets * self.zoom
        self.input_unit = conditioned.input_unit / self.zoom
        self.given = problem.given / self.input_unit
        self.lower, self.upper = plant.lower / self.input_unit, plant.upper / self.input_unit
        self.max_move, self.slack = plant.max_move / self.input_unit, m.slack * self.zoom
        limits = (-self.lower, self.upper, self.max_move, self.slack)
        self.sizes = [np.nan_to_num(limit, posinf=0) for limit in limits]
        # Modes that no input reaches only fade. They count as at rest once they have.
        self.fading = [conditioned.fading(d, problem.latest) for d in self.disturbances]

    def ending(self, event: int, step: int, at_rest: Array) -> Array:
        """The constant part of the rows `at_rest`."""
        known = np.concatenate([self.disturbances[event], self.targets[event]])
        constant = at_rest[:, -known.size :] @ known
        fading = self.fading[event]
        if fading is not None and len(fading):
            constant -= at_rest[:, : fading.shape[1]] @ fading[step]
        return np.asarray(constant)


class Transcription:
    """The columns are the share, the decisions' inputs, and the states at every `block`-th step.

    Between those steps the states are eliminated. One long block makes the smallest LP, but its
    entries grow with an unstable plant, and each constraint's row reaches back through it.
    Only the `watched` constraints get rows.
    """

    def __init__(
        self, problem: MinTimeProblem, events: Events, steps: int, block: int, watched: Any
    ) -> None:
        self.problem, self.events, self.steps = problem, events, steps
        self.conditioned = problem.plant.conditioned
        states, inputs = self.conditioned.matrices.B.shape
        self.tree = decision_tree(problem, steps)
        self.decisions = np.arange(1, 1 + (self.tree.max() + 1) * inputs).reshape(-1, inputs)
        # A given input is a multiple of the share, and any other is once its own column.
        self.input_columns = np.where(
            self.tree[..., None] < 0, SHARE, 1 + self.tree[..., None] * inputs + np.arange(inputs)
        )
        self.input_factors = np.ones((steps + 1, inputs))
        self.input_factors[: len(events.given)] = events.given[: steps + 1]
        self.knots = [*range(0, steps, block), steps]
        shape = (len(problem.events), len(self.knots), states)
        self.state_columns = 1 + self.decisions.size + np.arange(math.prod(shape)).reshape(shape)
        self.size = 1 + self.decisions.size + self.state_columns.size
        self.lower, self.upper = np.full(self.size, -math.inf), np.full(self.size, math.inf)
        self.lower[self.decisions], self.upper[self.decisions] = events.lower, events.upper
        self.lower[self.state_columns[:, 0]] = self.upper[self.state_columns[:, 0]] = 0
        self.rows = Rows()
        self._add_dynamics()
        self.move_rows = self._add_moves()
        self.constraint_rows = self._add_constraints(watched)

    def put_ending(self, rows: Any, knot: int, factor: float = 1.0) -> None:
        """Add, to rows for each event, what is zero if it is at rest on target at a knot."""
        at_rest, step = factor * self.conditioned.at_rest, self.knots[knot]
        states, inputs = self.conditioned.matrices.B.shape
        self.rows.put(rows[..., None], self.state_columns[:, None, knot], at_rest[:, :states])
        by_inputs = at_rest[:, states : states + inputs] * self.input_factors[step]
        self.rows.put(rows[..., None], self.input_columns[:, None, step], by_inputs)
        self.rows.put(rows, SHARE, [self.events.ending(e, step, at_rest) for e in range(len(rows))])

    def add_ending(self) -> None:
        shape = (len(self.problem.events), len(self.conditioned.at_rest))
        self.put_ending(self.rows.open(shape, 0, 0), -1)

    def with_effort(self, problem: LinearProblem, weight: float | None = None) -> LinearProblem:
        """Add the inputs' effort to the cost, by splitting each into its two signs.

        The columns for the negative parts come last.
        """
        prices = (effort_weights(self.problem, self.tree) * self.events.input_unit).ravel()
        prices *= weight or 1 / prices.max(initial=1e-300)
        own = slice(1, 1 + self.decisions.size)
        cost, lower = (
            np.concatenate([problem.cost, prices]),
            np.pad(problem.lower, (0, prices.size)),
        )
        cost[own], lower[own] = prices, 0
        return problem.changed(
            cost=cost,
            matrix=sparse.hstack([problem.matrix, -problem.matrix[:, own]], format="csc"),
            lower=lower,
            upper=np.concatenate([problem.upper, -problem.lower[own]]),
            integer=None if problem.integer is None else np.pad(problem.integer, (0, prices.size)),
        )

    def plans(self, solution: Array) -> tuple[Plan, ...]:
        """The plans in a solution, in the plant's units."""
        plant, plans = self.problem.plant, []
        for inputs, states, _ in self._paths(solution):
            inputs = np.clip(inputs * self.events.input_unit, plant.lower, plant.upper) + 0.0
            inputs[: len(self.problem.given)] = self.problem.given[: len(inputs)]
            states = plant.start + states @ self.conditioned.back.T / self.events.zoom
            plans.append(Plan(inputs, states))
        return tuple(plans)

    def broken(self, solution: Array) -> Any:
        """Which constraints a solution breaks, once it is scaled down to the whole event."""
        m = self.conditioned.matrices
        peaks = [(x @ m.G.T + u @ m.H.T + m.J @ d).max(axis=0) for u, x, d in self._paths(solution)]
        return np.max(peaks, axis=0) / max(solution[SHARE], 1.0) > self.events.slack + 1e-9

    def _paths(self, solution: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each event's inputs and states at every step, and its disturbances."""
        x, m = solution[: self.size].copy(), self.conditioned.matrices
        if solution.size > self.size:
            x[self.decisions.ravel()] -= solution[self.size :]
        for event, columns in enumerate(self.input_columns):
            inputs, knots = x[columns] * self.input_factors, x[self.state_columns[event]]
            disturbances = x[SHARE] * self.events.disturbances[event]
            pushes = inputs @ m.B.T + m.E @ disturbances
            pieces = [
                self.conditioned.follow(knots[index], pushes[first : self.knots[index + 1] - 1])
                for index, first in enumerate(self.knots[:-1])
            ]
            yield inputs, np.vstack([*pieces, knots[-1]]), disturbances

    def _add_dynamics(self) -> None:
        """x[last] = A^length x[first] + the sum of A^(last - 1 - k) (B u[k] + E d)"""
        conditioned, rows = self.conditioned, self.rows
        knots = np.array(self.knots)
        lengths = knots[1:] - knots[:-1]
        for length in set(lengths.tolist()):
            blocks = np.flatnonzero(lengths == length)
            steps = knots[blocks, None] + np.arange(length)
            ends = self.state_columns[:, blocks + 1]
            new = rows.open(ends.shape, 0, 0)
            rows.put(new, ends, -1.0)
            power, power_sum = conditioned.powers(length)
            rows.put(new[..., None], self.state_columns[:, blocks, None], power)
            effects = conditioned.impulse(length)[::-1] * self.input_factors[steps][:, :, None]
            columns = self.input_columns[:, steps][:, :, :, None]
            rows.put(new[:, :, None, :, None], columns, effects)
            pushes = self.events.disturbances @ conditioned.matrices.E.T
            rows.put(new, SHARE, (pushes @ power_sum.T)[:, None])

    def _add_moves(self) -> Any:
        limited = np.flatnonzero(np.isfinite(self.events.max_move))
        largest = self.events.max_move[limited]
        rows = np.full(self.decisions.shape, -1)
        if limited.size:
            numbers, places = np.unique(self.tree, return_index=True)
            event, step = np.unravel_index(places[numbers >= 0], self.tree.shape)
            new = rows[:, limited] = self.rows.open((step.size, limited.size), -largest, largest)
            self.rows.put(new, self.decisions[:, limited], 1.0)
            before = self.input_factors[step - 1] * (step > 0)[:, None]
            self.rows.put(new, self.input_columns[event, step - 1][:, limited], -before[:, limited])
        return rows

    def _add_constraints(self, watched: Any) -> Any:
        """G x[k] + H u[k] + J d <= slack, with x[k] from the knot before it."""
        conditioned, rows, m = self.conditioned, self.rows, self.conditioned.matrices
        shape, disturbances = (len(self.tree), self.steps + 1), self.events.disturbances
        numbers = np.full((*shape, watched.size), -1)
        if not watched.any():
            return numbers
        new = rows.open((*shape, watched.sum()), -math.inf, self.events.slack[watched])
        numbers[..., watched] = new
        steps = np.arange(self.steps + 1)
        knot = np.searchsorted(self.knots, steps, side="right") - 1
        age = steps - np.array(self.knots)[knot]
        seen = conditioned.seen(age.max() + 1)[:, watched]
        rows.put(new[..., None], self.state_columns[:, knot, None], seen[age])
        by_disturbances = m.J[watched] + np.cumsum(seen @ m.E, axis=0) - seen @ m.E
        rows.put(new, SHARE, np.moveaxis(by_disturbances[age] @ disturbances.T, -1, 0))
        for lag, effect in enumerate([m.H[watched], *(seen[:-1] @ m.B)]):
            late = steps[age >= lag]
            values = effect * self.input_factors[late - lag, None]
            rows.put(new[:, late, :, None], self.input_columns[:, late - lag, None], values)
        return numbers
