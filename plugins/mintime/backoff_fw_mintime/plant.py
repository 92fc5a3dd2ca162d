"""The user's model as its controller meets it: sampled, from rest, with its inputs' delays."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from attrs import evolve
from numpy.typing import ArrayLike

from backoff_fw.api import (
    Algebra,
    Array,
    ExplicitModel,
    Indices,
    Model,
    OperatingPoint,
    SimulationError,
    StudyError,
    Values,
    Variables,
    show,
)
from backoff_fw.control import (
    Integration,
    Linearizer,
    LinearSystem,
    SampledPlant,
    discretize,
    whole_samples,
)
from backoff_fw_mintime.kinks import smooth_pieces
from backoff_fw_mintime.scaled_system import ROUNDING, ScaledSystem
from backoff_fw_mintime.taps import MAX_STATES, TOO_MANY_STATES, tapped

HUGE = 1e100  # A plant that gets this far has run away, and the square of it is still finite.
_INTERVALS = 4  # Of a sample, after each of which the constraints are evaluated.
_TOLERANCES = 1e-11, 1e-12  # Relative and absolute: far below what a plan's check allows.
_SAME_VALUE = 1e-6, 1e-9  # Relative and absolute, for a steady value that a user has typed.


class OpenLoopResponse(NamedTuple):
    """A row for each step, and for `states` one more.

    `outputs` and `excess` are those just after the step's move. `between` is the largest excess
    until the next move, and `last_outputs` are those just before it.
    """

    states: Array
    outputs: Array
    excess: Array
    between: Array
    last_outputs: Array


class Plant:
    """A model at its rest. Its state is the model's, then the past inputs still on their way.

    `equations` is a CasADi function `(states, unknowns, inputs, disturbances) -> (dynamics,
    residuals, excess, outputs)` of the model's own states, and the inputs as they arrive. A
    constraint may have several rows in `excess`, and `constraint_of` tells whose each row is.
    `matrices` hold around the rest, and everywhere if `is_linear`.

    At rest it has the state `start`, and its `unknowns`, `disturbance` and `outputs`. The inputs
    are then zero; `lower`, `upper` and `max_move` limit them. `line` holds their dead times.

    With `delay` in the model, `layout` also has copies of the states and unknowns upstream of it.
    What `line` holds and `equations` take are then the `sources` of the inputs followed by the
    disturbances' changes from rest.
    """

    def __init__(self, model: Model, sample_time: float) -> None:
        self.model, self.layout, self.sample_time = model, model.layout, sample_time
        inputs = self.layout.inputs
        self.lower, self.upper, self.max_move = inputs.lower, inputs.upper, inputs.stack("max_move")
        self.disturbance, point = _rest(model)
        model, self._point, self.sources = tapped(model, point, self.disturbance)
        self._tapped, self.layout = model, evolve(model.layout, inputs=inputs)
        past = np.ceil(model.layout.inputs.stack("delay") / sample_time - ROUNDING).sum()
        if self.layout.states.size + past > MAX_STATES:
            raise StudyError.at("model", TOO_MANY_STATES)
        self._sampled = SampledPlant(model, sample_time)
        self.line = self._sampled.line
        pick = np.eye(self.line.size + self.sources.size)
        self.applied, self.remembered = pick[self.line.arriving(0)], pick[self.line.shift]
        self.start = np.pad(self._point.states, (0, self.line.size))
        self.unknowns = self._point.unknowns
        s, _ = model.symbolic()
        fixed = s._replace(decisions=self._point.decisions, rest=self._point.rest)
        values = Values(*model.equations(*fixed))
        pieces = [smooth_pieces(row) for row in ca.vertsplit(values.excess)]
        self.constraint_of: Indices = np.repeat(np.arange(len(pieces)), list(map(len, pieces)) or 0)
        excess = ca.vertcat(ca.SX(0, 1), *(row for rows in pieces for row in rows))
        symbols = [s.states, s.unknowns, s.inputs, s.disturbances]
        results = [values.dynamics, values.residuals, excess, values.outputs]
        self.equations = ca.Function("plant", symbols, results)
        jacobian = ca.jacobian(ca.vertcat(*results), ca.vertcat(*symbols))
        # A step function's Jacobian is zero, so the Jacobian alone would call it linear.
        self.is_linear = bool(jacobian.is_constant() and ca.vertcat(*results).is_smooth())
        self.matrices = self._discretized(s.equations(**values._replace(excess=excess)._asdict()))
        self.outputs = self.matrices.outputs_at_rest
        # The states of a transfer model are one choice among many; only what shows has to rest.
        self.hides_states = "input_output_model" in model.capabilities

    def samples(self, times: ArrayLike) -> Indices:
        """Times as whole numbers of samples, rounded up."""
        return whole_samples(times, self.sample_time)

    @cached_property
    def input_range(self) -> Array:
        """The unit in which each input's effort counts: its largest limit, or else 1."""
        ends = abs(np.array([self.lower, self.upper]))
        largest = np.where(np.isfinite(ends), ends, 0).max(axis=0)
        return np.where(largest > 0, largest, 1.0)

    @cached_property
    def largest_steps(self) -> Array:
        """How far each disturbance can go from its rest."""
        ends = np.array([self.layout.disturbances.lower, self.layout.disturbances.upper])
        return np.asarray(abs(ends - self.disturbance).max(axis=0))

    @cached_property
    def conditioned(self) -> ScaledSystem:
        """`matrices` in the units and states that suit a solver."""
        rest = None if self.is_linear else self.start
        return ScaledSystem(
            self.matrices, self.input_range, self.largest_steps, self.hides_states, rest
        )

    @cached_property
    def limit_sizes(self) -> Array:
        """Each constraint's limit, or where that is zero, its scale."""
        limits = np.array([abs(constraint.limit or 0.0) for constraint in self.layout.constraints])
        scales = np.zeros(limits.size)
        by_row = np.maximum(self.matrices.slack, self.conditioned.constraint_unit)
        np.maximum.at(scales, self.constraint_of, by_row)
        return np.where(limits > 0, limits, scales)

    def steps_to_grow(self, factor: float) -> float:
        """The steps within which an error grows by no more than a factor; infinite if stable."""
        radius = self.conditioned.radius
        return max(1, math.log(factor) // math.log(radius)) if radius > 1 + ROUNDING else math.inf

    def simulate(
        self, inputs: Array, disturbance: Array, start: Array | None = None
    ) -> OpenLoopResponse:
        """The response of the model's own equations to a row of inputs for each step."""
        steps, first = len(inputs), self.start if start is None else start
        states = np.tile(np.r_[first, self.unknowns], (steps + 1, 1))
        outputs, last_outputs = np.zeros((2, steps, self.outputs.size))
        excess = np.zeros((steps, len(self.layout.constraints)))
        between = np.full_like(excess, -math.inf)
        relative, absolute = _TOLERANCES
        least_unit = min(1.0, self.conditioned.state_unit.min())
        integration = Integration(_INTERVALS, relative, absolute * least_unit)
        for step, row in enumerate(inputs):
            taps = np.r_[row, disturbance - self.disturbance][None, self.sources]
            segments, outputs[step], last_outputs[step], states[step + 1] = self._sampled.step(
                self._point, states[step, None], taps, disturbance[None], integration
            )
            excess[step] = segments[0].excess[0, 0]
            if not self.layout.sampled:
                between[step] = np.vstack([part.excess[0] for part in segments])[1:].max(axis=0)
            found = np.concatenate([states[step + 1], excess[step], outputs[step]])
            if not np.isfinite(found).all():
                message = f"it runs away or leaves its domain at time {step * self.sample_time:g}"
                raise SimulationError(message, disturbance)
        return OpenLoopResponse(states[:, : first.size], outputs, excess, between, last_outputs)

    def readings(self, path: OpenLoopResponse, inputs: Array, disturbance: Array) -> Array:
        """A path's outputs as they are measured: just before each move, which may show in them."""
        states = path.states[0, : self.layout.states.size]
        held = Algebra.hold(self._point, disturbance)
        unknowns = self._algebra.solve(states, self.unknowns, held)
        if unknowns is None:
            raise SimulationError("its unknowns have no solution", disturbance)
        first = self.equations(states, unknowns, 0, disturbance)[3].full().T
        return np.vstack([first, path.last_outputs])[: len(inputs)]

    @cached_property
    def _algebra(self) -> Algebra:
        return Algebra(self._tapped)

    def _discretized(self, equations: Any) -> LinearSystem:
        """The matrices at rest, with a row for each smooth piece of the constraints."""
        layout = evolve(
            self._tapped.layout,
            disturbances=self.layout.disturbances.with_nominal(self.disturbance),
            constraints=tuple(self.layout.constraints[index] for index in self.constraint_of),
        )
        try:
            system = Linearizer(ExplicitModel(layout, equations)).at(self._point).system
        except SimulationError:
            message = "are not fixed by their equations at rest. Check those equations."
            raise StudyError.at("model.unknowns", message) from None
        system = discretize(system, self.sample_time, layout.inputs.stack("delay"))
        if self._tapped is not self.model:
            by_sources = np.eye(self.lower.size + self.disturbance.size)[self.sources]
            u, d = np.hsplit(by_sources, [self.lower.size])
            m, B, D, H = system, system.B, system.D, system.H
            system = evolve(
                m, B=B @ u, D=D @ u, H=H @ u, E=m.E + B @ d, F=m.F + D @ d, J=m.J + H @ d
            )
        if not abs(np.hstack([system.A, system.B, system.E])).max() < HUGE:
            message = "is too long: the plant runs away in one sample."
            raise StudyError.at("model.sample_time", message)
        return system


def _rest(model: Model) -> tuple[Array, OperatingPoint]:
    """The disturbances before any event, and the steady state under them."""
    layout, matrices = model.layout, model.matrices
    decisions, disturbance = layout.decisions.nominal, layout.disturbances.nominal
    if matrices is not None:
        # Matrices describe deviations, so their disturbances rest at zero unless `nominal` says.
        disturbance = np.where(layout.disturbances.stack("has_nominal"), disturbance, 0.0)
        if not (matrices.S @ decisions + matrices.E @ disturbance).any():
            origin = OperatingPoint(decisions, np.zeros(layout.states.size), np.zeros(0), 0.0)
            return disturbance, origin
    if matrices is not None or layout.states.stack("pinned").any():
        # A state with an `initial` value has to be at rest too, and that value is its guess.
        free = Variables(evolve(state, pinned=False) for state in layout.states)
        resting = layout.disturbances.with_nominal(disturbance)
        model = ExplicitModel(evolve(layout, states=free, disturbances=resting), model.equations)
    try:
        point = model.steady_states.at(decisions)
    except SimulationError as error:
        message = f"{error}. Every event starts from rest: mend the guesses or nominal values."
        raise StudyError.at(error.key or "model", message) from None
    for state in layout.states:
        value = point.states[layout.states.spans[state.name]]
        if state.pinned and not np.allclose(value, state.nominal, *_SAME_VALUE):
            message = (
                f"is not its value at rest, {show(value.squeeze().tolist())}, from which every "
                "event starts. Use `guess`."
            )
            raise StudyError.at(f"model.states.{state.name}.initial", message)
    return disturbance, point
