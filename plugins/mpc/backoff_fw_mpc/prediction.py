"""The MPC's plan and its limits, as matrices on what it knows and on the changes `c`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from backoff_fw.api import Array
from backoff_fw_mpc.integrators import INTEGRATOR, without_hidden_integrators
from backoff_fw_mpc.kalman_filter import KalmanFilter
from backoff_fw_mpc.lqr import lqr
from backoff_fw_mpc.weights import MpcWeights

_TIE_BREAK = 1e-6  # The weight on the inputs of a steady target, where several reach the outputs.


class _Limit(NamedTuple):
    """`row @ [known, c] <= bound`, or else the room of a `constraint`."""

    row: Array
    label: str
    bound: float = 0.0
    constraint: int = -1


class Prediction:
    """`known` is the estimate, the last inputs, the bias and the set points.

    The next inputs are `by_known @ known + by_changes @ c`. No margin has a part in any of this,
    and of the weights only the `arguments` do.
    """

    def __init__(self, estimator: KalmanFilter, weights: MpcWeights) -> None:
        self._estimator, self._plant, self._weights = estimator, estimator.plant, weights
        self._known = sum(estimator.B.shape) + len(estimator.seen) + len(estimator.C)
        states, planned = self._predict()
        self.by_known, self.by_changes = np.hsplit(planned[1], [self._known])
        limits = [
            limit
            for limit in (*self._hard_limits(planned), *self._soft_limits(states, planned))
            if np.isfinite(limit.bound) and limit.row[self._known :].any()
        ]
        rows = np.reshape([limit.row for limit in limits], (-1, planned[1].shape[1]))
        self.rows_by_known, self.rows = np.hsplit(rows, [self._known])
        self.labels = tuple(limit.label for limit in limits)
        self._bounds = np.array([limit.bound for limit in limits])
        self._constraints = np.array([limit.constraint for limit in limits], dtype=np.intp)

    @staticmethod
    def arguments(given: MpcWeights) -> tuple[Array, ...]:
        horizons = np.array([given.control_horizon, given.prediction_horizon])
        return given.output_weight, given.input_weight, given.move_weight, horizons

    def bounds(self, room: Array) -> Array:
        """Each limit's, from each constraint's room."""
        return np.asarray(self._bounds + np.append(room, 0)[self._constraints])

    def softness(self, limit_weight: Array) -> Array:
        """Each limit's. Those on the inputs alone are hard."""
        is_soft = ~self._plant.input_limits.any(axis=1)
        return np.asarray(np.append(is_soft / limit_weight, 0)[self._constraints])

    def _predict(self) -> tuple[list[Array], list[Array]]:
        """x[k] and v[k-1] for k = 0, 1, ..., as matrices on [known, c]."""
        from scipy.linalg import block_diag

        model, given, unit = self._estimator, self._weights, self._plant.input_scale
        (size, inputs), B = model.B.shape, model.B * unit
        weights = given.output_weight * self._plant.output_scale**2
        norm = weights.sum() or (given.move_weight * unit**2).sum()
        gain, weight, _ = lqr(
            np.block([[model.A, B], [np.zeros((inputs, size)), np.eye(inputs)]]),
            np.vstack([B, np.eye(inputs)]),
            block_diag(model.C.T * weights @ model.C, np.diag(given.input_weight * unit**2)) / norm,
            np.diag(given.move_weight * unit**2) / norm,
        )
        whiten = np.linalg.inv(np.linalg.cholesky(weight * norm)).T
        everything = np.eye(self._known + inputs * given.control_horizon)
        ends = np.cumsum([size, inputs, len(model.seen), len(model.C)])
        state, last, bias, wanted, changes = np.vsplit(everything, ends)
        target = self._target(weights / norm, model.L @ bias, wanted)
        states, planned = [state], [last]
        for k in range(given.prediction_horizon):
            if k < given.control_horizon:
                away = np.vstack([states[-1], last / unit[:, None]]) - target
                move = gain @ away + whiten @ changes[k * inputs : (k + 1) * inputs]
                last = last + unit[:, None] * move
            planned.append(last)
            states.append(model.A @ states[-1] + model.B @ last + model.L @ bias)
        return states, planned

    def _target(self, weights: Array, push: Array, wanted: Array) -> Array:
        """The rest [xs, vs] nearest to the set points; among equals, that with the least input."""
        from scipy.linalg import block_diag, null_space

        model = self._estimator
        size, inputs = model.B.shape
        # What has neither a weight nor a limit, such as a totaliser, need not come to rest.
        heeded = np.vstack([model.C[weights > 0], model.limited])
        shown, B = without_hidden_integrators(model.A, heeded), model.B * self._plant.input_scale
        balance = np.hstack([np.eye(size) - shown @ model.A, -shown @ B])
        rest, free = (
            np.linalg.pinv(balance, rcond=INTEGRATOR) @ shown @ push,
            null_space(balance, rcond=INTEGRATOR),
        )
        root = np.sqrt(weights)[:, None]
        misses = block_diag(root * model.C, _TIE_BREAK * np.eye(inputs))
        aim = np.pad(root * wanted, ((0, inputs), (0, 0)))
        return np.asarray(
            rest
            + free @ np.linalg.pinv(misses @ free, rcond=_TIE_BREAK / 1e3) @ (aim - misses @ rest)
        )

    def _hard_limits(self, planned: list[Array]) -> Iterator[_Limit]:
        layout, by_inputs = self._plant.layout, self._plant.input_limits
        inputs, largest = layout.inputs, layout.inputs.stack("max_move")
        for k in range(self._weights.control_horizon):
            now, move = planned[k + 1], planned[k + 1] - planned[k]
            for j, name in enumerate(inputs.labels):
                yield _Limit(now[j], f"{name}.max(k+{k})", inputs.upper[j])
                yield _Limit(-now[j], f"{name}.min(k+{k})", -inputs.lower[j])
                yield _Limit(move[j], f"{name}.move_up(k+{k})", largest[j])
                yield _Limit(-move[j], f"{name}.move_down(k+{k})", largest[j])
            for j in np.flatnonzero(by_inputs.any(axis=1)).tolist():
                label = f"{layout.constraints[j].name}(k+{k})"
                yield _Limit(by_inputs[j] @ now, label, constraint=j)

    def _soft_limits(self, states: list[Array], planned: list[Array]) -> Iterator[_Limit]:
        plant, given, G = self._plant, self._weights, self._estimator.G
        for j in np.flatnonzero(~plant.input_limits.any(axis=1)).tolist():
            direct, name = plant.limits.inputs[j], plant.layout.constraints[j].name
            instants = [(k, planned[min(k + 1, len(planned) - 1)]) for k in range(len(states))]
            if plant.between_samples and direct.any():
                # What an input moves at once must also hold just before the next move.
                instants += [(k, planned[k]) for k in range(1, given.control_horizon)]
            for k, inputs in instants:
                if k >= plant.dead_time[j]:
                    row = G[j] @ states[k] + direct @ inputs
                    yield _Limit(row, f"{name}(k+{k})", constraint=j)
