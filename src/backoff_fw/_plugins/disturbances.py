"""What the disturbances can do: their ranges and motions, and one course of them in time."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
from attrs import Factory, field, frozen

from backoff_fw._arrays import (
    Array,
    Indices,
    Mask,
    distinct,
    latin_hypercube,
    without_numerical_warnings,
)
from backoff_fw._models.layout import Motion, Variables
from backoff_fw._models.sets.factor import SetFactor, factors
from backoff_fw._models.uncertainty import UncertaintySet

_ROUNDING = 1e-12  # Of a range's larger end.
_ASKEW = 0.97  # Any figure near one will do, that no one would write as a weight.


@frozen(eq=False)
class Box:
    """The range of the disturbances, and the `motion` and `max_rate` of each.

    Where there is an `uncertainty` set, only the part of the ranges inside it can occur.
    """

    lower: Array
    upper: Array
    nominal: Array
    motion: tuple[Motion, ...] = field(
        default=Factory(lambda box: ("step",) * len(box.nominal), takes_self=True), kw_only=True
    )
    max_rate: Array = field(
        default=Factory(lambda box: np.full(len(box.nominal), np.inf), takes_self=True),
        kw_only=True,
    )
    uncertainty: UncertaintySet | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, disturbances: Variables, default_motion: Motion = "step") -> Box:
        return cls(
            disturbances.lower,
            disturbances.upper,
            disturbances.nominal,
            motion=tuple(
                w.motion or default_motion for w in disturbances for _ in range(w.size or 1)
            ),
            max_rate=disturbances.stack("max_rate"),
            uncertainty=disturbances.uncertainty,
        )

    def having(self, motion: Motion) -> Mask:
        """The disturbances with this motion, and a range to have it in."""
        return np.where(self.width > 0, [own == motion for own in self.motion], False).astype(bool)

    def is_signal(self, scenario: Array) -> bool:
        """Whether a scenario is a `Signal.table`, and so neither a step nor a sequence."""
        return scenario.ndim == 2 and scenario.shape[1] == self.nominal.size + 1

    def contains(self, rows: Array) -> Mask:
        """Whether each row lies in the ranges and in the set, but for rounding."""
        rounding = _ROUNDING * np.maximum(abs(self.lower), abs(self.upper))
        inside = np.all((rows >= self.lower - rounding) & (rows <= self.upper + rounding), axis=-1)
        for own, factor in self._factors:
            points = np.clip(rows, self.lower, self.upper)[..., own].reshape(-1, own.size)
            inside &= factor.contains(points).reshape(inside.shape)
        return np.asarray(inside)

    def nearest(self, rows: Array, *, exactly: bool = False) -> Array:
        """The rows brought into the ranges and the set. Those inside stay as they are.

        The others go straight toward the set's middle, which is quick. To go `exactly` the least
        distance, in shares of the ranges, takes a solve for each.
        """
        found = np.clip(rows, self.lower, self.upper, dtype=float)
        return self._in_the_set(found, rows, lambda factor, own: factor.nearest(own, exactly))

    def farthest(self, directions: Array) -> Array:
        """For each row, the disturbance that lies farthest along it; nominal where it is zero.

        In a set, one leaves its nominal value all the same if another can then go farther.
        """
        ends = np.where(directions > 0, self.upper, self.lower)
        found = np.where(directions == 0, self.nominal, ends)
        return self._in_the_set(found, directions, SetFactor.farthest)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def at(self, shares: Array) -> Array:
        """The disturbances at shares of their ranges, from 0 (lower) to 1 (upper)."""
        return np.asarray(self.lower * (1 - shares) + self.upper * shares)

    @property
    def free(self) -> Indices:
        """The disturbances whose range is more than a point."""
        return np.flatnonzero(self.width > 0)

    def corners(self) -> Array:
        """A row for each corner. In a set: its extreme points toward them, and along each axis."""
        shares = np.array(list(itertools.product((0.0, 1.0), repeat=self.free.size)))
        if not self._factors:
            return self._along_free(shares)
        axes = np.eye(self.free.size) / 2
        # Off the diagonals, along which all of a budget's facet is equally far.
        shares = 0.5 + (shares - 0.5) * np.geomspace(1, _ASKEW, self.free.size)
        return np.array(distinct(self._toward(np.vstack([shares, 0.5 + axes, 0.5 - axes]))))

    def random_corners(self, rng: np.random.Generator, count: int) -> Array:
        """The lowest corner, the highest, and others at random. In a set: extreme points."""
        shares = rng.integers(0, 2, (count, self.free.size)).astype(float)
        for own, _ in self._factors:
            places = np.searchsorted(self.free, own)
            shares[:, places] = 0.5 + rng.normal(size=(count, own.size))
        shares[:2] = [[0], [1]][:count]
        return self._toward(shares) if self._factors else self._along_free(shares)

    def latin_hypercube(self, rng: np.random.Generator, count: int) -> Array:
        """Random rows, with one in each of `count` equal slices of every range.

        A row that a set leaves out is replaced by one inside it.
        """
        rows = self._along_free(latin_hypercube(rng, count, self.free.size))
        return self._in_the_set(rows, rows, lambda factor, own: factor.scattered(own, rng))

    @cached_property
    def _factors(self) -> list[tuple[Indices, SetFactor]]:
        if self.uncertainty is None:
            return []
        # Each context makes a box of its own, and a geometry takes some solves to set up.
        known, ranges = self.uncertainty._geometries, (self.lower, self.upper, self.nominal)
        if (key := np.array(ranges, dtype=float).tobytes()) not in known:
            known[key] = factors(self.uncertainty, *ranges)
        return known[key]  # type: ignore[no-any-return]

    def _in_the_set(
        self, found: Array, rows: Array, method: Callable[[SetFactor, Array], Array]
    ) -> Array:
        """What was `found` for the ranges, with the method's answer for the set's disturbances."""
        for own, factor in self._factors:
            part = np.asarray(rows, dtype=float)[..., own]
            with without_numerical_warnings():
                found[..., own] = method(factor, part.reshape(-1, own.size)).reshape(part.shape)
        return found

    def _toward(self, shares: Array) -> Array:
        directions = np.zeros((len(shares), self.nominal.size))
        directions[:, self.free] = (shares - 0.5) / self.width[self.free]
        return self.farthest(directions)

    def _along_free(self, shares: Array) -> Array:
        full = np.zeros((len(shares), self.nominal.size))
        full[:, self.free] = shares
        return self.at(full)


@frozen(eq=False)
class Signal:
    """The disturbances in time: straight from each row of `values` to the next, and then level.

    `time` starts at zero and never falls; two rows at one time are a jump. Before zero the plant
    rests under the nominal disturbance, but for the constant ones, which it has settled under.
    Parts pass a signal as its `table`, wherever they would pass a step.
    """

    time: Array
    values: Array

    @classmethod
    def of(cls, scenario: Array, box: Box) -> Signal:
        """From a table, or from a step, which is a ramp for a disturbance with a `max_rate`."""
        if box.is_signal(scenario):
            return cls(scenario[:, 0], scenario[:, 1:])
        arrivals = abs(scenario - box.nominal) / box.max_rate
        time = np.unique(np.append(arrivals, 0))
        left = np.maximum(arrivals - time[:, None], 0) / np.where(arrivals > 0, arrivals, 1)
        return cls(time, scenario - left * (scenario - box.nominal))

    @property
    def table(self) -> Array:
        """The time, and then a column for each disturbance."""
        return np.column_stack([self.time, self.values])

    def at(self, times: Array, side: Literal["left", "right"] = "right") -> Array:
        """A row for each time. At a jump, `side` chooses the values before it or after."""
        after = np.searchsorted(self.time, times, side)
        early, late = np.clip([after - 1, after], 0, self.time.size - 1)
        span = self.time[late] - self.time[early]
        share = np.where(span > 0, times - self.time[early], 0) / np.where(span > 0, span, 1)
        change = self.values[late] - self.values[early]
        between = self.values[early] + share[:, None] * change
        return np.asarray(np.where(share[:, None] < 1, between, self.values[late]))
