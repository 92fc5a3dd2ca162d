"""A piecewise-linear model during a response: affine in the states within each sector."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from backoff_fw.api import Array, OperatingPoint
from backoff_fw_cpwl.canonical_form import Sector
from backoff_fw_cpwl.katzenelson import find_root
from backoff_fw_cpwl.model import PiecewiseLinearModel

_INTEGRATOR = 1e-11  # A pole this much slower than the fastest is a rounded zero.


class SectorDynamics:
    """Its form's values are the rates, the residuals and each constraint's excess."""

    def __init__(self, model: PiecewiseLinearModel) -> None:
        layout = self.layout = model.source.layout
        self.sizes, self.ranges = model.sizes, model.ranges
        self._states, self._rest = layout.states.size, model.sizes.size
        values = model.form.direct.shape[0] - model.form.size
        pick = sparse.eye_array(self._rest + len(layout.constraints), values)
        self.form = model.form.derived(pick)
        ends = np.cumsum([self._rest, *(guess.size for guess in layout.guesses[2:])])
        weights = np.split(self.form.direct.toarray(), ends, axis=1)
        self._by_rest, self._by_decisions, _, self._by_disturbances, self._by_steady, _ = weights

    def after_step(self, point: OperatingPoint, disturbance: Array) -> tuple[Array, Sector | None]:
        """The `columns` of `form.affine` for moves from the point, and the first sector, if any."""
        inputs = np.zeros(self.layout.inputs.size)
        variables = np.concatenate([point.rest, point.decisions, inputs, disturbance, point.rest])
        columns = np.column_stack([self._by_rest, self.form.offset(variables)])
        if not point.unknowns.size:
            return columns, self.form.locate(columns[:, -1])[0]
        residuals = slice(self._states, self._rest)
        found = find_root(self.form, columns[:, self._states :], residuals, self.sizes[residuals])
        return columns, None if found is None else found[1]

    def slowest_decay(self, point: OperatingPoint) -> float:
        """The longest time constant at an operating point, or zero where there is none."""
        columns, sector = self.after_step(point, self.layout.disturbances.nominal)
        if sector is None or not self._states:
            return 0.0
        poles = np.linalg.eigvals(self.reduced(sector, columns)[0][:, :-1])
        decays = abs(poles.real)[abs(poles.real) > _INTEGRATOR * abs(poles).max()]
        return float(1 / decays.min(initial=np.inf))

    def by_parameters(self, rest_jacobian: Array) -> Array:
        """The `columns` for moves of the rest, then of the decisions and the disturbances."""
        by_decisions = self._by_decisions + self._by_steady @ rest_jacobian
        constant = np.zeros(len(by_decisions))
        return np.column_stack([self._by_rest, by_decisions, self._by_disturbances, constant])

    def reduced(self, sector: Sector, columns: Array) -> tuple[Array, Array, float]:
        """A sector's rates, and what a simulation watches, with the unknowns solved for.

        Watched are the lines' arguments, the excess and the rest. The last value is the sign of
        the unknowns' determinant: where it turns or is zero, they cannot be followed further.
        """
        lines, states, rest = self.form.size, self._states, self._rest
        affine = self.form.affine(sector, columns)
        itself, sign = np.eye(rest, columns.shape[1]), 1.0
        if rest > states:
            affine = np.vstack([affine, itself])
            by_unknowns = affine[:, states:rest]
            affine = np.delete(affine, slice(states, rest), axis=1)
            residuals = slice(lines + states, lines + rest)
            rows = abs(by_unknowns[residuals] * self.sizes[states:]).max(axis=1)[:, None] + 1e-300
            square = by_unknowns[residuals] / rows
            if sign := float(np.linalg.slogdet(square)[0]):
                affine -= by_unknowns @ np.linalg.solve(square, affine[residuals] / rows)
            affine, itself = affine[:-rest], affine[-rest:]
        watched = np.concatenate([affine[:lines], affine[lines + rest :], itself])
        return affine[lines : lines + states], watched, sign
