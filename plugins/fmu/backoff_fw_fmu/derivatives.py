"""First and second derivatives of a function that can only be called.

CasADi's own differences of an FMU take their step from the seed, which suits no SI units.
"""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Mask
from backoff_fw_fmu.native import CALLED

# Of a value: the steps that balance rounding against curvature, for first and second derivatives.
_STEP, _SECOND_STEP = 6e-6, 1e-4
_LEAST_SIZE = 1e-2  # Of a typical size: near zero, a value says nothing of how long a step may be.


def differentiable(values: Any, tangent: Any | None, pattern: Mask, sizes: Array) -> Any:
    """`values` with derivatives: from a `tangent` of a point and a seed, or from differences."""
    at, seed = ca.SX.sym("at", sizes.size), ca.SX.sym("seed", sizes.size)
    weight, matrix = (
        ca.SX.sym("weight", len(pattern)),
        jacobian(values, tangent, at, pattern, sizes),
    )
    entries = _curved("jacobian", at, ca.vertcat(ca.SX(0, 1), *matrix.nonzeros()), sizes)
    matrix = ca.SX(matrix.sparsity(), entries)
    along = matrix @ seed
    # Under a sparse pattern, one seed may join variables whose sizes no common step suits.
    if tangent is not None or pattern.all():
        along = _difference(values, at, seed, sizes) if tangent is None else tangent(at, seed)
        along = _curved("tangent", ca.vertcat(at, seed), along, np.tile(sizes, 2))
    forward = ca.Function("forward", [at, seed], [along])
    reverse = ca.Function("reverse", [at, weight], [matrix.T @ weight])
    return _with_derivatives("fmu", values, forward, reverse)


def jacobian(values: Any, tangent: Any | None, at: Any, pattern: Mask, sizes: Array) -> Any:
    """Columns that share no row are found together (Curtis, Powell and Reid, 1974)."""
    sparsity, scales = ca.sparsify(ca.DM(pattern * 1.0)).sparsity(), _scales(at, sizes)
    columns = [ca.SX(len(pattern), 1)] * sizes.size
    for group in np.array(ca.DM.ones(sparsity.uni_coloring())).T:
        seed = scales * group
        change = _difference(values, at, seed, sizes) if tangent is None else tangent(at, seed)
        for column in np.flatnonzero(group).tolist():
            rows = ca.DM.ones(sparsity)[:, column].sparsity()
            columns[column] = ca.project(change, rows) / scales[column]
    return ca.cse(ca.horzcat(*columns))


def _difference(function: Any, at: Any, seed: Any, sizes: Array, step: float = _STEP) -> Any:
    """Central, and one-sided at the edge of the domain."""
    size = ca.norm_inf(seed / _scales(at, sizes))
    move = ca.if_else(size > 0, step / size * seed, 0)
    ahead, middle, behind = function(at + move), function(at), function(at - move)
    change = _where_finite((ahead - behind) / 2, _where_finite(ahead - middle, middle - behind))
    return change * (size / step)


def _curved(name: str, at: Any, first: Any, sizes: Array) -> Any:
    """First derivatives, as a call whose own derivatives are differences."""
    # Dense, so that each variable gets a seed of its own.
    plain = ca.Function("plain", [at], [ca.densify(first)], CALLED | {"ad_weight_sp": -1})
    seed = ca.SX.sym("seed", sizes.size)
    # A second derivative only guides a search, which NaN beside a domain's edge would end.
    second = _where_finite(_difference(plain, at, seed, sizes, _SECOND_STEP), 0)
    forward = ca.Function("forward", [at, seed], [second])
    point, weight = ca.MX.sym("point", sizes.size), ca.MX.sym("weight", first.numel())
    columns = forward.map(sizes.size)(point, np.eye(sizes.size))
    reverse = ca.Function("reverse", [point, weight], [columns.T @ weight], CALLED)
    return _with_derivatives(name, plain, forward, reverse)(at)


def _with_derivatives(name: str, function: Any, forward: Any, reverse: Any) -> Any:
    """An SX graph asks a function that it calls for one seed at a time, by these names."""
    at, unused, cache = ca.SX.sym("at", function.numel_in(0)), ca.SX(function.numel_out(0), 1), {}
    for own, product in ((f"fwd1_{name}", forward), (f"adj1_{name}", reverse)):
        seed = ca.SX.sym("seed", product.numel_in(1))
        cache[own] = ca.Function(own, [at, unused, seed], [ca.densify(product(at, seed))])
    return ca.Function(name, [at], [function(at)], CALLED | {"cache": cache})


def _scales(at: Any, sizes: Array) -> Any:
    return ca.fmax(ca.fabs(at), _LEAST_SIZE * sizes)


def _where_finite(value: Any, otherwise: Any) -> Any:
    return ca.if_else(ca.fabs(value) < np.inf, value, otherwise)
