"""The translated texts, compiled as a study compiles them, against Pyomo's own values."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from backoff_fw._arrays import Array, flat
from backoff_fw._errors import StudyError
from backoff_fw._expressions.scope import Scope
from backoff_fw._importers.pyomo_relations import Relation
from backoff_fw._importers.pyomo_variables import Signal, Signals
from backoff_fw._models.layout import Layout, Variable, Variables

_POINTS = 6  # At which each text is compared.
_TRIES = 60  # Points to look among, as a root or a logarithm has no value at many.
_SAME = 1e-8  # Of the largest side. A sum in another order rounds differently, but no more.
_DECADES = -3, 4  # Where to look for a variable whose guess is outside an equation's domain.
_ROLES = ("states", "unknowns", "decisions", "disturbances")


class Check:
    """`layout` is that of the table's variables."""

    def __init__(self, table: Mapping[str, Any], signals: Signals, start: float | None) -> None:
        self._signals, self._start = signals, start
        groups = {
            role: Variables(_variable(name, entry) for name, entry in table[role].items())
            for role in _ROLES
        }
        self.layout = Layout(**groups)  # type: ignore[arg-type]
        self._scope = Scope(self.layout)
        self._variables = [variable for role in _ROLES for variable in groups[role]]
        self._columns = {variable.name: at for at, variable in enumerate(self._variables)}
        self._stand_ins = pyo.Var(range(2 * len(self._variables)))
        self._stand_ins.construct()

    def compare(self, relations: Sequence[Relation]) -> list[Relation]:
        """Refuse a text that differs, and return those for which Pyomo gave no number anywhere."""
        rows = [self._compiled(relation) for relation in relations]
        self._scope.finish()
        ours = ca.Function("translation", list(self._scope.symbols), rows)
        theirs = [[self._substituted(side, r) for side in r.sides] for r in relations]
        counts = np.zeros(len(relations), dtype=int)
        for now, rest in self._points():
            if counts.min(initial=_POINTS) >= _POINTS:
                break
            for data, figure in zip(self._stand_ins.values(), np.r_[now, rest], strict=True):
                data.set_value(float(figure))
            found = ours.call(self._arguments(now, rest))
            for at in np.flatnonzero(counts < _POINTS).tolist():
                if (sides := _values(theirs[at])) is not None:
                    counts[at] += 1
                    _expect_same(relations[at], flat(found[at]), sides)
        return [relation for relation, count in zip(relations, counts, strict=True) if not count]

    def _compiled(self, relation: Relation) -> Any:
        if relation.kind == "limit":
            rows = self._scope.inequalities(relation.name, relation.text, relation.label)
            return ca.vertcat(ca.SX(0, 1), *(excess for _, excess in rows))
        return self._scope.residual(relation.text, relation.label, 1)

    def _substituted(self, side: Any, relation: Relation) -> Any:
        def stand_in(signal: Signal, instant: float | None) -> Any:
            is_rest = relation.instant is not None and instant == self._start
            return self._stand_ins[self._columns[signal.name] + is_rest * len(self._variables)]

        return self._signals.replaced(side, stand_in)

    def _points(self) -> Iterator[tuple[Array, Array]]:
        """Values now and at rest: in turn near the guesses, around them, and of any size."""
        rng = np.random.default_rng(0)
        guess, low, high = (
            Variables(self._variables).stack(a) for a in ("nominal", "lower", "upper")
        )
        moving = self.layout.states.size + self.layout.unknowns.size
        for attempt in range(_TRIES):
            shape = (2, guess.size)
            spread = rng.uniform(-1, 1, shape) * (abs(guess) + (guess == 0))
            anywhere = 10 ** rng.uniform(*_DECADES, shape)
            now, rest = np.clip(
                (guess + spread / 100, guess + 2 * spread, anywhere)[attempt % 3], low, high
            )
            rest[moving:] = np.r_[
                now[moving:][: self.layout.decisions.size], self.layout.disturbances.nominal
            ]
            yield now, rest

    def _arguments(self, now: Array, rest: Array) -> list[Array]:
        ends = np.cumsum([getattr(self.layout, role).size for role in _ROLES])
        states, unknowns, decisions, disturbances = np.split(now, ends[:-1])
        return [states, unknowns, decisions, np.zeros(0), disturbances, rest[: ends[1]]]


def _variable(name: str, entry: Mapping[str, Any]) -> Variable:
    low, high = entry.get("min", -np.inf), entry.get("max", np.inf)
    middle = (low + high) / 2 if {"min", "max"} <= entry.keys() else 0.0
    nominal = entry.get("guess", entry.get("nominal", middle))
    return Variable(name, lower=low, upper=high, nominal=nominal)


def _values(sides: Sequence[Any]) -> Array | None:
    """None outside the domain, where Python raises or gives a complex number."""
    with suppress(ArithmeticError, TypeError, ValueError):
        values = np.array([float(pyo.value(side)) for side in sides])
        return values if np.isfinite(values).all() else None
    return None


def _expect_same(relation: Relation, found: Array, sides: Array) -> None:
    expected = sides if sides.size == 1 else sides[:-1] - sides[1:]
    if relation.kind == "equation":  # Its sides may have changed places.
        found, expected = abs(found), abs(expected)
    tolerance = _SAME * abs(sides).max()
    if found.shape != expected.shape or not np.all(abs(found - expected) <= tolerance):
        if relation.kind == "integral":
            cause = "has an integrand that depends on time, but the objective is taken at rest."
            raise StudyError.at(relation.label, f"{cause} Take the time out of it.")
        raise StudyError.at(
            relation.label,
            f"gives {expected} in Pyomo where its translation, {relation.text:.150}, gives "
            f"{found}. Write it with Pyomo's plain operators and functions.",
        )
