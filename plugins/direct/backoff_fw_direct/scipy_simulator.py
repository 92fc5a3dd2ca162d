"""The second simulator. It shares no integrator and no dense output with the first."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve

from backoff_fw.api import Array, OperatingPoint, Trajectory, finite
from backoff_fw_direct.band import Band
from backoff_fw_direct.delays.multistep import MethodOfSteps
from backoff_fw_direct.ode_simulator import STEPS_IN_A_SEGMENT, AcceptedSteps, OdeSimulator
from backoff_fw_direct.response import Response

# The first step: in the fastest time constant, and at least in the time gone by, against rounding.
_FIRST_STEP, _LEAST_FIRST_STEP = 1e-5, 1e-10
_OFF_THE_ROOT = 0.1  # Of the way back: MINPACK must find the root itself, but on the same branch.
_ROOT_TOLERANCE = 1e-12  # Far below what verification lets pass.


class Scipy(OdeSimulator):
    """SciPy's LSODA, and MINPACK for a model without states."""

    name = "scipy"
    steps_in_horizon = 100  # More than the first simulator, to see what that steps over.

    @property
    def max_windows(self) -> int:
        """With dead times, its steps never outgrow a ripple, however small that has become."""
        return 1 if self.has_delays else super().max_windows

    def integrate(
        self, response: Response, start: Array, span: tuple[float, float], a_stable: bool
    ) -> AcceptedSteps:
        from scipy.integrate import LSODA, Radau

        # LSODA cannot step back from the edge of a domain; Radau is slower, but can.
        if a_stable or (steps := self._steps(LSODA, response, start, span)).trouble:
            return self._steps(Radau, response, start, span)
        return steps

    def _steps(
        self, method: Any, response: Response, start: Array, span: tuple[float, float]
    ) -> AcceptedSteps:
        size, tolerance = response.point.states.size, self.options.tolerance
        origin, swing, unknowns = response.point.states, response.swing[:size], start[size:]
        lines = response.past and MethodOfSteps(response, span[0], tolerance, self.scales.fastest)
        algebra = self.lines.algebra if lines else self.algebra
        band, is_lsoda = self._band, method.__name__ == "LSODA"

        def complete(time: float, scaled: Array) -> tuple[Array, Array, Array]:
            states, held = origin + swing * scaled[band.places], (lines or response).held_at(time)
            solved = algebra.solve(states, unknowns, held)
            return states, np.full(unknowns.size, np.nan) if solved is None else solved, held

        def rates(time: float, scaled: Array) -> Array:
            return np.asarray(algebra.evaluate(*complete(time, scaled))[0] / swing)[band.order]

        def jacobian(time: float, scaled: Array) -> Any:
            matrix = algebra.state_matrix(*complete(time, scaled), sparse=True)
            return band.arranged(finite(matrix * swing / swing[:, None]), packed=is_lsoda)

        def solver_from(time: float, scaled: Array, until: float) -> Any:
            first_step = max(_FIRST_STEP / self.scales.fastest, _LEAST_FIRST_STEP * time)
            return method(
                rates,
                time,
                scaled,
                until,
                first_step=min(first_step, until - time),
                max_step=self.longest_step() if span[1] <= self.scales.horizon else np.inf,
                rtol=tolerance,
                atol=tolerance,
                jac=jacobian,
                **(band.widths if is_lsoda else {}),
            )

        times: list[float] = []
        interpolants: list[Callable[[Array], Array]] = []
        rows, trouble = [], ""
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            solver = solver_from(span[0], ((start[:size] - origin) / swing)[band.order], span[1])
            while solver.t < span[1] and len(times) < STEPS_IN_A_SEGMENT:
                before = solver.t, solver.y.copy()
                if solver.status == "finished":
                    solver = solver_from(*before, span[1])
                try:
                    trouble = solver.step() or ""
                except ValueError:
                    trouble = "the rates give no number"
                if lines and not trouble and lines.steps_over(solver.t):
                    solver = solver_from(*before, (before[0] + solver.t) / 2)
                    continue
                states, unknowns, _ = complete(solver.t, solver.y)
                row = np.concatenate([states, unknowns])
                if trouble or not np.isfinite(row).all() or solver.t <= solver.t_old:
                    trouble = trouble or "no step succeeds"
                    break
                times.append(solver.t)
                rows.append(row)
                interpolants.append(band.restored(solver.dense_output()))
                if lines:
                    lines.record(
                        solver.t, lambda at: origin + swing * interpolants[-1](at).T, unknowns
                    )
        values = np.reshape(rows, (len(rows), start.size))
        return AcceptedSteps(np.array(times), values, trouble, interpolants)

    def dense_output(self, response: Response, steps: AcceptedSteps) -> Callable[[Array], Array]:
        from scipy.integrate import OdeSolution

        time, values, origin = steps.time, steps.values, response.point.states
        scaled, size = OdeSolution(time, steps.interpolants), origin.size

        def at(times: Array) -> Array:
            states = origin + response.swing[:size] * scaled(times).T
            if size == values.shape[1]:
                return np.asarray(states)
            if (past := response.past) and size + past.dead_times.size == values.shape[1]:
                return np.hstack([states, past.leaving(response.began, times)])
            guesses = values[np.minimum(np.searchsorted(time, times), len(time) - 1), size:]
            algebra, held = self.algebra, list(map(response.held_at, times))
            if past:
                algebra = self.lines.algebra
                held = list(map(self.lines.held, held, past.leaving(response.began, times)))
            solved = list(map(algebra.solve, states, guesses, held))
            return np.hstack(
                [states, [g if z is None else z for g, z in zip(guesses, solved, strict=True)]]
            )

        return at

    def settle(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        path = super().settle(point, disturbance)
        if point.states.size or not point.unknowns.size:
            return path
        from scipy.optimize import root

        held = self.algebra.hold(point, disturbance)
        found = root(
            lambda unknowns: self.algebra.evaluate(point.states, unknowns, held)[1],
            path.unknowns[0] + _OFF_THE_ROOT * (point.unknowns - path.unknowns[0]),
            tol=_ROOT_TOLERANCE,
        )
        if not found.success:
            return path
        excess = self.algebra.excess(point, disturbance, point.states, found.x)
        return evolve(path, unknowns=found.x[None], excess=excess[None], peak=excess)

    @cached_property
    def _band(self) -> Band:
        return Band(self.algebra)
