"""The second simulator. It shares no integrator and no dense output with the first."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen

from backoff_fw.api import Array, Compiled, OperatingPoint, Trajectory, finite
from backoff_fw_direct.stepping import STEPS_IN_A_STRETCH, SteppingSimulator, Stretch


@frozen(eq=False)
class _DenseStretch(Stretch):
    pieces: tuple[Callable[[Array], Array], ...] = ()
    origin: Any = None
    swing: Any = None


class Scipy(SteppingSimulator):
    """SciPy's LSODA, and MINPACK for a model without states."""

    name = "scipy"
    steps_in_horizon = 100

    def advance(
        self,
        point: OperatingPoint,
        held: Array,
        start: Array,
        span: tuple[float, float],
        calm: bool,
    ) -> Stretch:
        from scipy.integrate import LSODA, Radau

        if calm:
            return self._integrate(Radau, point, held, start, span)
        # LSODA cannot step back from the edge of a domain; Radau is slower, but can.
        stretch = self._integrate(LSODA, point, held, start, span)
        return self._integrate(Radau, point, held, start, span) if stretch.trouble else stretch

    def _integrate(
        self,
        method: Any,
        point: OperatingPoint,
        held: Array,
        start: Array,
        span: tuple[float, float],
    ) -> Stretch:
        assert self.scales is not None
        size, algebra = point.states.size, self.algebra
        origin, swing, unknowns = point.states, self.swing[:size], start[size:]

        def complete(scaled: Array) -> tuple[Array, Array]:
            states = origin + swing * scaled
            solved = algebra.solve(states, unknowns, held)
            return states, np.full(unknowns.size, np.nan) if solved is None else solved

        def rates(_: float, scaled: Array) -> Array:
            return np.asarray(self._rates(*complete(scaled), held)[0] / swing)

        def slopes(_: float, scaled: Array) -> Array:
            matrix = algebra.state_matrix(*complete(scaled), held)
            return finite(matrix * swing / swing[:, None])

        times: list[float] = []
        rows, pieces, trouble = [], [], ""
        tolerance = self.options.tolerance
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            solver = method(
                rates,
                span[0],
                (start[:size] - origin) / swing,
                span[1],
                first_step=max(1e-5 / self.scales.fastest, 1e-10 * span[0]),
                max_step=self.longest_step() if span[1] <= self.scales.horizon else np.inf,
                rtol=tolerance,
                atol=tolerance,
                jac=slopes,
            )
            while solver.status == "running" and len(times) < STEPS_IN_A_STRETCH:
                try:
                    trouble = solver.step() or ""
                except ValueError:
                    trouble = "the rates give no number"
                states, unknowns = complete(solver.y)
                row = np.concatenate([states, unknowns])
                if trouble or not np.isfinite(row).all() or solver.t <= solver.t_old:
                    trouble = trouble or "no step succeeds"
                    break
                times.append(solver.t)
                rows.append(row)
                pieces.append(solver.dense_output())
        values = np.reshape(rows, (len(rows), start.size))
        return _DenseStretch(np.array(times), values, trouble, tuple(pieces), origin, swing)

    def dense_output(
        self, stretches: list[Stretch], time: Array, values: Array, held: Array
    ) -> Callable[[Array], Array]:
        from scipy.integrate import OdeSolution

        dense = [stretch for stretch in stretches if isinstance(stretch, _DenseStretch)]
        scaled = OdeSolution(time, [piece for stretch in dense for piece in stretch.pieces])
        size = dense[0].origin.size

        def at(times: Array) -> Array:
            states = dense[0].origin + dense[0].swing * scaled(times).T
            if size == values.shape[1]:
                return np.asarray(states)
            guesses = values[np.minimum(np.searchsorted(time, times), len(time) - 1), size:]
            solved = [self.algebra.solve(x, z, held) for x, z in zip(states, guesses, strict=True)]
            return np.hstack(
                [states, [g if z is None else z for g, z in zip(guesses, solved, strict=True)]]
            )

        return at

    def settle(self, point: OperatingPoint, disturbance: Array) -> Trajectory:
        from scipy.optimize import root

        path = super().settle(point, disturbance)
        if point.states.size or not point.unknowns.size:
            return path
        held = self.algebra.hold(point, disturbance)
        found = root(
            lambda unknowns: self.algebra.evaluate(point.states, unknowns, held)[1],
            (point.unknowns + 9 * path.unknowns[0]) / 10,
            tol=1e-12,
        )
        if not found.success:
            return path
        excess = self.algebra.excess(point, disturbance, point.states, found.x)
        return evolve(path, unknowns=found.x[None], excess=excess[None], peak=excess)

    @cached_property
    def _rates(self) -> Compiled:
        algebra = self.algebra
        arguments = [algebra.states, algebra.unknowns, algebra.held]
        return Compiled(arguments, [algebra.values.dynamics])
