"""The lower level: a constrained linear MPC with an offset-free correction.

With x the estimate, and (xs, vs) the rest at which the outputs come nearest to their set points:

    minimise    sum over all k of  |C (x[k] - xs)|^2 + |v[k] - vs|^2 + |v[k] - v[k-1]|^2, weighted,
                + the weighted squares of each soft limit's excess
    subject to  x[k+1] = A x[k] + B v[k] + L bias
                limits on inputs and moves (hard)          for k < control_horizon
                other constraints, tightened (soft)        for k <= prediction_horizon

Past the control horizon the cost is the LQR's, and limits are judged with the inputs held.
Each planned move is the LQR's plus a change `c`, which turns the cost into |c|^2.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Array,
    CheckedSolver,
    Context,
    FeedbackController,
    OperatingPoint,
    PredictiveLoop,
    SolverError,
    Variables,
)
from backoff_fw.control import ControlLaw, LinearSystem, Move, ParametricQp, Tuning, TuningParameter
from backoff_fw_mpc.integrators import INTEGRATOR, without_hidden_integrators
from backoff_fw_mpc.kalman_filter import KalmanFilter, MeasuredPlant
from backoff_fw_mpc.lqr import lqr
from backoff_fw_mpc.scaled_plant import ScaledPlant
from backoff_fw_mpc.weights import MpcTable, MpcWeights

_TIE_BREAK = 1e-6  # The weight on the inputs of a steady target, where several reach the outputs.


class PredictiveController(FeedbackController):
    """A constrained linear MPC with a Kalman filter, soft limits and no offset."""

    name = "mpc"
    Options = MpcTable
    provides = frozenset({"input_constraints"})

    def __init__(self, context: Context, options: MpcTable) -> None:
        super().__init__(context, options)
        self._table = options
        options.check(layout := self.model.layout)
        # The filter is the same for every tuning that is tried on one plant.
        self._filter = lru_cache(1)(lambda plant: KalmanFilter(ScaledPlant(layout, plant)))

    def design(self, point: OperatingPoint, plant: LinearSystem, tuning: Tuning) -> ControlLaw:
        estimator = self._filter(plant)
        weights = MpcWeights.of(self._table, tuning, estimator)
        return PredictiveLaw(estimator, weights, self.context.solver("qp"))

    def tuning_parameters(self) -> Mapping[str, TuningParameter]:
        return self._table.open_parameters(self.model.layout)


class _Memory(NamedTuple):
    """What the controller carries from sample to sample, with a row for each loop."""

    estimate: Array
    inputs: Array
    bias: Array


class _Limit(NamedTuple):
    """`row @ [known, c] <= bound`. An infinite penalty makes it hard."""

    row: Array
    bound: float
    label: str
    penalty: float = np.inf


class PredictiveLaw(ControlLaw):
    """`known` is the memory and then the set points. The next inputs are linear in it and `c`."""

    def __init__(self, estimator: KalmanFilter, weights: MpcWeights, solver: CheckedSolver) -> None:
        self.plant, self.estimator, self.weights = estimator.plant, estimator, weights
        self._controlled: MeasuredPlant = estimator
        self._sizes = (*estimator.B.shape, len(estimator.seen))
        self._known = sum(self._sizes) + len(estimator.C)
        states, planned = self._predict()
        self._by_known, self._by_changes = np.hsplit(planned[1], [self._known])
        self._limits = [
            limit
            for limit in (*self._hard_limits(planned), *self._soft_limits(states, planned))
            if np.isfinite(limit.bound) and limit.row[self._known :].any()
        ]
        rows = np.reshape([limit.row for limit in self._limits], (-1, planned[1].shape[1]))
        self._rows_by_known, self._rows = np.hsplit(rows, [self._known])
        # The same QP, with the set points among its parameters.
        loop, no_cost = self.predictive_loop(), np.zeros((self._rows.shape[1], self._known))
        loop = evolve(loop, rows_by_state=self._rows_by_known, cost_by_state=no_cost)
        self._qp = ParametricQp(loop, solver)
        self._excess_terms = abs(self._qp.excess_by_state).T

    def step(self, state: Any, measurements: Array, setpoints: Array | None = None) -> Move:
        """Correct the estimate, solve the QP, and apply the first move of its plan."""
        model, scale, loops = self.estimator, self.plant.output_scale, len(measurements)
        last = state or _Memory(*(np.zeros((loops, size)) for size in self._sizes))
        estimate = last.estimate @ model.A.T + last.inputs @ model.B.T
        error = measurements / scale[model.measured] - estimate @ model.seen.T
        estimate += error @ model.L.T
        bias = last.bias + self.weights.correction * (error - last.bias)
        wanted = np.zeros((loops, scale.size)) if setpoints is None else setpoints / scale
        known = np.hstack([estimate, last.inputs, bias, wanted])
        by_known, offset = self._qp.excess_by_state.T, self._qp.excess_offset
        found = self._qp.solve(
            known @ by_known + offset, abs(known) @ self._excess_terms + abs(offset)
        )
        for solution in found.unsolved.values():
            said = f"{solution.status} {solution.message}".strip()
            raise SolverError(
                f"The controller's QP has an answer, but the solver said: {said}. Try another "
                "solvers.qp, or a limit_weight nearer to the other weights."
            )
        inputs = known @ self._by_known.T + found.change @ self._by_changes.T
        # A solver meets a limit only to its tolerance, and an actuator must meet it exactly.
        lower, upper, largest = self._ranges
        lower = np.maximum(lower, last.inputs - largest)
        upper = np.minimum(upper, last.inputs + largest)
        inputs = np.minimum(np.maximum(inputs, lower), upper)
        return Move(inputs, _Memory(estimate, inputs, bias), found.multipliers)

    def table(self) -> Mapping[str, Any]:
        return self.weights.as_table(self.plant.layout)

    def around(self, plant: ScaledPlant) -> PredictiveLaw:
        """The same law, with another plant than its own model in its `predictive_loop`."""
        other = copy(self)
        other._controlled = MeasuredPlant(plant, self.plant.output_scale)
        return other

    def predictive_loop(self, gain: float = 1.0) -> PredictiveLoop:
        """Its state is the plant and then the memory, and its plan `v` is `c`."""
        model, true, layout = self.estimator, self._controlled, self.plant.layout
        ends = np.cumsum([len(true.A), *self._sizes, layout.inputs.size])
        plant, estimate, last, bias, moved, upset = np.vsplit(
            np.eye(ends[-1] + model.E.shape[1]), ends
        )
        following = true.A @ plant + gain * true.B @ moved + true.E @ upset
        expected = model.A @ estimate + model.B @ moved
        if true is model:  # In this order, what the model predicts cancels without rounding.
            error = model.seen @ (following - expected)
        else:
            error = true.seen @ following - model.seen @ expected
        learned = bias + self.weights.correction * (error - bias)
        A, B, E = np.hsplit(
            np.vstack([following, expected + model.L @ error, moved, learned]), ends[-2:]
        )
        known = np.eye(self._known, len(A), len(true.A))  # No set point leaves the rest.
        signals = np.vstack([self.plant.output_scale[:, None] * true.C @ plant, last])[:, : len(A)]
        low, high = (
            layout.disturbances.with_nominal(end) for end in (self.plant.low, self.plant.high)
        )
        return PredictiveLoop(
            A=A + B @ self._by_known @ known,
            B=B @ self._by_changes,
            E=E,
            disturbances=Variables(
                evolve(one, lower=one.nominal, upper=other.nominal, nominal=0.0)
                for one, other in zip(low, high, strict=True)
            ),
            hessian=np.eye(self._rows.shape[1]),
            cost_by_state=np.zeros((self._rows.shape[1], len(A))),
            rows=self._rows,
            rows_by_state=self._rows_by_known @ known,
            lower=np.full(len(self._rows), -np.inf),
            upper=np.array([limit.bound for limit in self._limits]),
            labels=tuple(limit.label for limit in self._limits),
            softness=np.array([1 / limit.penalty for limit in self._limits]),
            signals=dict(zip(layout.outputs.labels + layout.inputs.labels, signals, strict=True)),
            sample_time=self.plant.sample_time,
        )

    @cached_property
    def _room(self) -> Array:
        """How far the controller lets each constraint rise. At rest it never has to move."""
        return np.maximum(self.plant.margins - self.weights.tightening, 0)

    @cached_property
    def _ranges(self) -> tuple[Array, Array, Array]:
        """Each input's lowest and highest value, with the constraints on it alone, and move."""
        inputs, by_inputs = self.plant.layout.inputs, self.plant.input_limits
        alone = np.count_nonzero(by_inputs, axis=1) == 1
        by_inputs, room = by_inputs[alone], self._room[alone, None]
        ends = room / np.where(by_inputs != 0, by_inputs, 1)
        lower = np.where(by_inputs < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
        upper = np.where(by_inputs > 0, ends, np.inf).min(axis=0, initial=np.inf)
        return (
            np.maximum(lower, inputs.lower),
            np.minimum(upper, inputs.upper),
            inputs.stack("max_move"),
        )

    def _predict(self) -> tuple[list[Array], list[Array]]:
        """x[k] and v[k-1] for k = 0, 1, ..., as matrices on [known, c]."""
        from scipy.linalg import block_diag

        model, given, unit = self.estimator, self.weights, self.plant.input_scale
        (size, inputs), B = model.B.shape, model.B * unit
        weights = given.output_weight * self.plant.output_scale**2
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

        model = self.estimator
        size, inputs = model.B.shape
        # What has neither a weight nor a limit, such as a totaliser, need not come to rest.
        heeded = np.vstack([model.C[weights > 0], model.limited])
        shown, B = without_hidden_integrators(model.A, heeded), model.B * self.plant.input_scale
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
        layout, by_inputs = self.plant.layout, self.plant.input_limits
        inputs, largest = layout.inputs, layout.inputs.stack("max_move")
        for k in range(self.weights.control_horizon):
            now, move = planned[k + 1], planned[k + 1] - planned[k]
            for j, name in enumerate(inputs.labels):
                yield _Limit(now[j], inputs.upper[j], f"{name}.max(k+{k})")
                yield _Limit(-now[j], -inputs.lower[j], f"{name}.min(k+{k})")
                yield _Limit(move[j], largest[j], f"{name}.move_up(k+{k})")
                yield _Limit(-move[j], largest[j], f"{name}.move_down(k+{k})")
            for j in np.flatnonzero(by_inputs.any(axis=1)).tolist():
                label = f"{layout.constraints[j].name}(k+{k})"
                yield _Limit(by_inputs[j] @ now, self._room[j], label)

    def _soft_limits(self, states: list[Array], planned: list[Array]) -> Iterator[_Limit]:
        plant, given, G = self.plant, self.weights, self.estimator.G
        for j in np.flatnonzero(~plant.input_limits.any(axis=1)).tolist():
            direct, name = plant.limits.inputs[j], plant.layout.constraints[j].name
            instants = [(k, planned[min(k + 1, len(planned) - 1)]) for k in range(len(states))]
            if plant.between_samples and direct.any():
                # What an input moves at once must also hold just before the next move.
                instants += [(k, planned[k]) for k in range(1, given.control_horizon)]
            for k, inputs in instants:
                if k >= plant.dead_time[j]:
                    row = G[j] @ states[k] + direct @ inputs
                    yield _Limit(row, self._room[j], f"{name}(k+{k})", given.limit_weight[j])
