"""Integrators that no output shows."""

import numpy as np

from backoff_fw.api import Array

INTEGRATOR = 1e-11  # A singular value of the steady balance that is zero but for rounding.


def without_hidden_integrators(A: Array, rows: Array) -> Array:
    """The projection `P` that drops the integrators of `x+ = A x + ...` that no row ever sees.

    `x+ = P (A x + ...)` gives the same rows, and can rest whenever they do. The states themselves
    cannot: a level is steady while the integrals of its inflow and of its outflow both grow.
    """
    from scipy.linalg import null_space

    kept = identity = np.eye(len(A))
    # One that only feeds another hidden integrator shows once that one is gone.
    for _ in A:
        if not (
            hidden := null_space(np.vstack([kept @ A - identity, rows]), rcond=INTEGRATOR)
        ).size:
            break
        kept = kept - hidden @ hidden.T
    return kept
