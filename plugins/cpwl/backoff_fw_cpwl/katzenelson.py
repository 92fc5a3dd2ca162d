"""The path of Katzenelson (1965) to a root of piecewise-linear equations."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from backoff_fw.api import Array
from backoff_fw_cpwl.canonical_form import NestedForm, Sector

_NUDGES = (0.0, 1e-7, 1e-4, 1e-2)  # A path that is lost at a corner misses it from another start.
_CROSSINGS, _SPARE_CROSSINGS = 4, 20  # For each boundary, and besides. A longer path is lost.
_NEWTON_STEPS, _CONTRACTION = 12, 0.5  # Steps that shrink more slowly leave the root to the path.
_AT_ROOT = 1e-15  # Of an equation's terms: the rounding of their sum.
_PARALLEL = 1e-13  # A boundary that is approached at a lower relative rate is never reached.
_SINGULAR = 1e-12  # The reciprocal condition below which a step is rounding error.
_CONSISTENT = 1e-9  # The share of the residual that a step in a singular sector may leave.


def find_root(
    form: NestedForm, columns: Array, equations: slice, sizes: Array
) -> tuple[Array, Sector] | None:
    """The `t` of `form.affine` at which the values `equations` are zero, and its sector.

    This is algorithm 1 of Figueroa and Desages (2003). `sizes` are the magnitudes of `t`.
    """
    has_curves = not form.is_kink.all()  # Their many boundaries make the path long.
    if has_curves and (found := find_near_root(form, columns, equations, sizes)):
        return found
    scaled = columns * np.append(sizes, 1.0)
    rows = slice(form.size + equations.start, form.size + equations.stop)
    for nudge in _NUDGES:
        start = nudge * np.sin(1.0 + np.arange(sizes.size) ** 2)
        for heading in (1.0, -1.0):
            if (found := _follow(form, scaled, rows, start, heading)) is not None:
                return found[0] * sizes, found[1]
    return None


def find_near_root(
    form: NestedForm, columns: Array, equations: slice, sizes: Array
) -> tuple[Array, Sector] | None:
    """The same by whole Newton steps, which pass any number of boundaries.

    Each must be much shorter than the last (Deuflhard, 2004), or it may be off to another root.
    """
    scaled, t, longest = columns * np.append(sizes, 1.0), np.zeros(sizes.size), np.inf
    rows = slice(form.size + equations.start, form.size + equations.stop)
    sector, values = form.locate(scaled[:, -1])
    for _ in range(_NEWTON_STEPS):
        jacobian = form.affine(sector, scaled)[rows, :-1]
        if _is_root(values[rows], jacobian):
            return t * sizes, sector
        step, fall = _direction(jacobian, values[rows])
        if not (fall and abs(step).max() <= longest):
            return None
        t, longest, last = t + step, _CONTRACTION * abs(step).max(), sector
        sector, values = form.locate(scaled @ np.append(t, 1.0))
        if np.array_equal(sector, last):
            return t * sizes, sector
    return None


def _is_root(residual: Array, jacobian: Array) -> bool:
    return bool(np.all(abs(residual) <= _AT_ROOT * abs(jacobian).sum(axis=1)))


def _follow(
    form: NestedForm, columns: Array, rows: slice, t: Array, heading: float
) -> tuple[Array, Sector] | None:
    """Follow `residual(t) = left * residual(start)` from `left` = 1 to 0, sector by sector.

    In a regular sector the direction is the paper's Newton step. Taken as the null vector of
    `[jacobian, -residual]` it also leads through a singular sector, and round a fold.
    """
    sector, values = form.locate(columns @ np.append(t, 1.0))
    residual, left = values[rows], 1.0
    entered: tuple[int, int] | None = None
    seen: set[bytes] = set()
    while sector.tobytes() not in seen and len(seen) <= _CROSSINGS * form.terms + _SPARE_CROSSINGS:
        seen.add(sector.tobytes())
        affine = form.affine(sector, columns)
        values, jacobian = affine @ np.append(t, 1.0), affine[rows, :-1]
        if _is_root(values[rows], jacobian):
            return t, sector
        step, fall = _direction(jacobian, residual)
        rates = affine[: form.size, :-1] @ step
        if entered:
            heading = np.sign(rates[entered[0]] * entered[1]) or 1.0
        step, fall, rates = heading * step, heading * fall, heading * rates
        lower, upper = form.bounds(sector)
        room = np.where(rates > 0, upper, lower) - values[: form.size]
        moving = abs(rates) > _PARALLEL * abs(step).max() * abs(affine[: form.size, :-1]).sum(
            axis=1
        )
        reach = np.divide(room, rates, out=np.full(form.size, np.inf), where=moving)
        length = max(reach.min(initial=np.inf), 0.0)
        if fall > 0 and left <= fall * length * (1 + _SINGULAR):
            return t + step * left / fall, sector
        if not np.isfinite(length):
            return None
        t, left = t + length * step, left - length * fall
        line = int(reach.argmin())
        entered = line, int(np.sign(rates[line]))
        sector = sector.copy()
        sector[line] += entered[1]
    return None


def _direction(jacobian: Array, residual: Array) -> tuple[Array, float]:
    """A step, and the share of the first residual that it removes."""
    rows = abs(jacobian).max(axis=1)
    rows[rows == 0] = np.where(residual != 0, abs(residual), 1.0)[rows == 0]
    jacobian, residual = jacobian / rows[:, None], residual / rows
    with suppress(np.linalg.LinAlgError):
        step = -np.linalg.solve(jacobian, residual)
        if _SINGULAR * abs(step).max() <= abs(residual).max():
            return step.astype(float), 1.0
    step = -np.linalg.lstsq(jacobian, residual, rcond=_SINGULAR)[0]
    if abs(jacobian @ step + residual).max() <= _CONSISTENT * abs(residual).max():
        return step.astype(float), 1.0
    return np.linalg.svd(jacobian)[2][-1], 0.0
