"""A Pyomo model, steady or Pyomo.DAE, as an `ode` table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from io import StringIO
from typing import Any

import numpy as np

from backoff_fw._errors import StudyError
from backoff_fw._importers.notices import refusing, warn


def from_pyomo(
    model: Any,
    *,
    decisions: Iterable[str] | Mapping[str, tuple[float, float] | None],
    disturbances: Mapping[str, tuple[float, float]],
    adjustable: Iterable[str] = (),
) -> dict[str, Any]:
    """The `ode` table of a concrete Pyomo model, which is left as it is.

    `decisions` names variables or mutable parameters, within their bounds and domains; as a dict
    it also gives their ranges. `disturbances` gives the range of mutable parameters or fixed
    variables, whose values are nominal. Other variables follow from the equalities, and their
    bounds become limits, as the inequalities do. A Pyomo.DAE model is taken before it is
    discretised. It starts at rest, and a warning names its initial conditions.
    In names, `unit.x[1]` becomes `unit_x_1`. What a study cannot state is refused by name, and
    each text is checked against Pyomo's own values. `adjustable` names decisions that are set anew
    once the disturbances are known, whether `decisions` has them or not.
    """
    from pyomo.common.log import LoggingIntercept
    from pyomo.core.base.block import BlockData

    from backoff_fw._importers.pyomo_components import refuse_unread, unread_suffixes
    from backoff_fw._importers.pyomo_table import Translation
    from backoff_fw._importers.pyomo_time import TimeAxis
    from backoff_fw._importers.pyomo_variables import Signals

    if not isinstance(model, BlockData) or not model.parent_component().is_constructed():
        raise StudyError.at("model", "must be a ConcreteModel. Use create_instance() first.")
    if not model.active:
        raise StudyError.at("model", "is deactivated. Use activate() first.")
    # Pyomo logs what it raises, and each value that is outside a variable's bounds.
    with refusing("model"), LoggingIntercept(StringIO(), "pyomo"), np.errstate(all="ignore"):
        refuse_unread(model)
        axis = TimeAxis(model)
        with axis.probed():
            refuse_unread(model)  # A block's rule may add more between the model's instants.
            signals = Signals(model, axis, decisions, disturbances, adjustable)
            translation = Translation(model, axis, signals)
    for key, message in translation.warnings:
        warn(key, message)
    for name in unread_suffixes(model):
        warn(name, "is a Suffix, and a study reads none. Deactivate it.")
    return translation.table
