"""CVODES, or IDAS where there are algebraic unknowns, through CasADi."""

from __future__ import annotations

import re
from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, OperatingPoint, finite, quietly
from backoff_fw_direct.interpolation import through_steps
from backoff_fw_direct.stepping import STEPS_IN_A_STRETCH, SteppingSimulator, Stretch

_MAX_FORWARD_DIRECTIONS = 8


class _StepRecorder(ca.Callback):  # type: ignore[misc]
    """Poses as a quadrature, which SUNDIALS evaluates once at each step that it accepts.

    CasADi has no other way to see the integrator's own steps.
    """

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        self.steps = bytearray()
        self.construct(
            "steps", {"never_inline": True, "is_diff_in": [False], "is_diff_out": [False]}
        )

    def get_sparsity_in(self, index: int) -> Any:
        return ca.Sparsity.dense(self.size)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        self.steps += arguments[0]
        results[0][:] = b"\0\0\0\0\0\0\0\0"
        return 0


class Cvodes(SteppingSimulator):
    """CVODES and IDAS, with exact sensitivities."""

    name = "cvodes"
    provides = frozenset({"exact_gradients"})

    def rescaled(self) -> None:
        self._integrators: dict[tuple[bool, bool], Compiled] = {}

    def advance(
        self,
        point: OperatingPoint,
        held: Array,
        start: Array,
        span: tuple[float, float],
        calm: bool,
    ) -> Stretch:
        assert self.scales is not None
        length, recorder, trouble = span[1] - span[0], self._recorder, ""
        integrator = self._integrator(span[1] <= self.scales.horizon, calm)
        recorder.steps = bytearray()
        try:
            with quietly():
                integrator(
                    (start - point.rest) / self.swing,
                    np.concatenate([held, point.rest, self.swing, [length]]),
                )
        except RuntimeError as error:
            trouble = _reason(error)
        rows = np.frombuffer(bytes(recorder.steps)).reshape(-1, recorder.size)
        # Times that a later step falls back behind belong to steps that were taken back.
        later = np.minimum.accumulate(np.append(rows[1:, 0], np.inf)[::-1])[::-1]
        rows = rows[(rows[:, 0] < later[: len(rows)]) & np.isfinite(rows).all(axis=1)]
        time = np.where(rows[:, 0] >= 1 - 1e-14, span[1], span[0] + rows[:, 0] * length)
        fresh = time > np.append(span[0], time[:-1])
        values = point.rest + self.swing * rows[fresh, 1:]
        return Stretch(time[fresh], values, "" if "TOO_MUCH_WORK" in trouble else trouble)

    def dense_output(
        self, stretches: list[Stretch], time: Array, values: Array, held: Array
    ) -> Callable[[Array], Array]:
        return through_steps(time, values)

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        self.context.counts["gradients"] += 1
        if time == 0 or not point.states.size:
            return self.algebra.slopes_at_start(point, disturbance, constraint)
        count, held = point.decisions.size, self.algebra.hold(point, disturbance)
        by_rest = self.model.steady_states.slope(point)
        unknowns = self.algebra.after_step(point, disturbance)
        scales = self.calibrate(point)
        if np.isinf(time):
            time = float(self.simulate(point, disturbance).time[-1])
        by_states = self.algebra.slopes(point.states, unknowns, held)[1][constraint]
        size = float(abs(finite(by_states[: point.states.size])) @ self.swing[: point.states.size])
        size = size or 1.0
        weights = np.eye(1, len(self.model.layout.constraints), constraint).ravel() / size
        units = self._units
        try:
            with quietly():
                slopes = self._sensitivity(
                    held,
                    unknowns,
                    self.swing,
                    min(time, scales.end),
                    by_rest.ravel("F"),
                    weights,
                    units,
                )[0]
        except RuntimeError:
            slopes = np.full(units.size, np.nan)
        if not np.isfinite(slopes).all():
            return super().gradient(point, disturbance, constraint, time)
        slopes *= size / units
        return slopes[:count], slopes[count:]

    @cached_property
    def _units(self) -> Array:
        """A natural step in each decision and disturbance, so that their slopes are of a size."""
        decisions, disturbances = self.model.layout.decisions, self.model.layout.disturbances
        spans = np.minimum(decisions.upper - decisions.lower, 1e2 * (abs(decisions.nominal) + 1))
        units = np.concatenate([spans, disturbances.upper - disturbances.lower])
        return np.where(units > 0, units, 1.0)

    @cached_property
    def _variables(self) -> Any:
        return ca.vertcat(self.algebra.states, self.algebra.unknowns)

    @cached_property
    def _recorder(self) -> _StepRecorder:
        return _StepRecorder(1 + self._variables.numel())

    @cached_property
    def _problem(self) -> dict[str, Any]:
        """In deviations from an origin, as shares of the swing, over a time from 0 to 1."""
        algebra, size = self.algebra, self._variables.numel()
        x, z = ca.SX.sym("x", algebra.states.numel()), ca.SX.sym("z", algebra.unknowns.numel())
        origin, swing, length = (
            ca.SX.sym("origin", size),
            ca.SX.sym("swing", size),
            ca.SX.sym("length"),
        )
        plant = ca.Function("plant", [self._variables, algebra.held], list(algebra.values[:2]))
        rates, residuals = plant(origin + swing * ca.vertcat(x, z), algebra.held)
        return {
            "t": ca.SX.sym("t"),
            "x": x,
            "z": z,
            "p": ca.vertcat(algebra.held, origin, swing, length),
            "ode": length * rates / swing[: x.numel()],
            "alg": residuals,
        }

    def _build(self, problem: dict[str, Any], **options: Any) -> Any:
        has_unknowns = bool(problem["z"].numel())
        common = {
            "abstol": self.options.tolerance,
            "reltol": self.options.tolerance,
            "linear_solver": "csparse" if problem["x"].numel() > 8 else "qr",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if has_unknowns:
            options["first_time"] = options.get("step0", 1e-9)
        elif self.is_rough:
            options["always_recalculate_jacobian"] = False
        return ca.integrator(
            "plant", "idas" if has_unknowns else "cvodes", problem, 0, 1, common | options
        )

    def _integrator(self, within_horizon: bool, calm: bool) -> Compiled:
        if (within_horizon, calm) not in self._integrators:
            assert self.scales is not None
            scales, problem = self.scales, self._problem
            length = self.longest_stretch() if within_horizon else scales.end
            first_step = self.options.tolerance**0.5 / scales.fastest / length
            if self.is_rough and not within_horizon:
                # The fast modes are most likely gone. If not, the exact simulator takes over.
                first_step = max(first_step, scales.horizon / length / 1e3)
            integrator = self._build(
                problem
                | {"quad": self._recorder(ca.vertcat(problem["t"], problem["x"], problem["z"]))},
                max_num_steps=STEPS_IN_A_STRETCH,
                step0=first_step,
                max_order=2 if calm else 5,
                max_step_size=self.longest_step() / length if within_horizon else 0,
            )
            start, fixed = (
                ca.MX.sym("start", self._variables.numel()),
                ca.MX.sym("p", problem["p"].numel()),
            )
            x, z = ca.vertsplit(start, [0, problem["x"].numel(), start.numel()])
            end = integrator(x0=x, z0=z, p=fixed)["xf"]
            self._integrators[within_horizon, calm] = Compiled([start, fixed], [end])
        return self._integrators[within_horizon, calm]

    @cached_property
    def _sensitivity(self) -> Compiled:
        """The slopes of a weighted excess at the end time, with the operating point following."""
        layout, size = self.model.layout, self._variables.numel()
        count, states = layout.decisions.size, layout.states.size
        sizes = {
            "held": self.algebra.held.numel(),
            "unknowns": size - states,
            "swing": size,
            "length": 1,
            "by_rest": size * count,
            "weights": len(layout.constraints),
            "units": count + layout.disturbances.size,
        }
        arguments = [ca.MX.sym(name, length) for name, length in sizes.items()]
        held, unknowns, swing, length, by_rest, weights, units = arguments
        change = ca.MX.sym("change", units.numel())
        moves = change * units
        shift = ca.mtimes(ca.reshape(by_rest, size, count), moves[:count])
        moved, origin = held + ca.vertcat(moves, shift), held[units.numel() :]
        integrator = self._build(
            self._problem,
            max_num_steps=self.options.max_steps // 2,
            abstol=max(self.options.tolerance, 1e-7),
            reltol=max(self.options.tolerance, 1e-7),
            steps_per_checkpoint=500,
            # At a kink an unknown's sensitivity jumps, which no step length could follow.
            **({"suppress_algebraic": True} if size > states else {}),
        )
        end = integrator(
            x0=(shift / swing)[:states],
            z0=((ca.vertcat(origin[:states], unknowns) - origin) / swing)[states:size, 0],
            p=ca.vertcat(moved, origin, swing, length),
        )
        excess = ca.Function(
            "excess", [self._variables, self.algebra.held], [self.algebra.values.excess]
        )
        value = ca.dot(weights, excess(origin + swing * ca.vertcat(end["xf"], end["zf"]), moved))
        # Adjoints cost the same for any number of slopes, but IDAS often cannot start them.
        if size > states or change.numel() <= _MAX_FORWARD_DIRECTIONS:
            slopes = ca.jtimes(value, change, ca.DM.eye(change.numel()))
        else:
            slopes = ca.gradient(value, change)
        at = ca.Function("slopes", [change, *arguments], [slopes])
        return Compiled(arguments, [at(np.zeros(change.numel()), *arguments)])


def _reason(error: RuntimeError) -> str:
    """SUNDIALS' own word for a failure."""
    flag = re.search(r"\b(?:CV|IDA)_[A-Z_]+", str(error))
    return flag[0] if flag else "the integrator failed"
