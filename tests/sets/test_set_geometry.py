"""A box with an uncertainty set, against the support functions of such sets."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from backoff_fw.api import Box, UncertaintySet


def cut(rows, lower, upper, nominal):
    w = ca.SX.sym("w", len(nominal))
    excess = ca.vertcat(*rows(w))
    uncertainty = UncertaintySet(("set",) * excess.numel(), ca.Function("set", [w], [excess]))
    return Box(*(np.array(x, float) for x in (lower, upper, nominal)), uncertainty=uncertainty)


def cube(rows, size):
    return cut(rows, -np.ones(size), np.ones(size), np.zeros(size))


def ellipsoid(rng, size, thinness, looseness=1.0, offset=0.0, root=False):
    """Tilted, in units far apart, and with the nominal point `offset` of the way to its edge."""
    units, way = 1e5 ** rng.uniform(-1, 1, size), rng.normal(size=size)
    turn = np.linalg.qr(rng.normal(size=(size, size))).Q
    axes = units[:, None] * turn * np.geomspace(1, thinness, size)
    centre = 100 * units + offset * axes @ way / np.linalg.norm(way)
    norm = ca.norm_2 if root else ca.sumsqr
    ends = centre - looseness * units, centre + looseness * units
    box = cut(lambda w: [norm(np.linalg.inv(axes) @ (w - centre)) - 1], *ends, 100 * units)
    return box, lambda d: d @ centre + np.linalg.norm(d @ axes)


def budget(size, total):
    box = cube(lambda w: [ca.sum1(ca.fabs(w)) - total], size)
    return box, lambda d: np.sort(abs(d))[::-1] @ np.clip(total - np.arange(size), 0, 1)


def polytope(matrix, ends):
    box = cube(lambda w: [matrix @ w - ends], matrix.shape[1])
    return box, lambda d: -linprog(-d, matrix, ends, bounds=(-1, 1)).fun


def hull_of(points, rows):
    return cube(rows, 2), lambda d: np.max(np.array(points) @ d)


ARC = np.linspace(-1, 1, 20001)
SETS = {
    "thin ellipse": lambda rng: ellipsoid(rng, 2, 1e-4),
    "norm": lambda rng: ellipsoid(rng, 3, 0.1, root=True),
    "nominal on the edge, in a loose box": lambda rng: ellipsoid(rng, 4, 0.1, 1e4, offset=1),
    "budget": lambda rng: budget(10, 3.5),
    "polytope": lambda rng: polytope(rng.normal(size=(12, 4)), rng.random(12)),
    "cone": lambda rng: polytope(rng.normal(size=(3, 4)), np.zeros(3)),
    "plane": lambda rng: polytope(np.kron([[1], [-1]], rng.normal(size=(2, 5))), np.zeros(4)),
    "two discs": lambda rng: (
        cube(lambda w: [ca.sumsqr(w[:2]) - 1, ca.sumsqr(w[3:]) - 1], 5),
        lambda d: np.hypot(*d[:2]) + abs(d[2]) + np.hypot(*d[3:]),
    ),
    "cross": lambda rng: hull_of(
        [[1, 0], [-1, 0], [0, 1], [0, -1]], lambda w: [w[0] * w[1], -w[0] * w[1]]
    ),
    "parabola": lambda rng: hull_of(
        np.c_[ARC, ARC**2], lambda w: [w[1] - w[0] ** 2, w[0] ** 2 - w[1]]
    ),
    "islands": lambda rng: (
        cube(lambda w: [ca.fmin(ca.sumsqr(w) - 0.04, ca.sumsqr(w - 0.6) - 0.01)], 2),
        lambda d: max(0.2 * np.hypot(*d), 0.6 * d.sum() + 0.1 * np.hypot(*d)),
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_the_farthest_points_reach_the_support_function_and_all_points_are_inside(name):
    rng = np.random.default_rng(1)
    box, support = SETS[name](rng)
    size = box.nominal.size
    directions = np.sin(np.linspace(0, 3, 120)[:, None] * rng.uniform(1, 2, size) + np.arange(size))
    directions /= box.width
    points = box.farthest(directions)
    for d, point in zip(directions[::7], points[::7], strict=True):
        assert abs(support(d) - d @ point) < 1e-7 * (support(d) + support(-d))
    inner, anywhere = box.latin_hypercube(rng, 20), box.at(rng.random((20, size)))
    assert len(np.unique(inner, axis=0)) > 10
    assert np.array_equal(box.nearest(inner), inner)
    found = np.vstack([points, inner, box.nearest(anywhere), box.random_corners(rng, 4)])
    assert box.contains(found).all()
    assert box.uncertainty.excess(found.T).full().max() < 1e-9
    assert not box.contains(anywhere).all()


def test_the_exact_projection_onto_a_budget_is_soft_thresholding():
    box, _ = budget(3, 1.5)
    assert box.nearest(np.array([3, -0.9, 0.2]), exactly=True) == pytest.approx([1, -0.5, 0])


def test_a_group_without_a_direction_stays_nominal_and_a_free_range_keeps_the_sign_rule():
    box = cut(lambda w: [w[0] + w[1] + w[3]], [-1, -1, -2, 0.5], [1, 1, 3, 0.5], [-0.5, 0, 0, 0.5])
    assert box.farthest(np.array([0, 0, 1, 0])).tolist() == [-0.5, 0, 3, 0.5]
    assert box.farthest(np.array([1, 0, 0, 1])) == pytest.approx([0.5, -1, 0, 0.5])
    assert box.contains(box.corners()).all()


def test_a_plant_whose_domain_ends_at_the_edge_is_never_beyond_it():
    box = cut(lambda w: [ca.sumsqr(w) - 0.01], [-0.1, -0.1], [0.1, 0.1], [0, 0])
    points = box.farthest(np.random.default_rng(0).normal(size=(200, 2)))
    assert np.all(0.01 - points[:, 0] ** 2 - points[:, 1] ** 2 >= 0)
