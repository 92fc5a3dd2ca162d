"""What both simulators do around their integrator: scale the plant, and follow it to the end."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import (
    Array,
    BackoffSettings,
    Context,
    OperatingPoint,
    Signal,
    SimulationError,
    Simulator,
    Trajectory,
    finite,
    option,
)
from backoff_fw_direct.delays.past import Lines, Past
from backoff_fw_direct.delays.polynomials import Basis
from backoff_fw_direct.events import Events
from backoff_fw_direct.path_constraints import PathConstraints
from backoff_fw_direct.pieces import Piece
from backoff_fw_direct.response import BreakdownError, Response, RunawayError
from backoff_fw_direct.scales import PlantScales, measure_scales
from backoff_fw_direct.scenarios import Scenarios
from backoff_fw_direct.signals.adjoint import AdjointFactory, History
from backoff_fw_direct.stand_in import StandIn, is_smooth_at
from backoff_fw_direct.trial_runs import measure_swing

STEPS_IN_A_SEGMENT = 800  # Between segments the clock is read, and an oscillation is noticed.
_STEPS_IF_DRIVEN = 2000  # A clock can bring on a pulse that no error estimate sees coming.
_SLIVER = 1e-6  # Of a step: no segment is left this short before the horizon.
_MAX_RESTARTS = 12  # A long step across a kink can defeat an integrator, and a fresh start not.
_CREEP = 1 + 1e-8  # Of the time: a whole segment that gets no further is up against an edge.
_ROUGH_TOLERANCE = 1e-4  # Enough to rank disturbances, in a fraction of the steps.
# Past the horizon an oscillation is judged on windows of a few segments, for so many at most.
_SEGMENTS_IN_A_WINDOW, _MAX_WINDOWS = 3, 12
# Of its range: the change from one half of a window to the other that is not numerical damping.
_CREST_CHANGE, _ROUGH_DRIFT = 3e-3, 0.02
# Second differences over the last steps are a ripple below so many tolerances, and so many swings.
_RIPPLE_STEPS, _RIPPLE_TOLERANCES, _LARGEST_RIPPLE = 50, 1e3, 5e-3
_NO_JUMP = 1e-6  # Of its range: what a limit changes from one piece to the next, by rounding.
_VERY_STIFF = 1e6  # Fastest time constants in a horizon, from which a switch may be the cause.


@frozen
class IntegratorOptions:
    tolerance: float = option(
        1e-8, at_least=1e-13, at_most=1e-3, doc="The error of a step, as a share of the swing."
    )
    max_steps: int = option(50_000, at_least=100, doc="Steps within the horizon before giving up.")
    max_step: float | None = option(None, above=0, doc="The longest step within the horizon.")


@frozen(eq=False)
class AcceptedSteps:
    """An integrator's steps: their times, and a row with the states and the unknowns for each.

    `trouble` is empty if the end was reached or only the steps ran out. `interpolants` holds the
    integrator's own for each step, if it has such.
    """

    time: Array
    values: Array
    trouble: str = ""
    interpolants: Sequence[Callable[[Array], Array]] = ()


class OdeSimulator(Simulator):
    """A subclass integrates one segment of time, and interpolates between its steps."""

    needs = frozenset({"continuous_model"})
    provides = frozenset({"motions", "delays"})
    Options = IntegratorOptions
    steps_in_horizon = 20  # At least. With fewer, the interpolation between them is poor.
    scales: PlantScales
    swing: Array

    def __init__(self, context: Context, options: IntegratorOptions) -> None:
        super().__init__(context, options)
        self._settings = context.settings_as(BackoffSettings)
        self._point: OperatingPoint | None = None
        self._exact: OdeSimulator | None = None
        self.stand_in: StandIn | None = StandIn(self)
        self.scenarios = Scenarios(self)
        self.has_delays = bool(self.model.layout.dead_times.any())

    @abstractmethod
    def integrate(
        self, response: Response, start: Array, span: tuple[float, float], a_stable: bool
    ) -> AcceptedSteps:
        """The steps after `start`: over the span, or the first `STEPS_IN_A_SEGMENT` of them.

        `a_stable` asks for a method that is stable for every step length.
        """

    @abstractmethod
    def dense_output(self, response: Response, steps: AcceptedSteps) -> Callable[[Array], Array]:
        """The states and unknowns at any times."""

    @cached_property
    def rough(self) -> OdeSimulator:
        if self.options.tolerance >= _ROUGH_TOLERANCE:
            return self
        rough = type(self)(self.context, evolve(self.options, tolerance=_ROUGH_TOLERANCE))
        rough._exact, rough.algebra = self, self.algebra
        return rough

    @property
    def is_rough(self) -> bool:
        return self._exact is not None

    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        if self._exact is not None:
            if not self._taken_over(point):
                with suppress(SimulationError):  # Roughness alone may be the cause.
                    return self._simulate(point, disturbance)
            return self._exact.simulate(point, disturbance)
        if found := self._taken_over(point):
            return found[0].simulate(found[1], disturbance)
        try:
            return self._simulate(point, disturbance)
        except SimulationError as error:
            may_be_an_edge = error.left_domain or isinstance(error, BreakdownError | RunawayError)
            if not (may_be_an_edge and self.stand_in and (found := self.stand_in.at(point))):
                raise
            try:
                path = found[0].simulate(found[1], disturbance)
            except BreakdownError:
                raise error from None
            self.stand_in.is_needed = True
            return path

    def _taken_over(self, point: OperatingPoint) -> tuple[OdeSimulator, OperatingPoint] | None:
        """The stand-in and its point, once it is needed."""
        stand_in = (self._exact or self).stand_in
        return stand_in.at(point) if stand_in and stand_in.is_needed else None

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        exact = self._exact or self  # Differences need every digit.
        # A sensitivity misses what a switch adds by coming earlier or later.
        if self.has_jumps or not self._suits_adjoint(point, disturbance, constraint, time):
            return Simulator.gradient(exact, point, disturbance, constraint, time)
        return self.by_adjoint(point, disturbance, constraint)

    def by_adjoint(
        self, point: OperatingPoint, disturbance: Array, constraint: int
    ) -> tuple[Array, Array]:
        """A peak's gradient from its response alone, to a few digits."""
        signal, path = Signal.of(disturbance, self.context.box), self.simulate(point, disturbance)
        return self._adjoint.at(point).gradient(History.of(signal, path, constraint), constraint)

    def _suits_adjoint(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> bool:
        if not self.has_delays:
            return self.scenarios.needs_adjoint(disturbance)
        is_ramp = self.scenarios.is_ramp(disturbance)
        return not is_ramp and self.is_smooth_peak(point, disturbance, constraint, time)

    def is_smooth_peak(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> bool:
        """A peak on a kink moves in time, and one on a jump has two sides."""
        if not (self.algebra.values.excess[constraint].is_smooth() and np.isfinite(time)):
            return False
        path = self.simulate(point, disturbance)
        there = path.excess[path.time == time, constraint]
        return bool(
            not there.size or np.ptp(there) <= _NO_JUMP * np.ptp(path.excess[:, constraint])
        )

    def _simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        if self.stand_in is None:
            self.context.counts["regularized_simulations"] += 1
        self.calibrate(point)
        return self.scenarios.respond(point, disturbance)

    def at_rest(
        self, point: OperatingPoint, scenario: Array, values: Array | None = None
    ) -> Response:
        """The plant before a scenario begins: at the point, or where it has settled otherwise."""
        nominal, start = self.context.box.nominal, point.rest if values is None else values
        past = (
            Past(self.lines, self.basis, start, self.swing, self.options.tolerance)
            if self.has_delays
            else None
        )
        return Response(
            self.algebra, point, scenario, self.swing, start, nominal, 0 * nominal, past=past
        )

    def follow(self, response: Response, end: float, may_end_early: bool = True) -> Piece:
        """One straight piece of a scenario. The last `may_end_early`, on a lasting oscillation."""
        self._refuse_rest_on_a_ramp(response, response.start, 0)
        steps = self.integrate_until(response, end, may_end_early)
        self._refuse_rest_on_a_ramp(response, steps.values[-1], steps.time[-1])
        if self.events:
            self.events.refuse_mixed_unknowns(self, response, steps)
        found = steps.time, steps.values, self.dense_output(response, steps)
        # Among the many pieces of a rough signal, kinks would cost more than all the rest.
        finds_kinks = may_end_early or not self.is_rough or self.events is not None
        return Piece.of(response, found, self.constraints, self.scales.horizon, finds_kinks)

    def longest_step(self) -> float:
        """Within the horizon."""
        steps = _STEPS_IF_DRIVEN if self.scales.driven else self.steps_in_horizon
        return float(self.options.max_step or self.scales.horizon / steps)

    def longest_segment(self) -> float:
        """Within the horizon: short enough that the longest steps cannot use up its budget."""
        return min(self.scales.horizon, STEPS_IN_A_SEGMENT / 2 * self.longest_step())

    @property
    def max_windows(self) -> int:
        return _MAX_WINDOWS

    def is_at(self, time: float, end: float) -> bool:
        """Whether only a sliver would be left before the end."""
        return time + _SLIVER * self.longest_step() > end

    def calibrate(self, point: OperatingPoint) -> None:
        """Set `scales`, and each variable's `swing` as trial runs show it."""
        if point is self._point or self.stand_in is None:  # A stand-in is given its scales.
            return
        if self.rough is not self:
            self.rough.calibrate(point)  # Trial runs need no digits.
            self.scales, self.swing = self.rough.scales, self.rough.swing
        else:
            scales = measure_scales(self.algebra, point, self._settings.horizon)
            if self._point is None or not scales.is_like(self.scales):
                self.scales, self.swing = scales, scales.first
                measure_swing(self, point)
        self._point = point

    def integrate_until(self, response: Response, end: float, may_end_early: bool) -> AcceptedSteps:
        """Segment by segment from time zero."""
        horizon, now, start = self.scales.horizon, 0.0, response.start
        segments, a_stable = [AcceptedSteps(np.zeros(1), start[None])], False
        steps = restarts = past_horizon = 0
        while now < end:
            self.context.check_time()
            target = end if now >= horizon else now + self.longest_segment()
            if now < horizon and self.is_at(target, horizon):
                target = horizon
            if self.is_at(target, end):
                target = end
            integrate = partial(self.events.integrate, self) if self.events else self.integrate
            segment = integrate(response, start, (now, target), a_stable)
            creeps = np.count_nonzero(segment.time < _CREEP * now) > STEPS_IN_A_SEGMENT / 2
            if segment.time.size:
                segments.append(segment)
                now, start = float(segment.time[-1]), segment.values[-1]
            restarts += bool(segment.trouble)
            if restarts > _MAX_RESTARTS or creeps or not segment.time.size:
                raise response.breakdown(start, now, segment.trouble)
            ran_out = now < target and not segment.trouble
            steps += ran_out * STEPS_IN_A_SEGMENT
            if (now < horizon or not may_end_early) and steps >= self.options.max_steps:
                raise response.out_of_steps(segment.values, now)
            ripples = ran_out and self._only_ripples(segment.values)
            if ripples and a_stable and self.is_rough:
                raise response.gave_up(now, "rough steps stall")
            last = segment.values[-_RIPPLE_STEPS:]
            if ripples and not is_smooth_at(self, response.point, last, response.held_at(now)):
                self._refuse_ramps(response, last, now)
            a_stable = ripples and not a_stable
            past_horizon += ran_out and target > horizon and may_end_early
            windows, pending = divmod(past_horizon, _SEGMENTS_IN_A_WINDOW)
            if ran_out and windows and not pending:
                window = np.vstack([s.values for s in segments[-_SEGMENTS_IN_A_WINDOW:]])
                tells_more = a_stable or self._crests_change(window, response.held)
                if windows == self.max_windows or not tells_more:
                    break
        return AcceptedSteps(
            np.concatenate([segment.time for segment in segments]),
            np.vstack([segment.values for segment in segments]),
            interpolants=[piece for segment in segments for piece in segment.interpolants],
        )

    def _refuse_rest_on_a_ramp(self, response: Response, row: Array, time: float) -> None:
        """There an integrator can stick unnoticed, as all of Newton's corrections seem small."""
        states, unknowns = np.split(row, [response.point.states.size])
        held = response.held_at(time)
        own_rates = finite(
            self.algebra.state_matrix(states, unknowns, held, sparse=True).diagonal()
        )
        if abs(own_rates).max() * self.scales.horizon > _VERY_STIFF:
            self._refuse_ramps(response, row[None], time)

    def _refuse_ramps(self, response: Response, rows: Array, time: float) -> None:
        stand_in = (self._exact or self).stand_in
        if stand_in and stand_in.differs(response.point, rows, response.held_at(time)):
            raise response.gave_up(time, "a switch is too steep")

    def _only_ripples(self, values: Array) -> bool:
        """High-order BDF keeps a lightly damped mode alive at the size of its tolerance."""
        bends = abs(np.diff(values[-_RIPPLE_STEPS:], 2, axis=0) / self.swing).max(axis=1, initial=0)
        ripple = min(_RIPPLE_TOLERANCES * self.options.tolerance, _LARGEST_RIPPLE)
        return bool(bends.size and np.median(bends) < ripple)

    def _crests_change(self, values: Array, held: Array) -> bool:
        """Whether an oscillation's crests still rise or fall, so that following it tells more."""
        excess = self.constraints(values, held)
        early, late = np.array_split(excess, 2)
        crests, troughs = late.max(axis=0) - early.max(axis=0), late.min(axis=0) - early.min(axis=0)
        if self.is_rough:
            # Rough steps change the amplitude by themselves, but not the middle.
            return bool(np.any(crests + troughs > _ROUGH_DRIFT * np.ptp(excess, axis=0)))
        return bool(np.any(abs(crests) > _CREST_CHANGE * np.ptp(excess, axis=0)))

    @cached_property
    def events(self) -> Events | None:
        return self._exact.events if self._exact else Events.of(self.model)

    @property
    def has_jumps(self) -> bool:
        return bool(self.events and self.events.has_jumps)

    @cached_property
    def constraints(self) -> PathConstraints:
        return PathConstraints(self.algebra)

    @cached_property
    def basis(self) -> Basis:
        return Basis(self.options.tolerance)

    @cached_property
    def lines(self) -> Lines:
        return self._exact.lines if self._exact else Lines(self.model)

    @cached_property
    def _adjoint(self) -> AdjointFactory:
        return AdjointFactory(self.context, self.algebra)
