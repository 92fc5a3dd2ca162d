"""A linear plant in units and states of like size, so that a solver's tolerance means the same."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import evolve

from backoff_fw.api import Array
from backoff_fw_mintime.linear import LinearPlant, invariant_span


class Conditioned:
    """`matrices` take inputs in `input_unit`, and give outputs and constraints in their units.

    `back` turns their states into the plant's. Disturbances keep the user's units.
    """

    def __init__(
        self, plant: LinearPlant, input_range: Array, steps: Array, hides_states: bool
    ) -> None:
        self.radius = float(abs(np.linalg.eigvals(plant.A)).max())
        self.state_unit, self.input_unit = _units(plant, input_range, steps, self.radius)
        self.back = np.diag(self.state_unit)
        m = plant.transformed(np.diag(1 / self.state_unit), self.back)
        B, D, H = (matrix * self.input_unit for matrix in (m.B, m.D, m.H))
        self.output_unit = _largest(np.hstack([m.C, D, m.F * steps]), axis=1)
        self.constraint_unit = _largest(np.hstack([m.G, H, m.J * steps]), axis=1)
        C, D, F = (matrix / self.output_unit[:, None] for matrix in (m.C, D, m.F))
        G, H, J = (matrix / self.constraint_unit[:, None] for matrix in (m.G, H, m.J))
        slack = np.maximum(m.slack, 0) / self.constraint_unit
        self.matrices = evolve(m, B=B, C=C, D=D, F=F, G=G, H=H, J=J, slack=slack)
        if hides_states:
            shown = invariant_span(m.A.T, np.vstack([C, G]).T)
            if 0 < shown.shape[1] < len(shown):
                self.matrices, self.back = (
                    self.matrices.transformed(shown.T, shown),
                    self.back @ shown,
                )
        self._impulse, self._seen = self.matrices.B[None], self.matrices.G[None]

    def impulse(self, count: int) -> Array:
        """B, A B, A^2 B, ..."""
        while (known := len(self._impulse)) < count:
            later = self.powers(known)[0] @ self._impulse[: count - known]
            self._impulse = np.concatenate([self._impulse, later])
        return self._impulse[:count]

    def seen(self, count: int) -> Array:
        """G, G A, G A^2, ..."""
        while (known := len(self._seen)) < count:
            later = self._seen[: count - known] @ self.powers(known)[0]
            self._seen = np.concatenate([self._seen, later])
        return self._seen[:count]

    def powers(self, count: int) -> tuple[Array, Array]:
        """A^count, and I + A + ... + A^(count - 1)."""
        A = self.matrices.A
        power, total = np.eye(len(A)), np.zeros_like(A)
        for bit in f"{count:b}":
            power, total = power @ power, total + power @ total
            if bit == "1":
                power, total = power @ A, total + power
        return power, total

    def follow(self, start: Array, pushes: Array) -> Array:
        """The states, the start included, where a row of `pushes` is added at each step."""
        states = np.vstack([start, pushes])
        for step in range(len(pushes)):
            states[step + 1] += self.matrices.A @ states[step]
        return states

    @cached_property
    def at_rest(self) -> Array:
        """Rows that are zero at rest on target.

        They act on the state, the inputs, the disturbances and the targets in `output_unit`.
        """
        m = self.matrices
        moving = np.hstack([m.A - np.eye(len(m.A)), m.B])
        size = np.maximum(abs(moving).max(axis=1, keepdims=True), 1e-4)
        return np.block(
            [
                [moving / size, m.E / size, np.zeros((len(m.A), len(m.C)))],
                [m.C, m.D, m.F, -np.eye(len(m.C))],
            ]
        )

    def fading(self, disturbance: Array, steps: int) -> Array | None:
        """How far the modes that no input reaches are from their rest, at each step.

        None if they never come to rest, and no rows if the disturbance leaves them alone.
        """
        m, beyond = self.matrices, self._unreachable
        push = m.E @ disturbance
        if not beyond.size or not push.any():
            return np.zeros((0, len(m.A)))
        own = beyond.T @ push / abs(push).max()
        excited = beyond @ invariant_span(beyond.T @ m.A @ beyond, own[:, None])
        if not excited.size:
            return np.zeros((0, len(m.A)))
        A = excited.T @ m.A @ excited
        if abs(np.linalg.eigvals(A)).max() > 1 - 1e-9:
            return None
        distance = [np.linalg.solve(A - np.eye(len(A)), excited.T @ push)]
        for _ in range(steps):
            distance.append(A @ distance[-1])
        return np.array(distance) @ excited.T

    @cached_property
    def _unreachable(self) -> Array:
        reachable = invariant_span(self.matrices.A, self.matrices.B)
        return np.linalg.qr(reachable, mode="complete")[0][:, reachable.shape[1] :]


def _units(
    plant: LinearPlant, input_range: Array, steps: Array, radius: float
) -> tuple[Array, Array]:
    """Units of the states and inputs in which the strongest effect of each, and on each, is 1."""
    inputs, A = input_range.size, plant.A / max(1.0, radius)
    response = np.hstack([plant.B * input_range, plant.E * steps])
    peak = terms = abs(response)
    sizes = abs(A)
    for _ in range(len(A)):
        terms = np.maximum(terms, sizes @ abs(response))
        response = A @ response
        peak = np.maximum(peak, abs(response))
    # What cancels is rounding, and must not be magnified.
    peak = np.where(peak > 1e-9 * terms, peak, terms)
    rows, columns = _largest(peak, axis=1), np.ones(peak.shape[1])
    for _ in range(6):  # Ruiz's balancing, so that a limit of 1e9 for "none" does no harm.
        columns *= np.sqrt(_largest(peak / rows[:, None] / columns, axis=0))
        rows *= np.sqrt(_largest(peak / rows[:, None] / columns, axis=1))
    return rows, input_range / columns[:inputs]


def _largest(matrix: Array, axis: int) -> Array:
    largest = abs(matrix).max(axis=axis, initial=0)
    return np.where(largest > 0, largest, 1.0)
