"""The names of one model, and its expressions compiled against them."""

from __future__ import annotations

import graphlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw._arrays import Array, finite, flat
from backoff_fw._errors import Mistake, StudyError
from backoff_fw._expressions.delays import DelayLines
from backoff_fw._expressions.evaluation import InTime, check_sizes, evaluate, lookup
from backoff_fw._expressions.functions import argument_names, embed
from backoff_fw._expressions.parser import NAME, ExpressionError, parse
from backoff_fw._models.layout import LOOP_PART, Constraint, Layout, Variable, Variables
from backoff_fw._models.symbols import Symbols
from backoff_fw._study.schema import Expression, StandIn

_STEADY_PREFIX = "steady_"


class _AlreadyReported(Exception):
    """An expression uses a definition that has a mistake of its own."""


class Scope:
    """Compiles a model's expressions to CasADi, collecting mistakes until `finish`.

    The variables of `layout` are known by name from the start. Keys are dotted study keys.
    With `delays`, each delayed signal adds an unknown to `layout` and `symbols`. The model takes
    both from here once all is compiled, and puts the `delay_residuals` after its own residuals.
    """

    def __init__(self, layout: Layout, *, delays: bool = False) -> None:
        self.delay_residuals: list[Any] = []
        self._lines, self._key = DelayLines() if delays else None, ""
        self.symbols = Symbols.of(layout)
        self.mistakes: list[Mistake] = []
        self.used: set[str] = set()
        self.keys_read: dict[str, set[str]] = {}
        """By the key of each name and expression, the keys of the names that it reads."""
        self._reading: set[str] = set()
        self.keep_alive: list[Any] = []
        self.layout = layout
        self._values: dict[str, Any] = {}
        self._keys: dict[str, str] = {}
        self._broken: set[str] = set()
        self._has_stand_ins = False
        for role in ("states", "unknowns", "decisions", "inputs", "disturbances"):
            variables: Variables = getattr(layout, role)
            for name, span in variables.spans.items():
                if not LOOP_PART.fullmatch(name):
                    self.bind(name, getattr(self.symbols, role)[span], f"model.{role}.{name}")

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def bind(self, name: str, value: Any, key: str) -> None:
        """Give a name to numbers or to an expression."""
        if self._claim(name, key):
            self._values[name] = value if isinstance(value, ca.SX) else ca.SX(flat(value))

    def define(self, definitions: Mapping[str, Expression]) -> None:
        """Name expressions that may use one another, in any order. Each key ends in the name."""
        own = {}
        for key, definition in definitions.items():
            if self._claim(name := key.rpartition(".")[2], key):
                own[name] = definition
        uses = {name: self._names_in(definition) & own.keys() for name, definition in own.items()}
        while True:
            try:
                order = list(graphlib.TopologicalSorter(uses).static_order())
                break
            except graphlib.CycleError as error:
                circle = error.args[1][::-1]
                self.report(
                    self._keys[circle[0]],
                    f"is defined in a circle: {' -> '.join(circle[:20])}. "
                    "Break it, or make one of them an unknown with an equation.",
                )
                self._broken.update(circle)
                uses |= {name: set() for name in circle}
        for name in order:
            with self._at(self._keys[name]):
                self._values[name] = self._plain(own[name])
            if name not in self._values:
                self._broken.add(name)

    def value(
        self,
        expression: Expression,
        key: str,
        size: int | None = None,
        *,
        as_measured: bool = False,
    ) -> Any:
        """An expression as a column; of `size` elements, if that is given.

        `as_measured`, each output that it names comes after its measurement delay.
        """
        with self._at(key), self._measuring(expression) if as_measured else nullcontext():
            return _sized(self._plain(expression), size)
        return ca.SX.zeros(size or 1)

    def residual(self, equation: Expression, key: str, size: int) -> Any:
        """Left minus right of `a == b`. A plain expression is to be zero."""
        with self._at(key):
            sides, relations = self._sides(equation)
            if relations not in ((), ("==",)):
                raise ExpressionError('must be one equation. Write "a == b".')
            return _sized(sides[0] - sides[1] if relations else sides[0], size)
        return ca.SX.zeros(size)

    def inequalities(
        self, name: str, inequality: Expression, key: str
    ) -> list[tuple[Constraint, Any]]:
        """One row for each side and element, with its excess: positive where it is broken."""
        with self._at(key):
            sides, relations = self._sides(inequality)
            if callable(inequality):
                sides, relations = [sides[0], ca.SX(0)], ("<=",)
            if set(relations) not in ({"<="}, {">="}):
                raise ExpressionError('must be an inequality. Write "x <= 1" or "0 <= x <= 1".')
            unit = self._unit(inequality)
            pairs = list(pairwise(sides if relations[0] == "<=" else sides[::-1]))
            tags = {1: [""], 2: [".min", ".max"]}.get(len(pairs))
            return [
                row
                for place, (low, high) in enumerate(pairs)
                for row in _rows(name, tags[place] if tags else f".{place}", low, high, unit)
            ]
        return []

    def report(self, key: str, message: str) -> None:
        self.mistakes.append(Mistake(key, message))

    def finish(self) -> None:
        """Raise the mistakes found so far, if there are any."""
        if self.mistakes or self._has_stand_ins:  # No work is to be spent on such a model.
            raise StudyError(*self.mistakes)

    @contextmanager
    def _at(self, key: str) -> Iterator[None]:
        self._key, self._reading = key, self.keys_read.setdefault(key, set())
        try:
            yield
        except ExpressionError as error:
            self.report(key, str(error))
        except _AlreadyReported:
            pass

    @contextmanager
    def _measuring(self, expression: Expression) -> Iterator[None]:
        """Only the elements that are read get a dead time, as each one costs."""
        now, names = self._values, self._names_in(expression) & self._values.keys()
        late = [y for y in self.layout.outputs if y.name in names and np.any(y.delay)]
        late = [y for y in late if np.size(y.delay) in (1, now[y.name].numel())]
        marks = {y.name: ca.SX.sym(y.name, now[y.name].numel()) for y in late}
        read = ca.vertcat(*marks.values())
        if late and isinstance(expression, str):
            in_time: InTime = {"steady": lambda x: ca.SX.zeros(x.shape), "delay": lambda x, _: x}
            with suppress(ExpressionError):  # It is reported when the expression is compiled.
                read = evaluate(parse(expression)[0][0], now | marks, in_time)
        seen = {}
        for y in late:
            times = np.multiply(y.delay, ca.which_depends(read, marks[y.name], 1, False))
            seen[y.name] = self._delay(now[y.name], ca.SX(times))
        self._values = now | seen
        try:
            yield
        finally:
            self._values = now

    def _claim(self, name: str, key: str) -> bool:
        if name in self._keys:
            self.report(key, f"'{name}' is already the name of {self._keys[name]}. Rename one.")
            return False
        if not NAME.fullmatch(name):
            self.report(key, "is no usable name. Use letters, digits and _, with a letter first.")
        self._keys[name] = key
        self.keys_read.setdefault(key, set())
        return True

    def _names_in(self, expression: Expression) -> set[str]:
        try:
            if callable(expression):
                names: Iterable[str] = argument_names(expression, self._keys)
                return {n if n in self else n.removeprefix(_STEADY_PREFIX) for n in names}
            return {name for side in parse(str(expression))[0] for name in side.names()}
        except ExpressionError:
            return set()  # Reported when the expression is compiled.

    def _plain(self, expression: Expression) -> Any:
        sides, relations = self._sides(expression)
        if relations:
            raise ExpressionError(f"must be a plain expression. Remove the '{relations[0]}'.")
        return sides[0]

    def _sides(self, expression: Expression) -> tuple[list[Any], tuple[str, ...]]:
        self._has_stand_ins |= isinstance(expression, StandIn)
        names = self._names_in(expression)
        self.used |= names
        self._reading.update(self._keys[name] for name in names if name in self)
        if names & self._broken:
            raise _AlreadyReported
        if callable(expression):
            return [self._embed(expression)], ()
        trees, relations = parse(str(expression))
        unknown = sorted(name for name in names if name not in self._values)
        if len(unknown) > 1:
            self._refuse_names(unknown)
        in_time: InTime = {"steady": self._steady, "delay": self._delay, "note": self._note}
        sides = [evaluate(tree, self._values, in_time) for tree in trees]
        check_sizes(sides)
        return sides, relations

    def _refuse_names(self, names: list[str]) -> None:
        causes = []
        for name in names[:10]:
            try:
                lookup(name, self._values)
            except ExpressionError as error:
                causes.append(str(error))
        if causes:
            raise ExpressionError(" Also: ".join(causes))

    def _embed(self, function: Callable[..., Any]) -> Any:
        symbols = {
            name: self._steady(lookup(name.removeprefix(_STEADY_PREFIX), self._values))
            if name.startswith(_STEADY_PREFIX) and name not in self
            else lookup(name, self._values)
            for name in argument_names(function, self._keys)
        }
        guesses = {name: self._at_guess(symbol) for name, symbol in symbols.items()}
        value, numeric = embed(function, symbols, guesses)
        if numeric is not None:
            self.keep_alive.append(numeric)
        return value

    @property
    def _moving(self) -> Any:
        """The symbols that change during a response."""
        s = self.symbols
        return ca.vertcat(s.states, s.unknowns, s.inputs, s.disturbances)

    def _steady(self, value: Any) -> Any:
        s, decisions = self.symbols, self.layout.decisions
        for u in decisions:
            if u.adjustable and ca.depends_on(value, s.decisions[decisions.spans[u.name]]):
                raise ExpressionError(
                    f"takes steady() of the adjustable decision {u.name}. Add an unknown that "
                    "equals that decision, and take steady() of the unknown."
                )
        resting = ca.vertcat(s.rest, ca.SX.zeros(s.inputs.shape), self.layout.disturbances.nominal)
        return ca.substitute(value, self._moving, resting)

    def _delay(self, signals: Any, times: Any) -> Any:
        if self._lines is None:
            raise ExpressionError('has delay(), which this kind of model lacks. Use kind = "ode".')
        s = self.symbols
        value = self._lines.delayed(signals, times, self._moving)
        for symbol, signal, time in self._lines.lines[len(self.delay_residuals) :]:
            self.delay_residuals.append(symbol - signal)
            name = f"delay {len(self.delay_residuals)} in {self._key}"
            line = Variable(name, delay=time, nominal=float(finite(self._at_guess(signal))[0]))
            self.layout = evolve(self.layout, unknowns=Variables([*self.layout.unknowns, line]))
            rest = ca.vertcat(s.rest, ca.SX.sym("rest"))
            s = self.symbols = s._replace(unknowns=ca.vertcat(s.unknowns, symbol), rest=rest)
        return value

    def _note(self, argument: Any, if_moving: str, otherwise: str) -> None:
        """Enter a table or a condition into `layout.piecewise`. An integer is held in each run."""
        s, free = self.symbols, np.flatnonzero(self.layout.decisions.stack("integer") == 0).tolist()
        moves = ca.depends_on(argument, self._moving)
        varies = moves or ca.depends_on(argument, ca.vertcat(s.rest, s.decisions[free, 0]))
        entry = self._key, if_moving if moves else otherwise
        if varies and entry not in self.layout.piecewise:
            self.layout = evolve(self.layout, piecewise=(*self.layout.piecewise, entry))

    def _at_guess(self, value: Any) -> Array:
        return flat(ca.Function("guess", list(self.symbols), [value])(*self.layout.guesses))

    def _unit(self, inequality: Expression) -> str:
        """The unit of the variable that stands alone on one side, if one does."""
        trees = parse(inequality)[0] if isinstance(inequality, str) else ()
        alone = {tree.text for tree in trees if tree.kind == "name"}
        layout = self.layout
        groups = (layout.states, layout.unknowns, layout.outputs, layout.decisions, layout.inputs)
        holding = (group for group in groups if not group.spans.keys().isdisjoint(alone))
        return next((v.unit for group in holding for v in group if v.name in alone), "")


def _sized(value: Any, size: int | None) -> Any:
    if size is None or value.numel() == size:
        return value
    if value.numel() != 1:
        raise ExpressionError(
            f"has {value.numel()} elements where {size} are needed. Check `size`, or use sum()."
        )
    return ca.repmat(value, size)


def _rows(name: str, tag: str, low: Any, high: Any, unit: str) -> list[tuple[Constraint, Any]]:
    excess = low - high
    size = excess.numel()
    is_upper = high.is_constant() or not low.is_constant()
    bound = high if is_upper else low
    limits = np.broadcast_to(flat(ca.DM(bound)), size) if bound.is_constant() else [None] * size
    return [
        (
            Constraint(
                f"{name}[{index}]{tag}" if size > 1 else f"{name}{tag}",
                limit=None if limit is None else float(limit),
                is_upper=is_upper,
                unit=unit,
            ),
            excess[index],
        )
        for index, limit in enumerate(limits)
    ]
