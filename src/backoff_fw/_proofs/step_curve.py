"""A linear plant's step responses as a chain of Bezier curves, with a bound on what that misses.

A Bezier curve lies in the hull of its control points, and varies no more than their polygon does.
So those points bound the response between any samples.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, Mask
from backoff_fw._proofs.affine_plant import Channel
from backoff_fw._proofs.proof import NoProofError

DEGREE = 12  # A piece then spans half a radian of an oscillation, at the error below.
_PIECE_ERROR, _TAIL_ERROR = 1e-13, 1e-9  # Of the limit: even all pieces add far less than passes.
_MOST_CURVES = 300_000  # Pieces times disturbances, which come to 30 MB.
_SHORTEST_RUN, _LONGEST_RUN = 8, 1024  # Pieces between two tries of a longer step.
# Rounding is put at so many times the error that it is seen to cause at the slowest modes, and at
# no less than a share of the response's whole way.
_ROUNDING_MARGIN, _SLOWEST_MODES, _LEAST_ROUNDING = 10, 4, 1e-11

_ORDERS = np.arange(DEGREE + 1)
_BINOMIALS = np.array([[math.comb(j, k) for k in _ORDERS] for j in _ORDERS], dtype=float)
_FROM_POWERS = _BINOMIALS / _BINOMIALS[-1]
_FIRST_HALF = _BINOMIALS / 2.0 ** _ORDERS[:, None]  # By de Casteljau's construction.


@frozen(eq=False)
class StepCurve:
    """`points` are by piece, control point and disturbance. Each piece has a start and a length."""

    starts: Array
    lengths: Array
    points: Array

    def taken(self, pieces: Any = slice(None), columns: Any = slice(None)) -> StepCurve:
        return StepCurve(
            self.starts[pieces], self.lengths[pieces], self.points[pieces][..., columns]
        )

    def halved(self, marked: Mask) -> StepCurve:
        """The same curve, with two pieces in the place of each marked one."""
        curve = self.taken(np.repeat(np.arange(marked.size), 1 + marked))
        first = np.flatnonzero(marked) + np.arange(marked.sum())
        for places, matrix in ((first, _FIRST_HALF), (first + 1, _FIRST_HALF[::-1, ::-1])):
            curve.points[places] = matrix @ curve.points[places]
            curve.lengths[places] /= 2
        curve.starts[first + 1] += curve.lengths[first]
        return curve


class Modes:
    """A state matrix in Schur form, `T`, with the slowest modes first.

    A mode is then driven by faster ones alone, so each dies away without a trace of rounding, and
    the steps can grow however stiff the plant is. Repeated poles need no care.
    """

    def __init__(self, A: Array) -> None:
        from scipy.linalg import lapack, matrix_balance, schur

        balanced, (sizes, _) = matrix_balance(A, permute=False, separate=True)
        T, Q = schur(balanced.astype(complex), output="complex")
        for place in range(len(T) - 1):
            if further := int(np.argmax(T.diagonal().real[place:])):
                T, Q, _ = lapack.ztrexc(T, Q, place + further + 1, place + 1)
        self.T, self.into, self.out_of = np.triu(T), Q.conj().T / sizes, sizes[:, None] * Q
        self._decay, self._coupling = -T.diagonal().real, abs(np.triu(T, 1))
        self.over = cache(self._over)

    def _over(self, step: float) -> tuple[Any, Any]:
        """The transition matrix of a step, and the power of `T` in its Taylor remainder."""
        from scipy.linalg import expm

        return expm(self.T * step), np.linalg.matrix_power(self.T * step, DEGREE)

    def peak_weights(self, output: Any, step: float) -> Array:
        """Their product with the sizes of a state's elements bounds the output for a `step`."""
        growth = np.exp(np.maximum(-self._decay * step, 0))
        memory = growth / np.maximum(self._decay, 1 / step)
        comparison = np.eye(growth.size) - memory[:, None] * self._coupling
        return np.asarray(growth * _solved(comparison, output))

    def area_weights(self, output: Any) -> Array:
        """The same for the integral of the output's size, for ever. Every mode must decay."""
        if self._decay.min() <= 0:
            raise NoProofError("rounding hides whether the plant's slowest mode decays.")
        return _solved(np.diag(self._decay) - self._coupling, output)


def step_curve(
    channel: Channel, modes: Modes, reach: Array, end: float, check_time: Callable[[], None]
) -> tuple[StepCurve, float]:
    """The responses up to `end`, and the most that they miss for disturbances within `reach`.

    That is the integral of the error of the impulse response, and so holds for any signal. Each
    piece is a Taylor polynomial, with Lagrange's remainder. An endless response has its tail too.
    The first two pieces have no length: they stand for the instants before and after the step.
    """
    output, state = channel.C @ modes.out_of, modes.into @ channel.B
    area = modes.area_weights(output) if end == math.inf else None

    @cache
    def taylor(step: float) -> tuple[Any, Array]:
        rows = [0 * output, output * step]
        for order in range(2, DEGREE + 1):
            rows.append(rows[-1] @ modes.T * (step / order))
        remainder = modes.peak_weights(output, step) * step / math.factorial(DEGREE + 1)
        return _FROM_POWERS @ np.array(rows), remainder

    def errors(step: float, states: Any) -> Any:
        return taylor(step)[1] @ abs(modes.over(step)[1] @ states) @ reach

    now, error, run = 0.0, 0.0, _SHORTEST_RUN
    step = 2.0 ** -math.ceil(math.log2(abs(modes.T).sum(axis=1).max() or 1 / end))
    lengths, rises = [0.0, 0.0], [np.zeros((2, DEGREE + 1, reach.size))]
    while now < end:
        check_time()
        if area is not None and (tail := area @ abs(state) @ reach) <= _TAIL_ERROR:
            error += tail
            break
        if len(lengths) * reach.size > _MOST_CURVES or not (step and np.isfinite(state).all()):
            raise NoProofError("the plant rings for too long, or grows too far, to be followed.")
        while 2 * step < end - now and errors(2 * step, state) <= _PIECE_ERROR:
            step, run = 2 * step, _SHORTEST_RUN
        step, states = min(step, end - now), [state]
        for _ in range(int(min(run, (end - now) / step))):
            states.append(modes.over(step)[0] @ states[-1])
        found = errors(step, np.array(states[:-1]))
        if count := int(np.cumprod(found <= _PIECE_ERROR).sum()):
            rises.append((taylor(step)[0] @ np.array(states[:count])).real)
            lengths += [step] * count
            now = end if step == end - now else now + count * step
            state, error = states[count], error + found[:count].sum()
        step, run = (step, min(2 * run, _LONGEST_RUN)) if count == found.size else (step / 2, run)
    points = np.concatenate(rises)
    way = abs(np.diff(points, axis=1)).sum(axis=(0, 1)) + abs(channel.D)
    points += (channel.D + np.cumsum(points[:, -1], axis=0) - points[:, -1])[:, None]
    seen = _rounding(channel, modes, end)
    if end == math.inf:
        seen = max(seen @ reach, abs(points[-1, -1] - channel.gain()) @ reach)
    else:
        seen = seen @ reach
    error += _ROUNDING_MARGIN * seen + _LEAST_ROUNDING * way @ reach
    return StepCurve(np.cumsum(lengths) - lengths, np.array(lengths), points), float(error)


def _rounding(channel: Channel, modes: Modes, end: float) -> Any:
    """How far the Schur form's frequency response lies from the plant's own."""
    poles = modes.T.diagonal()[:_SLOWEST_MODES]
    twin = Channel(
        modes.T, modes.into @ channel.B, channel.C @ modes.out_of, channel.D, channel.columns
    )
    places = max(poles[0].real, 0) + 1 / end + 1j * np.append(poles.imag, 0)
    return np.max([abs(channel.gain(s) - twin.gain(s)) for s in places], axis=0)


def _solved(comparison: Array, output: Any) -> Array:
    from scipy.linalg import solve_triangular

    return np.asarray(solve_triangular(comparison, abs(output), trans="T", check_finite=False))
