"""Dense output for a BDF integrator: the polynomial through its nearest steps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from backoff_fw.api import Array

_NODES_ON_EACH_SIDE = 3


def through_steps(time: Array, values: Array) -> Callable[[Array], Array]:
    """A function from times to rows of values."""

    def interpolate(at: Array) -> Array:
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
        return np.asarray(np.einsum("tn,tnv->tv", weights, values[nodes[which]]))

    return interpolate


def _nodes(time: Array, steps: NDArray[np.intp]) -> tuple[NDArray[np.intp], NDArray[np.bool_]]:
    """Neighbours that are well apart: a cluster of short steps would magnify their errors."""
    least = (time[steps + 1] - time[steps]) / 4
    before, after = [steps], [steps + 1]
    for _ in range(_NODES_ON_EACH_SIDE - 1):
        before.append(np.searchsorted(time, time[np.maximum(before[-1], 0)] - least, "right") - 1)
        after.append(np.searchsorted(time, time[np.minimum(after[-1], len(time) - 1)] + least))
    nodes = np.column_stack(before + after)
    usable = (nodes >= 0) & (nodes < len(time))
    return np.clip(nodes, 0, len(time) - 1), usable
