"""A controller at work: what a loop simulator calls at each sample."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

from attrs import field, frozen

from backoff_fw._arrays import Array
from backoff_fw._control.predictive_loop import PredictiveLoop


class Move(NamedTuple):
    """The inputs to hold until the next sample, with a row for each loop, and what to remember.

    A law with a `predictive_loop` adds the `multipliers` that its `ParametricQp` gave.
    """

    inputs: Array
    state: Any = None
    multipliers: Array | None = None


class ControlLaw(ABC):
    """One tuning of a controller at one operating point. It runs many loops side by side."""

    @abstractmethod
    def step(self, state: Any, measurements: Array) -> Move:
        """Decide the inputs. `state` is that of the last `Move`, and None at the first sample.

        `measurements` has a row for each loop and a column for each measured output: its
        deviation from the operating point, as it arrives after its measurement delay.
        """

    def predictive_loop(self, gain: float = 1.0) -> PredictiveLoop | None:
        """Its loop around the plant that it was designed for, if it solves a QP at each sample.

        The state starts with the plant's, and `signals` holds the inputs of the last sample under
        their labels. The inputs have `gain` times the effect that the controller expects.
        """
        return None

    def table(self) -> Mapping[str, Any]:
        """The keys of `[controller]` that it has filled in, so that a study can repeat it."""
        return {}


@frozen
class TuningParameter:
    """A figure that `[controller]` leaves open, for the optimizer to choose among `choices`.

    Where a loop is fragile, it tries the first of every parameter's `detuned` values, then the
    second, and so on. A `last_resort` gives up something that the controller otherwise offers, and
    is tried only where no point is safe without it.
    """

    default: float
    choices: tuple[float, ...]
    detuned: tuple[float, ...] = ()
    last_resort: float | None = None


@frozen
class Tuning:
    """What the optimizer has chosen: values of tuning parameters, by name. Others keep defaults.

    `tightening` asks a controller that heeds constraints to aim further inside some, by index.
    """

    values: Mapping[str, float] = field(factory=dict)
    tightening: Mapping[int, float] = field(factory=dict)
