"""The motions that no input reaches. They cannot be stopped, and come to rest only by fading."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backoff_fw.api import Array, Mask
from backoff_fw.control import LinearSystem, markov_parameters, spectral_radius
from backoff_fw_mintime.controllability import (
    NEW_DIRECTION,
    complement,
    controllable_subspace,
    span,
)

_LASTING = 1 - 1e-9  # A pole of this size is on the unit circle, but for rounding.


class Fading(NamedTuple):
    """By step, how far the modes are from their rest: as `states`, and as a share of the farthest.

    Both are zero if the modes never get there, and `ends` is then false.
    """

    states: Array
    share: Array
    ends: bool


class UncontrollableModes:
    """Of a scaled system, as far as they lie in the orthonormal columns `kept`.

    `basis` and `Fading.states` are in those columns' coordinates. The rest is worked out in the
    model's own states, whose exact zeros keep it accurate.
    """

    def __init__(self, system: LinearSystem, kept: Array) -> None:
        self._A, self._E, self._kept = system.A, system.E, kept
        controllable = controllable_subspace(system.A, system.B)
        self.basis = complement(span(kept.T @ controllable))
        self._own = own = kept @ self.basis
        # Leaving out states mixes a lag with the dead time before it. They are parted again here,
        # so that a lag fades from its own size, and from when the step reaches it.
        dead = _delay_states(system.A) & (abs(controllable).max(axis=1, initial=0) < NEW_DIRECTION)
        self._followed = span(np.hstack([own * ~dead[:, None], np.eye(dead.size)[:, dead]]))
        only_dead = own @ complement(span(own[~dead].T))
        self._measured = span(np.hstack([own * ~dead[:, None], only_dead]))

    def fading(self, disturbance: Array, steps: int) -> Fading:
        """After a step in the disturbances."""
        modes, push = self._followed, self._E @ disturbance
        none = Fading(np.broadcast_to(0.0, (steps + 1, len(self.basis))), np.zeros(steps + 1), True)
        if not self.basis.size or not push.any():
            return none
        own = modes.T @ push / abs(push).max()
        excited = modes @ controllable_subspace(modes.T @ self._A @ modes, own[:, None])
        if abs(self._own.T @ excited).max(initial=0) < NEW_DIRECTION:
            return none
        if spectral_radius(A := excited.T @ self._A @ excited) > _LASTING:
            return none._replace(ends=False)
        first = np.asarray(np.linalg.solve(A - np.eye(len(A)), excited.T @ push), float)
        motion = krylov_sequence(A, first, steps + 1) @ excited.T
        # The plan must leave the other states at rest. Even a trace of this motion in them would
        # take long to bring about where their lags are nearly alike.
        motion = motion @ self._measured @ self._measured.T
        distance = abs(motion).max(axis=1)
        return Fading(motion @ self._kept, distance / distance.max(), True)


def _delay_states(A: Array) -> Mask:
    """The states that only hold past values of the sources: no loop leads to them."""
    found: Mask = np.full(len(A), False)
    while (more := np.count_nonzero(A[:, ~found], axis=1) == 0).sum() > found.sum():
        found = more
    return found


def krylov_sequence(A: Array, B: Array, count: int) -> Array:
    """`B, A B, A^2 B, ...`: the states that follow a unit pulse."""
    return markov_parameters(A, B, A, B, count - 1)
