"""The linear-quadratic regulator (LQR). Transposed, it gives the Kalman filter."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from backoff_fw.api import Array, SimulationError
from backoff_fw.control import spectral_radius

UNREACHABLE = "the inputs do not reach an unstable mode, so no controller can hold it"

# Without a slight discount, a conserved amount that nothing reaches would cost without end.
_DISCOUNT = 1 - 1e-6


class Lqr(NamedTuple):
    """`u = gain x` costs x' cost x in all. Another `u` adds (u - gain x)' weight (u - gain x)."""

    gain: Array
    weight: Array
    cost: Array


def lqr(A: Array, B: Array, Q: Array, R: Array, fault: str = UNREACHABLE) -> Lqr:
    """The feedback that minimises the sum of x'Qx + u'Ru, from the discrete Riccati equation.

    `fault` says why there may be none.
    """
    from scipy.linalg import solve_discrete_are

    F, G = _DISCOUNT * A, _DISCOUNT * B
    # The real Schur form may fail to order the many zero poles of a long dead time.
    for kind in (float, complex):
        with suppress(np.linalg.LinAlgError, ValueError):
            cost = solve_discrete_are(F.astype(kind), G, (Q + Q.T) / 2, R).real
            weight = R + G.T @ cost @ G
            gain = -np.linalg.solve(weight, G.T @ cost @ F)
            is_stable = spectral_radius(A + B @ gain) <= _DISCOUNT**-10
            if is_stable and np.linalg.eigvalsh(weight)[0] > 0:
                return Lqr(gain, (weight + weight.T) / 2, cost)
    raise SimulationError(fault)
