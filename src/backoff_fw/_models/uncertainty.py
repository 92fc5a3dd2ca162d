"""The inequalities that cut an ellipsoid, a budget or any other set out of the box."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen

from backoff_fw._arrays import Indices, Mask, nonzeros_of


@frozen(eq=False)
class UncertaintySet:
    """`excess` is a CasADi function from the disturbances to a column that is positive outside.

    `names` has the key in `[model.uncertainty]` of each of its rows.
    """

    names: tuple[str, ...]
    excess: Any
    _geometries: dict[bytes, Any] = field(factory=dict, init=False, repr=False)

    @property
    def reads(self) -> Mask:
        """Whether each row depends on each disturbance."""
        return nonzeros_of(self.excess.jac_sparsity(0, 0))


def joined(reads: Mask) -> list[tuple[Indices, Indices]]:
    """The rows and the columns of each group that shares no column with any other."""
    groups, left = [], reads.any(axis=1)
    while left.any():
        rows = np.arange(left.size) == left.argmax()
        while (more := reads[:, reads[rows].any(axis=0)].any(axis=1)).sum() > rows.sum():
            rows = more
        groups.append((np.flatnonzero(rows), np.flatnonzero(reads[rows].any(axis=0))))
        left &= ~rows
    return groups
