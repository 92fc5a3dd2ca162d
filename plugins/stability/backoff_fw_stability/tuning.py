"""The `[controller]` table of QDMC, and its fit to a model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import repeat

import numpy as np
from attrs import frozen

from backoff_fw.api import Array, Layout, Mistake, option
from backoff_fw.control import by_element, unknown_names
from backoff_fw_stability.impulse_response import MAX_COEFFICIENTS

MAX_HORIZON = 200  # Each predicted step is a dense row for every output.
MAX_MOVES = 50  # Each planned move is an unknown of the QP for every input.
MAX_WEIGHT = 1e12  # Far beyond any use, and its square cannot overflow.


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
        labels = getattr(layout, role).labels
        return np.array(by_element(getattr(self, key), labels, repeat(default)), dtype=float)

    def steps(self, layout: Layout) -> list[range]:
        """For each output, the predicted steps on which its limits hold."""
        whole: tuple[int, ...] = (1, self.prediction_horizon)
        windows = by_element(self.windows, layout.outputs.labels, repeat(whole))
        return [range(window[0], window[-1] + 1) for window in windows]

    def keys_without_limits(self, layout: Layout) -> Iterator[str]:
        """The windows and soft weights of outputs that have no limit."""
        outputs = layout.outputs
        limited = np.isfinite(outputs.lower) | np.isfinite(outputs.upper)
        for key, given in (("windows", self.windows), ("soft_weight", self.soft_weight)):
            if isinstance(given, dict):
                for name in given:
                    if not limited[outputs.spans.get(name) or outputs.labels.index(name)].any():
                        yield f"controller.{key}.{name}"
            elif given and not limited.any():
                yield f"controller.{key}"

    def mistakes(self, layout: Layout) -> list[Mistake]:
        found, horizon = [], self.prediction_horizon
        if self.control_horizon > horizon:
            message = f"must not be above prediction_horizon, which is {horizon}. Lower it."
            found.append(Mistake("controller.control_horizon", message))
        for key, (role, _) in {**_WEIGHTS, "windows": ("outputs", 0)}.items():
            labels = getattr(layout, role).labels
            found += unknown_names(f"controller.{key}", getattr(self, key), labels, role)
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
