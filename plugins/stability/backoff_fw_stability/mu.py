"""Bounds on mu for real gain errors `e`.

A piece has a pole at `z` exactly where `det(I - sum of e[i] T[i](z)) = 0`. Mu is one over the
smallest `max |e[i]|` for which that happens with `z` on the unit circle.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen

from backoff_fw.api import Array
from backoff_fw_stability.frequency import Response
from backoff_fw_stability.program import Piece, Program
from backoff_fw_stability.value_sets import ValueSets

# Just outside the unit circle, so that a saturated input's pole at 1 does not count as a crossing.
_CIRCLE = 1 + 1e-7
_NEGLIGIBLE = 1e-5
_GAP = 1.01
_COARSE = 6
_WORK = 2e7


@frozen(eq=False)
class Mu:
    """The bounds, and the errors that reach the lower one unless it is zero."""

    lower: float
    upper: float
    errors: Array | None = None


class Robustness:
    """Finds mu for any piece of a program. With `above_one_only`, a smaller one is not sought."""

    def __init__(self, program: Program, *, above_one_only: bool) -> None:
        self._program, self._floor = program, 1.0 if above_one_only else _NEGLIGIBLE
        self._work = 0.0

    @cached_property
    def _response(self) -> Response:
        """From the moves and the states that errors hit, to the limits, the law and the errors."""
        p = self._program
        watched = np.vstack([p.by_state, p.free_law, *p.errors_A[:, p.hit]])
        driven = np.c_[p.B, np.eye(len(p.B))[:, p.hit]]
        return Response(p.loop.A + p.B @ p.free_law, driven, watched, _CIRCLE)

    @cached_property
    def _on_grid(self) -> Array:
        return self._response.at(self._response.angles)

    def _transfers(self, piece: Piece, free: Array) -> Array:
        """`T[angle, error]` of a piece, from the response without limits."""
        p, moves, limits = self._program, len(piece.moves), len(self._program.names)
        change = piece.moves @ free[:, piece.indices]
        extra = np.linalg.solve(np.eye(moves) - change[..., :moves], change[..., moves:])
        closed = free[:, limits:, moves:] + free[:, limits:, :moves] @ extra
        by_states = closed[:, moves:].reshape(len(free), len(p.errors_A), *[p.hit.sum()] * 2)
        return np.asarray(by_states + p.errors_B[:, p.hit] @ (closed[:, :moves] + extra)[:, None])

    def mu(self, piece: Piece, poles: Array) -> Mu:
        """Of a piece with no pole outside the unit circle."""
        if not self._program.hit.any():
            return Mu(0.0, 0.0)
        response = self._response

        def transfers(angles: Array) -> Array:
            return self._transfers(piece, response.at(angles))

        sharp = response.near(poles)
        angles, order = np.unique(np.r_[response.angles, sharp], return_index=True)
        T = np.concatenate([self._transfers(piece, self._on_grid), transfers(sharp)])[order]
        # Rounding must not lift a real crossing off the axis.
        T[[0, -1]] = T[[0, -1]].real
        ceiling = _ceiling(T)
        upper = _GAP * float(ceiling.max())
        if upper < self._floor:
            return Mu(0.0, upper)
        rays = _Rays(angles, T, ceiling, transfers, self._floor)
        rays.climb()
        if self._floor < 1:
            upper = self._tighten(rays, ValueSets(T), upper)
        return Mu(rays.mu, max(upper, rays.mu), rays.errors)

    def _tighten(self, rays: _Rays, sets: ValueSets, upper: float) -> float:
        """Try to prove a bound just above the lower one; bisect where that fails."""
        unproven = 0.0
        for _ in range(6):
            floor = max(rays.mu, unproven)
            if upper <= _GAP**2 * floor:
                break
            if self._work > _WORK:
                # From here on, only the difference between robust and not is worth the work.
                if not (floor < 0.99 < upper and self._work < 4 * _WORK):
                    break
                trial = 0.99
            elif rays.mu > unproven:
                trial = _GAP * rays.mu
            else:
                trial = (floor + upper) / 2 if floor else upper / 8
            suspects = sets.suspects(1 / trial, np.flatnonzero(_GAP * rays.ceiling >= trial))
            self._work += sets.spent()
            if suspects is not None and not len(suspects):
                upper = trial
                continue
            unproven = trial
            if suspects is not None:
                rays.shoot(suspects)
        return upper


def _ceiling(T: Array) -> Array:
    """For each interval of the grid, a bound that holds even for complex errors (Perron's)."""
    sizes = abs(T).sum(axis=1)
    sizes = np.maximum(sizes[:-1], sizes[1:])
    vector = np.ones((*sizes.shape[:2], 1))
    for _ in range(12):
        vector = sizes @ vector + 1e-9 * vector
        vector /= vector.max(axis=1, keepdims=True)
    return np.asarray((sizes @ vector / vector).max(axis=(1, 2)))


class _Rays:
    """The lower bound. Along a ray of errors, a real eigenvalue of `T` is a pole on the circle."""

    def __init__(
        self,
        angles: Array,
        T: Array,
        ceiling: Array,
        transfers: Callable[[Array], Array],
        floor: float,
    ) -> None:
        self._angles, self._T, self._transfers, self.ceiling = angles, T, transfers, ceiling
        self.mu, self._floor = 0.0, floor
        self.errors: Array | None = None

    def climb(self) -> None:
        """Try every corner of a few errors; of many, flip one sign at a time while that gains."""
        count = self._T.shape[1]
        if count <= 4:
            corners = np.array(
                [(1, *signs) for signs in itertools.product((1, -1), repeat=count - 1)]
            )
        else:
            traces = np.trace(self._T[self.ceiling.argmax()], axis1=1, axis2=2)
            corners = np.array([np.ones(count), np.where(traces.real < 0, -1, 1)])
        self.shoot(corners, _COARSE)
        before = 0.0
        while count > 4 and self.errors is not None and self.mu > before * _GAP:
            before = self.mu
            self.shoot((1 - 2 * np.eye(count)) * np.sign(self.errors), _COARSE)
        self.shoot(corners[:2] if self.errors is None else self.errors[None])

    def shoot(self, directions: Array, stride: int = 1) -> None:
        """Look along each direction and its opposite, at the angles that could beat the best."""
        directions = directions / abs(directions).max(axis=1, keepdims=True).clip(1e-100)
        nodes = np.r_[np.arange(0, len(self._T) - 1, stride), len(self._T) - 1]
        ceiling = np.maximum.reduceat(self.ceiling, nodes[:-1])
        intervals = np.flatnonzero(_GAP * ceiling > max(self.mu, self._floor))
        needed = np.union1d(intervals, intervals + 1)
        values = np.zeros((len(nodes), len(directions), self._T.shape[-1]), dtype=complex)
        values[needed] = _eigenvalues(self._T[nodes[needed]], directions)
        for end, ray, which in np.ndindex(2, *values.shape[1:]):
            self._offer(values[-end, ray, which], directions[ray])
        left, right = values[intervals], values[intervals + 1]
        nearest = abs(left[..., None] - right[:, :, None]).argmin(axis=3)
        right = np.take_along_axis(right, nearest, axis=2)
        rows, rays, _ = crossing = np.nonzero(left.imag * right.imag < 0)
        left, right = left[crossing], right[crossing]
        guesses = abs(left + (right - left) * left.imag / (left - right).imag)
        for index in np.argsort(-guesses)[:8]:
            span, direction = nodes[intervals[rows[index]] :][:2], directions[rays[index]]
            if _GAP * guesses[index] > max(self.mu, self._floor):
                value = self._crossing(direction, self._angles[span], left[index], right[index])
                self._offer(value, direction)

    def _crossing(self, direction: Array, span: Array, left: complex, right: complex) -> complex:
        """The eigenvalue that runs from `left` to `right`, where it crosses the real axis."""
        from scipy.optimize import brentq

        def value(share: float) -> complex:
            angle = span[:1] + share * np.diff(span)
            values = _eigenvalues(self._transfers(angle), direction[None])[0, 0]
            return complex(values[abs(values - left - share * (right - left)).argmin()])

        ends = {0.0: left.imag, 1.0: right.imag}
        return value(brentq(lambda x: ends.get(x) or value(x).imag, 0, 1, xtol=1e-10, disp=False))

    def _offer(self, value: complex, direction: Array) -> None:
        if abs(value.imag) <= 1e-7 * abs(value) and abs(value.real) > max(self.mu, self._floor):
            self.mu, self.errors = float(abs(value.real)), direction / value.real


def _eigenvalues(T: Array, directions: Array) -> Any:
    sums = directions @ T.reshape(*T.shape[:2], T.shape[2] ** 2)
    return np.linalg.eigvals(sums.reshape(*sums.shape[:2], *T.shape[2:]))
