"""The loop around the linear plant: its pulse response, its stability, and gradients of its peaks.

A controller that describes itself as a `PredictiveLoop` gets them exactly. Any other is known only
by what it does, so they come from its response to small pulses.
"""

from functools import cached_property

import numpy as np

from backoff_fw.api import Array, Context, Indices, PredictiveLoop
from backoff_fw.control import ControlLaw, ParametricQp, markov_parameters, spectral_radius
from backoff_fw_mpc.loop_simulation import Copies, LoopRuns, linear_process, run_loops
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
        samples, shares = _peak_instants(runs, constraints, self._plant)
        ages = samples[:, None] - np.arange(-lead, runs.sequences.shape[1])
        early, late = (
            self.response[np.clip(ages + later, 0, self._steps), constraints[:, None]]
            for later in (0, 1)
        )
        return np.asarray((early + shares[..., None] * (late - early)) * (ages >= 0)[..., None])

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

    @cached_property
    def response(self) -> Array:
        loop, _, closed = self._nominal
        by_state, by_next_state = self._limits
        rows = by_state + by_next_state @ closed
        return markov_parameters(closed, loop.E, rows, self._plant.limits.disturbances, self._steps)

    def is_stable(self, gain: float = 1.0) -> bool:
        return spectral_radius(self._closed_loop(gain)[2]) <= _UNSTABLE

    def gradients(self, runs: LoopRuns, constraints: Indices, lead: int = 0) -> Array:
        """By the adjoint of the loop, with the limits active that were active in each run."""
        if not runs.multipliers:
            return super().gradients(runs, constraints, lead)
        (loop, qp, closed), direct = self._nominal, self._plant.limits.disturbances[constraints]
        samples, shares = _peak_instants(runs, constraints, self._plant)
        by_state, by_next_state = (rows[constraints] for rows in self._limits)
        adjoint = np.zeros(by_state.shape)
        gradients = np.zeros(np.add(runs.sequences.shape, (0, lead, 0)))
        for k in range(int(samples.max()), -lead - 1, -1):
            here, multipliers = (samples == k)[:, None], runs.multipliers[max(k, 0)]
            adjoint += here * (shares * by_state + by_next_state)
            gradients[:, lead + k] = adjoint @ loop.E + here * direct
            by_plan, by_excess = adjoint @ loop.B, np.zeros(multipliers.shape)
            for run in np.flatnonzero(multipliers.any(axis=1) & (samples >= k)):
                if region := qp.region(qp.active_set(multipliers[run])):
                    by_excess[run, region.indices] = by_plan[run] @ region.change
            adjoint = adjoint @ closed + by_excess @ qp.excess_by_state
            adjoint += here * (1 - shares) * by_state
        return gradients

    @cached_property
    def _nominal(self) -> tuple[PredictiveLoop, ParametricQp, Array]:
        return self._closed_loop(1.0)

    def _closed_loop(self, gain: float) -> tuple[PredictiveLoop, ParametricQp, Array]:
        """The loop, its QP, and its state matrix while no limit is active."""
        loop = self._law.predictive_loop(gain)
        assert loop is not None
        qp = ParametricQp(loop, self._context.solver("qp"))
        return loop, qp, loop.A + loop.B @ qp.gain

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        """The constraints by the loop's state, and by its next state, which holds the inputs."""
        loop, plant = self._nominal[0], self._plant
        inputs = np.array([loop.signals[label] for label in plant.layout.inputs.labels])
        return plant.limits.states @ np.eye(len(plant.A), len(loop.A)), plant.limits.inputs @ inputs


def _peak_instants(
    runs: LoopRuns, constraints: Indices, plant: ScaledPlant
) -> tuple[Indices, Array]:
    """The sample in which each run's peak falls, and a column of how far into that sample."""
    each = np.arange(len(constraints))
    samples = runs.samples[each, constraints]
    return samples, np.minimum(runs.times[each, constraints] / plant.sample_time - samples, 1)[
        :, None
    ]
