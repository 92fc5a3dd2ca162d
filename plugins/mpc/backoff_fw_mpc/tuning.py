"""The `[controller]` table, and the tuning that fills in what it leaves open."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import astuple, field, frozen

from backoff_fw.api import Array, Layout, Mistake, StudyError, option, suggest
from backoff_fw_mpc.linear import LinearPlant

MAX_CONTROL_HORIZON = 50
MAX_PREDICTION_HORIZON = 400

ByName: TypeAlias = float | dict[str, float]


@frozen
class ControllerTable:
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

    @property
    def is_complete(self) -> bool:
        """Whether no weight or horizon is left to be searched for."""
        return None not in astuple(self, recurse=False)[2:]

    def check_names(self, layout: Layout) -> None:
        mistakes = [
            Mistake(f"controller.{key}.{name}", f"is unknown. {suggest(name, labels)}")
            for key, labels in _labels(layout).items()
            if isinstance(given := getattr(self, key), Mapping)
            for name in given
            if not any(_covers(name, label) for label in labels)
        ]
        if (self.control_horizon or 0) > (self.prediction_horizon or MAX_PREDICTION_HORIZON):
            message = "is longer than prediction_horizon. Shorten it."
            mistakes.append(Mistake("controller.control_horizon", message))
        if mistakes:
            raise StudyError(*mistakes)


@frozen(kw_only=True)
class Knobs:
    """A tuning without units, so that it suits the plant at any operating point.

    Weights are relative to what a typical swing of the outputs costs. `caution` is the
    tightening, in worst prediction errors, and `extra` adds to that by constraint.
    """

    move: float = 1e-2
    correction: float = 0.2
    input: float = 1e-4
    limit: float = 1e3
    caution: float = 1.5
    foresight: int = 3
    emphasis: Mapping[int, float] = field(factory=dict)
    extra: Mapping[int, float] = field(factory=dict)


@frozen(eq=False, kw_only=True)
class Tuning:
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
    def of(
        cls,
        given: ControllerTable,
        knobs: Knobs,
        plant: LinearPlant,
        correction: float,
        miss: Array,
    ) -> Tuning:
        """The given keys, and the knobs' values for the rest. `miss` is the prediction error."""
        labels = _labels(plant.layout)

        def filled(key: str, default: Array) -> Array:
            return _by_element(getattr(given, key), labels[key], default)

        scale = plant.output_scale
        outputs = filled("output_weight", _spread(knobs.emphasis, scale.size, 1) / scale**2)
        swing_cost = float(outputs @ scale**2) or 1.0
        authority = outputs @ plant.effect(plant.outputs) ** 2
        authority = np.maximum(authority, 1e-3 * swing_cost / plant.input_scale**2)
        moves = given.control_horizon or min(3, given.prediction_horizon or 3)
        dead_time = int(plant.dead_time[np.isfinite(plant.dead_time)].max(initial=0))
        soft = np.isfinite(plant.dead_time) & ~plant.input_limits.any(axis=1)
        tightening = soft * (knobs.caution * miss + 1e-3 * plant.limit_scale)
        return cls(
            sample_time=plant.period,
            control_horizon=moves,
            prediction_horizon=given.prediction_horizon
            or min(max(moves, dead_time + knobs.foresight), MAX_PREDICTION_HORIZON),
            output_weight=outputs,
            input_weight=filled("input_weight", knobs.input * authority),
            # A move that costs nothing at all could leave the QP without a single answer.
            move_weight=np.maximum(
                filled("move_weight", knobs.move * authority), 1e-10 * authority
            ),
            limit_weight=filled("limit_weight", knobs.limit * swing_cost / plant.limit_scale**2),
            tightening=filled("tightening", tightening + _spread(knobs.extra, miss.size, 0)),
            correction=correction,
        )

    def as_table(self, layout: Layout) -> dict[str, Any]:
        """The `[controller]` table that gives this very tuning."""
        return {
            "kind": "mpc",
            "sample_time": self.sample_time,
            "control_horizon": self.control_horizon,
            "prediction_horizon": self.prediction_horizon,
            "correction": self.correction,
        } | {
            key: dict(zip(labels, getattr(self, key).tolist(), strict=True))
            for key, labels in _labels(layout).items()
        }


def _labels(layout: Layout) -> dict[str, Sequence[str]]:
    constraints = [constraint.name for constraint in layout.constraints]
    return {
        "output_weight": layout.outputs.labels,
        "input_weight": layout.inputs.labels,
        "move_weight": layout.inputs.labels,
        "limit_weight": constraints,
        "tightening": constraints,
    }


def _covers(name: str, label: str) -> bool:
    """Whether a name is the label, or that of its whole vector or two-sided constraint."""
    return label == name or label.startswith((f"{name}[", f"{name}."))


def _by_element(given: ByName | None, labels: Sequence[str], default: Array) -> Array:
    if not isinstance(given, Mapping):
        return default if given is None else np.full(len(labels), float(given))
    values = default.copy()
    for name in sorted(given, key=len):
        values[[_covers(name, label) for label in labels]] = given[name]
    return values


def _spread(values: Mapping[int, float], size: int, default: float) -> Array:
    return np.array([values.get(index, default) for index in range(size)], dtype=float)
