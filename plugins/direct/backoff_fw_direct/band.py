"""A large plant's states in an order that puts their Jacobian in a narrow band, for LSODA."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array

_MOST_UNORDERED = 60  # States up to which a full factorisation costs less than a step's calls.
_WIDEST = 0.25  # Of the states. Pivoting widens a band, so a wider one saves nothing.


class Band:
    """`order` lists the states by place, and `places` is its inverse.

    `widths` are LSODA's options for the band, and empty where it is not worth having. The order is
    the reverse of Cuthill and McKee (1969).
    """

    def __init__(self, algebra: Algebra) -> None:
        size = algebra.states.numel()
        self.order = self.places = np.arange(size)
        self.widths: dict[str, int] = {}
        if size <= _MOST_UNORDERED:
            return
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        pattern = _pattern(algebra)
        order = reverse_cuthill_mckee(pattern)
        rows, columns = pattern[order][:, order].nonzero()
        below, above = (int(np.max(gap, initial=0)) for gap in (rows - columns, columns - rows))
        if below + above <= _WIDEST * size:
            self.order, self.places = order, np.argsort(order)
            self.widths = {"lband": below, "uband": above}

    def arranged(self, matrix: Any, packed: bool) -> Any:
        """A Jacobian in this order. `packed` is as LSODA takes it: dense, or by its diagonals."""
        if not self.widths:
            return matrix.toarray() if packed and not isinstance(matrix, np.ndarray) else matrix
        from scipy.sparse import coo_array

        entries = coo_array(matrix)
        rows, columns = self.places[entries.row], self.places[entries.col]
        if not packed:
            return coo_array((entries.data, (rows, columns)), matrix.shape)
        diagonals = np.zeros((sum(self.widths.values()) + 1, self.order.size))
        rows = self.widths["uband"] + rows - columns
        inside = (rows >= 0) & (rows < len(diagonals))  # Pivots can leave rounding outside.
        diagonals[rows[inside], columns[inside]] = entries.data[inside]
        return diagonals

    def restored(self, interpolant: Callable[[Array], Array]) -> Callable[[Array], Array]:
        """One that gives the states in the model's order."""
        return (lambda times: interpolant(times)[self.places]) if self.widths else interpolant


def _pattern(algebra: Algebra) -> Any:
    """Where a rate can depend on a state, directly or through any unknowns that are tied."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    def incidence(values: Any, symbols: Any) -> Any:
        return csr_array(ca.DM(ca.jacobian_sparsity(values, symbols), 1).sparse())

    rates, residuals = algebra.values[:2]
    direct = incidence(rates, algebra.states)
    if not algebra.unknowns.numel():
        return direct
    ties = incidence(residuals, algebra.unknowns)
    groups = connected_components(ties.T @ ties)[1]
    members = csr_array((np.ones(groups.size), (np.arange(groups.size), groups)))
    driven = (ties @ members).T @ incidence(residuals, algebra.states)
    return direct + incidence(rates, algebra.unknowns) @ members @ driven
