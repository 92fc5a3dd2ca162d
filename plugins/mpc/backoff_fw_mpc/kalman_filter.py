"""What the controller knows: the state, from the outputs that are measured and when they arrive."""

from functools import cache

import numpy as np

from backoff_fw.api import Array
from backoff_fw.control import markov_parameters, whole_samples
from backoff_fw_mpc.integrators import without_hidden_integrators
from backoff_fw_mpc.lqr import lqr
from backoff_fw_mpc.scaled_plant import ScaledPlant, worst_sum

# The study gives no noise. Beside the disturbances, the filter allows for these errors, as shares
# of a natural size: in the inputs' effect, and in each output.
_INPUT_ERROR, _OUTPUT_ERROR = 0.03, 0.003
_MEASUREMENT_VARIANCE = 1e-9  # All but none: the Riccati equation needs some.


class MeasuredPlant:
    """A plant with its measurements, as `x+ = A x + B v + E d`.

    The state is the plant's, then what passes straight through to the outputs, then the outputs
    that are on their way to the controller. `C` gives the outputs as they arrive, `seen` its
    measured rows, and `G` the constraints. Outputs are in units of `output_scale`, and `limited` is
    `G` in those of the plant's `limit_scale`. Integrators that neither shows are left out.
    """

    def __init__(self, plant: ScaledPlant, output_scale: Array) -> None:
        self.plant = plant
        outputs = plant.layout.outputs
        self.measured = outputs.stack("measured") > 0
        delays = whole_samples(outputs.stack("delay"), plant.sample_time) * self.measured
        C, by_inputs, by_disturbances = (part / output_scale[:, None] for part in plant.outputs)
        direct = np.hstack([by_inputs, by_disturbances]).any(axis=1)
        late, size = int(delays.sum()), len(plant.A) + int(direct.sum())
        self.A = np.pad(plant.A, (0, size + late - len(plant.A)))
        self.B = np.pad(np.vstack([plant.B, by_inputs[direct]]), ((0, late), (0, 0)))
        self.E = np.pad(np.vstack([plant.E, by_disturbances[direct]]), ((0, late), (0, 0)))
        self.C = np.pad(np.hstack([C, np.eye(outputs.size)[:, direct]]), ((0, 0), (0, late)))
        for index, state in enumerate(np.repeat(np.arange(outputs.size), delays), size):
            self.A[index], self.C[state] = self.C[state], np.eye(1, len(self.A), index)
        self.G = np.pad(plant.limits.states, ((0, 0), (0, len(self.A) - len(plant.A))))
        self.limited = self.G / plant.limit_scale[:, None]
        shown = without_hidden_integrators(self.A, np.vstack([self.C, self.limited]))
        self.A, self.B, self.E = shown @ self.A, shown @ self.B, shown @ self.E
        self.seen = self.C[self.measured]


class KalmanFilter(MeasuredPlant):
    """A steady Kalman filter that trusts its measurements.

    The filter's error `e = y - seen (A x + B v)` corrects the state by `L e`. A running mean of
    `e` is the *bias*, and predictions add `L bias` at every step. At rest the bias equals `e`, so
    the prediction equals the measurement however wrong the model is: there is no offset. The bias
    plays the part of the disturbance model of Muske and Badgwell (2002).
    """

    def __init__(self, plant: ScaledPlant) -> None:
        super().__init__(plant, plant.output_scale)
        self.L, self.prediction_error = self._gain(), cache(self._prediction_error)

    def _prediction_error(self, correction: float) -> Array:
        """By constraint, the most by which it can pass its prediction for the first sample that
        a move reaches. It does not depend on the moves."""
        plant, A, L, seen = self.plant, self.A, self.L, self.seen
        size, count = L.shape
        update = np.vstack([np.eye(size) - L @ seen, correction * seen])
        errors = np.hstack([update @ A, np.eye(size + count, count, -size) * (1 - correction)])
        ahead = np.maximum(np.nan_to_num(plant.dead_time, posinf=1), 1).astype(int)
        unseen = markov_parameters(A, self.E, self.G, plant.limits.disturbances, int(ahead.max()))
        unseen *= (np.arange(len(unseen))[:, None] <= ahead)[..., None]
        rows = np.pad(self.G, ((0, 0), (0, count)))
        carried = np.block([[A, -L], [np.zeros((count, size)), np.eye(count)]])
        for step in range(ahead.max()):
            rows[step < ahead] = rows[step < ahead] @ carried
        past = markov_parameters(
            errors, update @ self.E, rows, 0 * unseen[0], plant.settling_samples
        )
        return worst_sum(np.vstack([unseen, past]), plant.low, plant.high)

    def _gain(self) -> Array:
        plant, seen = self.plant, self.seen
        back = np.linalg.pinv(seen, rcond=1e-8)
        by_inputs = _INPUT_ERROR * self.B * plant.input_scale
        noise = np.hstack([self.E * plant.reach, by_inputs, _OUTPUT_ERROR * back])
        R = _MEASUREMENT_VARIANCE * np.eye(len(seen))
        fault = "the measured outputs do not show an unstable mode, so no controller can hold it"
        covariance = lqr(self.A.T, seen.T, noise @ noise.T, R, fault).cost
        gain = np.linalg.solve(seen @ covariance @ seen.T + R, seen @ covariance).T
        # The estimate then meets the measurements exactly.
        return np.asarray(gain + back @ (np.eye(len(seen)) - seen @ gain))
