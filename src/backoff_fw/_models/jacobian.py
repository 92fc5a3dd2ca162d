"""Jacobians of a model's values, where the algebraic unknowns follow their equations."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array
from backoff_fw._models.matrices import Matrices, dense, solve_balanced


class Jacobian:
    """Of `values`, which begin with the dynamics and the residuals, by the symbols `free`."""

    def __init__(
        self, arguments: Sequence[Any], values: Sequence[Any], free: Any, unknowns: Any
    ) -> None:
        stacked, states = ca.vertcat(*values), values[0].numel()
        partials = [ca.jacobian(stacked, free), ca.jacobian(stacked, unknowns)]
        self.sparse_partials = Matrices(list(arguments), partials, matrices=(0, 1))
        """The `partials`, which on a large plant are sparse."""
        self._residuals = slice(states, states + unknowns.numel())

    def partials(self, *arguments: Array) -> list[Array]:
        """By the free symbols and by the unknowns, each with the others held."""
        return list(map(dense, self.sparse_partials(*arguments)))

    def total(self, by_free: Any, by_unknowns: Any) -> Any:
        """Eliminate the unknowns, by the implicit function theorem. NaN if they are not fixed.

        In place of the residuals' rows, which would be zero, stand those of the unknowns.
        """
        if not by_unknowns.shape[1]:
            return by_free
        own = self._residuals
        follow = -solve_balanced(by_unknowns[own], by_free[own])
        if isinstance(by_free, np.ndarray):
            total = by_free + by_unknowns @ follow
            total[own] = follow
            return total
        from scipy.sparse import csc_array, vstack

        total = by_free + by_unknowns @ (sparse := csc_array(follow))
        return vstack([total[: own.start], sparse, total[own.stop :]], "csc")

    def __call__(self, *arguments: Array, sparse: bool = False) -> Any:
        total = self.total(*self.sparse_partials(*arguments))
        return total if sparse else dense(total)
