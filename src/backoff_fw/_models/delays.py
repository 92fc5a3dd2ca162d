"""Dead times in a linearised plant: their Padé approximants, and the poles that they give it.

A delayed signal is an unknown with a `Variable.delay`, whose residual is that unknown less the
signal. So the equations as they stand hold in a steady state, and a *line* is open in time.
"""

from __future__ import annotations

from functools import cache, cached_property

import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, Indices, finite, or_one
from backoff_fw._errors import SimulationError
from backoff_fw._models.matrices import solve_balanced

# An approximant of order n follows the phase up to about 2 n radians.
_ORDERS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96, 128, 192])
_UNSEEN_ORDER = 4  # For a line that the linearised plant shows no use of.
_EXACT = 1e-8  # An approximant's error wherever a loop could be unstable.
_WEAK_GAIN = 0.3  # Around a loop. Below it no error in phase brings it near instability.
_PER_DECADE = 12  # Frequencies. Each resonance gets one of its own.
_OFF_THE_AXIS = 1e-6  # Of the frequency, so that an undamped pole gives a number.
_PHASES = 64  # Tried for the dead times of a loop that passes no state.


@cache
def pade_matrix(order: int) -> Array:
    """`K` of the approximant of degree `order - 1` over `order` to a dead time `T`.

    Its states follow `T x' = K (x - e g)` for a signal `g` and the first unit vector `e`, and it
    gives `-K[0] x`. This is the W-transformation of Hairer and Wanner (1996, section IV.5), which
    stays well conditioned at any order. The first state is the signal's mean over the dead time.
    """
    links = np.diag(0.5 / np.sqrt(4 * np.arange(1, order) ** 2 - 1.0), 1)
    inverse = links - links.T
    inverse[0, 0] -= 0.5
    inverse[-1, -1] -= 1 / (4 * order - 2)
    matrix = np.linalg.inv(inverse)
    matrix[0, 0] = -1  # But for rounding it is, and so the gain at rest is exactly one.
    return np.asarray(matrix)


def _pade_errors(order: int, angles: Array) -> Array:
    """How far the approximant is from the dead time, by frequency times dead time."""
    p, tail = 1 / (1j * angles), 1.0
    for k in range(order, 0, -1):  # The continued fraction of tanh(s / 2).
        tail = 1 / ((4 * k - 2) * p + tail)
    return np.asarray(abs((1 - tail) / (1 + tail) - np.exp(-1j * angles)))


@cache
def _reach(order: int) -> float:
    """The angle up to which an approximant counts as exact."""
    angles = np.geomspace(_EXACT, 2.0 * order, 1000)
    return float(angles[np.argmax(_pade_errors(order, angles) > _EXACT) - 1])


@frozen(eq=False, slots=False)
class DelaySystem:
    """`x' = A x + B u` and `y = C x + D u`, closed through the `dead_times`.

    The first inputs leave the lines, and the first outputs enter them.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    dead_times: Array

    @classmethod
    def of(cls, by_free: Array, by_unknowns: Array, size: int, delays: Array) -> DelaySystem:
        """From the Jacobians of the dynamics, the residuals and any further outputs.

        `by_free` is by `size` states and any further inputs. `delays` are by unknown.
        """
        lines, others = np.flatnonzero(delays), np.flatnonzero(delays == 0)
        whole = np.hstack([by_free[:, :size], by_unknowns[:, lines], by_free[:, size:]])
        if others.size:
            own = by_unknowns[:, others]
            whole = whole - own @ solve_balanced(own[size + others], whole[size + others])
        signals = np.eye(lines.size, whole.shape[1], size) - whole[size + lines]
        outputs = np.vstack([signals, whole[size + delays.size :]])
        (A, B), (C, D) = (np.hsplit(finite(rows), [size]) for rows in (whole[:size], outputs))
        return cls(A, B, C, D, delays[lines])

    def poles(self) -> Array:
        """Among them is each root of the characteristic equation that is unstable, or nearly so.

        Such roots lie in the band where a loop has gain, in which the approximants are exact.
        """
        lines = self.dead_times.size
        if (gain := self._gain_past_the_states()) >= 1:
            return np.array([max(np.log(gain), _EXACT) / self.dead_times.max()], complex)
        orders = self._orders_for_stability()
        firsts, size = np.cumsum(orders) - orders, int(orders.sum())
        inner, into, out = np.zeros((size, size)), np.zeros((size, lines)), np.zeros((lines, size))
        for line, (first, order) in enumerate(zip(firsts, orders, strict=True)):
            own, K = slice(first, first + order), pade_matrix(int(order))
            inner[own, own] = K / self.dead_times[line]
            into[own, line], out[line, own] = -inner[own, first], -K[0]
        B, C, D = self.B[:, :lines], self.C[:lines], self.D[:lines, :lines]
        closed = np.block([[self.A, B @ out], [into @ C, inner + into @ D @ out]])
        return np.asarray(np.linalg.eigvals(closed))

    def orders(self, tolerance: float, highest: int) -> tuple[Indices, float]:
        """The lowest for each line that keep the outputs' step responses within a `tolerance`.

        Also their error, as a share of the response. It is a first-order bound, by Fourier's
        integral. A jump that passes a line to an output gets the `highest`, and misses the bound.
        """
        lines, open_loop, closed = self.dead_times.size, self._response, self._closed_response()
        whole = open_loop[:, lines:, lines:] + (
            closed[:, lines:, :lines] * self._phases[:, None] @ open_loop[:, :lines, lines:]
        )
        sizes = or_one(abs(whole).max(axis=(0, 2), initial=0))
        onward = (abs(closed[:, lines:, :lines]) / sizes[:, None]).max(axis=1, initial=0)
        weights = onward * abs(closed[:, :lines, lines:]).max(axis=2, initial=0)
        choices, angles = _ORDERS[highest >= _ORDERS], np.outer(self._frequencies, self.dead_times)
        misses = np.array([_pade_errors(order, angles) for order in choices])
        integrals = np.trapezoid(weights * misses, np.log(self._frequencies), axis=1)
        # Whatever the outputs show, the error must stay small on its way around a loop.
        around = (abs(np.diagonal(closed, axis1=1, axis2=2)[:, :lines]) * misses).max(axis=1)
        errors = np.maximum(2 / np.pi * integrals, around**2)
        chosen = np.minimum((errors > tolerance / lines).sum(axis=0), choices.size - 1)
        orders = np.where(errors.any(axis=0), choices[chosen], _UNSEEN_ORDER)
        return orders, float(errors[chosen, np.arange(lines)].sum())

    def _gain_past_the_states(self) -> float:
        """That of loops without a lag, at the worst phases (Hale and Verduyn Lunel, 2002)."""
        lines = self.dead_times.size
        direct = self.D[:lines, :lines]
        if (bound := _radius(abs(direct))) < 1:
            return float(bound)
        kinds = np.unique(self.dead_times, return_inverse=True)[1]
        turns = np.random.default_rng(0).integers(8, size=(_PHASES, lines))[:, kinds] / 8
        return float(_radius(np.exp(2j * np.pi * turns)[:, :, None] * direct).max())

    def _orders_for_stability(self) -> Indices:
        lines, frequencies = self.dead_times.size, self._frequencies
        # The gain around each line with the others closed. By small gain, none may matter at all.
        closed = np.diagonal(self._closed_response(), axis1=1, axis2=2)[:, :lines]
        gains = abs(closed / (1 + self._phases * closed))
        gains *= _radius(abs(self._response[:, :lines, :lines]))[:, None] > 1 - _WEAK_GAIN**2
        angles = np.outer(frequencies, self.dead_times) * 10 ** (1 / _PER_DECADE)
        reaches = np.array([_reach(int(order)) for order in _ORDERS])
        needed = np.searchsorted(reaches, (angles * (gains > _WEAK_GAIN)).max(axis=0))
        if np.any((gains >= 1) & (angles > reaches[-1])):
            raise SimulationError(
                "a loop has a gain above one at frequencies that its dead time turns by more than "
                f"{reaches[-1]:.0f} radians, so it cannot be shown to be stable"
            )
        return np.asarray(_ORDERS[np.minimum(needed, _ORDERS.size - 1)])

    def _closed_response(self) -> Array:
        """Inputs add to what leaves the lines, which are closed with their true phases."""
        lines, response = self.dead_times.size, self._response
        onward = response[:, :, :lines] * self._phases[:, None]
        loop = np.eye(lines) - onward[:, :lines]
        return np.asarray(response + onward @ np.linalg.solve(loop, response[:, :lines]))

    @cached_property
    def _phases(self) -> Array:
        return np.exp(-np.outer(self._points, self.dead_times))

    @cached_property
    def _schur(self) -> tuple[Array, Array]:
        from scipy.linalg import schur

        return schur(self.A, output="complex")  # type: ignore[no-any-return]

    @cached_property
    def _frequencies(self) -> Array:
        low, high = 1e-2 / self.dead_times.max(), 4 * _ORDERS[-1] / self.dead_times.min()
        grid = np.geomspace(low, high, round(_PER_DECADE * np.log10(high / low)))
        resonances = self._schur[0].diagonal().imag
        return np.union1d(grid, resonances[resonances > low])

    @property
    def _points(self) -> Array:
        return np.asarray((_OFF_THE_AXIS + 1j) * self._frequencies)

    @cached_property
    def _response(self) -> Array:
        """A matrix for each frequency. In Schur's form all of them take one back substitution."""
        (triangle, basis), points = self._schur, self._points
        states = np.repeat((basis.conj().T @ self.B)[:, None], points.size, axis=1)
        for row in reversed(range(len(triangle))):
            states[row] += np.tensordot(triangle[row, row + 1 :], states[row + 1 :], 1)
            states[row] /= (points - triangle[row, row])[:, None]
        return np.asarray(np.tensordot(self.C @ basis, states, 1).swapaxes(0, 1) + self.D)


def _radius(matrices: Array) -> Array:
    return np.asarray(abs(np.linalg.eigvals(matrices)).max(axis=-1))
