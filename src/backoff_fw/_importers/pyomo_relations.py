"""A Pyomo model's constraints and bounds, each as one text that holds at all times."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import pyomo.environ as pyo
from attrs import Factory, define, evolve
from pyomo.core.expr import RangedExpression
from pyomo.dae import Integral

from backoff_fw._errors import StudyError
from backoff_fw._importers.names import cleaned
from backoff_fw._importers.notices import refusing
from backoff_fw._importers.pyomo_components import is_active
from backoff_fw._importers.pyomo_piecewise import curve_of, is_replaced, is_table, range_of
from backoff_fw._importers.pyomo_text import as_text
from backoff_fw._importers.pyomo_time import TimeAxis, has_function
from backoff_fw._importers.pyomo_variables import Signal, Signals

_ROUNDING = 1e-8  # By which fixed values, typed with eight digits, may miss a relation.
_ALL_TIME = "A study's equations and limits hold alike at all times."


@define(eq=False)
class Relation:
    """An equation, inequality or objective as text. `sides` are Pyomo's own, for the check.

    It is read at `instant`. What it takes from the first instant is `steady(...)` in `text`, but
    not in `at_rest`. `reads` are all its signals, and `moving` those that it reads as they are.
    `instants` are the times at which it reads them, with those of decisions apart.
    """

    label: str
    name: str
    sides: Sequence[Any]
    instant: float | None = None
    kind: str = "limit"
    text: str = ""
    at_rest: str = ""
    reads: dict[Signal, None] = Factory(dict)
    moving: dict[Signal, None] = Factory(dict)
    instants: set[float] = Factory(set)
    decision_instants: set[float] = Factory(set)
    integrals: list[Any] = Factory(list)

    @property
    def named(self) -> list[Signal]:
        return [signal for signal in self.reads if signal.is_named]


class Relations:
    """Reads the members of a constraint or a bound at all instants, and keeps one for them all."""

    def __init__(self, model: Any, axis: TimeAxis, signals: Signals) -> None:
        self._model, self._axis, self._signals = model, axis, signals

    def constraints(self) -> Iterator[Relation]:
        by_path: dict[Any, dict[Any, Any]] = defaultdict(dict)
        for data, read in self._stated():
            # One that is switched off matters only to its fellows at other instants.
            ignored = () if is_active(data, self._model) else (StudyError,)
            with suppress(*ignored):
                place = self._axis.place(data)
                by_path[place._replace(instant=None), read][place.instant] = data
        loose = []
        for (place, read), members in by_path.items():
            off = {t for t, data in members.items() if not is_active(data, self._model)}
            if self._axis.is_covered(off):  # `deactivate` reaches only the model's own instants.
                off.update(self._axis.probes)
            rows = {
                t: row
                for t, data in members.items()
                if t not in off and (row := read(data, place.label, cleaned(place.words), t))
            }
            if None in rows:
                loose.append(rows[None])
            else:
                component = next(iter(members.values())).parent_component()
                rule = component.rule if component.ctype is pyo.Constraint else None
                has_rule = self._axis.is_indexed(component) and has_function(rule)
                yield from self._throughout(rows, has_rule)
        yield from self._gathered(loose)

    def bounds(self, signal: Signal) -> list[Relation]:
        rows = {}
        for t, data in signal.members.items():
            with refusing(signal.label):
                sides = data.lower, data, data.upper
                new = Relation(f"{signal.label} (its bounds)", f"{signal.name}_bounds", sides, t)
                if row := self._relation(new, sides):
                    rows[t] = row
        var = signal.last.parent_component()
        own = {t: rows[t] for t in self._axis.own if t in rows}
        # `setub` reaches only the model's own instants, and the probes have the declared bounds.
        rules = [rule for rule in (var._rule_bounds, var._rule_domain) if rule is not None]
        if self._axis.is_indexed(var) and all(rule.constant() for rule in rules):
            alike = len({row.at_rest for row in own.values()}) == 1
            rows = own if alike and self._axis.is_covered(own) else rows
        return self._throughout(rows, has_rule=False)

    def at_rest(self, expression: Any, label: str) -> Relation:
        """An objective, or a part of it: every instant has the steady value."""
        relation = Relation(label, "", [expression], kind="objective")
        with refusing(label):
            relation.text = self._text(expression, relation, at_rest=True)
        return relation

    def _stated(self) -> Iterator[tuple[Any, Any]]:
        """Each member of a constraint or a Piecewise, with what reads it."""
        for data in self._model.component_data_objects(pyo.Constraint):
            if not is_replaced(data.parent_component()):
                yield data, self._constraint
        for block in filter(is_table, self._model.component_data_objects(pyo.Block)):
            yield from ((block, self._curve), (block, self._range))

    def _constraint(self, data: Any, label: str, name: str, t: Any) -> Relation | None:
        with refusing(label):
            sides = data.expr.args
            form = (
                sides if isinstance(data.expr, RangedExpression) else data.to_bounded_expression()
            )
            kind = "equation" if data.equality else "limit"
            return self._relation(Relation(label, name, sides, t, kind), form)

    def _curve(self, block: Any, label: str, name: str, t: Any) -> Relation | None:
        with refusing(label):
            kind, form = curve_of(block)
            return self._relation(Relation(label, name, form[1:], t, kind), form)

    def _range(self, block: Any, label: str, name: str, t: Any) -> Relation | None:
        with refusing(label):
            x = self._signals.find(block.referenced_variables()[0])[0]
            form = range_of(block, has_bounds=x.role != "disturbance")
            return self._relation(Relation(f"{label} (its range)", f"{name}_range", form, t), form)

    def _relation(self, relation: Relation, form: Sequence[Any]) -> Relation | None:
        """`form` is the low side, the body and the high side. None if it asks for nothing."""
        low, body, high = form
        if relation.kind == "equation":
            form, sign, relation.sides = (body, high), " == ", relation.sides[:2]
        else:
            low, high = _unless(low, -math.inf), _unless(high, math.inf)
            if low is None and high is None:
                return None
            form, sign = [side for side in (low, body, high) if side is not None], " <= "
            relation.sides = form if len(relation.sides) == 3 else relation.sides
        relation.at_rest = sign.join(self._text(side, relation, at_rest=True) for side in form)
        if relation.integrals:
            advice = "Only the objective may have one. Use a state whose rate is the integrand."
            raise StudyError.at(
                relation.label, f"uses the Integral {relation.integrals[0].name}. {advice}"
            )
        if not relation.named:
            self._expect_true(relation, form)
            return None
        if relation.instant is None:
            relation.instant = max(relation.instants, default=None)
        relation.text, relation.moving = relation.at_rest, dict(relation.reads)
        if relation.instants - ({relation.instant} - {self._axis.start}):
            relation.moving = {}
            relation.text = sign.join(self._text(side, relation, at_rest=False) for side in form)
        return relation

    def _expect_true(self, relation: Relation, form: Sequence[Any]) -> None:
        """A relation of numbers alone either holds, or makes the model infeasible."""
        numbers = [float(pyo.value(self._signals.replaced(side, None))) for side in form]
        for low, high in pairwise(numbers):
            excess = abs(low - high) if relation.kind == "equation" else low - high
            if not excess <= _ROUNDING * max(1.0, abs(low), abs(high)):
                message = f"is broken by fixed values alone ({relation.at_rest:.100}). Mend them."
                raise StudyError.at(relation.label, message)

    def _text(self, expression: Any, relation: Relation, *, at_rest: bool) -> str:
        return as_text(expression, lambda node: self._leaf(node, relation, at_rest), relation.label)

    def _leaf(self, node: Any, relation: Relation, at_rest: bool) -> str | None:
        if getattr(node, "ctype", None) is Integral:
            relation.integrals.append(node)
        if (found := self._signals.symbol(node)) is None:
            return None
        signal, instant = found
        relation.reads[signal] = None
        if not signal.is_named:
            return "0.0" if signal.role == "still" else None
        if instant is not None and signal.role == "decision":
            relation.decision_instants.add(instant)
        elif instant is not None:
            relation.instants.add(instant)
            if not at_rest and instant == self._axis.start:
                return f"steady({signal.name})"
            if not at_rest and instant != relation.instant:
                cause = f"reads {signal.label} at another time than its own ({instant:g})."
                raise StudyError.at(relation.label, f"{cause} Write a delay or a sum as states.")
        relation.moving[signal] = None
        return signal.name

    def _gathered(self, loose: list[Relation]) -> Iterator[Relation]:
        """Constraints without a time index may spell one out, instant by instant, as lists do."""
        groups: dict[str, dict[Any, Relation]] = defaultdict(dict)
        first = [row for row in loose if row.instants and row.instant == self._axis.start]
        for row in loose:
            if not row.instants:
                yield row
            elif row.instant != self._axis.start:
                groups[row.text][row.instant] = row
        by_text = {row.at_rest: row for row in first}
        for rows in groups.values():
            if twin := by_text.get(rows[max(rows)].at_rest):
                rows[self._axis.start] = twin
            yield from self._throughout(rows, has_rule=False)
        forms = {row.at_rest for rows in groups.values() for row in rows.values()}
        yield from (row for row in first if row.at_rest not in forms)

    def _throughout(self, rows: dict[Any, Relation], has_rule: bool) -> list[Relation]:
        """The one relation that all the rows state, and the first instant's if that differs.

        Either end may be skipped. Rows that no rule made are known at the model's instants alone.
        """
        axis = self._axis
        later = [rows[t] for t in sorted(rows) if t != axis.start]
        if not later or None in rows:
            return list(rows.values())
        kept = ([row for row in later if row.instant in axis.own] or later)[-1]
        for row in (row for row in later if row.text != kept.text):
            raise StudyError.at(
                kept.label,
                f"depends on time: it is {row.text:.150} at t = {row.instant:g}, but "
                f"{kept.text:.150} at t = {kept.instant:g}. {_ALL_TIME} Make what varies a "
                "disturbance or a state.",
            )
        first = rows.get(axis.start)
        apart = [first] if first and first.at_rest != kept.at_rest else []
        held = set(rows) - ({axis.start} if apart else set())
        gaps = sorted({*axis.own[1:-1], *axis.probes} - held)
        by_hand = not has_rule and held.isdisjoint(axis.probes) and axis.is_covered(held)
        if gaps and not by_hand and any(s.role != "decision" for s in kept.named):
            raise StudyError.at(
                kept.label,
                f"holds at the time {kept.instant:g}, but not at {gaps[0]:g}. {_ALL_TIME} "
                "State it for every instant of the time set, or remove it.",
            )
        return [kept, *(evolve(row, name=f"{row.name}_at_start") for row in apart)]


def _unless(side: Any, infinity: float) -> Any:
    """None for a side that stands for no limit."""
    return None if side is None or pyo.value(side, exception=False) == infinity else side
