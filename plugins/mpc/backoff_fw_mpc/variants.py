"""The linear plant under other values of the constant disturbances that change its gains."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Context, Layout, Mask, OperatingPoint, SimulationError, distinct
from backoff_fw.control import Discretizer, LinearSystem, Tangent
from backoff_fw_mpc.motions import Motions
from backoff_fw_mpc.scaled_plant import ScaledPlant

MAX_LISTED = 6  # Each of their 64 corners costs an eigenvalue problem for every tuning and point.


def without_gain_errors(layout: Layout, system: LinearSystem) -> LinearSystem:
    """The system as a controller knows it, on which no gain error acts."""
    known = layout.disturbances.stack("is_gain_error") == 0
    return evolve(system, E=system.E * known, F=system.F * known, J=system.J * known)


@frozen(eq=False)
class Variant:
    """The `plant` and its constraints' `excess` at the states of a point, under these `values`."""

    values: Array
    plant: ScaledPlant
    excess: Tangent


class Variants:
    """They are exact for a linear model. Any other plant rests elsewhere under those values."""

    def __init__(self, context: Context, discretizer: Discretizer, motions: Motions) -> None:
        self._context, self._discretizer, self._motions = context, discretizer, motions
        self._layout = context.model.layout
        self.gain_errors: Mask = self._layout.disturbances.stack("is_gain_error") > 0
        self.are_exact = bool(context.model.matrices or self.gain_errors.any())
        self._last: dict[OperatingPoint, list[Variant]] = {}

    @cached_property
    def factors(self) -> Mask:
        """The constants that do not merely add to the equations."""
        if not self._motions.constants.any():
            return self._motions.constants
        s, values = self._context.model.symbolic()
        rows = ca.vertcat(values.dynamics, values.residuals, values.excess, values.outputs)
        jacobian = ca.jacobian(rows, ca.vertcat(s.states, s.unknowns, s.inputs, s.disturbances))
        felt = ca.which_depends(
            ca.vertcat(ca.SX(0, 1), *jacobian.nonzeros()), s.disturbances, 1, False
        )
        return np.asarray(self._motions.constants & (np.array(felt) | self.gain_errors))

    def corners(self, varied: Mask) -> list[Array]:
        """Those of some disturbances, with the others nominal; beyond a few, random ones."""
        count, box = int(varied.sum()), self._motions.box
        if count <= MAX_LISTED:
            bits = np.arange(2**count)[:, None] >> np.arange(count) & 1
        else:
            bits = self._context.rng("variants").integers(0, 2, (2**MAX_LISTED, count))
        directions = np.zeros((len(bits), varied.size))
        directions[:, varied] = (2 * bits - 1) / box.width[varied]
        return distinct(np.where(varied, box.farthest(directions), box.nominal)) if count else []

    def at(self, point: OperatingPoint, state_scale: Array) -> list[Variant]:
        """One for each corner of the `factors` at which the plant has a linear model."""
        if point not in self._last:  # Every tuning at one point asks for the same.
            self._last = {point: []}
            for values in self._corners:
                with suppress(SimulationError):
                    self._last[point].append(self.under(point, values, state_scale))
        return self._last[point]

    def under(
        self, point: OperatingPoint, values: Array, state_scale: Array, *, exact: bool = False
    ) -> Variant:
        tangents = self._discretizer.linearizer.at(point, values)
        system = tangents.system
        if not self._layout.sampled:
            system = self._discretizer.sample(point, system, exact=exact)
        if not (tangents.is_finite and np.isfinite(system.A).all()):
            raise SimulationError("the plant has no linear model under a constant disturbance")
        plant = ScaledPlant(self._layout, system)
        scale = state_scale if len(state_scale) == len(system.A) else plant.state_scale
        return Variant(values, plant.in_units(scale), tangents.excess)

    def named(self, variant: Variant) -> dict[str, float]:
        labels = self._layout.disturbances.labels
        return {labels[j]: float(variant.values[j]) for j in np.flatnonzero(self.factors)}

    @cached_property
    def _corners(self) -> list[Array]:
        return self.corners(self.factors)
