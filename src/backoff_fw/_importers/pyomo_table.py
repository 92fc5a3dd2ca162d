"""A Pyomo model's signals and relations, put together as the table of a study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from backoff_fw._errors import StudyError
from backoff_fw._importers.names import unused
from backoff_fw._importers.pyomo_check import Check
from backoff_fw._importers.pyomo_components import is_active
from backoff_fw._importers.pyomo_initial import InitialConditions
from backoff_fw._importers.pyomo_relations import Relation, Relations
from backoff_fw._importers.pyomo_time import TimeAxis
from backoff_fw._importers.pyomo_variables import Signal, Signals, interval_of

_MOST_NAMED = 10  # In one warning.
_UNCHECKED = "has no value at any point tried, so its text is unchecked. Give initial values."
_REPLACED = (
    "an initial condition is replaced by the steady state, from which a study starts. "
    "An integrator keeps the amount that it is given."
)
_UNUSED = (
    "is in no active equation, limit or objective. An initial condition does not count, and "
    "value() leaves only a number. Use it, or leave it out."
)


class Translation:
    """`table` is the model's, and `warnings` name what it has no place for."""

    def __init__(self, model: Any, axis: TimeAxis, signals: Signals) -> None:
        self._model, self._axis, self._signals = model, axis, signals
        self._relations = Relations(model, axis, signals)
        self.warnings: list[tuple[str, str]] = []
        self.table: dict[str, Any] = {"kind": "ode", "objective": None}
        self.table |= {role: {} for role in ("decisions", "disturbances", "states", "unknowns")}
        self._initial = InitialConditions(axis.start)
        self._used: dict[Signal, None] = {}
        self._rates: dict[Signal, Signal] = {}
        relations = [r for r in self._relations.constraints() if not self._initial.takes(r)]
        relations += self._objective()
        relations += self._bounds(relations)
        self._use_entries(relations)
        self._add_variables([r for r in relations if r.kind == "equation"])
        limits = self.table["constraints"] = {}
        for relation in (r for r in relations if r.kind == "limit"):
            limits[unused(relation.name, limits)] = relation.text
        check = Check(self.table, signals, axis.start)
        unchecked = [relation.label for relation in check.compare(relations)]
        self._warn(unchecked, _UNCHECKED)
        for name, amount in self._initial.amounts(self.table, check.layout).items():
            self.table["states"][name]["guess"] = amount
        self._warn(list(self._initial.found), _REPLACED)

    def _warn(self, labels: list[str], message: str) -> None:
        more = f" and {len(labels) - _MOST_NAMED} more" if len(labels) > _MOST_NAMED else ""
        if labels:
            self.warnings.append((", ".join(labels[:_MOST_NAMED]) + more, message))

    def _objective(self) -> list[Relation]:
        """With a relation for each of its integrals, which must not change with more instants."""
        found = list(self._model.component_data_objects(pyo.Objective, active=True))
        if len(found) > 1:
            raise StudyError.at(found[1].name, "is a second objective. Deactivate one.")
        if not found:
            return []
        relations = [self._relations.at_rest(found[0].expr, found[0].name)]
        sense = "minimize" if found[0].is_minimizing() else "maximize"
        self.table["objective"] = {sense: relations[0].text}
        for integral in relations[0].integrals:
            relations.append(part := self._relations.at_rest(integral, integral.name))
            again = integral.parent_component()._rule(integral.parent_block(), integral.index())
            part.kind, part.sides = "integral", [again]
        return relations

    def _bounds(self, relations: list[Relation]) -> list[Relation]:
        """Those of every signal in use. They may bring more into use, as a derivative does."""
        queue = [signal for relation in relations for signal in relation.reads]
        queue += [signal for signal in self._signals if self._is_always_read(signal)]
        found = []
        for signal in queue:
            if signal in self._used:
                continue
            self._used[signal] = None
            if signal.role == "decision" and not signal.last.is_variable_type():
                self._add_decision(signal)
            if signal.role == "disturbance" or not signal.last.is_variable_type():
                continue
            signal.refuse_if_unfit(self._axis.start)
            if signal.is_named:
                self._initial.note_if_fixed(signal)
            if signal.is_derivative and signal.is_named:
                queue.append(state := self._signals.state_of(signal))
                self._rates[state] = signal
            bounds = self._relations.bounds(signal)
            if signal.role == "decision":
                self._add_decision(signal)
                bounds = [relation for relation in bounds if relation.named != [signal]]
            found += bounds
            queue += [other for relation in bounds for other in relation.reads]
        return found

    def _is_always_read(self, signal: Signal) -> bool:
        """What is set on a derivative limits its state. A fixed value may break its bounds."""
        if signal.role == "decision" or not signal.last.is_variable_type():
            return signal.role == "decision"
        members = signal.members.values()
        is_fixed = signal.role == "constant" and bool(signal.figures(signal.members))
        is_bounded = any(data.lower is not None or data.upper is not None for data in members)
        matters = is_fixed or is_bounded if signal.is_derivative else is_fixed and is_bounded
        return matters and is_active(signal.last.parent_block(), self._model)

    def _add_decision(self, signal: Signal) -> None:
        """An uncertain bound is a limit too. Its nominal value must hold, so that is the range."""
        entry = self.table["decisions"][signal.name] = self._entry(signal)
        if signal in self._signals.adjustable:
            entry["adjustable"] = True
        if signal.is_integer:
            entry["integer"] = True
        pairs = [signal.range or (None, None)]
        for data in signal.members.values():
            is_var = data.is_variable_type()
            pairs.append((data.lower, data.upper) if is_var else interval_of(data)[:2])
        for low, high in pairs:
            for key, side, tighter in (("min", low, max), ("max", high, min)):
                figure = None if side is None else pyo.value(side, exception=False)
                if figure is not None and np.isfinite(figure) and not self._is_decided(side):
                    entry[key] = tighter(float(figure), entry.get(key, float(figure)))
        if getattr(signal.last.parent_component(), "_validate", None):
            self._warn([signal.label], "takes its whole range, whatever its `validate` allows.")

    def _is_decided(self, bound: Any) -> bool:
        """A bound that holds a decision is a limit alone."""
        return any(signal.role == "decision" for signal in self._relations.at_rest(bound, "").reads)

    def _entry(self, signal: Signal) -> dict[str, Any]:
        entry: dict[str, Any] = {}
        if figures := signal.figures(self._axis.own):
            entry["guess"] = figures[-1]
        if (unit := signal.last.parent_component().get_units()) is not None:
            entry["unit"] = str(unit)
        return entry

    def _add_disturbance(self, signal: Signal, key: str) -> None:
        assert signal.range is not None
        low, high = signal.range
        entry = self.table["disturbances"][signal.name] = self._entry(signal)
        entry |= {"min": low, "max": high}
        if "guess" in entry:
            entry["nominal"] = entry.pop("guess")
        # A Var that is not fixed has only a guess at each probe.
        members = signal.members
        held = [t for t, data in members.items() if not data.is_variable_type() or data.fixed]
        if len(figures := set(signal.figures([*self._axis.own, *held]))) > 1:
            cause = f"has values from {min(figures):g} to {max(figures):g} over time."
            raise StudyError.at(key, f"{cause} Give it one nominal value, from which it steps.")
        if (data := signal.last).is_variable_type():
            within = (data.lb is None or data.lb <= low) and (data.ub is None or high <= data.ub)
            if not (within and data.is_continuous()):
                self._warn([key], "takes its whole range, whatever its bounds and domain allow.")

    def _use_entries(self, relations: list[Relation]) -> None:
        """Each of the caller's entries must have an effect."""
        read = {signal for relation in relations for signal in relation.reads}
        read |= set(self._rates.values())
        for key, signals in self._signals.entries.items():
            if read.isdisjoint(signals):
                raise StudyError.at(key, _UNUSED)
            for signal in (signal for signal in signals if signal.role == "disturbance"):
                self._add_disturbance(signal, key)
                self._used[signal] = None
        for relation in (r for r in relations if r.kind in ("equation", "limit")):
            for signal in (s for s in relation.reads if s not in relation.moving):
                if signal.role == "disturbance":
                    cause = f"reads the disturbance {signal.label} only at the first instant"
                    advice = "Read it at the constraint's own time."
                    raise StudyError.at(relation.label, f"{cause}, before it steps. {advice}")

    def _add_variables(self, equations: list[Relation]) -> None:
        """A derivative is one more unknown, so that an equation may hold it in any form."""
        owners: dict[str, Signal] = {}
        for signal in (signal for signal in self._used if signal.is_named):
            if (other := owners.setdefault(signal.name, signal)) is not signal:
                cause = f"and {other.label} both become '{signal.name}'."
                raise StudyError.at(signal.label, f"{cause} Rename one.")
        for state, rate in self._rates.items():
            if state.role != "free":
                cause = f"is the derivative of {state.label}, which is a {state.role}."
                raise StudyError.at(rate.label, f"{cause} Only a free variable can be a state.")
            entry = {"guess": 0.0, **self._entry(state), "rate": rate.name}
            self.table["states"][state.name] = entry
        unknowns = [s for s in self._used if s.role == "free" and s not in self._rates]
        for signal, equation in zip(unknowns, _matched(unknowns, equations), strict=True):
            entry = {"guess": 0.0, **self._entry(signal), "equation": equation.text}
            self.table["unknowns"][signal.name] = entry


def _matched(unknowns: Sequence[Signal], equations: Sequence[Relation]) -> list[Relation]:
    """An equation for each unknown, by a matching of what appears in what."""
    from scipy.sparse import dok_array
    from scipy.sparse.csgraph import maximum_bipartite_matching

    rows = {signal: row for row, signal in enumerate(unknowns)}
    appears = dok_array((len(unknowns), len(equations)), dtype=bool)
    for column, equation in enumerate(equations):
        # A variable without time cannot follow from others that move in time.
        moves = any(s.has_time and s.role in ("free", "disturbance") for s in equation.moving)
        for signal in equation.moving:
            if signal in rows and (signal.has_time or not moves):
                appears[rows[signal], column] = True
    match = maximum_bipartite_matching(appears.tocsr(), perm_type="column")
    for row in np.flatnonzero(match < 0).tolist():
        advice = "List it, or another that is free, among the decisions, or fix it."
        raise StudyError.at(unknowns[row].label, f"has no equation left to follow from. {advice}")
    for column in np.setdiff1d(np.arange(len(equations)), match):
        advice = "Take a variable out of the decisions, or deactivate it."
        raise StudyError.at(equations[column].label, f"is one equation too many. {advice}")
    return [equations[column] for column in match]
