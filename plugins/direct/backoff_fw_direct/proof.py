"""Proof that no point is safe, where one can be had."""

import numpy as np

from backoff_fw.api import Array, LinearProblem
from backoff_fw_direct.trial import Trial


def is_proven_infeasible(trial: Trial, scales: Array) -> bool:
    """On an affine model a peak is convex in the decisions, so each cut holds everywhere.

    An LP then bounds the least violation from below.
    """
    context = trial.context
    if not context.model.is_affine or context.model.steady_states.imbalances.numel():
        return False
    decisions, point = context.model.layout.decisions, trial.point
    nominal = context.model.layout.disturbances.nominal
    slopes, values = [], []
    for row in range(scales.size):
        scenario = trial.worst_scenario(row)
        at_rest = context.simulator.algebra.slopes_at_start(point, nominal, row)[0]
        slopes.append(at_rest / scales[row])
        values.append(trial.at_rest[row] / scales[row])
        if trial.allowance(scenario, row) > 0:
            trial.measure_slopes(scenario, row)
            slopes.append((at_rest + trial.slopes[scenario, row]) / scales[row])
            values.append(trial.peaks[scenario][row] / scales[row])
    found = context.solve(
        LinearProblem(
            cost=np.r_[np.zeros(decisions.size), 1],
            matrix=np.column_stack([slopes, -np.ones(len(values))]),
            row_upper=-np.array(values),
            lower=np.r_[decisions.lower - point.decisions, 0],
            upper=np.r_[decisions.upper - point.decisions, np.inf],
            name="least_violation",
        )
    )
    return found.status == "optimal" and found.proven and (found.objective or 0) > 1e-5
