"""A stand-in for a model whose edges are sharper than an integrator can resolve."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.conditions import with_mixing
from backoff_fw._models.guards import guarded
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.switches import with_ramps

_BAND = 10  # In ramps: an interpolated response overshoots by more than the steps do.


class _StandIn(ExplicitModel):
    @cached_property
    def _guarded(self) -> Any:
        return self.equations


def regularized(model: Model, point: OperatingPoint, sizes: Array, share: float) -> Model | None:
    """The model with its edges blunted near a point; None if it is linear, and so has none.

    `sizes` say how far the states and the unknowns move. A switch that is narrower than the `share`
    of that becomes a ramp so wide, and the base of a root may fall ten times as far below zero.
    """
    layout = model.layout
    inputs, nominal = np.zeros(layout.inputs.size), layout.disturbances.nominal
    centre = np.concatenate([point.rest, point.decisions, inputs, nominal, point.rest])
    near = centre, np.pad(sizes, (0, centre.size - sizes.size))
    equations = guarded(
        layout, with_mixing(layout, model.equations, near, share), near, _BAND * share
    )
    ramped = with_ramps(layout, equations, *near, share)
    return None if ramped is None else _StandIn(layout, ramped)
