"""Which types of Pyomo component an import reads. It refuses every other that is active."""

from __future__ import annotations

from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.network import Port

from backoff_fw._errors import StudyError
from backoff_fw._importers.pyomo_piecewise import is_replaced

_READ = (pyo.Block, pyo.Constraint, pyo.Objective, pyo.Var, DerivativeVar, pyo.Param, ContinuousSet)
# These say nothing of the plant until a constraint or the objective uses them.
_PASSIVE = (
    *(pyo.Set, pyo.RangeSet, pyo.SetOf, pyo.Expression, Integral, pyo.ExternalFunction),
    *(pyo.BooleanVar, Port, pyo.Suffix, pyo.BuildAction, pyo.BuildCheck),
)
_ONE_CHOICE = "Fix the choice, apply gdp.fix_disjuncts, and import each choice by itself."
_ADVICE = {
    "Arc": "Apply network.expand_arcs first.",
    "Disjunct": _ONE_CHOICE,
    "Disjunction": _ONE_CHOICE,
}


def refuse_unread(model: Any) -> None:
    for component in model.component_objects(active=True):
        kind = component.ctype.__name__
        if is_replaced(component):
            continue
        if component.ctype is pyo.Suffix and component.local_name == "sosno" and len(component):
            kind = "special ordered set (SOS)"
        elif component.ctype in (*_READ, *_PASSIVE) or not _has_active_member(component):
            continue
        advice = _ADVICE.get(kind, "Write it as equations and inequalities, or deactivate it.")
        raise StudyError.at(
            component.name, f"is of type {kind}, which studies do not have. {advice}"
        )


def unread_suffixes(model: Any) -> list[str]:
    """Those with the user's own data, such as scaling factors or a simulator's input profiles."""
    suffixes = model.component_objects(pyo.Suffix, active=True)
    return [suffix.name for suffix in suffixes if len(suffix) and not suffix.import_enabled()]


def is_active(data: Any, model: Any) -> bool:
    """Whether it and every block above it is."""
    return data is None or data is model or (data.active and is_active(data.parent_block(), model))


def _has_active_member(component: Any) -> bool:
    return not component.is_indexed() or any(data.active for data in component.values())
