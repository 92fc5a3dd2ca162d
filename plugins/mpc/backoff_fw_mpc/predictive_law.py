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

from collections.abc import Mapping
from copy import copy
from functools import cached_property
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
from backoff_fw_mpc.kalman_filter import KalmanFilter, MeasuredPlant
from backoff_fw_mpc.memo import Memo
from backoff_fw_mpc.prediction import Prediction
from backoff_fw_mpc.scaled_plant import ScaledPlant, dynamics
from backoff_fw_mpc.weights import MpcTable, MpcWeights


class PredictiveController(FeedbackController):
    """A constrained linear MPC with a Kalman filter, soft limits and no offset."""

    name = "mpc"
    Options = MpcTable
    provides = frozenset({"input_constraints"})

    def __init__(self, context: Context, options: MpcTable) -> None:
        super().__init__(context, options)
        self._table = options
        options.check(self.model.layout)
        self._filters, self._predictions = Memo(), Memo()

    def design(self, point: OperatingPoint, plant: LinearSystem, tuning: Tuning) -> ControlLaw:
        estimator = self._filters.get(
            dynamics(plant), lambda: KalmanFilter(ScaledPlant(self.model.layout, plant))
        )
        weights = MpcWeights.of(self._table, tuning, estimator)
        prediction = self._predictions.get(
            [*dynamics(plant), *Prediction.arguments(weights)],
            lambda: Prediction(estimator, weights),
        )
        scaled = estimator.plant.elsewhere(plant.slack, plant.outputs_at_rest)
        return PredictiveLaw(scaled, estimator, weights, prediction, self.context.solver("qp"))

    def tuning_parameters(self) -> Mapping[str, TuningParameter]:
        return self._table.open_parameters(self.model.layout)


class _Memory(NamedTuple):
    """What the controller carries from sample to sample, with a row for each loop."""

    known: Array
    multipliers: Array | None = None


class PredictiveLaw(ControlLaw):
    """The MPC with the margins of one operating point, which are those of its `plant`."""

    def __init__(
        self,
        plant: ScaledPlant,
        estimator: KalmanFilter,
        weights: MpcWeights,
        prediction: Prediction,
        solver: CheckedSolver,
    ) -> None:
        self.plant, self.estimator, self.weights = plant, estimator, weights
        self._prediction, self._solver = prediction, solver
        self._controlled: MeasuredPlant = estimator
        self._sizes = (*estimator.B.shape, len(estimator.seen))
        self._known = prediction.by_known.shape[1]
        self._inputs = slice(len(estimator.A), sum(estimator.B.shape))

    def step(self, state: Any, measurements: Array, setpoints: Array | None = None) -> Move:
        """Correct the estimate, solve the QP, and apply the first move of its plan."""
        last, qp = state or _Memory(np.zeros((len(measurements), self._known))), self._qp
        known = np.concatenate((last.known, measurements), axis=1) @ self._update
        if setpoints is not None:
            known[:, sum(self._sizes) :] = setpoints / self.plant.output_scale
        sizes = abs(known) @ self._excess_terms + abs(qp.excess_offset)
        found = qp.solve(known @ qp.excess_by_state.T + qp.excess_offset, sizes, last.multipliers)
        for solution in found.unsolved.values():
            said = f"{solution.status} {solution.message}".strip()
            raise SolverError(
                f"The controller's QP has an answer, but the solver said: {said}. Try another "
                "solvers.qp, or a limit_weight nearer to the other weights."
            )
        inputs = known @ self._prediction.by_known.T + found.change @ self._prediction.by_changes.T
        # A solver meets a limit only to its tolerance, and an actuator must meet it exactly.
        (lower, upper, largest), before = self._ranges, known[:, self._inputs]
        lower, upper = np.maximum(lower, before - largest), np.minimum(upper, before + largest)
        known[:, self._inputs] = inputs = np.minimum(np.maximum(inputs, lower), upper)
        return Move(inputs, _Memory(known, found.multipliers), found.multipliers)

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
        plan = self._prediction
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
            A=A + B @ plan.by_known @ known,
            B=B @ plan.by_changes,
            E=E,
            disturbances=Variables(
                evolve(one, lower=one.nominal, upper=other.nominal, nominal=0.0)
                for one, other in zip(low, high, strict=True)
            ),
            hessian=np.eye(plan.rows.shape[1]),
            cost_by_state=np.zeros((plan.rows.shape[1], len(A))),
            rows=plan.rows,
            rows_by_state=plan.rows_by_known @ known,
            lower=np.full(len(plan.rows), -np.inf),
            upper=plan.bounds(self._room),
            labels=plan.labels,
            softness=plan.softness(self.weights.limit_weight),
            signals=dict(zip(layout.outputs.labels + layout.inputs.labels, signals, strict=True)),
            sample_time=self.plant.sample_time,
        )

    @cached_property
    def _qp(self) -> ParametricQp:
        """That of the `predictive_loop`, with the set points among its parameters."""
        plan, no_cost = self._prediction, np.zeros((self._prediction.rows.shape[1], self._known))
        loop = evolve(
            self.predictive_loop(), rows_by_state=plan.rows_by_known, cost_by_state=no_cost
        )
        return ParametricQp(loop, self._solver)

    @cached_property
    def _excess_terms(self) -> Array:
        return abs(self._qp.excess_by_state).T

    @cached_property
    def _update(self) -> Array:
        """From what was known, and the measurements, to what is known now. No set point stays."""
        model, ends = self.estimator, [*np.cumsum(self._sizes), self._known]
        estimate, last, bias, wanted, seen = np.vsplit(np.eye(self._known + len(model.seen)), ends)
        expected = model.A @ estimate + model.B @ last
        error = seen / self.plant.output_scale[model.measured, None] - model.seen @ expected
        learned = bias + self.weights.correction * (error - bias)
        return np.vstack([expected + model.L @ error, last, learned, 0 * wanted]).T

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
