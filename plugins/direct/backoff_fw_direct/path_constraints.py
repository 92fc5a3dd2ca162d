"""The constraints' excess along a whole trajectory at once."""

import math

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array
from backoff_fw_direct.crossings import Batched, Crossings, OfTime
from backoff_fw_direct.kinks import kink_arguments

_SAMPLES_IN_HORIZON = 1000  # For a curved limit, beside the integrator's steps.
_LONG_STEP, _PARTS = 1e-3, 4  # A step that moves a variable by this share of its range is split.
_BESIDE = 1e-6  # Of a step: beyond the error in the time of a jump.


class PathConstraints:
    """Takes rows of states followed by unknowns, and gives a row of excesses for each.

    `held` is one vector for them all, or on a ramp has a row for each.
    """

    def __init__(self, algebra: Algebra) -> None:
        variables, excess = ca.vertcat(algebra.states, algebra.unknowns), algebra.values.excess
        jacobian = ca.jacobian(excess, variables)
        self.are_affine = bool(excess.is_smooth() and not ca.depends_on(jacobian, variables))
        self.have_jumps, symbols = not excess.is_smooth(), (variables, algebra.held)
        self._many = Batched(symbols, excess)
        disturbances = algebra.held[algebra.layout.decisions.size :, 0]  # They move on a ramp.
        moving = ca.vertcat(variables, disturbances[: algebra.layout.disturbances.size, 0])
        self._kinks = Crossings(symbols, kink_arguments(excess, moving)[0])

    def __call__(self, values: Array, held: Array) -> Array:
        return self._many(values, held)

    def kink_times(self, time: Array, values: Array, held_at: OfTime, dense: OfTime) -> Array:
        """When a kink of a constraint is crossed; and beside and between the jumps."""
        at = self._kinks.times(time, values, held_at, dense)
        if not (self.have_jumps and at.size):
            return at
        aside = _BESIDE * np.diff(time)[np.searchsorted(time, at).clip(1, time.size - 1) - 1]
        return np.concatenate([at - aside, at + aside, (at[1:] + at[:-1]) / 2]).clip(*time[[0, -1]])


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
