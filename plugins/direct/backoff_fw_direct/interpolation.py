"""Dense output for a BDF integrator: Lagrange's polynomial through its nearest steps."""

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Indices, Mask

_NODES = 6  # They match BDF's highest order, five.
_LEAST_GAP = 0.25  # Of the step: a cluster of shorter ones would magnify their errors.
_MOST_SKIPPED = 3  # A larger cluster marks a kink, which no polynomial may reach across.


@frozen(eq=False)
class LagrangeInterpolant:
    """A function from times to rows of `values`."""

    time: Array
    values: Array

    def __call__(self, at: Array) -> Array:
        nodes, weights = self._weights(at)
        return np.asarray(np.einsum("tn,tnv->tv", weights, self.values[nodes]))

    def by_column(self, at: Array, columns: Indices) -> Array:
        """Each of the `columns` alone, at its own row of times."""
        nodes, weights = self._weights(at.ravel())
        values = self.values[nodes, columns.repeat(at.shape[1])[:, None]]
        return np.asarray(np.vecdot(weights, values)).reshape(at.shape)

    def _weights(self, at: Array) -> tuple[Indices, Array]:
        time = self.time
        steps, which = np.unique(
            np.clip(np.searchsorted(time, at) - 1, 0, len(time) - 2), return_inverse=True
        )
        nodes, usable = _nodes(time, steps)
        start, length = time[steps], time[steps + 1] - time[steps]
        places = (time[nodes] - start[:, None]) / length[:, None]
        others = usable[:, None, :] & ~np.eye(nodes.shape[1], dtype=bool)
        gaps = np.where(others, places[:, :, None] - places[:, None, :], 1).prod(axis=2)
        factors = ((at - start[which]) / length[which])[:, None] - places[which]
        weights = np.where(others[which], factors[:, None, :], 1).prod(axis=2)
        weights *= np.divide(usable, gaps, out=np.zeros(gaps.shape), where=usable)[which]
        return nodes[which], weights


def _nodes(time: Array, steps: Indices) -> tuple[Indices, Mask]:
    """For each step, its ends and neighbours that are well apart; and which of them exist."""
    least = _LEAST_GAP * (time[steps + 1] - time[steps])
    sides = [[steps], [steps + 1]]
    for _ in range(_NODES - 2):
        last, first = (np.clip(side[-1], 0, len(time) - 1) for side in sides)
        sides[0].append(np.searchsorted(time, time[last] - least, "right") - 1)
        sides[1].append(np.searchsorted(time, time[first] + least))
    nodes = np.array(sides).T  # By step, by distance from it, and by side.
    skipped = abs(np.diff(nodes, axis=1, prepend=nodes[:, :1]))
    usable = (nodes >= 0) & (nodes < len(time)) & (skipped <= _MOST_SKIPPED)
    usable = np.logical_and.accumulate(usable, axis=1).reshape(len(steps), -1)
    rows, nearest = np.arange(len(steps))[:, None], np.argsort(~usable, kind="stable")[:, :_NODES]
    nodes = nodes.reshape(len(steps), -1)[rows, nearest]
    return np.clip(nodes, 0, len(time) - 1), usable[rows, nearest]
