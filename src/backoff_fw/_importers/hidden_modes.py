"""The modes of a sampled system that never fade, and that no source moves or no output shows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backoff_fw._arrays import Array, or_one, ruiz_divisors
from backoff_fw._control.linear_system import markov_parameters, spectral_radius

ON_THE_CIRCLE = 1e-7  # A mode that changes by less in a sample neither grows nor fades.
_SPLIT = 1e-4  # Rounding splits a triple pole by the cube root of the precision, which is less.
_HIDDEN = 1e-9  # The share of a mode that may show, from rounding in a polynomial's coefficients.
_NO_PART = 1e-12  # An entry of a null vector that is rounding.
_PASSES = 8  # Of equilibration. Each takes the root of what imbalance is left.
_COMPARED_SAMPLES = 1000  # Long enough for a lost integrator to show beside a slow lag.
_SAME_RESPONSE = 1e-6  # Rounding in a pole adds up over those samples.


class Realization(NamedTuple):
    """`x+ = A x + B u`, with outputs `C x`."""

    A: Array
    B: Array
    C: Array

    @property
    def dual(self) -> Realization:
        """Its unobservable modes are this one's uncontrollable modes."""
        return Realization(self.A.T, self.C.T, self.B.T)

    def pulse_response(self, steps: int, growth: float) -> Array:
        """From the first sample on, with a growth in each sample taken out."""
        none = np.zeros((len(self.C), self.B.shape[1]))
        return markov_parameters(self.A / growth, self.B, self.C, none, steps)[1:]


def without_hidden_modes(system: Realization) -> tuple[Realization, list[complex]]:
    """A system with the same response, and the poles that it has lost. Stable modes all stay."""
    lost: list[complex] = []
    for _ in ("unobservable", "uncontrollable"):
        while found := _unobservable(system):
            pole, directions, units = found
            lost.append(pole)
            system = _eliminated(system, directions, units)
        system = system.dual
    return system, lost


def same_response(whole: Realization, reduced: Realization) -> bool:
    """Whether each channel has the same step response, with any growth taken out."""
    growth = max(1.0, spectral_radius(whole.A))
    steps = len(whole.A) + _COMPARED_SAMPLES
    true, found = (one.pulse_response(steps, growth).cumsum(axis=0) for one in (whole, reduced))
    peaks = abs(true).max(axis=0)
    floor = _HIDDEN * np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0)))
    return bool(np.all(abs(found - true) <= _SAME_RESPONSE * peaks + floor))


def multiplicity(pole: complex, A: Array) -> int:
    return int((abs(np.linalg.eigvals(A) - pole) < _SPLIT).sum())


def _unobservable(system: Realization) -> tuple[complex, Array, Array] | None:
    """A lasting pole that fails Hautus's (1969) test, its hidden directions, and their units."""
    poles = np.linalg.eigvals(system.A)
    poles = poles[abs(poles) > 1 - _SPLIT]
    if not poles.size:
        return None
    units, A, C = _scaled(system)
    # The mean of a multiple pole's parts is exact to rounding, but two poles may only be close.
    means = [poles[abs(poles - pole) < _SPLIT].mean() for pole in poles]
    for pole in dict.fromkeys([*means, *poles]):
        if abs(pole) < 1 - ON_THE_CIRCLE:
            continue
        is_real = abs(pole.imag) < ON_THE_CIRCLE
        shift = (pole.real if is_real else pole) * np.eye(len(A))
        _, sizes, rows = np.linalg.svd(np.vstack([(A - shift) / abs(pole), C]), full_matrices=False)
        null = rows[sizes < _HIDDEN].T
        if null.size:
            null = null if is_real else np.hstack([null.real, null.imag])
            return complex(pole), null, units
    return None


def _scaled(system: Realization) -> tuple[Array, Array, Array]:
    """The size that each state reaches, and A and C in those units. No unit may hide a mode."""
    A, B, C = system
    size, growth = len(A), max(1.0, spectral_radius(A))
    gains = abs(system.pulse_response(size, growth)).max(axis=0)
    for _ in range(_PASSES):
        rows, columns = ruiz_divisors(gains)
        gains, B, C = gains / rows[:, None] / columns, B / columns, C / rows[:, None]
    reach, sight = (
        abs(Realization(M, N, np.eye(size)).pulse_response(size, growth)).max(axis=(0, 2))
        for M, N in ((A, B), (A.T, C.T))
    )
    units = np.where(reach > 0, reach, 1 / or_one(sight))
    C = C * units
    return units, A * units / units[:, None], C / or_one(abs(C).max(axis=1))[:, None]


def _eliminated(system: Realization, directions: Array, units: Array) -> Realization:
    """Elimination keeps an integrator's pole at exactly one, which a rotation would not."""
    from scipy.linalg import qr

    A, B, C = system
    gone, kept = np.split(qr(directions.T, pivoting=True)[2], [directions.shape[1]])
    kept.sort()
    shares = directions[kept] @ np.linalg.inv(directions[gone])
    into = np.eye(len(A))[kept]
    into[:, gone] = -np.where(abs(shares) > _NO_PART, shares, 0) * units[kept, None] / units[gone]
    return Realization(into @ A[:, kept], into @ B, C[:, kept])
