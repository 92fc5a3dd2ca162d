"""The `[controller]` table of QDMC, and its fit to a model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Layout, Mistake, Variables, option, suggest
from backoff_fw_stability.impulse import MAX_COEFFICIENTS

MAX_HORIZON = 200
MAX_MOVES = 50
MAX_WEIGHT = 1e12

Value = TypeVar("Value")


@frozen
class Qdmc:
    """Quadratic dynamic matrix control. The cost is the sum of squares of weight times value."""

    coefficients: int | None = option(
        None,
        at_least=1,
        at_most=MAX_COEFFICIENTS,
        doc="Samples in the controller's impulse response model; by default enough for 99.9 %.",
    )
    prediction_horizon: int = option(
        at_least=1, at_most=MAX_HORIZON, doc="The samples over which outputs are predicted."
    )
    control_horizon: int = option(
        1, at_least=1, at_most=MAX_MOVES, doc="The moves that are planned for each input."
    )
    output_weight: float | dict[str, float] = option(
        1.0, at_least=0, at_most=MAX_WEIGHT, doc="For all outputs, or by name (1 where left out)."
    )
    input_weight: float | dict[str, float] = option(
        0.0, at_least=0, at_most=MAX_WEIGHT, doc="For all inputs, or by name (0 where left out)."
    )
    move_weight: float | dict[str, float] = option(
        0.0, at_least=0, at_most=MAX_WEIGHT, doc="For all moves, or by input (0 where left out)."
    )
    soft_weight: float | dict[str, float] | None = option(
        None,
        at_least=1 / MAX_WEIGHT,
        at_most=MAX_WEIGHT,
        doc="Makes output limits soft, with this weight on the excess: for all, or by name.",
    )
    windows: dict[str, tuple[int, ...]] = option(
        {},
        at_least=1,
        doc="By output, the first and last predicted step where its limits hold; by default all.",
    )

    def weights(self, key: str, layout: Layout) -> Array:
        """A weight for each element. A hard limit has an infinite `soft_weight`."""
        role, default = _WEIGHTS[key]
        variables, given = getattr(layout, role), getattr(self, key)
        if isinstance(given, Mapping):
            return np.array(by_element(given, variables, default), dtype=float)
        return np.full(variables.size, default if given is None else given, dtype=float)

    def steps(self, layout: Layout) -> list[range]:
        """For each output, the predicted steps on which its limits hold."""
        windows = by_element(self.windows, layout.outputs, (1, self.prediction_horizon))
        return [range(window[0], window[-1] + 1) for window in windows]

    def mistakes(self, layout: Layout) -> list[Mistake]:
        found, horizon = [], self.prediction_horizon
        if self.control_horizon > horizon:
            message = f"must not be above prediction_horizon, which is {horizon}. Lower it."
            found.append(Mistake("controller.control_horizon", message))
        for key, (role, _) in {**_WEIGHTS, "windows": ("outputs", 0)}.items():
            variables, given = getattr(layout, role), getattr(self, key)
            known = [*variables.spans, *variables.labels]
            found += [
                Mistake(
                    f"controller.{key}.{name}", f"is none of the {role}. {suggest(name, known)}"
                )
                for name in (given if isinstance(given, Mapping) else ())
                if name not in known
            ]
        for name, window in self.windows.items():
            if len(window) not in (1, 2) or not window[0] <= window[-1] <= horizon:
                message = f"must be [first, last], rising from 1 to prediction_horizon = {horizon}."
                found.append(Mistake(f"controller.windows.{name}", message))
        return found


_WEIGHTS = {
    "output_weight": ("outputs", 1.0),
    "input_weight": ("inputs", 0.0),
    "move_weight": ("inputs", 0.0),
    "soft_weight": ("outputs", math.inf),
}


def by_element(given: Mapping[str, Value], variables: Variables, default: Value) -> list[Value]:
    """An element's own entry, or else that of its vector."""
    names = [variable.name for variable in variables for _ in range(variable.size or 1)]
    return [
        given.get(label, given.get(name, default))
        for label, name in zip(variables.labels, names, strict=True)
    ]
