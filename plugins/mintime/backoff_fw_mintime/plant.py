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
)
from backoff_fw_mintime.conditioning import Conditioned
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
    residuals, excess, outputs)` of the model's own states, and the inputs as they arrive.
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
        self.equations = ca.Function("plant", symbols, results)
        self._evaluate = Compiled(symbols, results)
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
                if z.size:
                    z = self._solve_unknowns(z, np.concatenate([x, u, disturbance])).full().ravel()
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
    try:
        return model.steady_states.at(decisions)
    except SimulationError as error:
        message = f"{error}. Every event starts from rest: mend the guesses or nominal values."
        raise StudyError.at(error.key or "model", message) from None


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
