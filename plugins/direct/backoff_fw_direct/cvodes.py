"""CVODES, or IDAS where there are algebraic unknowns, through CasADi."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Array, Compiled, OperatingPoint, Signal, Trajectory, finite, quietly
from backoff_fw_direct.batches import out_of_turn
from backoff_fw_direct.delays import radau
from backoff_fw_direct.interpolation import LagrangeInterpolant
from backoff_fw_direct.ode_simulator import STEPS_IN_A_SEGMENT, AcceptedSteps, OdeSimulator
from backoff_fw_direct.replay.stretches import stretches
from backoff_fw_direct.response import BreakdownError, Response
from backoff_fw_direct.scales import PlantScales
from backoff_fw_direct.scipy_simulator import Scipy
from backoff_fw_direct.sensitivities import Sensitivities
from backoff_fw_direct.step_recorder import StepRecorder, accepted

_BATCH_FOR_A_THREAD = 12  # Few wait at the end of a batch, and its trajectories fit in memory.
# Of BDF. At its highest order, long steps are unstable on the many ripples of a flow through cells.
_A_STABLE_ORDER, _ORDER_FOR_LONG_STEPS = 2, 4
_AT_THE_END = 1 - 1e-14  # The last step's time, but for rounding.
_FIRST_TIME = 1e-9  # Of the span: IDAS scales its search for a consistent start by it.
_LATE_FIRST_STEP = 1e-3  # Of the horizon, for rough steps past it: the fast modes are likely gone.
_MAX_DENSE_STATES = 8  # With more, a sparse LU is quicker than QR.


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

    def respond_to_each(
        self, point: OperatingPoint, disturbances: Sequence[Array]
    ) -> Iterator[Trajectory]:
        size = _BATCH_FOR_A_THREAD * self.context.threads
        for first in range(0, len(disturbances), size):
            batch = disturbances[first : first + size]
            if len(batch) > 1 and self._suits_threads and not self._taken_over(point):
                self.calibrate(point)
                self.scenarios.run_ahead(point, batch)
            yield from super().respond_to_each(point, batch)

    def replay(self, point: OperatingPoint, signal: Signal) -> Iterator[Trajectory]:
        return stretches(self, point, signal)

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
        length, trouble = span[1] - span[0], ""
        integrator = self._integrators(self.scales, span[1] <= self.scales.horizon, a_stable)
        rest, swing = response.point.rest, response.swing
        held = response.held_at(span[0])
        rows = self.residual_sizes(start, held, swing)
        parameters = np.concatenate([held, response.slope, rest, swing, rows, [length]])
        try:
            with quietly(), out_of_turn():
                integrator((start - rest) / swing, parameters)
        except RuntimeError as error:
            trouble = _reason(error)
        finally:
            rows = accepted(self._recorder.take())
        time = np.where(rows[:, 0] >= _AT_THE_END, span[1], span[0] + rows[:, 0] * length)
        fresh = time > np.append(span[0], time[:-1])
        values = rest + swing * rows[fresh, 1:]
        return AcceptedSteps(time[fresh], values, "" if "TOO_MUCH_WORK" in trouble else trouble)

    def dense_output(self, response: Response, steps: AcceptedSteps) -> Callable[[Array], Array]:
        if self.has_delays:
            return partial(self.basis.between, steps.time, steps.values)
        return LagrangeInterpolant(steps.time, steps.values)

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
        self.calibrate(point)
        gradient = self._sensitivities.of_peak(point, disturbance, constraint, time)
        if gradient is not None:
            return gradient[: point.decisions.size], gradient[point.decisions.size :]
        peak = point, disturbance, constraint, time
        # Finite differences take a run for each direction.
        if self._sensitivities.has_many_directions and self.is_smooth_peak(*peak):
            return self.by_adjoint(point, disturbance, constraint)
        return super().gradient(*peak)

    def residual_sizes(self, values: Array, held: Array, swing: Array) -> Array:
        """What the swings do to each equation of an unknown, so that its units do not matter."""
        if not self.algebra.unknowns.numel():
            return np.zeros(0)
        sizes = abs(finite(self._residual_jacobian(values, held)[0])) @ swing
        return np.where(sizes > 0, sizes, 1)

    @cached_property
    def _suits_threads(self) -> bool:
        """Python would hold them up, and a user's functions need not be safe for them."""
        in_python = self.has_delays or self.model.equations.find_functions()
        return self.context.threads > 1 and bool(self.model.layout.states.size) and not in_python

    @cached_property
    def _residual_jacobian(self) -> Compiled:
        jacobian = ca.jacobian(self.algebra.values.residuals, self.variables)
        return Compiled([self.variables, self.algebra.held], [jacobian], (0,))

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        return Sensitivities(self)

    @cached_property
    def _collocation(self) -> radau.Collocation:
        return radau.Collocation(self.algebra, self.lines, self.basis)

    @cached_property
    def _second(self) -> Scipy:
        return Scipy(self.context, self.options)

    @cached_property
    def variables(self) -> Any:
        return ca.vertcat(self.algebra.states, self.algebra.unknowns)

    @cached_property
    def _recorder(self) -> StepRecorder:
        return StepRecorder(1 + self.variables.numel())

    @cached_property
    def problem(self) -> dict[str, Any]:
        """In deviations from an origin, as shares of the swing, over a time from 0 to 1."""
        algebra, size = self.algebra, self.variables.numel()
        x, z = ca.SX.sym("x", algebra.states.numel()), ca.SX.sym("z", algebra.unknowns.numel())
        origin, swing = ca.SX.sym("origin", size), ca.SX.sym("swing", size)
        rows, length = ca.SX.sym("rows", z.numel()), ca.SX.sym("length")
        plant = ca.Function("plant", [self.variables, algebra.held], list(algebra.values[:2]))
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

    def build(self, problem: dict[str, Any], **options: Any) -> Any:
        has_unknowns, is_large = problem["z"].numel(), problem["x"].numel() > _MAX_DENSE_STATES
        common = {
            "abstol": self.options.tolerance,
            "reltol": self.options.tolerance,
            "linear_solver": "csparse" if is_large else "qr",
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if is_large and self.is_rough:
            common["max_order"] = _ORDER_FOR_LONG_STEPS
        if has_unknowns:
            options["first_time"] = options.get("step0", _FIRST_TIME)
        return ca.integrator(
            "plant", "idas" if has_unknowns else "cvodes", problem, 0, 1, common | options
        )

    @cached_property
    def _integrators(self) -> Callable[[PlantScales, bool, bool], Compiled]:
        return lru_cache(maxsize=4)(self._integrator)  # All those of one set of scales.

    def _integrator(self, scales: PlantScales, within_horizon: bool, a_stable: bool) -> Compiled:
        """From a start and the parameters, with each step going to the recorder."""
        problem = self.problem
        length = self.longest_segment() if within_horizon else scales.end
        first_step = self.options.tolerance**0.5 / scales.fastest / length
        if self.is_rough and not within_horizon:
            first_step = max(first_step, _LATE_FIRST_STEP * scales.horizon / length)
        recorded = self._recorder(ca.vertcat(problem["t"], problem["x"], problem["z"]))
        integrator = self.build(
            problem | {"quad": recorded},
            max_num_steps=STEPS_IN_A_SEGMENT,
            step0=first_step,
            **({"max_order": _A_STABLE_ORDER} if a_stable else {}),
            max_step_size=self.longest_step() / length if within_horizon else 0,
        )
        start = ca.MX.sym("start", self.variables.numel())
        fixed = ca.MX.sym("p", problem["p"].numel())
        x, z = ca.vertsplit(start, [0, problem["x"].numel(), start.numel()])
        return Compiled([start, fixed], [integrator(x0=x, z0=z, p=fixed)["xf"]])


def _reason(error: RuntimeError) -> str:
    """SUNDIALS' own word for a failure."""
    flag = re.search(r"\b(?:CV|IDA)_[A-Z_]+", str(error))
    return flag[0] if flag else "the integrator failed"
