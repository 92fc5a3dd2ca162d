"""A Pyomo.DAE model's initial conditions. A study starts at rest, so few of them have a place."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import casadi as ca
import pyomo.environ as pyo
from pyomo.core.expr import identify_variables

from backoff_fw._errors import StudyError
from backoff_fw._expressions.scope import Scope
from backoff_fw._importers.pyomo_relations import Relation
from backoff_fw._importers.pyomo_variables import Signal
from backoff_fw._models.layout import Layout
from backoff_fw._models.steady import SteadyStates


class InitialConditions:
    """`found` has each by its label, with a name and a figure if it only sets one to the other."""

    def __init__(self, start: float | None) -> None:
        self._start = start
        self.found: dict[str, tuple[str, float] | None] = {}

    def takes(self, relation: Relation) -> bool:
        """Note it if it is one. With an unknown that has no time, it is that one's equation."""
        at_start = relation.instants | relation.decision_instants == {self._start}
        if relation.kind != "equation" or not at_start:
            return False
        if relation.instant not in (None, self._start):
            return False
        if any(signal.role == "free" for signal in relation.moving):
            return False
        for alone, other in (relation.sides, relation.sides[::-1]):
            signal, *more = relation.named
            is_alone = not more and alone is signal.members.get(self._start)
            if is_alone and not any(data is alone for data in identify_variables(other)):
                self._note(relation.label, signal, pyo.value(other))
                return True
        self.found[relation.label] = None
        return True

    def note_if_fixed(self, signal: Signal) -> None:
        if signal.has_time and [*signal.fixed_instants] == [self._start]:
            first = signal.members[self._start]
            self._note(first.name, signal, first.value)

    def _note(self, label: str, signal: Signal, figure: float | None) -> None:
        if figure != 0 or not signal.is_derivative:  # Or else it says that the plant is at rest.
            self.found[label] = None if figure is None else (signal.name, float(figure))

    def amounts(self, table: Mapping[str, Any], layout: Layout) -> dict[str, float]:
        """An integrator rests wherever its guess puts it, so that must be its initial condition."""
        given = dict(filter(None, self.found.values()))
        states = _open_states(table, layout) if self.found else []
        for state in (state for state in states if state not in given):
            for label, found in self.found.items():
                if found is None or found[0] not in table["states"]:
                    cause = f"is an initial condition that may set {state}, which rests anywhere."
                    raise StudyError.at(label, f"{cause} Fix {state} at the first instant instead.")
        return {state: given[state] for state in states if state in given}


def _open_states(table: Mapping[str, Any], layout: Layout) -> list[str]:
    """The integrators, and the states that share a conserved amount."""
    scope = Scope(layout)
    rates = [scope.value(entry["rate"], "") for entry in table["states"].values()]
    residuals = [scope.residual(entry["equation"], "", 1) for entry in table["unknowns"].values()]
    steady = SteadyStates(layout, scope.symbols.equations(dynamics=rates, residuals=residuals))
    if not (count := steady.imbalances.numel()):
        return []
    held = ca.which_depends(steady.equations[-count:], steady.variables, 1, False)
    return [state for state, is_open in zip(table["states"], held, strict=False) if is_open]
