"""What the controller is run against: many copies of a plant, one sample at a time."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Literal, NamedTuple

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Model, OperatingPoint, Values, quietly
from backoff_fw_mpc.linear import LinearPlant
from backoff_fw_mpc.sampling import split

Fidelity = Literal["linear", "rough", "careful", "precise"]

_MAX_EXPLICIT_STEPS = 64


class Stretch(NamedTuple):
    """A stretch of time over which nothing is switched. Arrays go by copy, then by instant.

    `shares` are the instants, as shares of the sample. `outputs` are deviations from rest at the
    last one, and `carried` is what the next stretch starts from.
    """

    shares: Array
    excess: Array
    rests: Array
    outputs: Array
    carried: Array


class Plant(ABC):
    """Starts at an operating point. `rests` of a stretch are its states, then its unknowns."""

    @abstractmethod
    def start(self, copies: int) -> Array:
        """What each copy carries at rest."""

    @abstractmethod
    def advance(self, carried: Array, inputs: list[Array], disturbances: Array) -> list[Stretch]:
        """One sample. `inputs` are those of all samples so far. The first NaN copy is lost."""


class LinearTwin(Plant):
    """The controller's own model."""

    def __init__(self, plant: LinearPlant, point: OperatingPoint) -> None:
        self._plant, self._point = plant, point
        self._step = np.hstack([plant.A, plant.B, plant.E]).T
        self._limits, self._outputs = np.hstack(plant.limits).T, np.hstack(plant.outputs).T
        self._shares = np.array([0.0, 1.0][: 1 + plant.between_samples])
        shown = min(point.states.size, len(plant.A))
        self._rests = np.eye(len(plant.A), point.rest.size) * (np.arange(point.rest.size) < shown)
        self._rests *= plant.state_scale[:, None]

    def start(self, copies: int) -> Array:
        return np.zeros((copies, len(self._plant.A)))

    def advance(self, carried: Array, inputs: list[Array], disturbances: Array) -> list[Stretch]:
        plant, size = self._plant, carried.shape[1]
        now = np.hstack([carried, inputs[-1], disturbances - plant.layout.disturbances.nominal])
        both = np.stack([now, now], axis=1)
        both[:, 1, :size] = now @ self._step
        seen = both[:, : self._shares.size]
        excess, rests = seen @ self._limits - plant.margins, seen[..., :size] @ self._rests
        outputs = both[:, 1] @ self._outputs
        return [Stretch(self._shares, excess, self._point.rest + rests, outputs, both[:, 1, :size])]


class Equations:
    """A model's equations, compiled over one stretch. It serves every operating point."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._functions: dict[tuple[str, int], _Batched] = {}

    def over(self, scheme: str, intervals: int) -> _Batched:
        """`(rest, held) -> (excess, rests, outputs)` at the ends of equal intervals.

        `held` is the decisions, inputs, disturbances, operating rest and the stretch's duration.
        """
        if (scheme, intervals) not in self._functions:
            self._functions[scheme, intervals] = _Batched(self._build(scheme, intervals))
        return self._functions[scheme, intervals]

    def _build(self, scheme: str, intervals: int) -> Any:
        s, values = self.model.symbolic()
        duration = ca.SX.sym("duration")
        held, rest = ca.vertcat(*s[2:], duration), ca.vertcat(s.states, s.unknowns)
        read = ca.Function("read", [rest, held], [values.excess, values.outputs])
        if scheme == "sampled":
            following = ca.vertcat(values.dynamics, s.unknowns)
            outputs = [values.excess, following, read(following, held)[1]]
            return ca.Function("sample", [rest, held], outputs)
        start, given = ca.MX.sym("start", rest.numel()), ca.MX.sym("held", held.numel())
        grid = np.linspace(0, 1, intervals + 1)
        if scheme == "explicit":
            rates = ca.Function("rates", [s.states, held], [values.dynamics])
            path = ca.simpleRK(rates, 1, 4).mapaccum(intervals)(start, given, given[-1] / intervals)
            rests = ca.horzcat(start, path)
        else:
            dae = {"x": s.states, "p": held, "ode": duration * values.dynamics}
            tolerance = 1e-8 if scheme == "precise" else 1e-6
            size = abs(self.model.layout.states.nominal)
            options = {
                "reltol": tolerance,
                "abstol": tolerance * 1e-2 * min(1, size[size > 0].min(initial=1)),
                "disable_internal_warnings": True,
                "show_eval_warnings": False,
            }
            solver = "idas" if s.unknowns.numel() else "cvodes"
            x0, z0 = ca.vertsplit(start, [0, s.states.numel(), rest.numel()])
            if s.unknowns.numel():
                dae |= {"z": s.unknowns, "alg": values.residuals}
                # Unknowns jump with the inputs, further than IDAS's own start can follow.
                jump = {"x": s.unknowns, "p": ca.vertcat(s.states, held), "g": values.residuals}
                patient = {"error_on_fail": False, "max_iter": 50, "show_eval_warnings": False}
                z0 = ca.rootfinder("jump", "newton", jump, patient)(z0, ca.vertcat(x0, given))
            found = ca.integrator("stretch", solver, dae, 0, grid, options)(x0=x0, z0=z0, p=given)
            rests = ca.vertcat(found["xf"], found["zf"]) if s.unknowns.numel() else found["xf"]
        excess, outputs = read.map(grid.size)(rests, given)
        function = ca.Function("stretch", [start, given], [excess, rests, outputs[:, -1]])
        return function.expand() if scheme == "explicit" else function


class TruePlant(Plant):
    """The study's model. Inputs reach it after their dead times, also between samples.

    It is integrated by CVODES or IDAS. A rough one takes Runge-Kutta steps, which are far quicker,
    unless the model is stiff or has unknowns. `speed` is that of its fastest mode.
    """

    def __init__(
        self,
        equations: Equations,
        point: OperatingPoint,
        period: float,
        speed: float,
        fidelity: Fidelity,
    ) -> None:
        model, layout = equations.model, equations.model.layout
        self._point, self._period, self._layout = point, period, layout
        self._whole, self._left = split(layout.inputs.stack("delay"), period)
        self._edges = np.unique([0, *self._left, 1])
        at_rest = point.states, point.unknowns, point.decisions, *layout.guesses[3:5], point.rest
        self._outputs_at_rest = Values(*model.equations(*at_rest)).outputs.full().ravel()
        # Powers of two, so that nearby operating points share one compiled function.
        steps = 2 ** math.ceil(math.log2(max(speed * period / 1.3, 4)))
        if layout.sampled:
            self._function = equations.over("sampled", 0)
        elif fidelity == "rough" and not point.unknowns.size and steps <= _MAX_EXPLICIT_STEPS:
            self._function = equations.over("explicit", steps)
        else:
            self._function = equations.over(fidelity, min(max(2 * steps, 16), 64))

    def start(self, copies: int) -> Array:
        return np.tile(self._point.rest, (copies, 1))

    def advance(self, carried: Array, inputs: list[Array], disturbances: Array) -> list[Stretch]:
        point, copies, stretches = self._point, len(carried), []
        decisions, rest = (
            np.broadcast_to(v, (copies, v.size)) for v in (point.decisions, point.rest)
        )
        for first, last in zip(self._edges[:-1], self._edges[1:], strict=True):
            ages = (self._whole + (first < self._left)).astype(int)
            acting = np.zeros_like(inputs[-1])
            for j, age in enumerate(ages):
                if age < len(inputs):
                    acting[:, j] = inputs[-1 - age][:, j]
            duration = np.full((copies, 1), (last - first) * self._period)
            held = np.hstack([decisions, acting, disturbances, rest, duration])
            excess, rests, outputs = self._function(carried, held)
            shown = carried[:, None] if self._layout.sampled else rests
            carried = rests[:, -1]
            shares = np.linspace(first, last, excess.shape[1])
            stretches.append(
                Stretch(shares, excess, shown, outputs[:, 0] - self._outputs_at_rest, carried)
            )
        return stretches


class _Batched:
    """A CasADi function, called on each row of its arguments without converting them."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffers: dict[int, Any] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        function, copies = self._function, len(arguments[0])
        if copies not in self._buffers:
            self._buffers[copies] = function.map(copies).buffer()
        buffer, trigger = self._buffers[copies]
        given = [np.ascontiguousarray(argument) for argument in arguments]
        results = [np.empty((copies, *function.size_out(i)[::-1])) for i in range(function.n_out())]
        for place, array in enumerate(given):
            buffer.set_arg(place, array.data)
        for place, array in enumerate(results):
            buffer.set_res(place, array.data)
        try:
            with quietly():
                trigger()
            if not buffer.ret():
                return results
        except RuntimeError:
            pass
        # Find the first row that fails. Those after it are left as NaN, as failures are slow.
        for array in results:
            array.fill(np.nan)
        for part in (np.s_[: copies // 2], np.s_[copies // 2 :]) * (copies > 1):
            for array, found in zip(results, self(*(a[part] for a in given)), strict=True):
                array[part] = found
            if np.isnan(results[0][part]).any():
                break
        return results
