"""Finite differences that stay in an uncertainty set, as steps along the axes need not."""

from collections.abc import Callable

import numpy as np

from backoff_fw._arrays import Array, or_one
from backoff_fw._plugins.disturbances import Box

_STEP = 1e-4  # Of the way across the set: about the root of a simulator's error.
_FLAT = 1e-7  # Steps that span less in some direction show only rounding there.


def gradient_in_set(
    change: Callable[[Array], float], box: Box, point: Array, rng: np.random.Generator
) -> Array:
    """From the `change` of a function on steps toward inner points. Zero across a flat set."""
    ways = box.latin_hypercube(rng, 2 * box.free.size) - point
    nearby = box.nearest(point + _STEP * ways, exactly=True)
    units = or_one(np.maximum(abs(ways).max(axis=0, initial=0), _FLAT * box.width))
    changes = np.array([change(disturbance) for disturbance in nearby])
    return np.asarray(np.linalg.lstsq((nearby - point) / units, changes, _FLAT)[0] / units)
