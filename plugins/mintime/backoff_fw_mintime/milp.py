"""The MILP of Carvalho, Westerberg and Morari: problem P2, and P4 where events share inputs.

minimise    final + epsilon * effort
subject to  final = earliest + the sum of 2^i z[i],   z binary
            |rest condition at step k| <= M[k] * (the number of z that differ from k's code)
"""

from __future__ import annotations

import numpy as np

from backoff_fw.api import Array, Indices, LinearProblem, StudyError
from backoff_fw_mintime.bisection import FinalStepOptimizer
from backoff_fw_mintime.linear_program import ENOUGH, RecoveryLp, point_of
from backoff_fw_mintime.program import ScaledProblem
from backoff_fw_mintime.records import MinTimeProblem
from backoff_fw_mintime.transcription import Transcription

_ALL_EFFORT = 0.5  # In steps: all the effort there can be must weigh less than one.
_MILD_GROWTH = 10.0  # Over the horizon. A mode that grows no more is bounded like a stable one.


class Milp(FinalStepOptimizer):
    """Minimum time by one MILP with a binary-coded final time. For linear plants."""

    name = "milp"

    def fewest_steps(self, problem: MinTimeProblem) -> int | None:
        program = RecoveryLp.of(self.context, problem)
        earliest, latest = program.first_possible, problem.latest
        # An LP tells how many binaries are enough; a MILP without a solution is slow to say so.
        binaries = 1
        while not program.attempt(horizon := min(earliest + 2**binaries - 1, latest)).feasible:
            if horizon == latest:
                return None
            binaries += 1
        while earliest < horizon:
            milp, z = _formulate(program.scaled, earliest, horizon)
            code = point_of(program.solve(milp))[z]
            steps = earliest + round(float(code @ 2 ** np.arange(z.size)))
            if program.attempt(steps).feasible:
                return steps
            # M times the solver's tolerance has let a plan through that does not come to rest.
            earliest = steps + 1
        return horizon


def _formulate(scaled: ScaledProblem, earliest: int, horizon: int) -> tuple[LinearProblem, Indices]:
    """Equations 7 to 13 of the paper, or 20 to 25, and the columns of the binaries."""
    transcription = Transcription(scaled, horizon, 1, np.full(scaled.slack.size, True))
    transcription.end_at_rest()
    largest = _largest_inputs(scaled, horizon)
    lp, big = transcription.lp, _big_m(transcription, largest)
    places = np.arange((horizon - earliest).bit_length())
    z = lp.columns.add(places.shape, 0, 1)
    lp.put(lp.rows.add((1,), 0, horizon - earliest), z, 2.0**places)
    for step in range(earliest, horizon):
        ones = (step - earliest) >> places & 1
        for sign in (1.0, -1.0):
            new = lp.rows.add(big[step].shape, upper=big[step] * ones.sum())
            transcription.put_terminal_condition(new, step, sign * np.eye(big.shape[-1]))
            lp.put(new[..., None], z, big[step][..., None] * (2 * ones - 1))
    epsilon = _ALL_EFFORT / max((scaled.effort_prices(transcription.tree) * largest).sum(), 1e-300)
    milp = transcription.with_effort(lp.problem("minimum_time", z, 2**places), (ENOUGH, 1), epsilon)
    return milp.changed(integer=np.isin(np.arange(milp.cost.size), z), offset=earliest), z


def _largest_inputs(scaled: ScaledProblem, horizon: int) -> Array:
    largest = np.minimum(np.maximum(-scaled.lower, scaled.upper), scaled.max_move * (horizon + 1))
    if not np.isfinite(largest).all():
        label = scaled.problem.plant.layout.inputs.labels[int(np.argmax(largest))]
        message = (
            "needs `min` and `max`, or `max_move`, from which the optimizer 'milp' derives its "
            "big M. Add them, or use the optimizer 'bisection'."
        )
        raise StudyError.at(f"model.inputs.{label}", message)
    return np.asarray(largest)


def _big_m(transcription: Transcription, largest: Array) -> Array:
    """The most that each rest condition can be off, by step and event, for any inputs allowed.

    Stable modes are bounded by what the inputs have done since the start. Unstable ones would
    make that bound huge, and are bounded by what the inputs can still undo before the end.
    """
    scaled, horizon = transcription.scaled, transcription.steps
    m, at_rest = scaled.system.matrices, scaled.system.at_rest
    states, inputs = m.B.shape
    V, stable = _split_modes(m.A, _MILD_GROWTH ** (1 / horizon))
    A, left = np.linalg.solve(V, m.A @ V), at_rest[:, :states] @ V
    right = np.linalg.solve(V, np.hstack([m.B * largest, m.E @ scaled.disturbances.T]))

    def reach(effect: Array) -> Array:
        return np.asarray(abs(effect[:, :inputs]).sum(axis=1) + abs(effect[:, inputs:]).T)

    big = np.zeros((horizon + 1, len(scaled.targets), len(at_rest)))
    seen, total = left[:, :stable], np.zeros(big.shape[1:])
    for step in range(1, horizon + 1):
        big[step] = total = total + reach(seen @ right[:stable])
        seen = seen @ A[:stable, :stable]
    backward = np.linalg.inv(A[stable:, stable:])
    resting = np.linalg.solve(np.eye(states - stable) - A[stable:, stable:], right[stable:])
    seen, total = left[:, stable:], np.zeros(big.shape[1:])
    by_inputs = abs(at_rest[:, states : states + inputs]) @ largest
    for step in range(horizon, -1, -1):
        direct = by_inputs + abs(transcription.terminal_constant(step))
        big[step] += total + reach(seen @ resting) + direct
        seen = seen @ backward
        total = total + reach(seen @ right[stable:])
    return big


def _split_modes(A: Array, radius: float) -> tuple[Array, int]:
    """Columns `V` that make `V^-1 A V` block diagonal, and how many modes lie within a radius."""
    from scipy import linalg

    T, V, inside = linalg.schur(A, sort=lambda real, imag: abs(complex(real, imag)) <= radius)
    if 0 < inside < len(A):
        first, last = slice(inside), slice(inside, None)
        coupling = linalg.solve_sylvester(T[first, first], -T[last, last], -T[first, last])
        V[:, last] += V[:, first] @ coupling
    return V, inside
