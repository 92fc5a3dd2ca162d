"""The flexibility index of Swaney and Grossmann (1985), as a back-off of its own.

The factor on the disturbance ranges becomes one more decision, and the objective. So any
optimizer can find it, and the constraints that have a price there are those that conflict.
"""

from __future__ import annotations

import casadi as ca
from attrs import evolve

from backoff_fw._arrays import Array
from backoff_fw._models.layout import Variable, Variables
from backoff_fw._models.model import ExplicitModel, Model
from backoff_fw._models.symbols import Symbols, Values

SMALLEST_FACTOR = 1e-3  # To start from: at zero, no disturbance is worst.
WHOLE = 1 - 1e-6  # Of its upper end: a factor that has reached it, but for a solver's error.


def with_scaled_disturbances(model: Model, most: float = 1.0) -> Model:
    """The model with the factor as its last decision, to be maximised up to `most`."""
    factor = Variable("(flexibility index)", lower=0.0, upper=most, nominal=0.0)
    decisions = Variables([*model.layout.decisions, factor])
    layout = evolve(model.layout, decisions=decisions, maximize=True, worst_objective=False)
    s, count = Symbols.of(layout), model.layout.decisions.size
    own, share = ca.vertsplit(s.decisions, [0, count, count + 1])
    nominal: Array = layout.disturbances.nominal
    scaled = nominal + share * (s.disturbances - nominal)
    values = Values(*model.equations(*s._replace(decisions=own, disturbances=scaled)))
    return ExplicitModel(layout, s.equations(**values._replace(objective=share)._asdict()))
