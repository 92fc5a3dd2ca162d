"""A model in canonical piecewise-linear form."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    Layout,
    Model,
    OperatingPoint,
    StudyError,
    Symbols,
    Values,
    Variables,
)
from backoff_fw_cpwl.form import Form
from backoff_fw_cpwl.steady import Balance

PIECEWISE_LINEAR = "piecewise_linear_model"


class PiecewiseLinearModel(Model):
    """`form` gives the stacked `Values` from the stacked `Symbols`, fitted around `centre`.

    `sizes` are the magnitudes of the states and then the unknowns.
    """

    name = "piecewise_linear"
    provides = frozenset({PIECEWISE_LINEAR})

    def __init__(self, source: Model, form: Form, centre: OperatingPoint, sizes: Array) -> None:
        super().__init__()
        self.source, self.form, self.centre, self.sizes = source, form, centre, sizes

    @cached_property
    def layout(self) -> Layout:
        """The source's, with the guesses moved to where the fit is good."""
        layout, centre = self.source.layout, self.centre
        # A guess also serves as a scale, which the rounding error of a zero must not become.
        rest = np.where(abs(centre.rest) > 1e-9 * self.sizes, centre.rest, 0.0)
        return evolve(
            layout,
            states=_guessing(layout.states, rest[: centre.states.size]),
            unknowns=_guessing(layout.unknowns, rest[centre.states.size :]),
            decisions=_guessing(layout.decisions, centre.decisions),
        )

    @cached_property
    def equations(self) -> Any:
        symbols = Symbols.of(self.layout)
        ends = np.cumsum([0, *map(self.source.equations.numel_out, Values._fields)])
        values = ca.vertsplit(self.form.symbolic(ca.vertcat(*symbols)), ends.tolist())
        return symbols.equations(**dict(zip(Values._fields, values, strict=True)))

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.source, self.form, self.centre, self.sizes)


def piecewise_linear(model: Model, role: str) -> PiecewiseLinearModel:
    """The model that a part was given, which must come from the approximator."""
    if not isinstance(model, PiecewiseLinearModel):
        raise StudyError.at(
            f"plugins.{role}",
            "works on the model that the approximator 'cpwl' makes. "
            "Give it that one, with `context.with_model`.",
        )
    return model


def _guessing(variables: Variables, values: Array) -> Variables:
    named = variables.by_name(values)
    return Variables(
        v if v.pinned else evolve(v, nominal=tuple(named[v.name]) if v.size else named[v.name])
        for v in variables
    )
