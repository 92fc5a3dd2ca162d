"""The MPC's `[controller]` table, and the weights and horizons that fill what it leaves open."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Layout, Mistake, StudyError, option
from backoff_fw.control import Tuning, TuningParameter, by_element, unknown_names
from backoff_fw_mpc.kalman_filter import KalmanFilter

MAX_CONTROL_HORIZON = 50
MAX_PREDICTION_HORIZON = 400

_MOVES = 3  # Past them the LQR's cost stands in, so more seldom pay.
_MAX_EMPHASIZED = 8  # With more outputs, trying a weight for each would take too long.
_LEAST_AUTHORITY = 1e-3  # Of an input that moves no weighted output, so that it still has a cost.
_LEAST_MOVE_WEIGHT = 1e-10  # A move that costs nothing could leave the QP without one answer.
_LEAST_TIGHTENING = 1e-3  # Of a constraint's swing: a soft limit gives way a little.

# What stands for each key that is left open. These have no units, so that they suit the plant at
# any operating point: a weight is relative to what a typical swing of the outputs costs, the
# tightening is in worst prediction errors, and the horizon in samples past the dead time.
# The last resorts leave an offset, give up the set points of the outputs without limits, and leave
# the inputs all but at rest.
_PARAMETERS = {
    "move_weight": TuningParameter(
        1e-2, (1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1, 10, 100), (0.1, 1, 10, 100, 1000)
    ),
    "correction": TuningParameter(
        0.2, (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1), (0.1, 0.05, 0.02, 0.01, 0.01), last_resort=0
    ),
    "output_weight": TuningParameter(1, (1,), last_resort=1e-4),  # Of those without limits.
    "input_weight": TuningParameter(1e-4, (1e-8, 1e-4, 1e-2, 1), last_resort=1e6),
    "limit_weight": TuningParameter(1e3, (1e-3, 1, 30, 1e3, 1e5)),
    "tightening": TuningParameter(1.5, (1.5, 5, 50)),
    "prediction_horizon": TuningParameter(3, (1, 3, 10)),
}
_OUTPUT_WEIGHT = TuningParameter(1, (1e-4, 1e-2, 1, 10, 1e2))

ByName: TypeAlias = float | dict[str, float]


@frozen
class MpcTable:
    """A constrained linear MPC. Each weight is one number, or a table of numbers by name."""

    sample_time: float | None = option(
        None, above=0, doc="The time between moves; by default the model's."
    )
    control_horizon: int | None = option(
        None, at_least=1, at_most=MAX_CONTROL_HORIZON, doc="How many moves are planned."
    )
    prediction_horizon: int | None = option(
        None,
        at_least=1,
        at_most=MAX_PREDICTION_HORIZON,
        doc="How many samples ahead the limits are kept. The cost looks ahead without end.",
    )
    output_weight: ByName | None = option(
        None, at_least=0, doc="On each output's squared distance from its set point."
    )
    input_weight: ByName | None = option(
        None, at_least=0, doc="On each input's squared distance from the value it will settle at."
    )
    move_weight: ByName | None = option(None, at_least=0, doc="On each input's squared move.")
    limit_weight: ByName | None = option(
        None, above=0, doc="On the squared excess over each soft limit, by constraint."
    )
    tightening: ByName | None = option(
        None, at_least=0, doc="How far inside each limit the controller aims, by constraint."
    )
    correction: float | None = option(
        None,
        at_least=0,
        at_most=1,
        doc="The share of the prediction error that is learned at each sample. 0 leaves an offset.",
    )

    def open_parameters(self, layout: Layout) -> dict[str, TuningParameter]:
        """One for each key that is not given in full, and one for each output without a weight."""

        def missing(key: str) -> list[str]:
            labels = _labels(layout).get(key, [key])
            given = by_element(getattr(self, key), labels, [None] * len(labels))
            return [label for label, value in zip(labels, given, strict=True) if value is None]

        outputs = missing("output_weight") if 1 < layout.outputs.size <= _MAX_EMPHASIZED else []
        return {key: parameter for key, parameter in _PARAMETERS.items() if missing(key)} | {
            f"output_weight.{label}": _OUTPUT_WEIGHT for label in outputs
        }

    def check(self, layout: Layout) -> None:
        mistakes = [
            mistake
            for key, labels in _labels(layout).items()
            for mistake in unknown_names(
                f"controller.{key}", getattr(self, key), labels, _ROLES[key]
            )
        ]
        if (self.control_horizon or 0) > (self.prediction_horizon or MAX_PREDICTION_HORIZON):
            message = "is longer than prediction_horizon. Shorten it."
            mistakes.append(Mistake("controller.control_horizon", message))
        if mistakes:
            raise StudyError(*mistakes)


@frozen(eq=False, kw_only=True)
class MpcWeights:
    """Every key of `[controller]`, by element and in the plant's units."""

    sample_time: float
    control_horizon: int
    prediction_horizon: int
    output_weight: Array
    input_weight: Array
    move_weight: Array
    limit_weight: Array
    tightening: Array
    correction: float

    @classmethod
    def of(cls, given: MpcTable, tuning: Tuning, estimator: KalmanFilter) -> MpcWeights:
        """The keys that are given, and the tuning's values for the rest."""
        plant, labels = estimator.plant, _labels(estimator.plant.layout)
        chosen = {key: tuning.values.get(key, one.default) for key, one in _PARAMETERS.items()}

        def filled(key: str, default: Array) -> Array:
            return np.array(by_element(getattr(given, key), labels[key], default), dtype=float)

        emphasis = np.where(plant.has_limit, 1.0, chosen["output_weight"])
        emphasis *= [tuning.values.get(f"output_weight.{y}", 1) for y in labels["output_weight"]]
        outputs = filled("output_weight", emphasis / plant.output_scale**2)
        swing_cost = float(outputs @ plant.output_scale**2) or 1.0
        # What a unit of each input can do to the outputs' cost.
        authority = outputs @ plant.output_effect**2
        authority = np.maximum(authority, _LEAST_AUTHORITY * swing_cost / plant.input_scale**2)
        moves = given.control_horizon or min(_MOVES, given.prediction_horizon or _MOVES)
        dead_time = plant.dead_time[np.isfinite(plant.dead_time)].max(initial=0)
        ahead = min(
            max(moves, int(dead_time + chosen["prediction_horizon"])), MAX_PREDICTION_HORIZON
        )
        correction = chosen["correction"] if given.correction is None else given.correction
        tightening = chosen["tightening"] * estimator.prediction_error(correction)
        tightening += _LEAST_TIGHTENING * plant.limit_scale
        tightening *= np.isfinite(plant.dead_time) & ~plant.input_limits.any(axis=1)
        tightening += [tuning.tightening.get(row, 0) for row in range(tightening.size)]
        move_weight = filled("move_weight", chosen["move_weight"] * authority)
        limit_weight = chosen["limit_weight"] * swing_cost / plant.limit_scale**2
        return cls(
            sample_time=plant.sample_time,
            control_horizon=moves,
            prediction_horizon=given.prediction_horizon or ahead,
            output_weight=outputs,
            input_weight=filled("input_weight", chosen["input_weight"] * authority),
            move_weight=np.maximum(move_weight, _LEAST_MOVE_WEIGHT * authority),
            limit_weight=filled("limit_weight", limit_weight),
            tightening=filled("tightening", tightening),
            correction=correction,
        )

    def as_table(self, layout: Layout) -> dict[str, Any]:
        """The `[controller]` table that gives these very weights."""
        return {
            "sample_time": self.sample_time,
            "control_horizon": self.control_horizon,
            "prediction_horizon": self.prediction_horizon,
            "correction": self.correction,
        } | {
            key: dict(zip(labels, getattr(self, key).tolist(), strict=True))
            for key, labels in _labels(layout).items()
        }


_ROLES = {
    "output_weight": "outputs",
    "input_weight": "inputs",
    "move_weight": "inputs",
    "limit_weight": "constraints",
    "tightening": "constraints",
}


def _labels(layout: Layout) -> dict[str, Sequence[str]]:
    """For each key that may be a table by name, the names of its elements."""
    names = [constraint.name for constraint in layout.constraints]
    by_role = {
        "outputs": layout.outputs.labels,
        "inputs": layout.inputs.labels,
        "constraints": names,
    }
    return {key: by_role[role] for key, role in _ROLES.items()}
