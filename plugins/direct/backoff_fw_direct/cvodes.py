"""CVODES, or IDAS where there are algebraic unknowns, through CasADi."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, OperatingPoint, Trajectory, finite, quietly
from backoff_fw_direct.delays import radau
from backoff_fw_direct.interpolation import lagrange_interpolant
from backoff_fw_direct.kinks import kink_arguments
from backoff_fw_direct.ode_simulator import STEPS_IN_A_SEGMENT, AcceptedSteps, OdeSimulator
from backoff_fw_direct.response import BreakdownError, Response
from backoff_fw_direct.scales import PlantScales
from backoff_fw_direct.scipy_simulator import Scipy

_A_STABLE_ORDER, _HIGHEST_ORDER = 2, 5  # Of BDF.
_AT_THE_END = 1 - 1e-14  # The last step's time, but for rounding.
_FIRST_TIME = 1e-9  # Of the span: IDAS scales its search for a consistent start by it.
_LATE_FIRST_STEP = 1e-3  # Of the horizon, for rough steps past it: the fast modes are likely gone.
_MAX_DENSE_STATES = 8  # With more, a sparse LU is quicker than QR.
_MAX_FORWARD_DIRECTIONS = 8  # With more, one adjoint run is quicker than forward sensitivities.
_STEPS_PER_CHECKPOINT = 500  # Of an adjoint run. Each checkpoint restarts the integrator.
_GRADIENT_TOLERANCE = 1e-7  # A gradient only steers, so it needs fewer digits than a peak.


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


class Cvodes(OdeSimulator):
    """CVODES and IDAS, with exact sensitivities; and Radau's collocation for dead times."""

    name = "cvodes"
    provides = OdeSimulator.provides | {"exact_gradients"}

    def simulate(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        try:
            return super().simulate(point, disturbance)
        except BreakdownError as error:
            if self.is_rough or not self.stand_in:
                raise
            try:
                path = self._second.simulate(point, disturbance)
            except BreakdownError:
                raise error from None
        self.context.warn(
            "The simulator 'cvodes' broke down on some responses, which 'scipy' followed instead. "
            "No second integrator has confirmed those."
        )
        return path

    def integrate(
        self, response: Response, start: Array, span: tuple[float, float], a_stable: bool
    ) -> AcceptedSteps:
        if self.has_delays:
            stepper = radau.Radau(
                self._collocation, response, self.options.tolerance, self.scales.fastest
            )
            longest = self.options.max_step or self.longest_step() / self.basis.widest_gap
            longest = longest if span[1] <= self.scales.horizon else np.inf
            return AcceptedSteps(*stepper.steps(start, span, longest, STEPS_IN_A_SEGMENT))
        length, recorder, trouble = span[1] - span[0], self._recorder, ""
        integrator = self._integrators(self.scales, span[1] <= self.scales.horizon, a_stable)
        rest, swing = response.point.rest, response.swing
        held = response.held_at(span[0])
        rows = self._residual_sizes(start, held, swing)
        recorder.steps = bytearray()
        try:
            with quietly():
                parameters = np.concatenate([held, response.slope, rest, swing, rows, [length]])
                integrator((start - rest) / swing, parameters)
        except RuntimeError as error:
            trouble = _reason(error)
        rows = np.frombuffer(bytes(recorder.steps)).reshape(-1, recorder.size)
        # Times that a later step falls back behind belong to steps that were taken back.
        later = np.minimum.accumulate(np.append(rows[1:, 0], np.inf)[::-1])[::-1]
        rows = rows[(rows[:, 0] < later[: len(rows)]) & np.isfinite(rows).all(axis=1)]
        time = np.where(rows[:, 0] >= _AT_THE_END, span[1], span[0] + rows[:, 0] * length)
        fresh = time > np.append(span[0], time[:-1])
        values = rest + swing * rows[fresh, 1:]
        return AcceptedSteps(time[fresh], values, "" if "TOO_MUCH_WORK" in trouble else trouble)

    def dense_output(self, response: Response, steps: AcceptedSteps) -> Callable[[Array], Array]:
        if self.has_delays:
            return partial(self.basis.between, steps.time, steps.values)
        return lagrange_interpolant(steps.time, steps.values)

    def gradient(
        self, point: OperatingPoint, disturbance: Array, constraint: int, time: float
    ) -> tuple[Array, Array]:
        if found := self._taken_over(point):
            return found[0].gradient(found[1], disturbance, constraint, time)
        self.context.counts["gradients"] += 1
        if self.has_delays or self.has_jumps or not self.scenarios.is_plain_step(disturbance):
            return super().gradient(point, disturbance, constraint, time)
        if time == 0 or not point.states.size:
            return self.algebra.slopes_at_start(point, disturbance, constraint)
        count, held = point.decisions.size, self.algebra.hold(point, disturbance)
        by_rest = self.model.steady_states.slope(point)
        unknowns = self.algebra.after_step(point, disturbance)
        self.calibrate(point)
        may_be_sharp = self._has_sharp_peaks and time < self.scales.end
        if np.isinf(time):
            time = float(self.simulate(point, disturbance).time[-1])
        by_states = self.algebra.slopes(point.states, unknowns, held)[1][constraint]
        size = float(abs(finite(by_states[: point.states.size])) @ self.swing[: point.states.size])
        size = size or 1.0
        weights = np.eye(1, len(self.model.layout.constraints), constraint).ravel() / size
        # A natural step in each decision and disturbance, so that the sensitivities are of a size.
        layout, length = self.model.layout, min(time, self.scales.end)
        ranges = layout.disturbances.upper - layout.disturbances.lower
        units = np.r_[layout.decisions.natural_steps(point.decisions), np.where(ranges, ranges, 1)]
        rows = self._residual_sizes(np.r_[point.states, unknowns], held, self.swing)
        aside = self.options.tolerance**0.5 * np.array([-1, 1] if may_be_sharp else [0])
        with suppress(RuntimeError), quietly():
            sides = [
                self._sensitivity(
                    held, unknowns, self.swing, rows, end, by_rest.ravel("F"), weights, units
                )[0]
                for end in length * (1 + aside)
            ]
            gradient = _along_the_peak(sides[0], sides[-1]) * (size / units)
            if np.isfinite(gradient).all():
                return gradient[:count], gradient[count:]
        return super().gradient(point, disturbance, constraint, time)

    def _residual_sizes(self, values: Array, held: Array, swing: Array) -> Array:
        """What the swings do to each equation of an unknown, so that its units do not matter."""
        if not self.algebra.unknowns.numel():
            return np.zeros(0)
        sizes = abs(finite(self._residual_jacobian(values, held)[0])) @ swing
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def _residual_jacobian(self) -> Compiled:
        jacobian = ca.jacobian(self.algebra.values.residuals, self._variables)
        return Compiled([self._variables, self.algebra.held], [jacobian], (0,))

    @cached_property
    def _has_sharp_peaks(self) -> bool:
        """Whether an excess can have a kink in time. One in a rate leaves the states smooth."""
        values = ca.vertcat(*self.algebra.values[1:3])
        return not self.stand_in or kink_arguments(values, self._variables)[0].numel() > 0

    @cached_property
    def _collocation(self) -> radau.Collocation:
        return radau.Collocation(self.algebra, self.lines, self.basis)

    @cached_property
    def _second(self) -> Scipy:
        return Scipy(self.context, self.options)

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
        origin, swing = ca.SX.sym("origin", size), ca.SX.sym("swing", size)
        rows, length = ca.SX.sym("rows", z.numel()), ca.SX.sym("length")
        plant = ca.Function("plant", [self._variables, algebra.held], list(algebra.values[:2]))
        time, slope = ca.SX.sym("t"), ca.SX.sym("slope", algebra.layout.disturbances.size)
        drift = ca.vertcat(ca.SX(algebra.layout.decisions.size, 1), slope, ca.SX(size, 1))
        held = algebra.held + drift * (length * time)
        rates, residuals = plant(origin + swing * ca.vertcat(x, z), held)
        return {
            "t": time,
            "x": x,
            "z": z,
            "p": ca.vertcat(algebra.held, slope, origin, swing, rows, length),
            "ode": length * rates / swing[: x.numel()],
            "alg": residuals / rows,
        }

    def _build(self, problem: dict[str, Any], **options: Any) -> Any:
        has_unknowns = bool(problem["z"].numel())
        common = {
            "abstol": self.options.tolerance,
            "reltol": self.options.tolerance,
            "linear_solver": "csparse" if problem["x"].numel() > _MAX_DENSE_STATES else "qr",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if has_unknowns:
            options["first_time"] = options.get("step0", _FIRST_TIME)
        elif self.is_rough:
            options["always_recalculate_jacobian"] = False
        return ca.integrator(
            "plant", "idas" if has_unknowns else "cvodes", problem, 0, 1, common | options
        )

    @cached_property
    def _integrators(self) -> Callable[[PlantScales, bool, bool], Compiled]:
        return lru_cache(maxsize=4)(self._integrator)  # All those of one set of scales.

    def _integrator(self, scales: PlantScales, within_horizon: bool, a_stable: bool) -> Compiled:
        """From a start and the parameters, with each step going to the recorder."""
        problem = self._problem
        length = self.longest_segment() if within_horizon else scales.end
        first_step = self.options.tolerance**0.5 / scales.fastest / length
        if self.is_rough and not within_horizon:
            first_step = max(first_step, _LATE_FIRST_STEP * scales.horizon / length)
        recorded = self._recorder(ca.vertcat(problem["t"], problem["x"], problem["z"]))
        integrator = self._build(
            problem | {"quad": recorded},
            max_num_steps=STEPS_IN_A_SEGMENT,
            step0=first_step,
            max_order=_A_STABLE_ORDER if a_stable else _HIGHEST_ORDER,
            max_step_size=self.longest_step() / length if within_horizon else 0,
        )
        start = ca.MX.sym("start", self._variables.numel())
        fixed = ca.MX.sym("p", problem["p"].numel())
        x, z = ca.vertsplit(start, [0, problem["x"].numel(), start.numel()])
        return Compiled([start, fixed], [integrator(x0=x, z0=z, p=fixed)["xf"]])

    @cached_property
    def _sensitivity(self) -> Compiled:
        """The gradient of a weighted excess at the end time; the operating point follows.

        Its last element is by the logarithm of that time.
        """
        layout, size = self.model.layout, self._variables.numel()
        count, states = layout.decisions.size, layout.states.size
        sizes = {
            "held": self.algebra.held.numel(),
            "unknowns": size - states,
            "swing": size,
            "rows": size - states,
            "length": 1,
            "by_rest": size * count,
            "weights": len(layout.constraints),
            "units": count + layout.disturbances.size,
        }
        arguments = [ca.MX.sym(name, length) for name, length in sizes.items()]
        held, unknowns, swing, rows, length, by_rest, weights, units = arguments
        change = ca.MX.sym("change", units.numel() + 1)
        moves, length = change[:-1] * units, length * (1 + change[-1])
        shift = ca.mtimes(ca.reshape(by_rest, size, count), moves[:count])
        moved, origin = held + ca.vertcat(moves, shift), held[units.numel() :]
        integrator = self._build(
            self._problem,
            max_num_steps=self.options.max_steps // 2,
            abstol=max(self.options.tolerance, _GRADIENT_TOLERANCE),
            reltol=max(self.options.tolerance, _GRADIENT_TOLERANCE),
            steps_per_checkpoint=_STEPS_PER_CHECKPOINT,
            # At a kink an unknown's sensitivity jumps, which no step length could follow.
            **({"suppress_algebraic": True} if size > states else {}),
        )
        end = integrator(
            x0=(shift / swing)[:states],
            z0=((ca.vertcat(origin[:states], unknowns) - origin) / swing)[states:size, 0],
            p=ca.vertcat(moved, ca.DM.zeros(layout.disturbances.size), origin, swing, rows, length),
        )
        excess = ca.Function(
            "excess", [self._variables, self.algebra.held], [self.algebra.values.excess]
        )
        value = ca.dot(weights, excess(origin + swing * ca.vertcat(end["xf"], end["zf"]), moved))
        # Adjoints cost the same for any number of directions, but IDAS often cannot start them.
        if size > states or units.numel() <= _MAX_FORWARD_DIRECTIONS:
            gradient = ca.jtimes(value, change, ca.DM.eye(change.numel()))
        else:
            gradient = ca.gradient(value, change)
        at = ca.Function("gradient", [change, *arguments], [gradient])
        return Compiled(arguments, [at(np.zeros(change.numel()), *arguments)])


def _along_the_peak(before: Array, after: Array) -> Array:
    """A peak's gradient, from those just before and after it. Each ends with the one by time.

    A peak on a kink moves in time, to where its rising side meets its falling side.
    """
    rise, fall = max(before[-1], 0), max(-after[-1], 0)
    share = fall / (rise + fall) if rise else 0.0
    return np.asarray(share * before + (1 - share) * after)[:-1]


def _reason(error: RuntimeError) -> str:
    """SUNDIALS' own word for a failure."""
    flag = re.search(r"\b(?:CV|IDA)_[A-Z_]+", str(error))
    return flag[0] if flag else "the integrator failed"
