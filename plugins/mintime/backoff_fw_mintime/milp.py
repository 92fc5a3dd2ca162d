"""The MILP of Carvalho, Westerberg and Morari: problem P2, and P4 where events share inputs.

minimise    final + epsilon * effort
subject to  final = earliest + the sum of 2^i z[i],   z binary
            |rest condition at step k| <= M[k] * (the number of z that differ from k's code)
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from backoff_fw.api import Array, LinearProblem, StudyError
from backoff_fw_mintime.bisection import FinalStepOptimizer
from backoff_fw_mintime.linear import split_modes
from backoff_fw_mintime.linear_program import ENOUGH, LinearProgram
from backoff_fw_mintime.program import Program, effort_weights
from backoff_fw_mintime.transcription import SHARE, Transcription


class Milp(FinalStepOptimizer):
    """Minimum time by one MILP with a binary-coded final time. For linear plants."""

    name = "milp"

    def fewest_steps(self, program: Program) -> int | None:
        assert isinstance(program, LinearProgram)
        earliest, latest = program.first_possible, program.problem.latest
        # An LP tells how many binaries are enough; a MILP without a solution is slow to say so.
        binaries = 1
        while not program.attempt(horizon := min(earliest + 2**binaries - 1, latest)).feasible:
            if horizon == latest:
                return None
            binaries += 1
        while earliest < horizon:
            problem, codes = _formulate(program, earliest, horizon)
            x = program.solve(problem).x
            assert x is not None
            steps = earliest + round(float(x[codes] @ 2 ** np.arange(codes.size)))
            if program.attempt(steps).feasible:
                return steps
            # M times the solver's tolerance has let a plan through that does not come to rest.
            earliest = steps + 1
        return horizon


def _formulate(program: LinearProgram, earliest: int, horizon: int) -> tuple[LinearProblem, Any]:
    """The MILP, and the columns of its binaries."""
    watched = np.full(program.events.slack.size, True)
    transcription = Transcription(program.problem, program.events, horizon, 1, watched)
    transcription.add_ending()
    rows, big = transcription.rows, _big_m(program, horizon)
    places = np.arange((horizon - earliest).bit_length())
    codes = transcription.size + places
    rows.put(rows.open((1,), 0, horizon - earliest), codes, 2.0**places)
    for step in range(earliest, horizon):
        ones = (step - earliest) >> places & 1
        for sign in (1.0, -1.0):
            new = rows.open(big[step].shape, -math.inf, big[step] * ones.sum())
            transcription.put_ending(new, step, sign)
            rows.put(new[..., None], codes, big[step][..., None] * (2 * ones - 1))
    lower = np.pad(transcription.lower, (0, codes.size))
    upper = np.pad(transcription.upper, (0, codes.size), constant_values=1)
    lower[SHARE], upper[SHARE] = ENOUGH, 1
    cost: Array = np.concatenate([np.zeros(transcription.size), 2.0**places])
    problem = rows.problem(
        cost, lower=lower, upper=upper, integer=cost > 0, offset=earliest, name="minimum_time"
    )
    # All the effort there can be weighs less than one step.
    largest = _largest_inputs(program, horizon) * program.events.input_unit
    most = (effort_weights(program.problem, transcription.tree) * largest).sum()
    return transcription.with_effort(problem, 0.5 / max(most, 1e-300)), codes


def _largest_inputs(program: LinearProgram, horizon: int) -> Array:
    events = program.events
    largest = np.minimum(np.maximum(-events.lower, events.upper), events.max_move * (horizon + 1))
    if not np.isfinite(largest).all():
        label = program.plant.layout.inputs.labels[int(np.argmax(largest))]
        message = (
            "needs `min` and `max`, or `max_move`, from which the optimizer 'milp' derives its "
            "big M. Add them, or use the optimizer 'bisection'."
        )
        raise StudyError.at(f"model.inputs.{label}", message)
    return np.asarray(largest)


def _big_m(program: LinearProgram, horizon: int) -> Array:
    """The most that each rest condition can be off, by step and event, for any inputs allowed.

    Stable modes are bounded by what the inputs have done since the start. Unstable ones would
    make that bound huge, and are bounded by what the inputs can still undo before the end.
    """
    conditioned, events = program.plant.conditioned, program.events
    m, at_rest = conditioned.matrices, conditioned.at_rest
    states, inputs = m.B.shape
    largest = _largest_inputs(program, horizon)
    V, stable = split_modes(m.A, 10 ** (1 / horizon))
    A, left = np.linalg.solve(V, m.A @ V), at_rest[:, :states] @ V
    right = np.linalg.solve(V, np.hstack([m.B * largest, m.E @ events.disturbances.T]))

    def reach(effect: Array) -> Array:
        return np.asarray(abs(effect[:, :inputs]).sum(axis=1) + abs(effect[:, inputs:]).T)

    big = np.zeros((horizon + 1, len(events.targets), len(at_rest)))
    seen, total = left[:, :stable], np.zeros(big.shape[1:])
    for step in range(1, horizon + 1):
        big[step] = total = total + reach(seen @ right[:stable])
        seen = seen @ A[:stable, :stable]
    backward = np.linalg.inv(A[stable:, stable:])
    resting = np.linalg.solve(np.eye(states - stable) - A[stable:, stable:], right[stable:])
    seen, total = left[:, stable:], np.zeros(big.shape[1:])
    for step in range(horizon, -1, -1):
        endings = [events.ending(event, step, at_rest) for event in range(len(total))]
        direct = abs(at_rest[:, states : states + inputs]) @ largest + abs(np.array(endings))
        big[step] += total + reach(seen @ resting) + direct
        seen = seen @ backward
        total = total + reach(seen @ right[stable:])
    return big
