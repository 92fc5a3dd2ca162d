"""The time axis of a Pyomo.DAE model, with instants of our own between the model's.

Before it is discretised, a ContinuousSet may hold only its two ends, and those say nothing of what
a rule gives between them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from io import StringIO
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from backoff_fw._errors import StudyError
from backoff_fw._importers.notices import refusing

_FEWEST_PROBES, _MOST_PROBES = 8, 64
_PROBED_ROWS = 4000  # Probes times constraints: a second or so.
_ROUNDS = 8  # Of following a rule's comparisons. Each reaches one more level of its branches.


class Place(NamedTuple):
    """A member's path of names and indices with time taken out, and its instant if it has one."""

    path: tuple[tuple[str, tuple[Any, ...]], ...]
    instant: float | None

    @property
    def label(self) -> str:
        return ".".join(f"{n}[{','.join(map(str, at))}]" if at else n for n, at in self.path)

    @property
    def words(self) -> str:
        return "_".join(str(word) for name, indices in self.path for word in (name, *indices))


class _Probe(float):
    """An instant that notes the numbers that it meets, since a rule may switch at any of them."""

    met: set[float]
    __hash__ = float.__hash__


def _noting(operation: Callable[[float, Any], Any]) -> Callable[[_Probe, Any], Any]:
    def noted(probe: _Probe, other: Any) -> Any:
        if isinstance(other, Real) and hasattr(probe, "met"):
            probe.met.add(float(other))
        return operation(probe, other)

    return noted


for _name in ("lt", "le", "gt", "ge", "eq", "ne", "sub", "rsub", "mod"):
    setattr(_Probe, f"__{_name}__", _noting(getattr(float, f"__{_name}__")))


class TimeAxis:
    """`own` are the model's instants, and `probes` ours. A steady model has neither."""

    def __init__(self, model: Any) -> None:
        times = list({id(t): t for t in model.component_objects(ContinuousSet, True)}.values())
        if len(times) > 1:
            advice = "Keep time as the only one, and divide space into cells with a plain Set."
            raise StudyError.at(times[1].name, f"is a second ContinuousSet. {advice}")
        if times and times[0].get_discretization_info():
            raise StudyError.at(times[0].name, "is discretised. Import it before discretising.")
        self._model = model
        self._time: Any = times[0] if times else None
        self.own = [float(instant) for instant in times[0]] if times else []
        self.start = self.own[0] if times else None
        self.probes: list[float] = []
        self._positions: dict[int, tuple[Any, list[int]]] = {}

    def place(self, data: Any) -> Place:
        path, instants, member = [], [], data
        while member is not self._model:
            if member is None or (component := member.parent_component()) is None:
                advice = "Import the block that holds everything."
                raise StudyError.at(data.name, f"is no part of the model. {advice}")
            indices, found = self._split(
                component, member.index() if component.is_indexed() else ()
            )
            path.append((component.local_name, indices))
            instants += found
            member = component.parent_block()
        if len(instants) > 1:
            raise StudyError.at(data.name, "is indexed by time twice. Keep one of the indices.")
        return Place(tuple(path[::-1]), instants[0] if instants else None)

    def is_covered(self, instants: Collection[Any]) -> bool:
        """Whether what was set by hand at these instants is meant for all time."""
        missing = [instant for instant in self.own if instant not in instants]
        return not missing or (len(self.own) > 2 and missing in (self.own[:1], self.own[-1:]))

    def is_indexed(self, component: Any) -> bool:
        return bool(self._time_positions(component))

    @contextmanager
    def probed(self) -> Iterator[None]:
        """The model with members at the probes, which it loses again afterwards.

        A clone would not do: a rule may name the model's own components, and not its argument's.
        """
        saved = [
            (component._data, dict(component._data))
            for component in self._model.component_objects()
            if isinstance(getattr(component, "_data", None), dict)  # A Reference has only a view.
        ]
        try:
            if self._time is not None:
                self._probe()
            yield
        finally:
            for members, before in saved:
                members.clear()
                members.update(before)
            for instant in self.probes:
                self._time.discard(instant)

    def _probe(self) -> None:
        first, last = self.own[0], self.own[-1]
        rows = max(1, self._model.nconstraints() // len(self.own))
        count = int(np.clip(_PROBED_ROWS // rows, _FEWEST_PROBES, _MOST_PROBES))
        # Uneven, so that no period fits them.
        shares = (np.arange(count) + np.random.default_rng(0).uniform(size=count)) / count
        new: Iterable[float] = (first + (last - first) * shares).tolist()
        met: set[float] = set()
        for _ in range(_ROUNDS):
            added = {t for t in new if first < t < last} - {*self.own, *self.probes}
            if not added:
                break
            for instant in sorted(added):
                self.probes.append(instant)
                self._time.add(probe := _Probe(instant))
                probe.met = met
            self._expand(added)
            marks = met - {*self.own, *self.probes}
            new = [math.nextafter(t, to) for t in marks for to in (-math.inf, t, math.inf)]

    def _expand(self, instants: set[float]) -> None:
        """Call the rules as discretising would. What a rule reads is expanded before it is."""
        for kind in (pyo.Param, pyo.Var, DerivativeVar, pyo.Block, pyo.Constraint):
            active = True if kind in (pyo.Block, pyo.Constraint) else None
            for component in list(self._model.component_objects(kind, active)):
                try:
                    if component.is_reference() or not self.is_indexed(component):
                        continue
                except StudyError:  # Refused where it is used.
                    continue
                cause = "has a rule that fails between the model's own instants"
                with refusing(component.name, cause, "Make it hold for any time."):
                    for index in list(component.index_set()):
                        instant = self._split(component, index)[1][0]
                        if instant in instants and index not in component._data:
                            self._add_member(component, index, instant)

    def _add_member(self, component: Any, index: Any, instant: float) -> None:
        if component.ctype is pyo.Param:
            self._add_figure(component, index, instant)
        elif component.ctype is pyo.Constraint:
            if has_function(component.rule):
                component[index] = component.rule(component.parent_block(), index)
        elif isinstance(component, pyo.Piecewise):
            # Points that are listed by instant have no entry here. Pyomo prints its warnings.
            with suppress(LookupError), redirect_stdout(StringIO()):
                component.add(index)
        elif component.ctype is pyo.Block:
            component[index]
        else:
            with suppress(LookupError):  # A table of guesses has no entry here.
                component[index]

    def _add_figure(self, param: Any, index: Any, instant: float) -> None:
        """Without a rule or a default, a Param lies on the line between the model's own figures."""
        rule = param._rule
        if has_function(rule) and not rule.constant():
            with suppress(LookupError):
                _set(param, index, rule(param.parent_block(), index))
                return
        if param.default() is not pyo.Param.NoValue and not has_function(rule):
            param[index]
            return
        at, whole = self._time_positions(param)[0], _as_tuple(index)
        keys = [(*whole[:at], t, *whole[at + 1 :]) if len(whole) > 1 else t for t in self.own]
        known = {
            t: figure
            for t, key in zip(self.own, keys, strict=True)
            if key in param._data and (figure := pyo.value(param[key], exception=False)) is not None
        }
        figures = list(known.values())
        if figures and all(isinstance(figure, Real) for figure in figures):
            _set(param, index, float(np.interp(instant, list(known), figures)))
        elif figures:
            _set(param, index, figures[-1])

    def _split(self, component: Any, index: Any) -> tuple[tuple[Any, ...], list[float]]:
        """The indices that are not time, and those that are."""
        index, positions = _as_tuple(index), self._time_positions(component)
        others = tuple(part for at, part in enumerate(index) if at not in positions)
        return others, [float(index[at]) for at in positions]

    def _time_positions(self, component: Any) -> list[int]:
        if id(component) not in self._positions:
            positions, at = [], 0
            for subset in component.index_set().subsets() if component.is_indexed() else ():
                parts = subset.subsets(expand_all_set_operators=True)  # As in `m.t - [0]`.
                for time in (part for part in parts if isinstance(part, ContinuousSet)):
                    if time is not self._time or subset.dimen != 1:
                        advice = "Index it by the model's own time, as in (m.cells, m.t)."
                        raise StudyError.at(component.name, f"depends on {time.name}. {advice}")
                    positions.append(at)
                    break
                at += subset.dimen if isinstance(subset.dimen, int) else 1
            self._positions[id(component)] = component, positions  # Held, so its id stays its own.
        return self._positions[id(component)][1]


def has_function(rule: Any) -> bool:
    """Whether a component's rule gives a member for any index, which a dict does not."""
    return rule is not None and not rule.contains_indices()


def _set(param: Any, index: Any, figure: Any) -> None:
    if param.mutable:
        param[index] = figure
    else:
        param._data[index] = figure


def _as_tuple(index: Any) -> tuple[Any, ...]:
    return index if isinstance(index, tuple) else (index,)
