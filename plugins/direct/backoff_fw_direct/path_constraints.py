"""The constraints' excess along a whole trajectory at once."""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Compiled, finite
from backoff_fw_direct.kinks import kink_arguments

OfTime: TypeAlias = Callable[[Array], Array]

_BATCH = 128  # Rows in one call of CasADi, whose functions have a fixed size.
_SAMPLES_IN_HORIZON = 1000  # For a curved limit, beside the integrator's steps.
_LONG_STEP, _PARTS = 1e-3, 4  # A step that moves a variable by this share of its range is split.
_RIPPLE = 1e-7  # Of its range: an argument that moves less is at rest on its kink.
_FALSE_POSITIONS = 5  # Within a step an argument is nearly straight, so each gains a digit or two.


class PathConstraints:
    """Takes rows of states followed by unknowns, and gives a row of excesses for each.

    `held` is one vector for them all, or on a ramp has a row for each.
    """

    def __init__(self, algebra: Algebra) -> None:
        variables, excess = ca.vertcat(algebra.states, algebra.unknowns), algebra.values.excess
        jacobian = ca.jacobian(excess, variables)
        self.are_affine = bool(excess.is_smooth() and not ca.depends_on(jacobian, variables))
        if self.are_affine:
            self._function = Compiled([variables, algebra.held], [excess, jacobian], (1,))
        self._many = _Batched(algebra, excess)
        arguments = kink_arguments(excess, variables)[0]
        self._kinks = _Batched(algebra, arguments) if arguments.numel() else None

    def __call__(self, values: Array, held: Array) -> Array:
        if self.are_affine and held.ndim == 1:
            at_first, jacobian = self._function(values[0], held)
            return np.asarray(at_first + (values - values[0]) @ jacobian.T)
        return self._many(values, held)

    def kink_times(self, time: Array, values: Array, held_at: OfTime, dense: OfTime) -> Array:
        """When a kink of a constraint is crossed, by the rule of false position."""
        if self._kinks is None:
            return np.zeros(0)
        arguments = self._kinks(values, held_at(time))
        clear = abs(np.diff(arguments, axis=0)) > _RIPPLE * np.ptp(arguments, axis=0)
        steps, kinks = np.nonzero((arguments[:-1] * arguments[1:] < 0) & clear)
        each = np.arange(steps.size)
        times, ends = time[[steps, steps + 1]], arguments[[steps, steps + 1], kinks]
        at = times[0]
        for _ in range(_FALSE_POSITIONS if steps.size else 0):
            at = times[0] + (times[1] - times[0]) * finite(ends[0] / (ends[0] - ends[1]))
            there = self._kinks(dense(at), held_at(at))[each, kinks]
            side = (there * ends[0] <= 0).astype(int)
            times[side, each], ends[side, each] = at, there
        return np.asarray(at)


class _Batched:
    """A column of expressions, for many rows of states and unknowns at once."""

    def __init__(self, algebra: Algebra, column: Any) -> None:
        self._algebra, self._column = algebra, column
        self._functions: dict[int, Compiled] = {}

    def __call__(self, values: Array, held: Array) -> Array:
        if held.ndim not in self._functions:
            self._functions[held.ndim] = self._function(_BATCH if held.ndim > 1 else 1)
        helds = in_batches(held) if held.ndim > 1 else itertools.repeat(held)
        rows = [found[0] for found in map(self._functions[held.ndim], in_batches(values), helds)]
        return np.concatenate(rows).reshape(len(rows) * _BATCH, -1)[: len(values)]

    def _function(self, helds: int) -> Compiled:
        algebra = self._algebra
        variables = ca.vertcat(algebra.states, algebra.unknowns)
        many = ca.Function("column", [variables, algebra.held], [self._column]).map(_BATCH)
        batch = ca.MX.sym("batch", variables.numel(), _BATCH)
        held = ca.MX.sym("held", algebra.held.numel(), helds)
        return Compiled([batch, held], [many(batch, held)])


def in_batches(rows: Array, size: int = _BATCH) -> Array:
    """A flat row for each batch. The last is filled up with its last row."""
    padded = np.vstack([rows, np.tile(rows[-1], (-len(rows) % size, 1))])
    return padded.reshape(len(padded) // size, -1)


def with_samples(
    time: Array, values: Array, horizon: float, dense: OfTime, kinks: Array
) -> tuple[Array, Array]:
    """Steps follow the states. A curved limit can peak where the states hardly bend."""
    moves = (abs(np.diff(values, axis=0)) / (np.ptp(values, axis=0) + 1e-300)).max(axis=1)
    long = np.flatnonzero(moves > _LONG_STEP)
    within = np.linspace(time[long], time[long + 1], _PARTS, endpoint=False)[1:].ravel()
    share = min(time[-1] / horizon, 1)
    regular = np.linspace(0, min(horizon, time[-1]), math.ceil(share * _SAMPLES_IN_HORIZON))
    extra = np.setdiff1d(np.concatenate([within, regular, kinks]), time)
    if not extra.size:
        return time, values
    time = np.concatenate([time, extra])
    order = np.argsort(time)
    return time[order], np.vstack([values, dense(extra)])[order]
