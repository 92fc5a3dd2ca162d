"""The names, ranges and units of a model's variables and constraints."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from backoff_fw._arrays import Array, latin_hypercube, or_one
from backoff_fw._models.uncertainty import UncertaintySet
from backoff_fw._study.schema import Figures

Motion: TypeAlias = Literal["step", "any", "constant", "random"]

LOOP_PART = re.compile(r"(.+) \((reset|filter|output)\)")  # A variable that a PID loop adds.
_WIDEST_RANGE = 1e4  # In values. A range that is written wider is only meant to be out of the way.
_MOST_NAMED = 5
_SOLVERS_ZERO = 1e-8  # Of a range. What a solver leaves of a zero says nothing of a value's size.


@frozen
class Variable:
    """A scalar, or a vector of `size` elements.

    `nominal` is a disturbance's nominal value, and the guess of anything else; `has_nominal` is
    false where it is only a default. A state that is `pinned` starts at that value and not at its
    steady one. An input's `delay` is the dead time that the equations do not hold; an output's is
    that of its measurement. An unknown with a `delay` is a signal as it was that long ago, and its
    residual is the unknown less that signal. A disturbance's `motion` is None where the study
    leaves it to the method, and `max_rate` limits one that may keep moving. Only a random one has a
    `std` and a `correlation_time` above zero, and a back-off does not read its range. One that
    `is_gain_error` stands for an error of the model, which no controller is designed for. An
    `adjustable` decision is set anew once the disturbances are known, and an `integer` one takes
    only whole numbers.
    """

    name: str
    size: int | None = field(default=None, kw_only=True)
    unit: str = field(default="", kw_only=True)
    lower: Figures = field(default=-math.inf, kw_only=True)
    upper: Figures = field(default=math.inf, kw_only=True)
    nominal: Figures = field(default=0.0, kw_only=True)
    has_nominal: bool = field(default=True, kw_only=True)
    max_move: Figures = field(default=math.inf, kw_only=True)
    delay: Figures = field(default=0.0, kw_only=True)
    pinned: bool = field(default=False, kw_only=True)
    measured: bool = field(default=True, kw_only=True)
    motion: Motion | None = field(default=None, kw_only=True)
    max_rate: Figures = field(default=math.inf, kw_only=True)
    adjustable: bool = field(default=False, kw_only=True)
    is_gain_error: bool = field(default=False, kw_only=True)
    integer: bool = field(default=False, kw_only=True)
    std: Figures = field(default=0.0, kw_only=True)
    correlation_time: Figures = field(default=0.0, kw_only=True)


def _as_tuple(variables: Iterable[Variable]) -> tuple[Variable, ...]:
    return tuple(variables)


@frozen(slots=False)
class Variables:
    """Variables of one role, stacked into one vector. The array properties are by element."""

    members: tuple[Variable, ...] = field(default=(), converter=_as_tuple)
    uncertainty: UncertaintySet | None = field(default=None, kw_only=True)
    """For disturbances: the part of their ranges that can occur, if that is not all of them."""

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.members)

    @cached_property
    def spans(self) -> Mapping[str, slice]:
        """Where each variable lies in the vector."""
        spans, start = {}, 0
        for variable in self:
            spans[variable.name] = slice(start, start := start + (variable.size or 1))
        return spans

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """A name for each element: `P`, `F[0]`, `F[1]`."""
        return tuple(
            v.name if v.size is None else f"{v.name}[{index}]"
            for v in self
            for index in range(v.size or 1)
        )

    @cached_property
    def _units(self) -> tuple[str, ...]:
        return tuple(v.unit for v in self for _ in range(v.size or 1))

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def lower(self) -> Array:
        return self.stack("lower")

    @cached_property
    def upper(self) -> Array:
        return self.stack("upper")

    @cached_property
    def nominal(self) -> Array:
        return self.stack("nominal")

    def stack(self, attribute: str) -> Array:
        """Any numeric or boolean attribute of `Variable`, by element. The array is read-only."""
        pieces = [np.broadcast_to(getattr(v, attribute), v.size or 1) for v in self]
        stacked = np.concatenate([np.zeros(0), *pieces])
        stacked.flags.writeable = False
        return stacked

    def natural_steps(self, vector: Array) -> Array:
        """A unit for each element near `vector`: its range, or its size where that says nothing."""
        span = self.upper - self.lower
        is_zero = (span < _WIDEST_RANGE) & (abs(vector) < _SOLVERS_ZERO * span)
        size = or_one(np.maximum(abs(vector) * ~is_zero, abs(self.nominal)))
        return np.where((span > 0) & (span < _WIDEST_RANGE * size), span, size)

    def spread(self, rng: np.random.Generator, count: int) -> Array:
        """Rows that cover the ranges evenly, and an open range by orders of magnitude.

        A range far wider than its guess may be meant or not, so it gets rows of both kinds.
        """
        shares, span = latin_hypercube(rng, count, self.size), self.upper - self.lower
        is_closed = np.isfinite(span)
        even = np.where(is_closed, self.lower, 0) + shares * np.where(is_closed, span, 0)
        side = np.where(self.nominal == self.lower, shares, 2 * shares - 1)
        side = np.where(self.nominal == self.upper, -shares, side)
        away = np.sign(side) * (side / (1 - abs(side))) ** 2 * or_one(abs(self.nominal))
        # What would pass a bound only nears it.
        room = np.where(side > 0, self.upper - self.nominal, self.nominal - self.lower)
        open_ended = self.nominal + away / (1 + abs(away) / or_one(room))
        is_wide = self.natural_steps(self.nominal) < span
        is_open = ~is_closed | (is_wide & (np.arange(count) % 2 == 0)[:, None])
        return np.asarray(np.clip(np.where(is_open, open_ended, even), self.lower, self.upper))

    def by_name(self, vector: Array) -> dict[str, Any]:
        """A number for each scalar and a list for each vector, as results hold them."""
        values = {v.name: np.asarray(vector)[self.spans[v.name]].tolist() for v in self}
        return {v.name: values[v.name][0] if v.size is None else values[v.name] for v in self}

    def from_names(self, values: Mapping[str, Any]) -> Array:
        """The reverse of `by_name`. Variables that are left out take their nominal value."""
        vector = self.nominal.copy()
        for name, value in values.items():
            vector[self.spans[name]] = value
        return vector

    def with_nominal(self, vector: Array) -> Variables:
        """The same variables with other nominal values, or guesses."""
        named = self.by_name(vector)
        moved = (evolve(v, nominal=tuple(named[v.name]) if v.size else named[v.name]) for v in self)
        return evolve(self, members=moved)


@frozen
class Constraint:
    """One scalar inequality. Its excess is in its own unit, and positive where it is broken.

    `limit` is the constant on one side, if there is one, and `is_upper` tells on which. The
    limited quantity is then `limit + excess` for an upper limit, and `limit - excess` otherwise.
    """

    name: str
    limit: float | None = field(default=None, kw_only=True)
    is_upper: bool = field(default=True, kw_only=True)
    unit: str = field(default="", kw_only=True)


@frozen(eq=False)
class PidLoop:
    """A loop within a model's equations, for what a result says of it.

    It `reads` these outputs, each after its measurement delay. `at_rest` is a CasADi function of
    an operating point's rest and decisions. Its columns are the loop's output, its measure, its
    set point, and the output that it would have without limits. Its variables have names such
    as `steam (reset)`, which no expression can read. `in_time` takes what the equations take, and
    its columns are the output and its two limits.
    """

    name: str
    at_rest: Any = field(kw_only=True)
    in_time: Any = field(default=None, kw_only=True)
    reads: frozenset[str] = field(default=frozenset(), kw_only=True)
    unit: str = field(default="", kw_only=True)


@frozen(kw_only=True)
class Layout:
    """What a model's vectors mean.

    A `sampled` model gives the next state where a continuous one gives rates; a continuous model
    may still have a `sample_time` for its controller. `maximize` is None without an objective.
    A `worst_objective` counts in the settled state under the disturbance that is worst for it.
    `piecewise` has the key and the kind of each table and condition.
    """

    states: Variables = Variables()
    unknowns: Variables = Variables()
    decisions: Variables = Variables()
    inputs: Variables = Variables()
    disturbances: Variables = Variables()
    outputs: Variables = Variables()
    constraints: tuple[Constraint, ...] = ()
    maximize: bool | None = None
    sampled: bool = False
    sample_time: float | None = None
    time_unit: str = ""
    objective_unit: str = ""
    worst_objective: bool = False
    loops: tuple[PidLoop, ...] = ()
    piecewise: tuple[tuple[str, str], ...] = ()

    def piecewise_keys(self, *kinds: str) -> str:
        """The study keys with a table or condition of these kinds, for a message; or nothing.

        A condition is a "kink" where its branches meet, a "jump" on anything that moves in time,
        and otherwise a "fixed jump". A "turning table" of what moves both rises and falls, and any
        other is a "table".
        """
        keys = list(dict.fromkeys(key for key, kind in self.piecewise if kind in kinds))
        return " or ".join(keys[:_MOST_NAMED]) + " or others" * (len(keys) > _MOST_NAMED)

    @property
    def has_recourse(self) -> bool:
        """Whether any decision is adjustable."""
        return any(decision.adjustable for decision in self.decisions)

    @cached_property
    def dead_times(self) -> Array:
        """Those within the equations, by element of the unknowns. Most are zero."""
        return self.unknowns.stack("delay")

    @property
    def has_integers(self) -> bool:
        """Whether any decision takes only whole numbers."""
        return any(decision.integer for decision in self.decisions)

    @property
    def has_noise(self) -> bool:
        """Whether any disturbance is random."""
        return any(disturbance.motion == "random" for disturbance in self.disturbances)

    @property
    def sense(self) -> float:
        """The factor that turns the objective into a cost."""
        return -1.0 if self.maximize else 1.0

    @property
    def guesses(self) -> tuple[Array, ...]:
        """The six arguments of the model's equations, at the guesses and nominal values."""
        x, z = self.states.nominal, self.unknowns.nominal
        inputs = np.zeros(self.inputs.size)
        rest = np.concatenate([x, z])
        return x, z, self.decisions.nominal, inputs, self.disturbances.nominal, rest


def delay_key(layout: Layout) -> str:
    """The study key of the first dead time within the equations."""
    name = next(z.name for z in layout.unknowns if z.delay)
    return name.partition(" in ")[2] or f"model.unknowns.{name}"
