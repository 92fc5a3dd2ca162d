"""The sampled linear plant in deviations from an operating point, and its sizes."""

from __future__ import annotations

from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, Layout, Mask
from backoff_fw.control import LinearSystem, markov_parameters, spectral_radius

_NEGLIGIBLE = 1e-11  # The share of a response that is only rounding.
_UNSTABLE = 1 + 1e-7  # A double pole at 1 is computed only to the root of the precision.
_JUDGED_SAMPLES = 50  # Past every dead time, enough to judge the size of a response.
_FOR_EVER = 2**24  # Samples. What has not faded by then is an integrator.


class LinearRows(NamedTuple):
    """Linear functions of the states, the inputs and the disturbances."""

    states: Array
    inputs: Array
    disturbances: Array

    def pick(self, which: Any) -> LinearRows:
        return LinearRows(*(part[which] for part in self))


def worst_sum(response: Array, low: Array, high: Array) -> Array:
    """The most that any sequence within bounds adds to each row, from its pulse response."""
    return np.asarray(np.maximum(response * low, response * high).sum(axis=(0, 2)))


def dynamics(system: LinearSystem) -> tuple[Array, ...]:
    """All of a system's arrays but those of its rest."""
    s = system
    return s.A, s.B, s.E, s.C, s.D, s.F, s.G, s.H, s.J


class ScaledPlant:
    """A sampled `LinearSystem`, with a natural size for each input, output and constraint.

    An output is seen just before a sample, with the inputs and disturbances of the sample before.
    The disturbances lie between `low` and `high`.
    """

    __slots__ = ("__dict__", "margins", "system")  # Only these two differ `elsewhere`.

    def __init__(self, layout: Layout, system: LinearSystem) -> None:
        self.layout, self.system, self.margins = layout, system, system.slack
        self.A, self.B, self.E = system.A, system.B, system.E
        self.outputs = LinearRows(system.C, system.D, system.F)
        self.limits = LinearRows(system.G, system.H, system.J)
        self.sample_time, self.between_samples = system.sample_time or 1.0, not layout.sampled
        ranges = layout.disturbances
        self.low, self.high = ranges.lower - ranges.nominal, ranges.upper - ranges.nominal
        self.open_response = cache(partial(self.by_disturbances, self.limits))

    def elsewhere(self, margins: Array, outputs_at_rest: Array) -> ScaledPlant:
        """The same plant at another rest. What either has worked out, the other knows too."""
        other = object.__new__(ScaledPlant)
        other.__dict__, other.margins = self.__dict__, margins
        other.system = evolve(self.system, slack=margins, outputs_at_rest=outputs_at_rest)
        return other

    def in_units(self, states: Array) -> ScaledPlant:
        """The same plant, with each state as a share of its unit."""
        return ScaledPlant(
            self.layout, self.system.transformed(np.diag(1 / states), np.diag(states))
        )

    @cached_property
    def state_scale(self) -> Array:
        return _or_one(self._state_swing)

    @cached_property
    def _state_swing(self) -> Array:
        states = LinearRows(np.eye(len(self.A)), 0 * self.B, 0 * self.E)
        return np.asarray(self.disturbed(states) + self.effect(states) @ self.input_scale)

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self.A)

    @property
    def reach(self) -> Array:
        """How far each disturbance can go from its nominal value."""
        return np.maximum(self.high, -self.low)

    @property
    def settling_samples(self) -> int:
        """Enough samples to see every dead time pass, and to judge a response's size."""
        return len(self.A) + _JUDGED_SAMPLES

    def by_inputs(self, rows: LinearRows) -> Array:
        """The pulse response from the inputs, with any growth taken out."""
        steps = self.settling_samples
        return markov_parameters(self._tamed, self.B, rows.states, rows.inputs, steps)

    def by_disturbances(self, rows: LinearRows, steps: int) -> Array:
        """The pulse response from the disturbances, with any growth taken out. Signs are kept."""
        return markov_parameters(self._tamed, self.E, rows.states, rows.disturbances, steps)

    def effect(self, rows: LinearRows) -> Array:
        """How far a unit of each input can move each row."""
        return np.asarray(abs(self.by_inputs(rows)).sum(axis=0))

    def disturbed(self, rows: LinearRows) -> Array:
        """How far the disturbances can move each row."""
        return np.asarray(
            abs(self.by_disturbances(rows, self.settling_samples)).sum(axis=0) @ self.reach
        )

    def swing(self, rows: LinearRows) -> Array:
        """A typical size of each row's movement. It is never zero."""
        disturbed, moved = self.disturbed(rows), self.effect(rows) @ self.input_scale
        sizes = np.where(disturbed > 1e-6 * moved, disturbed, moved)
        if self.layout.dead_times.any():  # Two delayed signals may differ only between samples.
            terms = abs(rows.states) @ self._state_swing
            sizes = np.where(sizes > _NEGLIGIBLE * terms, sizes, terms)
        return _or_one(sizes)

    @cached_property
    def limit_scale(self) -> Array:
        return self.swing(self.limits)

    @cached_property
    def output_scale(self) -> Array:
        return self.swing(self.outputs)

    @cached_property
    def output_effect(self) -> Array:
        return self.effect(self.outputs)

    @cached_property
    def has_limit(self) -> Mask:
        """By output, whether a constraint limits it alone."""
        outputs, limits = (
            rows / _or_one(np.linalg.norm(rows, axis=1, keepdims=True))
            for rows in map(np.hstack, (self.outputs, self.limits))
        )
        return np.asarray((abs(outputs @ limits.T) > 1 - _NEGLIGIBLE).any(axis=1))

    @cached_property
    def input_scale(self) -> Array:
        """How much of each input matches the disturbances, if its range allows that much."""
        rows = LinearRows(*map(np.vstack, zip(self.outputs, self.limits, strict=True)))
        disturbed, effect = self.disturbed(rows), self.effect(rows)
        felt = disturbed > _NEGLIGIBLE * effect.sum(axis=1)
        strength = (effect[felt] / disturbed[felt, None]).max(axis=0, initial=0)
        inputs = self.layout.inputs
        return 1 / _or_one(
            np.maximum(strength, 1 / _or_one(np.maximum(inputs.upper, -inputs.lower)))
        )

    @cached_property
    def _limit_pulses(self) -> Array:
        """The constraints' response to the inputs, with what is only rounding set to zero."""
        response = self.by_inputs(self.limits)
        size = (abs(response) * self.input_scale).max(axis=2, initial=0)
        return np.where((size > _NEGLIGIBLE * self.limit_scale)[..., None], response, 0.0)

    @cached_property
    def dead_time(self) -> Array:
        """The samples before an input reaches each constraint; infinite if none ever does."""
        reached = self._limit_pulses.any(axis=2)
        return np.where(reached.any(axis=0), reached.argmax(axis=0), np.inf)

    @cached_property
    def input_limits(self) -> Array:
        """The slopes of each constraint that only limits the inputs, now or after a dead time.
        The rows of other constraints are zero."""
        alone = self._limit_pulses.any(axis=2).sum(axis=0) == 1
        alone &= self.disturbed(self.limits) <= _NEGLIGIBLE * self.limit_scale
        return np.asarray(self._limit_pulses.sum(axis=0) * alone[:, None])

    @cached_property
    def holds_itself(self) -> bool:
        """Whether the constraints stay bounded for ever without control."""
        if self.radius > _UNSTABLE:
            return False
        later = np.linalg.matrix_power(self.A / max(1, self.radius), _FOR_EVER) @ self.E
        return bool(np.all(abs(self.limits.states @ later) @ self.reach <= 1e-8 * self.limit_scale))

    @cached_property
    def _tamed(self) -> Array:
        return self.A / (self.radius if self.radius > _UNSTABLE else 1)


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 1e-150, sizes, 1.0)
