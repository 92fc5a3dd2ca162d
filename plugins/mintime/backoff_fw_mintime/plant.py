"""The user's model as its controller meets it: sampled, from rest, with its inputs' delays."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import (
    Array,
    Compiled,
    ExplicitModel,
    Model,
    OperatingPoint,
    SimulationError,
    StudyError,
    Values,
    Variables,
    show,
)
from backoff_fw_mintime.conditioning import Conditioned
from backoff_fw_mintime.kinks import smooth_pieces
from backoff_fw_mintime.linear import linearize

_LOOKS_PER_SAMPLE = 4


@frozen(eq=False)
class Path:
    """A row for each step, and for `states` one more. `between` is the excess between samples."""

    states: Array
    outputs: Array
    excess: Array
    between: Array


class Plant:
    """A model at its rest. Its state is the model's, then the past inputs still on their way.

    `equations` is a CasADi function `(states, unknowns, inputs, disturbances) -> (dynamics,
    residuals, excess, outputs)` of the model's own states, and the inputs as they arrive. A
    constraint may have several rows in `excess`, and `constraint_of` tells whose each row is.
    `matrices` hold around the rest, and everywhere if `is_linear`.
    """

    def __init__(self, model: Model, sample_time: float) -> None:
        self.model, self.layout, self.sample_time = model, model.layout, sample_time
        inputs = self.layout.inputs
        self.lower, self.upper, self.max_move = inputs.lower, inputs.upper, inputs.stack("max_move")
        self.disturbance = resting_disturbance(model)
        point = _operating_point(model, self.disturbance)
        s, _ = model.symbolic()
        values = Values(*model.equations(*s._replace(decisions=point.decisions, rest=point.rest)))
        symbols = [s.states, s.unknowns, s.inputs, s.disturbances]
        results = [values.dynamics, values.residuals, values.excess, values.outputs]
        self._evaluate = Compiled(symbols, results)
        pieces = [smooth_pieces(row) for row in ca.vertsplit(values.excess)]
        self.constraint_of = np.repeat(np.arange(len(pieces)), list(map(len, pieces)) or 0)
        results[2] = ca.vertcat(ca.SX(0, 1), *(row for rows in pieces for row in rows))
        self.equations = ca.Function("plant", symbols, results)
        self.applied, self.remembered = _delay_lines(self.samples(inputs.stack("delay")))
        self.start = np.pad(point.states, (0, len(self.remembered)))
        self.unknowns = point.unknowns
        rest = [point.states, point.unknowns, np.zeros(inputs.size), self.disturbance]
        self.outputs = self._evaluate(*rest)[3]
        hold_time = None if self.layout.sampled else sample_time
        matrices, self.is_linear = linearize(self.equations, rest, hold_time)
        self.matrices = matrices.delayed(self.applied, self.remembered)
        # The states of a transfer model are one choice among many; only what shows has to rest.
        self.hides_states = "input_output_model" in model.capabilities

    def samples(self, times: Any) -> Any:
        """Times as whole numbers of samples, rounded up."""
        return np.ceil(np.asarray(times) / self.sample_time - 1e-9).astype(int)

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
    def conditioned(self) -> Conditioned:
        """`matrices` in the units and states that suit a solver."""
        return Conditioned(self.matrices, self.input_range, self.largest_steps, self.hides_states)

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
        return max(1, math.log(factor) // math.log(radius)) if radius > 1 + 1e-9 else math.inf

    def simulate(self, inputs: Array, disturbance: Array, start: Array | None = None) -> Path:
        """The response of the model's own equations to a row of inputs for each step."""
        x, past = np.split(self.start if start is None else start, [self.layout.states.size])
        z, steps = self.unknowns, len(inputs)
        states = np.zeros((steps + 1, self.start.size))
        outputs = np.zeros((steps, self.outputs.size))
        excess = np.zeros((steps, len(self.layout.constraints)))
        between = np.full_like(excess, -math.inf)
        states[0] = np.concatenate([x, past])
        for step, row in enumerate(inputs):
            both = np.concatenate([past, row])
            u, past = self.applied @ both, self.remembered @ both
            try:
                z = self._unknowns_at(x, z, u, disturbance)
                following, _, excess[step], outputs[step] = self._evaluate(x, z, u, disturbance)
                if not self.layout.sampled:
                    following, z, between[step] = self._integrate(x, z, u, disturbance)
            except RuntimeError:
                following = np.full(x.size, math.nan)
            if not np.isfinite(np.concatenate([following, excess[step], outputs[step]])).all():
                message = f"it runs away or leaves its domain at time {step * self.sample_time:g}"
                raise SimulationError(message, disturbance)
            x = following
            states[step + 1] = np.concatenate([x, past])
        return Path(states, outputs, excess, between)

    def readings(self, path: Path, inputs: Array, disturbance: Array) -> Array:
        """A path's outputs as they are measured: just before each move, which may show in them."""
        size, z, u = self.layout.states.size, self.unknowns, np.zeros(self.lower.size)
        readings = np.zeros((len(inputs), self.outputs.size))
        for reading, state, row in zip(readings, path.states, inputs, strict=False):
            z = self._unknowns_at(state[:size], z, u, disturbance)
            reading[:] = self._evaluate(state[:size], z, u, disturbance)[3]
            u = self.applied @ np.concatenate([state[size:], row])
        return readings

    def _unknowns_at(self, x: Array, guess: Array, u: Array, d: Array) -> Array:
        if not guess.size:
            return guess
        try:
            return np.ravel(self._solve_unknowns(guess, np.concatenate([x, u, d])).full())
        except RuntimeError:
            raise SimulationError("its unknowns have no solution", d) from None

    def _integrate(self, x: Array, z: Array, u: Array, d: Array) -> tuple[Array, Array, Array]:
        found = self._integrator(x0=x, z0=z, p=np.concatenate([u, d]))
        looks = list(zip(found["xf"].full().T, found["zf"].full().T, strict=True))
        excess = [self._evaluate(states, unknowns, u, d)[2] for states, unknowns in looks]
        return *looks[-1], np.max(excess, axis=0)

    @cached_property
    def _integrator(self) -> Any:
        x, z, u, d = symbols = self.equations.sx_in()
        rates, residuals, _, _ = self.equations(*symbols)
        system = {"x": x, "z": z, "p": ca.vertcat(u, d), "ode": rates, "alg": residuals}
        grid = np.linspace(0, self.sample_time, _LOOKS_PER_SAMPLE + 1)[1:]
        options = {
            "reltol": 1e-11,
            "abstol": 1e-12 * min(1.0, self.conditioned.state_unit.min()),
            "max_num_steps": 100_000,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        return ca.integrator("sample", "idas" if z.numel() else "cvodes", system, 0, grid, options)

    @cached_property
    def _solve_unknowns(self) -> Any:
        x, z, u, d = symbols = self.equations.sx_in()
        system = {"x": z, "p": ca.vertcat(x, u, d), "g": self.equations(*symbols)[1]}
        return ca.rootfinder("unknowns", "newton", system, {"show_eval_warnings": False})


def resting_disturbance(model: Model) -> Array:
    """Matrices describe deviations, so their disturbances rest at zero unless `nominal` says."""
    disturbances = model.layout.disturbances
    if model.matrices is None:
        return disturbances.nominal
    return np.where(disturbances.stack("has_nominal"), disturbances.nominal, 0.0)


def _operating_point(model: Model, disturbance: Array) -> OperatingPoint:
    layout, matrices = model.layout, model.matrices
    decisions = layout.decisions.nominal
    if matrices is not None:
        if not (matrices.S @ decisions + matrices.E @ disturbance).any():
            return OperatingPoint(decisions, np.zeros(layout.states.size), np.zeros(0), 0.0)
        resting = (v if v.has_nominal else evolve(v, nominal=0.0) for v in layout.disturbances)
        layout = evolve(layout, disturbances=Variables(resting))
        model = ExplicitModel(layout, model.equations, matrices)
    # A state with an `initial` value has to be at rest too, and that value is its guess.
    if layout.states.stack("pinned").any():
        free = Variables(evolve(state, pinned=False) for state in layout.states)
        model = ExplicitModel(evolve(layout, states=free), model.equations, matrices)
    try:
        point = model.steady_states.at(decisions)
    except SimulationError as error:
        message = f"{error}. Every event starts from rest: mend the guesses or nominal values."
        raise StudyError.at(error.key or "model", message) from None
    for state in layout.states:
        value = point.states[layout.states.spans[state.name]]
        if state.pinned and not np.allclose(value, state.nominal, rtol=1e-6, atol=1e-9):
            message = (
                f"is not its value at rest, {show(value.squeeze().tolist())}, from which every "
                "event starts. Use `guess`."
            )
            raise StudyError.at(f"model.states.{state.name}.initial", message)
    return point


def _delay_lines(delays: Any) -> tuple[Array, Array]:
    """The inputs that arrive, and the next past inputs, from the past inputs and the new ones."""
    extra = int(delays.sum())
    pick = np.eye(extra + delays.size)
    applied, remembered = [], []
    for index, end in enumerate(np.cumsum(delays)):
        line = [extra + index, *range(end - delays[index], end)]
        applied.append(line[-1])
        remembered += line[:-1]
    return pick[applied], pick[remembered]
