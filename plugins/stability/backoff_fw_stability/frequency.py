"""Frequency responses of the loop without limits, from which those of every piece follow."""

from __future__ import annotations

import numpy as np
import scipy

from backoff_fw.api import Array


class Response:
    """`C (z I - A)^-1 B` for `z` on a circle, by its angle."""

    def __init__(self, A: Array, B: Array, C: Array, radius: float = 1.0) -> None:
        triangle, basis = scipy.linalg.schur(A, output="complex")
        self.poles = triangle.diagonal().copy()
        self._shifted = np.asfortranarray(-triangle)
        self._B, self._C, self._radius = basis.conj().T @ B, C @ basis, radius
        self.angles = np.unique(
            np.r_[np.linspace(0, np.pi, max(400, 6 * len(A))), np.geomspace(1e-8, 0.1, 120)]
        )
        """A grid that follows the longest dead time that the states can hold, and slow modes."""

    def at(self, angles: Array) -> Array:
        """A matrix for each angle."""
        values = np.empty((len(angles), len(self._C), self._B.shape[1]), dtype=complex)
        for index, z in enumerate(self._radius * np.exp(1j * angles)):
            np.fill_diagonal(self._shifted, z - self.poles)
            values[index] = self._C @ scipy.linalg.solve_triangular(
                self._shifted, self._B, check_finite=False
            )
        return values

    def near(self, poles: Array) -> Array:
        """More angles, across each resonance that is too sharp for the grid."""
        damping = abs(self._radius - abs(poles))
        sharp = (damping < 8 * np.diff(self.angles).max()) & (poles.imag > 0)
        offsets = damping[sharp, None] * np.sinh(np.linspace(-4, 4, 49))
        angles = (np.angle(poles[sharp])[:, None] + offsets).ravel()
        return np.asarray(angles[(angles > 0) & (angles < np.pi)])
