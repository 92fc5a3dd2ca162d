"""A linear plant in units and states of like size, so that a solver's tolerance means the same."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Mask
from backoff_fw.control import LinearSystem, spectral_radius
from backoff_fw_mintime.controllability import complement, controllable_subspace
from backoff_fw_mintime.fading import UncontrollableModes

ROUNDING = 1e-9  # The share of a figure that may be rounding, after many matrix products.
_SLOWEST_RATE = 1e-4  # Per sample. The rest condition of a slower state is magnified no further.
_RUIZ_PASSES = 6  # Each halves the orders of magnitude between the rows, and between the columns.


class ScaledSystem:
    """`matrices` take inputs in `input_unit`, and give outputs and constraints in their units.

    `back` turns their states into the plant's. Disturbances keep the user's units.
    `rest` is the state of a nonlinear plant, whose states may move where its matrices say not.
    """

    def __init__(
        self,
        plant: LinearSystem,
        input_range: Array,
        steps: Array,
        hides_states: bool,
        rest: Array | None,
    ) -> None:
        self.radius = spectral_radius(plant.A)
        self.state_unit, self.input_unit, moves = _units(plant, input_range, steps, self.radius)
        if rest is not None:
            self.state_unit = np.where(moves | (rest == 0), self.state_unit, abs(rest))
        self.back = np.diag(self.state_unit)
        # A state that nothing moves has no size, and its unit must not set those of the outputs.
        m = plant.transformed(
            np.diag(1 / self.state_unit), self.back * (moves | (rest is not None))
        )
        B, D, H = (matrix * self.input_unit for matrix in (m.B, m.D, m.H))
        self.output_unit = _largest(np.hstack([m.C, D, m.F * steps]), axis=1)
        self.constraint_unit = _largest(np.hstack([m.G, H, m.J * steps]), axis=1)
        C, D, F = (matrix / self.output_unit[:, None] for matrix in (m.C, D, m.F))
        G, H, J = (matrix / self.constraint_unit[:, None] for matrix in (m.G, H, m.J))
        slack = np.maximum(m.slack, 0) / self.constraint_unit
        self.matrices = evolve(m, B=B, C=C, D=D, F=F, G=G, H=H, J=J, slack=slack)
        kept = np.eye(len(m.A))
        if hides_states and (shown := controllable_subspace(m.A.T, np.vstack([C, G]).T)).size:
            kept = shown if shown.shape[1] < len(kept) else kept
        self.uncontrollable = UncontrollableModes(self.matrices, kept)
        if kept.shape[1] < len(kept):
            self.matrices, self.back = self.matrices.transformed(kept.T, kept), self.back @ kept

    @cached_property
    def at_rest(self) -> Array:
        """Rows that are zero at rest on target.

        They act on the state, the inputs, the disturbances and the targets in `output_unit`.
        """
        m = self.matrices
        moving = np.hstack([m.A - np.eye(len(m.A)), m.B, m.E]) / self._rates
        no_targets, less_targets = np.zeros((len(m.A), len(m.C))), -np.eye(len(m.C))
        return np.block([[moving, no_targets], [m.C, m.D, m.F, less_targets]])

    @cached_property
    def within_reach(self) -> Array:
        """The combinations of the rows `at_rest` that are left without the uncontrollable modes.

        Those come to rest by themselves or never. Rows for them would say that zero is zero, but
        for rounding, which a solver then tries to cancel.
        """
        outputs = len(self.matrices.C)
        return complement(np.pad(self._rates * self.uncontrollable.basis, ((0, outputs), (0, 0)))).T

    @cached_property
    def _rates(self) -> Array:
        moving = np.hstack([self.matrices.A - np.eye(len(self.matrices.A)), self.matrices.B])
        return np.asarray(np.maximum(abs(moving).max(axis=1, keepdims=True), _SLOWEST_RATE))


def _units(
    plant: LinearSystem, input_range: Array, steps: Array, radius: float
) -> tuple[Array, Array, Mask]:
    """Units of the states and inputs in which the strongest effect of each, and on each, is 1.

    Last come the states that anything has an effect on.
    """
    inputs, A = input_range.size, plant.A / max(1.0, radius)
    response = np.hstack([plant.B * input_range, plant.E * steps])
    peak = terms = abs(response)
    sizes = abs(A)
    for _ in range(len(A)):
        terms = np.maximum(terms, sizes @ abs(response))
        response = A @ response
        peak = np.maximum(peak, abs(response))
    # What cancels is rounding, and must not be magnified.
    peak = np.where(peak > ROUNDING * terms, peak, terms)
    rows, columns = _largest(peak, axis=1), np.ones(peak.shape[1])
    for _ in range(_RUIZ_PASSES):  # Ruiz (2001), so that a limit of 1e9 for "none" does no harm.
        columns *= np.sqrt(_largest(peak / rows[:, None] / columns, axis=0))
        rows *= np.sqrt(_largest(peak / rows[:, None] / columns, axis=1))
    return rows, input_range / columns[:inputs], peak.max(axis=1) > 0


def _largest(matrix: Array, axis: int) -> Array:
    largest = abs(matrix).max(axis=axis, initial=0)
    return np.where(largest > 0, largest, 1.0)
