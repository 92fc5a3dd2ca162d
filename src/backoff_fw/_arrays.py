"""The array type of the public API."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]


def flat(values: Any) -> Array:
    """A one-dimensional float copy of a number, a sequence or a CasADi matrix."""
    if hasattr(values, "full"):
        values = values.full()
    return np.array(values, dtype=float).ravel()


def finite(values: Array) -> Array:
    """The values with zero for NaN and infinity, as a slope at the edge of a domain has."""
    return np.where(np.isfinite(values), values, 0.0)
