"""A linear plant's recovery at a given step, as the rows of an LP."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from backoff_fw.api import Array, Indices, LinearProblem, Mask
from backoff_fw_mintime.fading import krylov_sequence
from backoff_fw_mintime.program import Bounds, ScaledProblem
from backoff_fw_mintime.records import Plan
from backoff_fw_mintime.scaled_system import ROUNDING

SHARE = 0
"""The column of the share by which the events, and the given inputs with them, are scaled."""

LARGEST_SHARE = 4.0  # It keeps the LP bounded, and leaves the search something to aim by past 1.
_LEAST_ENTRY = 1e-14  # In scaled units a smaller entry is rounding, and only slows the solver.


class LpBuilder:
    """An LP under construction. Entries at one place add up."""

    def __init__(self) -> None:
        self.rows, self.columns = Bounds(), Bounds()
        self._entries: list[Array] = []

    def put(self, rows: Indices, columns: ArrayLike, values: ArrayLike) -> None:
        entries = np.empty((3, *np.broadcast(rows, columns, values).shape))
        entries[0], entries[1], entries[2] = rows, columns, values
        self._entries.append(entries.reshape(3, -1))

    def problem(self, name: str, columns: ArrayLike, prices: ArrayLike) -> LinearProblem:
        """The finished problem, whose cost has prices for some columns. Nothing can be added."""
        cost = np.zeros(self.columns.count)
        cost[np.asarray(columns)] = prices
        entries, self._entries = np.hstack(self._entries), []
        *places, values = entries[:, abs(entries[2]) > _LEAST_ENTRY]
        shape = self.rows.count, self.columns.count
        matrix = sparse.csc_array((values, np.array(places, np.int32)), shape=shape)
        (lower, upper), (row_lower, row_upper) = self.columns.stacked(), self.rows.stacked()
        return LinearProblem(
            cost=cost,
            matrix=matrix,
            lower=lower,
            upper=upper,
            row_lower=row_lower,
            row_upper=row_upper,
            name=name,
        )


class Transcription:
    """The columns are the share, the nodes' inputs, and the states at every `block`-th step.

    Between those steps, the `knots`, the states are eliminated (partial condensing). One long
    block makes the smallest LP, but its entries grow with an unstable plant, and each constraint's
    row reaches back through it. Only the `included` constraints get rows.
    """

    def __init__(self, scaled: ScaledProblem, steps: int, block: int, included: Mask) -> None:
        self.scaled, self.steps, self.lp = scaled, steps, LpBuilder()
        states, inputs = scaled.system.matrices.B.shape
        self.tree, self.knots = (
            scaled.scenario_tree(steps),
            np.array([*range(0, steps, block), steps]),
        )
        columns = self.lp.columns
        columns.add((1,), 0, LARGEST_SHARE)
        self.decisions = columns.add((self.tree.max() + 1, inputs), scaled.lower, scaled.upper)
        reach = np.where(self.knots > 0, math.inf, 0)[:, None]  # Every event starts at rest.
        self.state_columns = columns.add((len(self.tree), self.knots.size, states), -reach, reach)
        # A given input is a multiple of the share, and any other is once its own column.
        self.input_columns = np.where(
            self.tree[..., None] < 0, SHARE, 1 + self.tree[..., None] * inputs + np.arange(inputs)
        )
        self.input_factors = np.ones((steps + 1, inputs))
        self.input_factors[: len(scaled.given)] = scaled.given[: steps + 1]
        self._add_dynamics()
        self.move_rows = self._add_moves()
        self.constraint_rows = self._add_constraints(included)

    def terminal_constant(self, step: int) -> Array:
        """By event, the constant of the rows `at_rest`. What only fades is left out of them."""
        scaled, at_rest = self.scaled, self.scaled.system.at_rest
        known = np.hstack([scaled.disturbances, scaled.targets])
        fading = np.array([fading.states[step] for fading in scaled.fading])
        by_states, by_known = at_rest[:, : fading.shape[1]], at_rest[:, -known.shape[1] :]
        return np.asarray(known @ by_known.T - fading @ by_states.T)

    def put_terminal_condition(self, rows: Indices, knot: int, mix: Array) -> None:
        """Add, to rows for each event, what is zero if it is at rest on target at a knot.

        Each gets the combination of the rows `at_rest` that is in its row of `mix`.
        """
        at_rest, step = mix @ self.scaled.system.at_rest, self.knots[knot]
        states, inputs = self.scaled.system.matrices.B.shape
        self.lp.put(rows[..., None], self.state_columns[:, None, knot], at_rest[:, :states])
        by_inputs = at_rest[:, states : states + inputs] * self.input_factors[step]
        self.lp.put(rows[..., None], self.input_columns[:, None, step], by_inputs)
        self.lp.put(rows, SHARE, self.terminal_constant(step) @ mix.T)

    def end_at_rest(self) -> None:
        mix = self.scaled.system.within_reach
        self.put_terminal_condition(self.lp.rows.add((len(self.tree), len(mix)), 0, 0), -1, mix)

    def with_effort(
        self, problem: LinearProblem, shares: tuple[float, float], weight: float | None = None
    ) -> LinearProblem:
        """Hold the share in a range, and add effort to the cost by splitting each input's signs.

        The columns for the negative parts come last.
        """
        prices = self.scaled.effort_prices(self.tree).ravel()
        own = slice(1, 1 + prices.size)
        prices *= weight or 1 / prices.max(initial=1e-300)
        cost, lower = np.append(problem.cost, prices), np.append(problem.lower, 0 * prices)
        upper = np.append(problem.upper, -problem.lower[own])
        cost[own], lower[own] = prices, 0
        lower[SHARE], upper[SHARE] = shares
        matrix = sparse.hstack([problem.matrix, -problem.matrix[:, own]], format="csc")
        return problem.changed(cost=cost, matrix=matrix, lower=lower, upper=upper)

    def plans(self, solution: Array) -> tuple[Plan, ...]:
        """The plans in a solution, in the plant's units."""
        scaled, back = self.scaled, self.scaled.system.back
        return tuple(scaled.plan(u, x @ back.T / scaled.zoom) for u, x, _ in self._paths(solution))

    def broken(self, solution: Array) -> Mask:
        """Which constraints a solution breaks, once it is scaled down to the whole event."""
        m = self.scaled.system.matrices
        peaks = [(x @ m.G.T + u @ m.H.T + m.J @ d).max(axis=0) for u, x, d in self._paths(solution)]
        peak: Array = np.max(peaks, axis=0) / max(solution[SHARE], 1.0)
        return peak > self.scaled.slack + ROUNDING

    def _paths(self, solution: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Each event's inputs and states at every step, and its disturbances."""
        m = self.scaled.system.matrices
        x, negative = np.split(solution.copy(), [self.lp.columns.count])
        x[1 : 1 + negative.size] -= negative
        eliminated = sorted(set(range(self.steps)) - set(self.knots))
        for event, columns in enumerate(self.input_columns):
            inputs = x[columns] * self.input_factors
            disturbances = x[SHARE] * self.scaled.disturbances[event]
            pushes = inputs @ m.B.T + m.E @ disturbances
            states = np.zeros_like(pushes)
            states[self.knots] = x[self.state_columns[event]]
            for step in eliminated:
                states[step] = m.A @ states[step - 1] + pushes[step - 1]
            yield inputs, states, disturbances

    def _add_dynamics(self) -> None:
        """x[last] = A^length x[first] + the sum of A^(last - 1 - k) (B u[k] + E d)"""
        lp, m, lengths = self.lp, self.scaled.system.matrices, np.diff(self.knots)
        sources = np.hstack([m.B, m.E @ self.scaled.disturbances.T])
        pulses = krylov_sequence(m.A, sources, lengths.max(initial=1))
        by_inputs, by_events = pulses[..., : m.B.shape[1]], pulses[..., m.B.shape[1] :]
        for length in set(lengths.tolist()):
            blocks = np.flatnonzero(lengths == length)
            steps = self.knots[blocks, None] + np.arange(length)
            ends = self.state_columns[:, blocks + 1]
            new = lp.rows.add(ends.shape, 0, 0)
            lp.put(new, ends, -1.0)
            power = np.linalg.matrix_power(m.A, length)
            lp.put(new[..., None], self.state_columns[:, blocks, None], power)
            effects = by_inputs[:length][::-1] * self.input_factors[steps][:, :, None]
            lp.put(new[:, :, None, :, None], self.input_columns[:, steps][:, :, :, None], effects)
            lp.put(new, SHARE, by_events[:length].sum(axis=0).T[:, None])

    def _add_moves(self) -> Indices:
        """The rows of `max_move`, by node and input; -1 where there is none."""
        lp, limited = self.lp, np.flatnonzero(np.isfinite(self.scaled.max_move))
        largest = self.scaled.max_move[limited]
        rows = np.full(self.decisions.shape, -1)
        if limited.size:
            numbers, places = np.unique(self.tree, return_index=True)
            event, step = np.unravel_index(places[numbers >= 0], self.tree.shape)
            new = rows[:, limited] = lp.rows.add((step.size, limited.size), -largest, largest)
            lp.put(new, self.decisions[:, limited], 1.0)
            before = self.input_factors[step - 1] * (step > 0)[:, None]
            lp.put(new, self.input_columns[event, step - 1][:, limited], -before[:, limited])
        return rows

    def _add_constraints(self, included: Mask) -> Indices:
        """G x[k] + H u[k] + J d <= slack, with x[k] from the knot before it."""
        lp, m, shape = self.lp, self.scaled.system.matrices, self.tree.shape
        numbers = np.full((*shape, included.size), -1)
        if not included.any():
            return numbers
        new = lp.rows.add((*shape, included.sum()), upper=self.scaled.slack[included])
        numbers[..., included] = new
        steps = np.arange(self.steps + 1)
        knot = np.searchsorted(self.knots, steps, side="right") - 1
        age = steps - self.knots[knot]
        by_states = krylov_sequence(m.A.T, m.G[included].T, age.max() + 1).swapaxes(1, 2)
        lp.put(new[..., None], self.state_columns[:, knot, None], by_states[age])
        by_disturbances = m.J[included] + np.cumsum(by_states @ m.E, axis=0) - by_states @ m.E
        lp.put(new, SHARE, np.moveaxis(by_disturbances[age] @ self.scaled.disturbances.T, -1, 0))
        for lag, effect in enumerate([m.H[included], *(by_states[:-1] @ m.B)]):
            late = steps[age >= lag]
            values = effect * self.input_factors[late - lag, None]
            lp.put(new[:, late, :, None], self.input_columns[:, late - lag, None], values)
        return numbers
