"""The loop around the linear plant: its pulse response, its stability, and gradients of its peaks.

A controller that describes itself as a `PredictiveLoop` gets them exactly. Any other is known only
by what it does, so they come from its response to small pulses.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from backoff_fw.api import Array, Context, Indices, PredictiveLoop
from backoff_fw.control import ControlLaw, ParametricQp, markov_parameters, spectral_radius
from backoff_fw_mpc.loop_simulation import Copies, LoopRuns, linear_process, run_loops
from backoff_fw_mpc.memo import Memo
from backoff_fw_mpc.scaled_plant import ScaledPlant

_UNSTABLE = 1 + 1e-6  # A spectral radius. Integrators that nothing reaches stay at 1.
_PULSE = 1e-4  # Of a disturbance's range: too small for limits, and far above rounding.
# A pulse response counts as growing if the last of four quarters is this many times the one
# before, and more than rounding. Its length lets a growth of 0.003 % a sample show.
_GROWTH, _NOISE, _SAMPLES_TO_JUDGE = 1.01, 1e-7, 1600


class SimulatedLoop:
    """Of any control law. `steps` is the length of the pulse response."""

    def __init__(self, context: Context, law: ControlLaw, plant: ScaledPlant, steps: int) -> None:
        self._context, self._law, self._plant, self._steps = context, law, plant, steps

    @cached_property
    def response(self) -> Array:
        """The constraints' response to a pulse of each disturbance, while no limit is active."""
        return self._pulse_response(self._steps, 1.0)[0]

    def is_stable(self, gain: float = 1.0) -> bool:
        """Whether nothing grows while no limit is active, with `gain` times the inputs' effect."""
        _, sizes = self._pulse_response(_SAMPLES_TO_JUDGE, gain)
        *_, before, last = (quarter.max() for quarter in np.array_split(sizes, 4))
        # What grows quickly is soon held by the inputs' limits, far above where it started.
        return bool(last <= max(_GROWTH * before, _NOISE * sizes.max()) and last < 1 / _PULSE**0.5)

    def gradients(self, runs: LoopRuns, constraints: Indices, lead: int = 0) -> Array:
        """That of one constraint's peak in each run, by the disturbances at each sample.

        They start `lead` samples before the run does, where the loop was at rest.
        """
        samples, shares = _peak_instants(runs, constraints[:, None], self._plant)
        ages = samples - np.arange(-lead, runs.sequences.shape[1])
        early, late = (
            self.response[np.clip(ages + later, 0, self._steps), constraints[:, None]]
            for later in (0, 1)
        )
        return np.asarray((early + shares * (late - early)) * (ages >= 0)[..., None])

    def rise_changes(self, runs: LoopRuns, others: Sequence[SimulatedLoop]) -> list[Array | None]:
        """For loops that are close to this one, what each adds to the rises in these runs.

        It is None for a loop that must be run to tell.
        """
        return [None] * len(others)

    def _pulse_response(self, steps: int, gain: float) -> tuple[Array, Array]:
        """The constraints' response, and at each step the largest state, as a share of its size."""
        plant, size = self._plant, len(self._plant.A)
        pulses = _PULSE * np.where(plant.reach > 0, plant.reach, 1)
        sequences = np.tile(plant.layout.disturbances.nominal, (pulses.size, steps + 1, 1))
        sequences[:, 0] += np.diag(pulses)
        process = linear_process(plant, np.zeros(size), np.eye(size), gain)
        loops = Copies(self._context, self._law, plant, process, len(sequences))
        runs = run_loops(loops, sequences, record=True)
        if runs.failure:
            return np.zeros((steps + 1, *plant.limits.disturbances.shape)), np.full(steps, np.inf)
        at_samples = slice(None, None, 1 + plant.between_samples)
        excess = np.stack([path.excess[at_samples] for path in runs.paths], axis=-1)
        states = np.hstack([np.c_[path.states, path.unknowns][at_samples] for path in runs.paths])
        return (excess + plant.margins[:, None]) / pulses, abs(states).max(axis=1) / _PULSE


class ExplicitLoop(SimulatedLoop):
    """Of a law that solves a QP, and is therefore linear on each critical region."""

    def __init__(
        self,
        context: Context,
        law: ControlLaw,
        plant: ScaledPlant,
        steps: int,
        loop: PredictiveLoop,
        memo: Memo,
    ) -> None:
        super().__init__(context, law, plant, steps)
        self._loop, self._memo = loop, memo
        self._qp, self._closed = self._closed_loop(loop)

    @cached_property
    def response(self) -> Array:
        by_state, by_next_state = self._limits
        rows, direct = by_state + by_next_state @ self._closed, self._plant.limits.disturbances
        given = self._closed, self._loop.E, rows, direct, self._steps
        return self._memo.get(given, lambda: markov_parameters(*given))

    def is_stable(self, gain: float = 1.0) -> bool:
        loop = self._law.predictive_loop(gain) if gain != 1 else None
        closed = self._closed_loop(loop)[1] if loop else self._closed
        return self._memo.get([closed], lambda: spectral_radius(closed)) <= _UNSTABLE

    def gradients(self, runs: LoopRuns, constraints: Indices, lead: int = 0) -> Array:
        if not runs.multipliers:
            return super().gradients(runs, constraints, lead)
        return self._adjoint(runs, constraints[:, None], lead)[0][:, 0]

    def rise_changes(self, runs: LoopRuns, others: Sequence[SimulatedLoop]) -> list[Array | None]:
        """They are exact for a loop that differs only in where its QP's limits are.

        So it is with other margins, and those are all that decisions change in a linear plant.
        """
        shifts = [self._shift_to(other) for other in others]
        if all(shift is None for shift in shifts) or not runs.multipliers:
            return super().rise_changes(runs, others)
        by_excess = self._adjoint(runs, np.indices(runs.peaks.shape)[1])[1]
        return [None if shift is None else by_excess @ shift for shift in shifts]

    def _shift_to(self, other: SimulatedLoop) -> Array | None:
        """What another loop adds to the excess of the QP's limits, if all else is the same."""
        if isinstance(other, ExplicitLoop) and all(
            map(np.array_equal, self._matrices, other._matrices)
        ):
            return other._qp.excess_offset - self._qp.excess_offset
        return None

    @property
    def _matrices(self) -> tuple[Array, ...]:
        loop, qp = self._loop, self._qp
        of_qp = loop.hessian, qp.offset, qp.directions, qp.excess_by_state
        return self._closed, loop.B, loop.E, *of_qp, *self._plant.limits

    def _adjoint(self, runs: LoopRuns, constraints: Indices, lead: int = 0) -> tuple[Array, Array]:
        """The gradients of a row of peaks in each run, with the limits active that were so in it.

        They are by the disturbances at each sample, and by a lasting excess of the QP's limits.
        """
        loop, qp, direct = self._loop, self._qp, self._plant.limits.disturbances[constraints]
        samples, shares = _peak_instants(runs, constraints, self._plant)
        by_state, by_next_state = (rows[constraints] for rows in self._limits)
        adjoint, lasting = np.zeros(by_state.shape), np.zeros((*samples.shape, len(qp.directions)))
        gradients = np.zeros((*samples.shape, lead + runs.sequences.shape[1], direct.shape[2]))
        at_end, at_start = shares * by_state + by_next_state, (1 - shares) * by_state
        for k in range(int(samples.max()), -lead - 1, -1):
            here, begun = samples == k, (samples >= k).any(axis=1, keepdims=True)
            adjoint[here] += at_end[here]
            gradients[:, :, lead + k] = _times(adjoint, loop.E) + here[..., None] * direct
            by_excess = qp.gradients(runs.multipliers[max(k, 0)] * begun, _times(adjoint, loop.B))
            adjoint = _times(adjoint, self._closed) + _times(by_excess, qp.excess_by_state)
            adjoint[here] += at_start[here]
            lasting += by_excess
        return gradients, lasting

    def _closed_loop(self, loop: PredictiveLoop) -> tuple[ParametricQp, Array]:
        """Its QP, and its state matrix while no limit is active."""
        qp = ParametricQp(loop, self._context.solver("qp"))
        return qp, loop.A + loop.B @ qp.gain

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The constraints by the loop's state, and by its next state, which holds the inputs."""
        loop, plant = self._loop, self._plant
        inputs = np.array([loop.signals[label] for label in plant.layout.inputs.labels])
        return plant.limits.states @ np.eye(len(plant.A), len(loop.A)), plant.limits.inputs @ inputs


def _times(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` for a stack of rows, as one product: NumPy would make one for each run."""
    flat = rows.reshape(rows.shape[0] * rows.shape[1], len(matrix))
    return (flat @ matrix).reshape(*rows.shape[:2], matrix.shape[1])


def _peak_instants(
    runs: LoopRuns, constraints: Indices, plant: ScaledPlant
) -> tuple[Indices, Array]:
    """For a row of peaks in each run, the sample in which each falls, and how far into that."""
    each = np.arange(len(constraints))[:, None]
    samples = runs.samples[each, constraints]
    shares = np.minimum(runs.times[each, constraints] / plant.sample_time - samples, 1)
    return samples, shares[..., None]
