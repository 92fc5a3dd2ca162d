"""The polynomial that stands for a variable over one step, by its values at Radau's nodes."""

import casadi as ca
import numpy as np

from backoff_fw.api import Array

DEGREE = 5  # A step costs mostly Python's time, so few long ones are best.
NODES: Array = np.array([0, *ca.collocation_points(DEGREE, "radau")])
"""As shares of the step."""
PROBE = 0.43  # The share at which a polynomial is tested: midway in the widest gap.
TO_POWERS: Array = np.asarray(np.linalg.inv(np.vander(NODES, increasing=True)))

_EXPONENTS = np.arange(DEGREE + 1)


def weights(shares: Array) -> Array:
    """Those of the nodes' values, along a new last axis."""
    return np.asarray(shares[..., None] ** _EXPONENTS @ TO_POWERS)


def without_overshoot(nodes: Array) -> Array:
    """A straight line between the ends, for the shortest of steps, which holds a jump."""
    return np.asarray(nodes[0] + np.outer(NODES, nodes[-1] - nodes[0]))
