"""Algorithm 1: Katzenelson's path to a root of piecewise-linear equations."""

from __future__ import annotations

import numpy as np

from backoff_fw.api import Array
from backoff_fw_cpwl.form import Form, Sector

_NUDGES = (0.0, 1e-7, 1e-4, 1e-2)


def find_root(
    form: Form, along: Array, equations: slice, sizes: Array
) -> tuple[Array, Sector] | None:
    """The `t` of `Form.affine` at which the form's values `equations` are zero, and its sector.

    `sizes` are the magnitudes of `t`. A path through a corner of several boundaries can lose its
    way, and one from a slightly different start misses that corner.
    """
    scaled = along * np.append(sizes, 1.0)
    rows = slice(form.size + equations.start, form.size + equations.stop)
    for nudge in _NUDGES:
        start = nudge * np.sin(1.0 + np.arange(sizes.size) ** 2)
        for heading in (1.0, -1.0):
            if (found := _follow(form, scaled, rows, start, heading)) is not None:
                return found[0] * sizes, found[1]
    return None


def _follow(
    form: Form, along: Array, rows: slice, t: Array, heading: float
) -> tuple[Array, Sector] | None:
    """Follow `residual(t) = left * residual(start)` from `left` = 1 to 0, sector by sector.

    In a regular sector the direction is the paper's Newton step. Taken as the null vector of
    `[slopes, -residual]` it also leads through a singular sector, and round a fold.
    """
    sector, values = form.locate(along @ np.append(t, 1.0))
    residual, left = values[rows], 1.0
    entered: tuple[int, int] | None = None
    seen: set[bytes] = set()
    while sector.tobytes() not in seen and len(seen) <= 4 * form.terms + 20:
        seen.add(sector.tobytes())
        affine = form.affine(sector, along)
        values, slopes = affine @ np.append(t, 1.0), affine[rows, :-1]
        if np.all(abs(values[rows]) <= 1e-15 * abs(slopes).sum(axis=1)):
            return t, sector
        step, fall = _direction(slopes, residual)
        rates = affine[: form.size, :-1] @ step
        if entered:
            heading = np.sign(rates[entered[0]] * entered[1]) or 1.0
        step, fall, rates = heading * step, heading * fall, heading * rates
        lower, upper = form.bounds(sector)
        room = np.where(rates > 0, upper, lower) - values[: form.size]
        moving = abs(rates) > 1e-13 * abs(step).max() * abs(affine[: form.size, :-1]).sum(axis=1)
        reach = np.divide(room, rates, out=np.full(form.size, np.inf), where=moving)
        length = max(reach.min(initial=np.inf), 0.0)
        if fall > 0 and left <= fall * length * (1 + 1e-12):
            return t + step * left / fall, sector
        if not np.isfinite(length):
            return None
        t, left = t + length * step, left - length * fall
        line = int(reach.argmin())
        entered = line, int(np.sign(rates[line]))
        sector = sector.copy()
        sector[line] += entered[1]
    return None


def _direction(slopes: Array, residual: Array) -> tuple[Array, float]:
    """A step, and the share of the first residual that it removes."""
    rows = abs(slopes).max(axis=1)
    rows[rows == 0] = np.where(residual != 0, abs(residual), 1.0)[rows == 0]
    slopes, residual = slopes / rows[:, None], residual / rows
    try:
        step = -np.linalg.solve(slopes, residual)
        if abs(step).max() <= 1e12 * abs(residual).max():
            return step.astype(float), 1.0
    except np.linalg.LinAlgError:
        pass
    step = -np.linalg.lstsq(slopes, residual, rcond=1e-12)[0]
    if abs(slopes @ step + residual).max() <= 1e-9 * abs(residual).max():
        return step.astype(float), 1.0
    return np.linalg.svd(slopes)[2][-1], 0.0
