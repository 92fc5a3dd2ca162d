"""What the parts of a back-off pass to one another."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
from attrs import field, frozen

from backoff_fw._arrays import Array
from backoff_fw._models.layout import Variables
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.method import Status

Ending: TypeAlias = Literal["settled", "moving", "oscillating", "horizon"]


@frozen(eq=False)
class Box:
    """The range of the disturbances."""

    lower: Array
    upper: Array
    nominal: Array

    @classmethod
    def of(cls, disturbances: Variables) -> Box:
        return cls(disturbances.lower, disturbances.upper, disturbances.nominal)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def at(self, shares: Array) -> Array:
        """The disturbances at shares of their ranges, from 0 (lower) to 1 (upper)."""
        return np.asarray(self.lower * (1 - shares) + self.upper * shares)


@frozen(eq=False, kw_only=True)
class Trajectory:
    """The response to one disturbance, with a row for each time, from the instant after the step.

    `peak` is each constraint's largest excess, also between the rows, and `peak_time` its time.
    The rows may go on past the horizon, to where the plant settles; `ending` says how it was
    left, and `restless` names the states that had not settled. A steady state alone has one row,
    at time infinity.
    """

    time: Array
    states: Array
    unknowns: Array
    excess: Array
    peak: Array
    peak_time: Array
    inputs: Array | None = None
    ending: Ending = "horizon"
    restless: tuple[str, ...] = ()


@frozen(eq=False)
class WorstCase:
    """The largest excess found for one constraint, with its time and its disturbance."""

    excess: float
    time: float
    disturbance: Array


@frozen(eq=False, kw_only=True)
class BackoffProblem:
    """Find the best decisions for which `excess + tightening <= 0`, for all of `box`, always.

    `start` are decisions to start from, and `scenarios` disturbances already known to matter.
    """

    box: Box
    start: Array
    tightening: Array
    scenarios: tuple[Array, ...] = ()


@frozen(eq=False, kw_only=True)
class Candidate:
    """An optimizer's answer to a `BackoffProblem`, before verification.

    `point` is the best one reached; where none is safe, the least unsafe. `worst_cases` and
    `prices` have an entry for each constraint. `proven` says that `infeasible` is more than a
    local finding. `details` go into the result as they are.
    """

    status: Status
    point: OperatingPoint | None = None
    worst_cases: tuple[WorstCase, ...] = ()
    prices: Array | None = None
    proven: bool = False
    message: str = ""
    details: Mapping[str, Any] = field(factory=dict)


@frozen(eq=False, kw_only=True)
class Region:
    """Where an approximation must hold: around `point`, and along `trajectories` on the true model.

    `refinement` counts how often the approximation has proved too coarse.
    """

    point: OperatingPoint
    box: Box
    trajectories: tuple[Trajectory, ...] = ()
    refinement: int = 0


@frozen(eq=False, kw_only=True)
class Approximation:
    """A simpler model, the region it was made for, and its relative error there, if measured."""

    model: Model
    region: Region
    error: float | None = None
    details: Mapping[str, Any] = field(factory=dict)
