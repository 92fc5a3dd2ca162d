"""The polynomial that stands for a variable over one step, by its values at Radau's nodes."""

import casadi as ca
import numpy as np

from backoff_fw.api import Array

# A step costs mostly Python's time, so few long ones are best. Rough steps are long anyway.
_DEGREE, _ROUGH_DEGREE, _ROUGH = 5, 3, 1e-5


class Basis:
    """Lagrange's, on `nodes` that are shares of the step. It is tested at the `probe`."""

    def __init__(self, tolerance: float) -> None:
        self.degree = _ROUGH_DEGREE if tolerance > _ROUGH else _DEGREE
        self.nodes: Array = np.array([0, *ca.collocation_points(self.degree, "radau")])
        gaps = np.diff(self.nodes)
        self.widest_gap = float(gaps.max())
        self.probe = float(self.nodes[gaps.argmax()] + self.widest_gap / 2)
        self.to_powers = np.linalg.inv(np.vander(self.nodes, increasing=True))
        self._exponents = np.arange(self.nodes.size)

    def weights(self, shares: Array | float) -> Array:
        """Those of the nodes' values, along a new last axis."""
        return np.asarray(np.power.outer(shares, self._exponents) @ self.to_powers)

    def slopes(self, share: float) -> Array:
        """The weights for the derivative by the share."""
        return np.asarray(self._exponents[1:] * share ** self._exponents[:-1] @ self.to_powers[1:])

    def straightened(self, values: Array) -> Array:
        """For the shortest of steps, which holds a jump: a polynomial would overshoot that."""
        return np.asarray(values[0] + np.outer(self.nodes, values[-1] - values[0]))

    def between(self, time: Array, values: Array, at: Array) -> Array:
        """Dense output from a first row, which the later nodes of each step follow."""
        edges = time[:: self.degree]
        steps = np.clip(edges.searchsorted(at) - 1, 0, edges.size - 2)
        shares = (at - edges[steps]) / (edges[steps + 1] - edges[steps])
        nodes = values[self.degree * steps[:, None] + self._exponents]
        return np.asarray(np.einsum("tn,tnv->tv", self.weights(shares), nodes))
