"""What the parts pass to one another."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self, TypeAlias

from attrs import field, frozen

from backoff_fw._arrays import Array
from backoff_fw._control.predictive_loop import PredictiveLoop
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.disturbances import Box
from backoff_fw._plugins.method import Status

Ending: TypeAlias = Literal["settled", "moving", "oscillating", "horizon"]
Verdict: TypeAlias = Literal["stable", "no_instability_found", "at_risk", "unstable"]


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
    """The largest excess found for one constraint, with its time and its disturbance.

    With recourse, `decisions` are those under that disturbance. One that `is_unbounded` would grow
    without end under a longer signal.
    """

    excess: float
    time: float
    disturbance: Array
    decisions: Array | None = field(default=None, kw_only=True)
    is_unbounded: bool = field(default=False, kw_only=True)

    @classmethod
    def among(cls, disturbances: Sequence[Array], peaks: Array, times: Array) -> tuple[Self, ...]:
        """Each constraint's worst case, from what `Simulator.peaks` gives for the disturbances."""
        return tuple(
            cls(float(peaks[worst, row]), float(times[worst, row]), disturbances[worst])
            for row, worst in enumerate(peaks.argmax(axis=0))
        )


@frozen(eq=False)
class HeldPeak:
    """A peak that holds an optimum back, or nearly does, with its part of its limit's price.

    `gradient` is that of the peak by the decisions.
    """

    constraint: int
    case: WorstCase
    price: float
    gradient: Array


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
    local finding. `details` go into the result as they are. `held_peaks` may be left out: they
    sharpen the estimate of what a narrower disturbance gains, where peaks tie.
    """

    status: Status
    point: OperatingPoint | None = None
    worst_cases: tuple[WorstCase, ...] = ()
    prices: Array | None = None
    held_peaks: tuple[HeldPeak, ...] = ()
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


@frozen(eq=False, kw_only=True)
class ClosedLoop:
    """The context's model, with the controllers that its equations hold, at an operating point."""

    point: OperatingPoint | None = None
    predictive: PredictiveLoop | None = None
    """A linear plant under a QP, for an analyzer that provides "predictive_loops"."""
    previous: Stability | None = None
    """A hint, which an analyzer may ignore: its own answer before the controller was retuned.

    The caller asks only whether that fault is gone. So the analyzer may look first where it found
    the fault, stop if it is still there, and seek no proof of stability.
    """


@frozen(eq=False)
class Stability:
    """A verdict, what it rests on in words, and the evidence as result keys.

    `growth_rate` is that of the fastest-growing mode, or a bound above it, where that is known.
    """

    verdict: Verdict
    reason: str
    growth_rate: float | None = field(default=None, kw_only=True)
    evidence: Mapping[str, Any] = field(factory=dict, kw_only=True)
