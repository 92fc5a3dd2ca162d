"""The proof that no decisions meet some affine limits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from backoff_fw._arrays import Array, or_one
from backoff_fw._plugins.context import Context
from backoff_fw._solvers.duality import dual_bound
from backoff_fw._solvers.problems import LinearProblem

_PROVEN_VIOLATION = 1e-5  # Of a constraint's scale: well above the error of a gradient.


class LeastViolation(NamedTuple):
    """The decisions that come nearest, if the solver found any; and whether they fall short."""

    decisions: Array | None
    is_proven: bool


def least_violation(context: Context, centre: Array, rows: Array, drifts: Array) -> LeastViolation:
    """For `rows <= 0` and `drifts == 0`. Each row is a gradient, and then the value at `centre`.

    The solver's word is not taken. Its duals weigh the rows into one, which must be broken all
    over the decisions' ranges (Farkas's lemma).
    """
    ranges = context.model.layout.decisions
    lower, upper = ranges.lower - centre, ranges.upper - centre
    sizes = or_one(abs(drifts) @ np.append(ranges.natural_steps(centre), 1))
    rows = np.vstack([rows, drifts / sizes[:, None], -drifts / sizes[:, None]])
    if not np.isfinite(rows).all():
        return LeastViolation(None, False)
    gradients, values = rows[:, :-1], rows[:, -1]
    # In these units no decision has so little effect that a solver would drop it.
    units = 1 / or_one(abs(gradients).max(axis=0, initial=0))
    problem = LinearProblem(
        cost=np.r_[np.zeros(centre.size), 1],
        matrix=np.column_stack([gradients * units, -np.ones(len(rows))]),
        row_upper=-values,
        lower=np.r_[lower / units, 0],
        upper=np.r_[upper / units, np.inf],
        name="least_violation",
    )
    found = context.solve(problem)
    if found.x is None:
        return LeastViolation(None, False)
    decisions = np.clip(centre + found.x[:-1] * units, ranges.lower, ranges.upper)
    return LeastViolation(decisions, dual_bound(problem, found) > _PROVEN_VIOLATION)
