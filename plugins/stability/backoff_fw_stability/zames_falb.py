"""A certificate for any disturbance and all gain errors: a multiplier of Zames and Falb (1968).

The QP's Lagrange multiplier of each row is a monotone function of that row's value, and the rest of
the loop is linear. Each gain error is a constant within [-1, 1]. Both facts are quadratic
inequalities. If a weighted sum of them is contradicted at every frequency, the loop has one place
of rest and a quadratic Lyapunov function common to all modes. An LP finds the weights.
"""

from __future__ import annotations

import numpy as np

from backoff_fw.api import Array, LinearProblem
from backoff_fw_stability.frequency_response import FrequencyResponse
from backoff_fw_stability.switched_loop import ON_CIRCLE, SwitchedLoop

_MAX_CHANNELS = 48  # Each round takes the eigenvalues of a matrix of this size at every angle.
_LAGS = np.array([1, 2, 4, 8, 16, -1, -2, -4, -8, -16])  # Few taps that span many time scales.
_MAX_TAP_SUM = 0.999  # The theorem asks for less than 1.
_MAX_WEIGHT = 1e3  # Of a balanced channel. It keeps the LP bounded.
_ROUNDS = 40  # Each is an LP. Cutting planes close in slowly, so more would seldom help.
_COARSE = 16  # Most weights fail already on one angle in so many, which spares the others.
_BANDS = 24  # Each band of angles gives a cut, so that one round covers all frequencies.
_DEFINITE = 1e-9  # An eigenvalue that is positive beyond rounding.


def has_multiplier(system: SwitchedLoop) -> bool:
    """Whether one was found. The rows must be independent, so every QP is feasible."""
    limits = np.unique(system.qp.rows, return_index=True)[1]
    errors, rows = np.nonzero(system.errors_A.any(axis=2) | system.errors_B.any(axis=2))
    region = system.qp.region(tuple(limits.tolist())) if len(limits) <= _MAX_CHANNELS else None
    if region is None or len(limits) + len(rows) > _MAX_CHANNELS:
        return False
    # The multipliers are taken in a basis in which the direct term is the identity.
    basis = np.linalg.cholesky(region.multipliers)
    moves = system.moves_by_excess(region) @ np.linalg.inv(basis.T)
    by_moves = system.errors_B[errors, rows]
    response = FrequencyResponse(
        system.free_A,
        np.c_[system.B @ moves, np.eye(len(system.B))[:, rows]],
        np.r_[
            basis.T @ system.qp.excess_by_state[limits],
            system.errors_A[errors, rows] + by_moves @ system.free_gain,
        ],
    )
    if abs(response.poles).max() > 1 - ON_CIRCLE:
        return False
    if not len(limits) + len(rows):
        return True
    grid = np.union1d(response.angles, response.near(response.poles))
    angles = np.union1d(grid, (grid[:-1] + grid[1:]) / 2)
    G = response.at(angles)
    G[:, :, : len(limits)] += np.r_[-np.eye(len(limits)), by_moves @ moves]
    return _search(system, _Inequality(_balanced(G, len(limits)), angles, len(limits)))


def _balanced(G: Array, limits: int) -> Array:
    """The same loop, with each error's channel in units that make its way in and out alike."""
    sizes = abs(G).max(axis=0)
    out_of, into = sizes[limits:].max(axis=1), sizes[:, limits:].max(axis=0)
    if limits:
        out_of, into = sizes[limits:, :limits].max(axis=1), sizes[:limits, limits:].max(axis=0)
    usable = (out_of > 0) & (into > 0)
    scale = np.r_[np.ones(limits), np.sqrt(np.where(usable, out_of, 1) / np.where(usable, into, 1))]
    return np.asarray(G * scale / scale[:, None])


class _Inequality:
    """A Hermitian form at each angle, affine in the weights, that must be positive definite.

    The weights are the multiplier's taps, then a scale and a skew term for each error's channel.
    """

    def __init__(self, G: Array, angles: Array, limits: int) -> None:
        self.G, self._limits = G, limits
        self.channels = G.shape[1] - limits
        self._delays = np.exp(-1j * angles[:, None] * _LAGS)
        self._skew = 1j * np.sin(angles)

    def forms(self, weights: Array, at: slice) -> Array:
        taps, scales, skews = np.split(weights, [len(_LAGS), len(_LAGS) + self.channels])
        G, limits = self.G[at], self._limits
        form = np.empty_like(G)
        form[:, :limits] = -(1 - self._delays[at] @ taps)[:, None, None] * G[:, :limits]
        form[:, limits:] = (self._skew[at, None] * skews)[..., None] * G[:, limits:]
        form = (form + form.conj().mT) / 2 + np.diag(np.r_[np.zeros(limits), scales])
        return np.asarray(form - G[:, limits:].conj().mT @ (scales[:, None] * G[:, limits:]))

    def cut(self, angle: int, vector: Array) -> Array:
        """The form's value at a vector: its gradient by the weights, then its constant."""
        inputs, errors = np.split(vector, [self._limits])
        values, seen = np.split(self.G[angle] @ vector, [self._limits])
        supply = inputs.conj() @ values
        skews = self._skew[angle] * errors.conj() * seen
        return np.asarray(
            np.r_[
                self._delays[angle] * supply, abs(errors) ** 2 - abs(seen) ** 2, skews, -supply
            ].real
        )


def _search(system: SwitchedLoop, inequality: _Inequality) -> bool:
    """Cutting planes (Kelley, 1960), on the smallest eigenvalue over all angles."""
    taps, channels = np.ones(len(_LAGS)), np.ones(inequality.channels)
    weights, cuts = np.r_[0 * taps, channels, 0 * channels], []
    for _ in range(_ROUNDS):
        system.context.check_time()
        for stride in (_COARSE, 1):
            forms = inequality.forms(weights, slice(None, None, stride))
            values, vectors = np.linalg.eigh(forms)
            if (least := values[:, 0]).min() <= 0:
                break
        else:
            # Every other angle is a midpoint, which shows how far the form bends between two.
            bend = np.linalg.norm(forms[1::2] - (forms[:-1:2] + forms[2::2]) / 2, axis=(1, 2))
            if (np.minimum(least[:-1:2], least[2::2]) > 2 * bend + _DEFINITE).all():
                return True
        bands = np.array_split(np.arange(len(least)), _BANDS)
        worst = [band[least[band].argmin()] for band in bands]
        cuts += [inequality.cut(stride * angle, vectors[angle, :, 0]) for angle in worst]
        rows = np.array(cuts)
        best = system.context.solve(
            LinearProblem(
                cost=np.r_[0 * weights, -1.0],
                matrix=np.r_[
                    np.c_[rows[:, :-1], -np.ones(len(rows))],
                    [np.r_[-taps, 0 * channels, 0 * channels, 0]],
                ],
                row_lower=np.r_[-rows[:, -1], -_MAX_TAP_SUM],
                lower=np.r_[0 * taps, 0 * channels, -_MAX_WEIGHT * channels, -np.inf],
                upper=np.r_[taps, _MAX_WEIGHT * channels, _MAX_WEIGHT * channels, 1.0],
                name="multiplier",
            )
        )
        if best.x is None:
            system.context.check_time()
            cause = best.message or best.status
            system.context.warn(
                f"The solver failed on an LP ({cause}), so no multiplier was found."
            )
        if best.x is None or best.x[-1] <= 0:
            return False
        weights = best.x[:-1]
        weights[: len(taps) + len(channels)] = weights[: len(taps) + len(channels)].clip(0)
    return False
