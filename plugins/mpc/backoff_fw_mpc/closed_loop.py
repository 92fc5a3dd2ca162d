"""The linear plant and the controller as one system."""

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, PredictiveLoop, Variables
from backoff_fw_mpc.law import Law
from backoff_fw_mpc.linear import Picks, pulse_response, spectral_radius
from backoff_fw_mpc.running import Runs

SETTLED = 1e-3
"""The share of a worst case that may come from before the sequences start."""


class LinearLoop:
    """`z+ = A z + B v + E d`, where z is the plant, the estimate, the last inputs and the bias.

    `gain` scales what the inputs do to the plant, and not what the controller expects of them.
    """

    def __init__(self, law: Law, gain: float = 1.0) -> None:
        self._law, model = law, law.estimator
        (size, inputs), count = model.B.shape, len(model.seen)
        ends = np.cumsum([size, size, inputs, count, inputs])
        plant, estimate, last, bias, moved, upset = np.vsplit(
            np.eye(ends[-1] + model.E.shape[1]), ends
        )
        following = model.A @ plant + gain * model.B @ moved + model.E @ upset
        expected = model.A @ estimate + model.B @ moved
        error = model.seen @ (following - expected)
        learned = bias + law.tuning.correction * (error - bias)
        step = np.vstack([following, expected + model.L @ error, moved, learned])
        self.A, self.B, self.E = np.hsplit(step, ends[-2:])
        self._plant, self._last = plant[:, : ends[-2]], last[:, : ends[-2]]
        # No set point leaves the operating point.
        self._known = np.eye(law.by_known.shape[1], ends[-2], size)
        self._feedback = law.by_known @ self._known

    @property
    def is_stable(self) -> bool:
        """Whether nothing grows while no limit is active."""
        return spectral_radius(self.A + self.B @ self._feedback) <= 1 + 1e-6

    def response(self, steps: int) -> Array:
        """The constraints' response to a pulse of each disturbance, while no limit is active."""
        limits = self._law.plant.limits
        rows = self._law.estimator.G @ self._plant + limits.inputs @ self._feedback
        closed = self.A + self.B @ self._feedback
        return pulse_response(closed, self.E, rows, limits.disturbances, steps)

    def slopes(self, runs: Runs, rows: Picks) -> Array:
        """The slopes of one constraint's peak in each run, by the disturbances at each sample.

        They are those of the linear model, with the limits active that were active in the run.
        """
        law, each = self._law, np.arange(len(rows))
        samples, limits = runs.samples[each, rows], law.plant.limits.pick(rows)
        shares = np.minimum(runs.times[each, rows] / law.plant.period - samples, 1)[:, None]
        by_state, bounds = law.estimator.G[rows] @ self._plant, law.bounds_by_known @ self._known
        adjoint, slopes = np.zeros(by_state.shape), np.zeros(runs.sequences.shape)
        for k in range(int(samples.max()), -1, -1):
            here = (samples == k)[:, None]
            adjoint += here * shares * by_state
            slopes[:, k] = adjoint @ self.E + here * limits.disturbances
            by_inputs = adjoint @ self.B + here * limits.inputs
            by_bounds = law.programme.back(runs.active[k], by_inputs @ law.by_changes)
            adjoint = adjoint @ self.A + by_inputs @ self._feedback - by_bounds @ bounds
            adjoint += here * (1 - shares) * by_state
        return slopes

    def predictive(self) -> PredictiveLoop:
        """The loop as a stability analyzer takes it. Its `v` is the law's `c`."""
        law, plant = self._law, self._law.plant
        layout, count = plant.layout, law.by_changes.shape[1]
        outputs = plant.output_scale[:, None] * law.estimator.C @ self._plant
        low, high = (layout.disturbances.by_name(end) for end in (plant.low, plant.high))
        return PredictiveLoop(
            A=self.A + self.B @ self._feedback,
            B=self.B @ law.by_changes,
            E=self.E,
            disturbances=Variables(
                evolve(d, lower=_figures(low[d.name]), upper=_figures(high[d.name]), nominal=0.0)
                for d in layout.disturbances
            ),
            hessian=np.eye(count),
            cost_by_state=np.zeros((count, len(self.A))),
            rows=law.programme.rows,
            rows_by_state=law.bounds_by_known @ self._known,
            lower=np.full(law.bounds.size, -np.inf),
            upper=law.bounds,
            labels=tuple(law.labels),
            softness=law.programme.softness,
            signals=dict(zip(layout.outputs.labels, outputs, strict=True))
            | dict(zip(layout.inputs.labels, self._last, strict=True)),
            sample_time=plant.period,
        )


def memory(response: Array, reach: Array, scale: Array) -> int:
    """The samples after which a pulse response has all but died out; its length if it has not."""
    left = np.cumsum((abs(response) @ reach)[::-1], axis=0)[::-1]
    lasting = (left > SETTLED * left[0] + 1e-9 * scale).any(axis=1)
    return int(lasting.sum())


def _figures(value: float | list[float]) -> float | tuple[float, ...]:
    return tuple(value) if isinstance(value, list) else value
