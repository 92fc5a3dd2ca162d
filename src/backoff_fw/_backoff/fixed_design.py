"""A model whose design is given, so that an optimizer is left only what can still change."""

from __future__ import annotations

import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._models.layout import Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._models.symbols import Symbols, Values

_ASIDE = 1e-3  # Of a natural step: too little to reach another branch of the steady states.


def with_fixed_design(model: Model, decisions: Array) -> Model:
    """Only the adjustable decisions keep their ranges."""
    own = model.layout.decisions
    steps = own.natural_steps(decisions)
    # A guess that is all but zero would pass for a decision's size.
    is_tiny = (own.stack("adjustable") > 0) & (abs(decisions) < _ASIDE * steps)
    guess = decisions + is_tiny * _ASIDE * steps * np.where(
        decisions + _ASIDE * steps < own.upper, 1, -1
    )
    given = Variables(
        u if u.adjustable else evolve(u, lower=u.nominal, upper=u.nominal)
        for u in own.with_nominal(guess.clip(own.lower, own.upper))
    )
    return ExplicitModel(evolve(model.layout, decisions=given), model.equations)


def with_fixed_point(model: Model, point: OperatingPoint) -> Model:
    """The design is the point's, and so is `steady()`, whatever the adjustable decisions do."""
    layout = with_fixed_design(model, point.decisions).layout
    layout = evolve(
        layout,
        states=layout.states.with_nominal(point.states),
        unknowns=layout.unknowns.with_nominal(point.unknowns),
    )
    if not layout.has_recourse:
        return ExplicitModel(layout, model.equations, model.matrices)
    s = Symbols.of(layout)
    values = Values(*model.equations(*s._replace(rest=point.rest)))
    return ExplicitModel(layout, s.equations(**values._asdict()))
