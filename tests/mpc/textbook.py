"""The three policies as LPs written out in full. It shares no code with the plugin."""

from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.optimize import linprog


class Written(NamedTuple):
    """`rest + by_decisions u + by_inputs V + by_disturbances D <= 0`, at all steps, stacked."""

    objective: float
    gains: np.ndarray
    ranges: list
    rest: np.ndarray
    by_decisions: np.ndarray
    by_inputs: np.ndarray
    by_disturbances: np.ndarray
    low: np.ndarray
    high: np.ndarray
    steps: int
    limits: np.ndarray
    """Which limit each row is a step of."""


def written_out(model, point, steps, period=1.0):
    """For a model without unknowns whose objective is linear and is maximised."""
    layout, (s, values) = model.layout, model.symbolic()
    kinds = (s.states, s.decisions, s.inputs, s.disturbances)
    free, rows = ca.vertcat(*kinds), ca.vertcat(values.dynamics, values.excess, values.objective)
    size, inputs, box = point.states.size, layout.inputs, layout.disturbances
    at = np.r_[point.states, point.decisions, np.zeros(inputs.size), box.nominal]
    value, slopes = (
        m.full() for m in ca.Function("f", [free], [rows, ca.jacobian(rows, free)])(at)
    )
    step = slopes[:size]
    if not layout.sampled:
        step = expm(np.pad(step, ((0, at.size - size), (0, 0))) * period)[:size]
    ends = np.cumsum([kind.numel() for kind in kinds[:-1]])
    A, S, B, E = np.hsplit(step, ends)
    G, by_decisions, by_inputs, by_disturbances = np.hsplit(slopes[size:], ends)
    by_decisions = by_decisions + G @ np.linalg.solve(np.eye(size) - A, S)

    def toeplitz(effect, direct):
        pulses = [direct[:-1]] + [
            G[:-1] @ np.linalg.matrix_power(A, k) @ effect for k in range(steps)
        ]
        return sum(np.kron(np.eye(steps + 1, k=-age), pulse) for age, pulse in enumerate(pulses))

    each = np.eye((steps + 1) * inputs.size)
    moves = each - np.eye(len(each), k=-inputs.size)
    largest = inputs.stack("max_move")
    limits = (-value[size:-1, 0], inputs.upper, -inputs.lower, largest, largest)
    rest = -np.concatenate([np.tile(limit, steps + 1) for limit in limits])
    below, kept = ((0, 4 * len(each)), (0, 0)), np.isfinite(rest)
    decisions = layout.decisions
    return Written(
        point.objective,
        by_decisions[-1],
        list(
            zip(decisions.lower - point.decisions, decisions.upper - point.decisions, strict=True)
        ),
        rest[kept],
        np.pad(np.tile(by_decisions[:-1], (steps + 1, 1)), below)[kept],
        np.vstack([toeplitz(B, by_inputs), each, -each, moves, -moves])[kept],
        np.pad(toeplitz(E, by_disturbances), below)[kept],
        np.tile(box.lower - box.nominal, steps + 1),
        np.tile(box.upper - box.nominal, steps + 1),
        steps,
        np.concatenate(
            [np.tile(np.arange(x.size), steps + 1) + 1000 * i for i, x in enumerate(limits)]
        )[kept],
    )


def _best(w, matrix, bounds):
    extra = matrix.shape[1] - len(w.gains)
    cost = np.r_[-w.gains, np.zeros(extra)]
    found = linprog(cost, matrix, bounds, bounds=w.ranges + [(None, None)] * extra)
    assert found.status in (0, 2), found.message
    return w.objective - found.fun if found.status == 0 else None


def none(w, sequences=None):
    """Under the sign rule, or under the given sequences."""
    if sequences is None:
        worst = np.maximum(w.by_disturbances * w.low, w.by_disturbances * w.high).sum(axis=1)
    else:
        worst = (w.by_disturbances @ sequences.T).max(axis=1)
    return _best(w, w.by_decisions, -w.rest - worst)


def foresight(w, sequences=None):
    signs = np.where(abs(w.by_disturbances) > 1e-14, np.sign(w.by_disturbances), 0)
    if sequences is None:
        sequences = np.unique((signs > 0) * w.high + (signs < 0) * w.low, axis=0)
    own_inputs = sparse.block_diag([sparse.csr_array(w.by_inputs)] * len(sequences))
    matrix = sparse.hstack([np.tile(w.by_decisions, (len(sequences), 1)), own_inputs])
    return _best(w, matrix, np.concatenate([-w.rest - w.by_disturbances @ d for d in sequences]))


def causal_under(w, sequences):
    """Inputs that are linear in past disturbances, and keep the rows under each sequence."""
    count, inputs = (m.shape[1] // (w.steps + 1) for m in (w.by_disturbances, w.by_inputs))
    gains = np.eye(count * inputs).reshape(-1, inputs, count)
    feedbacks = [
        np.kron(np.eye(w.steps + 1, k=-age), gain)
        for age in range(1, w.steps + 1)
        for gain in gains
    ]
    matrix = np.vstack([np.c_[w.by_decisions, w.by_inputs @ (feedbacks @ d).T] for d in sequences])
    return _best(w, matrix, np.concatenate([-w.rest - w.by_disturbances @ d for d in sequences]))


def causal(w):
    """Inputs `V = M D`, where `M` is the same along each diagonal and zero from the main one up."""
    count, inputs = (m.shape[1] // (w.steps + 1) for m in (w.by_disturbances, w.by_inputs))
    rows = len(w.rest)
    answer = sparse.block_diag([sparse.csr_array(w.by_inputs[:, inputs:])] * count)
    pulse, each = w.by_disturbances[:, :count].T.ravel(), sparse.eye_array(count * rows)
    low, high = (np.repeat(end[:count], rows) for end in (w.low, w.high))
    sums = (np.unique(w.limits)[:, None] == w.limits).astype(float)
    first_rows = sums.argmax(axis=1)
    matrix = sparse.block_array(
        [
            [None, sparse.diags_array(high) @ answer, -each],
            [None, sparse.diags_array(low) @ answer, -each],
            [w.by_decisions[first_rows], None, np.tile(sums, count)],
        ]
    )
    return _best(w, matrix, np.r_[-high * pulse, -low * pulse, -w.rest[first_rows]])
