"""A model in canonical piecewise-linear form."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Layout, Model, OperatingPoint, SimulationError, Symbols, Values
from backoff_fw_cpwl.balance import Balance
from backoff_fw_cpwl.canonical_form import NestedForm
from backoff_fw_cpwl.fit import GraphFit
from backoff_fw_cpwl.graph import ExpressionGraph

PIECEWISE_LINEAR = "piecewise_linear_model"
_ROUNDED_ZERO = 1e-9  # Of a variable's size. Such a rounding error must not become its scale.


def as_piecewise_linear(model: Model) -> Model:
    """The exact canonical form of a continuous model made of affine terms, abs, min and max.

    For any other model, a `StudyError` names the first equation that is not of this kind.
    """
    return PiecewiseLinearModel.of(model)


class PiecewiseLinearModel(Model):
    """`form` gives the stacked `Values` from the stacked `Symbols`, fitted around `centre`.

    `sizes` are the magnitudes of the states and then the unknowns, over the columns of `samples`.
    `ranges` say how far they move there. `poorest` names the equation with the largest `error`,
    unless the form is exact.
    """

    name = "piecewise_linear"
    provides = frozenset({PIECEWISE_LINEAR})

    def __init__(
        self,
        source: Model,
        form: NestedForm,
        centre: OperatingPoint,
        samples: Array,
        error: float = 0.0,
        poorest: str = "",
    ) -> None:
        super().__init__()
        self.source, self.form, self.centre = source, form, centre
        self.error, self.poorest = error, poorest
        sizes = abs(samples[: centre.rest.size]).max(axis=1, initial=0)
        self.ranges: Array = np.ptp(samples[: centre.rest.size], axis=1)
        guesses = _magnitudes(source.layout.guesses[-1])
        self.sizes: Array = np.where(sizes > _ROUNDED_ZERO * guesses, sizes, guesses)

    @classmethod
    def of(cls, model: Model) -> PiecewiseLinearModel:
        """See `as_piecewise_linear`."""
        if isinstance(model, PiecewiseLinearModel):
            return model
        graph = ExpressionGraph(model)
        graph.require_piecewise_linear()
        states, unknowns, decisions, inputs, disturbances, _ = model.layout.guesses
        try:
            centre = model.steady_states.at(decisions)
        except SimulationError:  # Other decisions may still have a steady state.
            centre = OperatingPoint(decisions, states, unknowns, np.nan)
        point = np.concatenate([centre.rest, decisions, inputs, disturbances, centre.rest])
        # The samples only give scales: each variable moves by its own size.
        moves = np.maximum(abs(point), _magnitudes(np.concatenate(model.layout.guesses)))
        samples = np.column_stack([point, point[:, None] - np.diag(moves)])
        return cls(model, GraphFit(graph, graph.evaluate(samples), 0.0).form(), centre, samples)

    @cached_property
    def layout(self) -> Layout:
        """The source's, with the guesses moved to where the fit is good."""
        layout, centre = self.source.layout, self.centre
        rest = np.where(abs(centre.rest) > _ROUNDED_ZERO * self.sizes, centre.rest, 0.0)
        states, unknowns = np.split(rest, [centre.states.size])
        states = np.where(layout.states.stack("pinned"), layout.states.nominal, states)
        return evolve(
            layout,
            states=layout.states.with_nominal(states),
            unknowns=layout.unknowns.with_nominal(unknowns),
            decisions=layout.decisions.with_nominal(centre.decisions),
        )

    @cached_property
    def equations(self) -> Any:
        symbols = Symbols.of(self.layout)
        ends = np.cumsum([0, *map(self.source.equations.numel_out, Values._fields)])
        values = ca.vertsplit(self.form.symbolic(ca.vertcat(*symbols)), ends.tolist())
        return symbols.equations(**dict(zip(Values._fields, values, strict=True)))

    @cached_property
    def is_affine(self) -> bool:
        return self.source.is_affine

    @cached_property
    def balance(self) -> Balance:
        return Balance(self.source, self.form, self.centre, self.sizes)


def _magnitudes(guesses: Array) -> Array:
    return np.where(guesses != 0, abs(guesses), 1.0)
