"""The lower level: a constrained linear MPC with an offset-free correction.

With x the estimate, and (xs, vs) the rest at which the outputs come nearest to their set points:

    minimise    sum over all k of  |C (x[k] - xs)|^2 + |v[k] - vs|^2 + |v[k] - v[k-1]|^2, weighted,
                + the weighted squares of each soft limit's excess
    subject to  x[k+1] = A x[k] + B v[k] + L bias
                limits on inputs and moves (hard)          for k < control_horizon
                other constraints, tightened (soft)        for k <= prediction_horizon

Past the control horizon the cost is the regulator's, and limits are judged with the inputs held.
Each planned move is the regulator's plus a change `c`, which turns the cost into |c|^2.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from attrs import define

from backoff_fw.api import Array, Context
from backoff_fw_mpc.estimator import Estimator
from backoff_fw_mpc.linear import LinearPlant, Picks
from backoff_fw_mpc.qp import Programme
from backoff_fw_mpc.riccati import regulator
from backoff_fw_mpc.tuning import ControllerTable, Knobs, Tuning


@define
class Memory:
    """What the controller carries from sample to sample, with a row for each loop."""

    estimate: Array
    bias: Array
    inputs: Array
    active: Picks


class _Limit(NamedTuple):
    """`row @ [known, c] <= bound`. An infinite penalty makes it hard."""

    row: Array
    bound: float
    label: str
    penalty: float = np.inf
    constraint: int = -1


class Law:
    """The MPC of one plant and tuning. It steps any number of loops at once.

    `known` is [estimate, last inputs, bias, set points]. The next inputs are
    `by_known @ known + by_changes @ c`, where `c` solves `programme` for the bounds
    `bounds - bounds_by_known @ known`.
    """

    def __init__(
        self, context: Context, plant: LinearPlant, estimator: Estimator, knobs: Knobs
    ) -> None:
        given = (
            context.controller
            if isinstance(context.controller, ControllerTable)
            else ControllerTable()
        )
        correction = knobs.correction if given.correction is None else given.correction
        miss = estimator.prediction_error(correction)
        self.plant, self.estimator = plant, estimator
        self.tuning = Tuning.of(given, knobs, plant, correction, miss)
        size, inputs = estimator.B.shape
        self._known = size + inputs + len(estimator.seen) + len(estimator.C)
        states, planned = self._predict()
        self.by_known, self.by_changes = np.hsplit(planned[1], [self._known])
        limits = [
            limit
            for limit in (*self._hard_limits(planned), *self._soft_limits(states, planned))
            if np.isfinite(limit.bound) and limit.row[self._known :].any()
        ]
        rows = np.reshape([limit.row for limit in limits], (len(limits), planned[1].shape[1]))
        lengths = np.linalg.norm(rows[:, self._known :], axis=1)
        self.bounds_by_known, by_changes = np.hsplit(rows / lengths[:, None], [self._known])
        self.bounds = np.array([limit.bound for limit in limits]) / lengths
        self.labels = [limit.label for limit in limits]
        self.constraints = np.array([limit.constraint for limit in limits], dtype=int)
        penalties = np.array([limit.penalty for limit in limits])
        self.programme = Programme(context, by_changes, 1 / (penalties * lengths**2))

    def at_rest(self, loops: int) -> Memory:
        size, inputs = self.estimator.B.shape
        return Memory(
            np.zeros((loops, size)),
            np.zeros((loops, len(self.estimator.seen))),
            np.zeros((loops, inputs)),
            np.zeros((loops, self.bounds.size), dtype=bool),
        )

    def step(self, memory: Memory, measurements: Array, setpoints: Array | None = None) -> Memory:
        """Take in the measured outputs, and decide the inputs. Both are deviations from rest."""
        model, scale = self.estimator, self.plant.output_scale
        estimate = memory.estimate @ model.A.T + memory.inputs @ model.B.T
        error = measurements / scale[model.measured] - estimate @ model.seen.T
        estimate += error @ model.L.T
        bias = memory.bias + self.tuning.correction * (error - memory.bias)
        wanted = np.zeros((len(bias), scale.size)) if setpoints is None else setpoints / scale
        known = np.hstack([estimate, memory.inputs, bias, wanted])
        active = memory.active.copy()
        changes = self.programme.solve(self.bounds - known @ self.bounds_by_known.T, active)
        inputs = known @ self.by_known.T + changes @ self.by_changes.T
        # A solver meets a limit only to its tolerance, and an actuator must meet it exactly.
        lower, upper, largest = self._ranges
        lower = np.maximum(lower, memory.inputs - largest)
        upper = np.minimum(upper, memory.inputs + largest)
        return Memory(estimate, bias, np.minimum(np.maximum(inputs, lower), upper), active)

    @cached_property
    def room(self) -> Array:
        """How far the controller lets each constraint rise. At rest it never has to move."""
        return np.maximum(self.plant.margins - self.tuning.tightening, 0)

    @cached_property
    def _ranges(self) -> tuple[Array, Array, Array]:
        """Each input's lowest and highest value, with the constraints on it alone, and move."""
        inputs, slopes = self.plant.layout.inputs, self.plant.input_limits
        alone = np.count_nonzero(slopes, axis=1) == 1
        slopes, room = slopes[alone], self.room[alone, None]
        ends = room / np.where(slopes != 0, slopes, 1)
        lower = np.where(slopes < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
        upper = np.where(slopes > 0, ends, np.inf).min(axis=0, initial=np.inf)
        return (
            np.maximum(lower, inputs.lower),
            np.minimum(upper, inputs.upper),
            inputs.stack("max_move"),
        )

    def _predict(self) -> tuple[list[Array], list[Array]]:
        """x[k] and v[k-1] for k = 0, 1, ..., as matrices on [known, c]."""
        from scipy.linalg import block_diag

        model, tuning, unit = self.estimator, self.tuning, self.plant.input_scale
        (size, inputs), B = model.B.shape, model.B * unit
        weights = tuning.output_weight * self.plant.output_scale**2
        norm = weights.sum() or (tuning.move_weight * unit**2).sum()
        gain, weight, _ = regulator(
            np.block([[model.A, B], [np.zeros((inputs, size)), np.eye(inputs)]]),
            np.vstack([B, np.eye(inputs)]),
            block_diag(model.C.T * weights @ model.C, np.diag(tuning.input_weight * unit**2))
            / norm,
            np.diag(tuning.move_weight * unit**2) / norm,
        )
        whiten = np.linalg.inv(np.linalg.cholesky(weight * norm)).T
        everything = np.eye(self._known + inputs * tuning.control_horizon)
        ends = np.cumsum([size, inputs, len(model.seen), len(model.C)])
        state, last, bias, wanted, changes = np.vsplit(everything, ends)
        target = self._target(weights / norm, model.L @ bias, wanted)
        states, planned = [state], [last]
        for k in range(tuning.prediction_horizon):
            if k < tuning.control_horizon:
                away = np.vstack([states[-1], last / unit[:, None]]) - target
                move = gain @ away + whiten @ changes[k * inputs : (k + 1) * inputs]
                last = last + unit[:, None] * move
            planned.append(last)
            states.append(model.A @ states[-1] + model.B @ last + model.L @ bias)
        return states, planned

    def _target(self, weights: Array, push: Array, wanted: Array) -> Array:
        """The rest [xs, vs] nearest to the set points; among equals, that with the least input."""
        from scipy.linalg import block_diag, null_space

        model = self.estimator
        size, inputs = model.B.shape
        balance = np.hstack([np.eye(size) - model.A, -model.B * self.plant.input_scale])
        rest, free = np.linalg.pinv(balance, rcond=1e-11) @ push, null_space(balance, rcond=1e-11)
        root = np.sqrt(weights)[:, None]
        misses = block_diag(root * model.C, 1e-6 * np.eye(inputs))
        aim = np.pad(root * wanted, ((0, inputs), (0, 0)))
        return np.asarray(
            rest + free @ np.linalg.pinv(misses @ free, rcond=1e-9) @ (aim - misses @ rest)
        )

    def _hard_limits(self, planned: list[Array]) -> Iterator[_Limit]:
        layout, slopes = self.plant.layout, self.plant.input_limits
        inputs, largest = layout.inputs, layout.inputs.stack("max_move")
        for k in range(self.tuning.control_horizon):
            now, move = planned[k + 1], planned[k + 1] - planned[k]
            for j, name in enumerate(inputs.labels):
                yield _Limit(now[j], inputs.upper[j], f"{name}.max(k+{k})")
                yield _Limit(-now[j], -inputs.lower[j], f"{name}.min(k+{k})")
                yield _Limit(move[j], largest[j], f"{name}.move_up(k+{k})")
                yield _Limit(-move[j], largest[j], f"{name}.move_down(k+{k})")
            for j in np.flatnonzero(slopes.any(axis=1)).tolist():
                label = f"{layout.constraints[j].name}(k+{k})"
                yield _Limit(slopes[j] @ now, self.room[j], label, constraint=j)

    def _soft_limits(self, states: list[Array], planned: list[Array]) -> Iterator[_Limit]:
        plant, tuning, G = self.plant, self.tuning, self.estimator.G
        for j in np.flatnonzero(~plant.input_limits.any(axis=1)).tolist():
            direct, name = plant.limits.inputs[j], plant.layout.constraints[j].name
            instants = [(k, planned[min(k + 1, len(planned) - 1)]) for k in range(len(states))]
            if plant.between_samples and direct.any():
                # What an input moves at once must also hold just before the next move.
                instants += [(k, planned[k]) for k in range(1, tuning.control_horizon)]
            for k, inputs in instants:
                if k >= plant.dead_time[j]:
                    row = G[j] @ states[k] + direct @ inputs
                    yield _Limit(row, self.room[j], f"{name}(k+{k})", tuning.limit_weight[j], j)
