"""A Pyomo model's variables and parameters over time, and the roles that the caller gives them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pyomo.environ as pyo
from attrs import Factory, define
from pyomo.core.base.component import Component
from pyomo.core.base.set import _AnySet
from pyomo.core.expr import identify_mutable_parameters, identify_variables, replace_expressions
from pyomo.dae import DerivativeVar

from backoff_fw._errors import StudyError, suggest
from backoff_fw._importers.names import cleaned
from backoff_fw._importers.notices import refusing
from backoff_fw._importers.pyomo_time import TimeAxis


@define(eq=False)
class Signal:
    """One Var or mutable Param, with its member at each instant, or at None if it has no time.

    Its `role` is free, constant, decision, disturbance, or still: a derivative that is zero.
    """

    label: str
    name: str
    members: dict[Any, Any] = Factory(dict)
    role: str = "free"
    range: tuple[float, float] | None = None

    @property
    def last(self) -> Any:
        return self.members[max(self.members)]

    @property
    def has_time(self) -> bool:
        return None not in self.members

    @property
    def is_named(self) -> bool:
        """Whether it stands in the table by name, and not as a number."""
        return self.role not in ("constant", "still")

    @property
    def is_held(self) -> bool:
        is_constant = self.role == "constant" and len(set(self.figures(self.members))) == 1
        return is_constant or self.role == "decision"

    @property
    def is_derivative(self) -> bool:
        return isinstance(self.last.parent_component(), DerivativeVar)

    @property
    def is_integer(self) -> bool:
        """Refuses a domain that is neither an interval nor the whole numbers within one."""
        intervals = list(map(interval_of, self.members.values()))
        steps = {step for *_, step in intervals}
        if steps != {0} and (steps != {1} or any(end and end % 1 for end, *_ in intervals)):
            advice = "Use Integers or Binary at all instants, and compute its value from that."
            raise StudyError.at(self.label, f"is a discrete decision with gaps. {advice}")
        return steps == {1}

    @property
    def fixed_instants(self) -> list[Any]:
        return [t for t, data in self.members.items() if data.fixed]

    def refuse_if_unfit(self, start: float | None) -> None:
        """Refuse a variable that a study cannot have."""
        if self.is_derivative and len(self.last.parent_component().get_continuousset_list()) > 1:
            raise StudyError.at(self.label, "is a second derivative. Add a state for the first.")
        if self.is_derivative and self.role == "constant" and any(self.figures(self.members)):
            raise StudyError.at(self.label, "is a derivative fixed to move. Use a constraint.")
        if not self.is_named:
            return
        if self.role != "decision" and not all(v.is_continuous() for v in self.members.values()):
            advice = "List it among the decisions, or fix it."
            raise StudyError.at(self.label, f"is an integer or discrete variable. {advice}")
        fixed, later = set(self.fixed_instants) - {start}, self.members.keys() - {start}
        if fixed and fixed != later:
            cause = f"is fixed at the time {min(fixed):g}, but not always."
            raise StudyError.at(self.label, f"{cause} Fix it at all instants, or only the first.")

    def figures(self, instants: Iterable[Any]) -> list[float]:
        """The values that it has at those of the instants, and its value if it has no time."""
        members = [self.members[t] for t in (None, *instants) if t in self.members]
        found = (pyo.value(member, exception=False) for member in members)
        return [float(figure) for figure in found if figure is not None]


class Signals:
    """`entries` holds the signals of each entry in the caller's arguments, by its key."""

    def __init__(
        self, model: Any, axis: TimeAxis, decisions: Any, disturbances: Any, adjustable: Any
    ) -> None:
        self._model, self._axis = model, axis
        self._by_path: dict[Any, Signal] = {}
        self._by_member: dict[int, tuple[Signal, float | None]] = {}
        for component in model.component_objects((pyo.Var, DerivativeVar, pyo.Param)):
            if component.ctype is not pyo.Param or component.mutable:
                for data in list(component._data.values()):
                    with suppress(StudyError):  # Refused where it is used.
                        self.find(data)
        for signal in self:
            if signal.role == "free":
                self._hold_if_fixed(signal)
        self.entries: dict[str, list[Signal]] = {}
        ranges = decisions if isinstance(decisions, Mapping) else {}
        decisions, adjustable = _listed(decisions), _listed(adjustable)
        if not isinstance(disturbances, Mapping):
            raise StudyError.at("disturbances", 'must be a dict of ranges, as in {"w": (-1, 1)}.')
        for name in (*decisions, *adjustable):
            ends, key = ranges.get(name) if ranges else None, f"decisions.{name}"
            self._assign(name, "decision", None if ends is None else _range(ends, key))
        self.adjustable = {s for name in adjustable for s in self.entries[f"decisions.{name}"]}
        for name, ends in disturbances.items():
            self._assign(name, "disturbance", _range(ends, f"disturbances.{name}"))
        for signal in self:
            if signal.role == "free" and signal.is_derivative and self.state_of(signal).is_held:
                signal.role = "still"

    def __iter__(self) -> Iterator[Signal]:
        return iter(list(self._by_path.values()))

    def find(self, data: Any) -> tuple[Signal, float | None]:
        """The signal that a member belongs to, and the member's instant."""
        if id(data) not in self._by_member:
            place = self._axis.place(data)
            role = "free" if data.is_variable_type() else "constant"
            new = Signal(place.label, cleaned(place.words), role=role)
            signal = self._by_path.setdefault(place.path, new)
            signal.members[place.instant] = data
            self._by_member[id(data)] = signal, place.instant
        return self._by_member[id(data)]

    def symbol(self, node: Any) -> tuple[Signal, float | None] | None:
        """As `find`, for any leaf of an expression. None for a number, a unit or the like."""
        is_variable = node.is_variable_type()
        return self.find(node) if is_variable or id(node) in self._by_member else None

    def replaced(self, expression: Any, stand_in: Callable[[Signal, Any], Any] | None) -> Any:
        """A Pyomo expression with something else for each named signal at each instant."""
        others: dict[int, Any] = {}
        leaves = [*identify_variables(expression), *identify_mutable_parameters(expression)]
        for leaf in leaves:
            signal, instant = self.symbol(leaf) or (None, None)
            if signal and signal.role == "still":
                others[id(leaf)] = 0.0
            elif signal and signal.is_named and stand_in:
                others[id(leaf)] = stand_in(signal, instant)
        return replace_expressions(expression, others)

    def state_of(self, derivative: Signal) -> Signal:
        data = derivative.last
        return self.find(data.parent_component().get_state_var()[data.index()])[0]

    def _hold_if_fixed(self, signal: Signal) -> None:
        """`fix` reaches only the model's own instants, but means the time between them too."""
        axis, members = self._axis, signal.members
        fixed = sorted(set(axis.own).intersection(signal.fixed_instants))
        if signal.has_time and axis.is_covered(fixed):
            figures = signal.figures(fixed)
            for t in (t for t in axis.probes if t in members and not members[t].fixed):
                known = len(figures) == len(fixed)
                members[t].fix(float(np.interp(t, fixed, figures)) if known else None)
        if all(data.fixed for t, data in members.items() if t is None or t != axis.start):
            signal.role = "constant" if any(data.fixed for data in members.values()) else "free"

    def _assign(self, name: Any, role: str, ends: tuple[float, float] | None) -> None:
        key = f"{role}s.{name}"
        with refusing(key, "is no name", 'Write it as Pyomo prints it, as in "unit.x[1]".'):
            found = self._component(name, key)
            members = list(found.values()) if found.is_indexed() else [found]
        self.entries[key] = list(dict.fromkeys(self.find(data)[0] for data in members))
        for signal in self.entries[key]:
            if signal.role in ("decision", "disturbance") and (signal.role, signal.range) != (
                role,
                ends,
            ):
                raise StudyError.at(
                    key, f"names {signal.label}, a {signal.role} already. Keep one."
                )
            signal.role, signal.range = role, ends

    def _component(self, name: Any, key: str) -> Any:
        found = self._model.find_component(name if hasattr(name, "ctype") else str(name))
        if isinstance(found, int | float):  # A member of a Param that is not mutable.
            found = self._model.find_component(str(name).rpartition("[")[0])
        if getattr(found, "ctype", None) not in (pyo.Var, pyo.Param):
            names = [c.name for c in self._model.component_objects((pyo.Var, pyo.Param))]
            raise StudyError.at(key, f"is no Var or Param. {suggest(str(name), names)}")
        owner = found.parent_component()
        if found.ctype is pyo.Param and not (owner.mutable or owner.is_reference()):
            raise StudyError.at(key, "is built into the equations. Use mutable=True.")
        return found


def interval_of(data: Any) -> tuple[Any, Any, Any]:
    """The ends of a member's domain, and its step: zero if it is continuous, None if uneven."""
    domain = data.domain if data.is_variable_type() else data.parent_component().domain
    # A Param that names no domain takes anything.
    return (None, None, 0) if isinstance(domain, _AnySet) else domain.get_interval()


def _listed(names: Any) -> list[Any]:
    is_one = isinstance(names, str | Component) or not isinstance(names, Iterable)
    return [names] if is_one else list(names)


def _range(ends: Any, key: str) -> tuple[float, float]:
    with suppress(TypeError, ValueError):
        low, high = (float(end) for end in ends if not isinstance(ends, str))
        if -math.inf < low <= high < math.inf:
            return low, high
    raise StudyError.at(key, f"has the range {ends!r}. Give two finite numbers, the lower first.")
