"""The gradients of the peaks after a step, from SUNDIALS' forward and adjoint sensitivities."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import Factory, define

from backoff_fw.api import Array, Compiled, OperatingPoint, SimulationError, finite, quietly
from backoff_fw_direct.interpolation import LagrangeInterpolant
from backoff_fw_direct.kinks import kink_arguments
from backoff_fw_direct.step_recorder import StepRecorder, accepted

if TYPE_CHECKING:
    from backoff_fw_direct.cvodes import Cvodes

_MAX_FORWARD_DIRECTIONS = 8  # With more, one adjoint run is quicker than forward sensitivities.
_STEPS_PER_CHECKPOINT = 500  # Of an adjoint run. Each checkpoint restarts the integrator.
_GRADIENT_TOLERANCE = 1e-7  # A gradient only steers, so it needs fewer digits than a peak.
_FEW_CONSTRAINTS = 4  # Runs that each end at one peak cost no more than one through them all.
_CORNERS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_ALIKE = 0.1  # Of a gradient: it changes less from before a smooth peak to after it.
_TIMES_AT_ONCE = 32  # Each takes the sensitivities of all states at six steps into memory.


class _Step(NamedTuple):
    """The arguments of a run: numbers, or their symbols.

    `by_rest` is the steady state's Jacobian, and `units` a natural step in each decision and
    disturbance, so that the sensitivities are of a size.
    """

    held: Any
    unknowns: Any
    swing: Any
    rows: Any
    by_rest: Any
    units: Any


@define
class _Demand:
    """How many gradients one response was asked for; then all of them, by constraint and time."""

    count: int = 0
    gradients: dict[tuple[int, float], Array] = Factory(dict)


class Sensitivities:
    """Each gradient is by the decisions and then the disturbances; the operating point follows.

    A peak gets a run of its own, until those of one response have cost as much as a run for all.
    """

    def __init__(self, owner: Cvodes) -> None:
        self._owner, self._algebra, layout = owner, owner.algebra, owner.model.layout
        self._directions = layout.decisions.size + layout.disturbances.size
        self.has_many_directions = self._directions > _MAX_FORWARD_DIRECTIONS
        self._point: OperatingPoint | None = None
        self._demands: dict[bytes, _Demand] = {}

    def of_peak(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> Array | None:
        """None where the integrator fails."""
        if point is not self._point:
            self._point, self._demands = point, {}
        demand = self._demands.setdefault(disturbance.tobytes(), _Demand())
        if demand.count == self._runs_worth_one_for_all:
            with suppress(RuntimeError, SimulationError):
                demand.gradients = self._of_all_peaks(point, disturbance, np.isinf(time))
        demand.count += 1
        gradient = demand.gradients.get((constraint, time))
        if gradient is None or not np.isfinite(gradient).all():
            try:
                gradient = self._of_one_peak(point, disturbance, constraint, time)
            except RuntimeError:
                return None
        return gradient.copy() if np.isfinite(gradient).all() else None

    @cached_property
    def _runs_worth_one_for_all(self) -> int | None:
        owner, residuals = self._owner, self._algebra.values.residuals
        if len(self._algebra.layout.constraints) <= _FEW_CONSTRAINTS or not owner.stand_in:
            return None
        if kink_arguments(residuals, owner.variables, operations=_CORNERS)[0].numel():
            return None  # An unknown's sensitivity jumps there, unseen between two steps.
        return 0 if self._is_forward else self._directions

    @cached_property
    def _is_forward(self) -> bool:
        """Adjoints cost the same for any number of directions, but IDAS often cannot start them."""
        return self._algebra.unknowns.numel() > 0 or not self.has_many_directions

    @cached_property
    def _has_sharp_peaks(self) -> bool:
        """Whether an excess can have a kink in time. One in a rate leaves the states smooth."""
        owner, values = self._owner, ca.vertcat(*self._algebra.values[1:3])
        return not owner.stand_in or kink_arguments(values, owner.variables)[0].numel() > 0

    def _step(self, point: OperatingPoint, disturbance: Array) -> _Step:
        owner, layout = self._owner, self._algebra.layout
        held = self._algebra.hold(point, disturbance)
        unknowns = self._algebra.after_step(point, disturbance)
        ranges = layout.disturbances.upper - layout.disturbances.lower
        return _Step(
            held,
            unknowns,
            owner.swing,
            owner.residual_sizes(np.r_[point.states, unknowns], held, owner.swing),
            owner.model.steady_states.slope(point).ravel("F"),
            np.r_[layout.decisions.natural_steps(point.decisions), np.where(ranges, ranges, 1)],
        )

    def _of_one_peak(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> Array:
        owner, step, states = self._owner, self._step(point, disturbance), point.states.size
        may_be_sharp = self._has_sharp_peaks and time < owner.scales.end
        if np.isinf(time):
            time = float(owner.simulate(point, disturbance).time[-1])
        by_states = self._algebra.slopes(point.states, step.unknowns, step.held)[1][constraint]
        size = float(abs(finite(by_states[:states])) @ step.swing[:states]) or 1.0
        weights = np.eye(1, len(self._algebra.layout.constraints), constraint).ravel() / size
        with quietly():
            ends = min(time, owner.scales.end) * (1 + self._aside(may_be_sharp))
            sides = [self._at_the_end(*step, end, weights)[0] for end in ends]
        return np.asarray(_along_the_peak(sides[0], sides[-1]) * (size / step.units))

    def _of_all_peaks(
        self, point: OperatingPoint, disturbance: Array, when_settled: bool
    ) -> dict[tuple[int, float], Array]:
        """From one forward run, which is read between its steps. A peak on a kink is left out."""
        path, step = self._owner.simulate(point, disturbance), self._step(point, disturbance)
        peak_times = path.peak_time + (np.inf if when_settled else 0)
        ends = np.minimum(peak_times, path.time[-1]) * (1 + self._aside(self._has_sharp_peaks))
        read = self._recorded_run(step, ends.max() or path.time[1])
        sides = np.array([self._read_at(step, read, times) for times in ends])
        is_smooth = np.ptp(sides, axis=0).max(axis=1) <= _ALIKE * abs(sides).max(axis=(0, 2))
        gradients = sides.mean(axis=0) / step.units
        return {(k, peak_times[k]): gradients[k] for k in np.flatnonzero(is_smooth).tolist()}

    def _aside(self, may_be_sharp: bool) -> Array:
        """A column of the shares of its time, by which to look before and after a peak."""
        share = self._owner.options.tolerance**0.5
        return np.array([[-share], [share]] if may_be_sharp else [[0.0]])

    def _read_at(self, step: _Step, read: Callable[[Array], Array], times: Array) -> Array:
        """Each constraint's gradient at its own time."""
        times, places = np.unique(times, return_inverse=True)
        gradients = np.empty((places.size, self._directions))
        for first in range(0, times.size, _TIMES_AT_ONCE):
            for place, row in enumerate(read(times[first : first + _TIMES_AT_ONCE]), first):
                jacobian = self._of_excess(*step, row)[0].reshape(self._directions, -1).T
                gradients[places == place] = jacobian[places == place]
        return gradients

    def _recorded_run(self, step: _Step, length: float) -> Callable[[Array], Array]:
        """A function from times to rows: the scaled variables, then each of their sensitivities."""
        recorder, count = self._recorder, self._directions
        assert recorder.tangents is not None
        try:
            with quietly():
                self._recording(*step, length)
        finally:
            recorder.take()
            values, tangents = np.hsplit(recorder.tangents.take(), 2)
        tags = np.rint(tangents[:, 1])
        columns = [values[tags == 1], *(tangents[tags == 1 + k, 2:] for k in range(count))]
        rows = accepted(np.hstack(columns))
        return LagrangeInterpolant(length * rows[:, 0], rows[:, 2:])

    @cached_property
    def _recorder(self) -> StepRecorder:
        return StepRecorder(2 + self._owner.variables.numel(), tangents=True)

    @cached_property
    def _symbols(self) -> _Step:
        size, unknowns = self._owner.variables.numel(), self._algebra.unknowns.numel()
        by_rest = size * self._algebra.layout.decisions.size
        sizes = self._algebra.held.numel(), unknowns, size, unknowns, by_rest, self._directions
        return _Step(*map(ca.MX.sym, _Step._fields, sizes))

    def _moved(self, change: Any) -> Any:
        """`held`, after a change of the decisions and disturbances in their units."""
        step, count = self._symbols, self._algebra.layout.decisions.size
        moves, by_rest = change * step.units, ca.reshape(step.by_rest, step.swing.numel(), count)
        return step.held + ca.vertcat(moves, ca.mtimes(by_rest, moves[:count]))

    def _excess(self, change: Any, scaled: Any) -> Any:
        """At variables that are given as the integrator has them."""
        algebra, step = self._algebra, self._symbols
        excess = ca.Function("g", [self._owner.variables, algebra.held], [algebra.values.excess])
        return excess(step.held[self._directions :] + step.swing * scaled, self._moved(change))

    def _end_of_run(self, problem: dict[str, Any], change: Any, *last_parameters: Any) -> Any:
        """The scaled variables. The parameters that are left begin with the length of the run."""
        options, step, states = self._owner.options, self._symbols, problem["x"].numel()
        tolerance, has_unknowns = max(options.tolerance, _GRADIENT_TOLERANCE), problem["z"].numel()
        integrator = self._owner.build(
            problem,
            max_num_steps=options.max_steps // 2,
            abstol=tolerance,
            reltol=tolerance,
            steps_per_checkpoint=_STEPS_PER_CHECKPOINT,
            # It doubles the work of a Newton step, and seldom saves one.
            second_order_correction="quad" not in problem,
            # At a kink an unknown's sensitivity jumps, which no step length could follow.
            **({"suppress_algebraic": True} if has_unknowns else {}),
        )
        moved, origin = self._moved(change), step.held[self._directions :]
        start = ca.vertcat(moved[self._directions :][:states], step.unknowns)
        x, z = ca.vertsplit((start - origin) / step.swing, [0, states, origin.numel()])
        level = ca.DM.zeros(self._algebra.layout.disturbances.size)
        parameters = ca.vertcat(moved, level, origin, step.swing, step.rows, *last_parameters)
        end = integrator(x0=x, z0=z, p=parameters)
        return ca.vertcat(end["xf"], end["zf"])

    @cached_property
    def _at_the_end(self) -> Compiled:
        """The gradient of a weighted excess. Its last element is by the logarithm of the length."""
        length = ca.MX.sym("length")
        weights = ca.MX.sym("weights", len(self._algebra.layout.constraints))
        change = ca.MX.sym("change", self._directions + 1)
        end = self._end_of_run(self._owner.problem, change[:-1], length * (1 + change[-1]))
        value = ca.dot(weights, self._excess(change[:-1], end))
        gradient = _forward(value, change) if self._is_forward else ca.gradient(value, change)
        return _unchanged(change, [*self._symbols, length, weights], gradient)

    @cached_property
    def _recording(self) -> Compiled:
        """A forward run for the recorder. The sensitivity of a *tag* tells it each direction."""
        problem, tag, length = self._owner.problem, ca.SX.sym("tag"), ca.MX.sym("length")
        recorded = self._recorder(ca.vertcat(problem["t"], tag, problem["x"], problem["z"]))
        problem = problem | {"p": ca.vertcat(problem["p"], tag), "quad": recorded}
        change = ca.MX.sym("change", self._directions)
        tags = ca.dot(ca.DM(1 + np.arange(self._directions)), change)
        end = self._end_of_run(problem, change, length, tags)
        return _unchanged(change, [*self._symbols, length], _forward(end, change))

    @cached_property
    def _of_excess(self) -> Compiled:
        """The Jacobian of the excess, from a row of a recorded run."""
        row = ca.MX.sym("row", self._owner.variables.numel(), 1 + self._directions)
        change = ca.MX.sym("change", self._directions)
        excess = self._excess(change, ca.mtimes(row, ca.vertcat(1, change)))
        return _unchanged(change, [*self._symbols, row], _forward(excess, change))


def _forward(values: Any, change: Any) -> Any:
    return ca.jtimes(values, change, ca.DM.eye(change.numel()))


def _unchanged(change: Any, arguments: list[Any], expression: Any) -> Compiled:
    """The expression where the `change` is zero."""
    at = ca.Function("gradient", [change, *arguments], [expression])
    return Compiled(arguments, [at(np.zeros(change.numel()), *arguments)])


def _along_the_peak(before: Array, after: Array) -> Array:
    """A peak's gradient, from those just before and after it. Each ends with the one by time.

    A peak on a kink moves in time, to where its rising side meets its falling side.
    """
    rise, fall = max(before[-1], 0), max(-after[-1], 0)
    share = fall / (rise + fall) if rise else 0.0
    return np.asarray(share * before + (1 - share) * after)[:-1]
