"""The approximator: linearise at an operating point, and sample with a zero-order hold."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import evolve

from backoff_fw.api import (
    Approximation,
    Approximator,
    Array,
    ExplicitModel,
    Layout,
    OperatingPoint,
    Region,
    SimulationError,
    StateSpace,
    StudyError,
    Symbols,
    Values,
    Variable,
    Variables,
)
from backoff_fw_mpc.sampling import sample_time, split
from backoff_fw_mpc.slopes import Affine, Expansion, Slopes


class Linearize(Approximator):
    """Linearises at the operating point, and samples with a zero-order hold.

    An input's dead time is exact, also between samples: its past values become states. The
    `matrices` of the new model act on deviations from the point. A sampled model is kept as it is.
    """

    name = "linearize"
    provides = frozenset({"sampled_approximation"})

    def approximate(self, region: Region) -> Approximation:
        if self.model.layout.sampled:
            return Approximation(model=self.model, region=region, error=0.0)
        expansion = self._slopes.at(region.point)
        self._require_rest(region.point, expansion.dynamics)
        period = sample_time(self.context)
        lines = _DelayLines(self.model.layout, period)
        layout = self._layout(region.point, lines.length, period)
        equations, matrices = self._equations(layout, region.point, expansion, lines)
        model = ExplicitModel(layout, equations, matrices)
        return Approximation(model=model, region=region, error=self._error(region, expansion))

    @cached_property
    def _slopes(self) -> Slopes:
        return Slopes(self.model)

    def _require_rest(self, point: OperatingPoint, rates: Affine) -> None:
        """A state with an `initial` value may start on the move, and deviations would miss that."""
        states = self.model.layout.states
        pinned = np.flatnonzero(states.stack("pinned"))
        if not pinned.size:
            return
        by_rest = self.model.steady_states.slope(point)
        terms = np.array(
            [rates.states @ by_rest[: states.size], rates.rest @ by_rest, rates.decisions]
        )
        moved = abs(terms.sum(axis=0)) > 1e-7 * abs(terms).sum(axis=0)
        drifts = abs(rates.value) > 1e-9 * (abs(rates.states) @ abs(point.states) + 1e-3)
        for index in pinned[(drifts | moved.any(axis=1))[pinned]]:
            raise StudyError.at(
                f"model.states.{states.labels[index].partition('[')[0]}",
                "does not rest at its `initial` value, and a predictive controller holds a plant "
                "that starts at rest. Give it a `guess`, or write its set point as steady(...).",
            )

    def _layout(self, point: OperatingPoint, past_inputs: int, period: float) -> Layout:
        layout = self.model.layout
        states = [*_guessing(layout.states, point.states)]
        if past_inputs:
            states.append(Variable("past_inputs", size=past_inputs))
        return evolve(
            layout,
            states=Variables(states),
            unknowns=_guessing(layout.unknowns, point.unknowns),
            decisions=_guessing(layout.decisions, point.decisions),
            inputs=Variables(evolve(variable, delay=0.0) for variable in layout.inputs),
            sampled=True,
            sample_time=period,
        )

    def _equations(
        self, layout: Layout, point: OperatingPoint, expansion: Expansion, lines: "_DelayLines"
    ) -> tuple[Any, StateSpace]:
        s, size = Symbols.of(layout), point.states.size
        by_rest = self.model.steady_states.slope(point)
        _, _, _, no_inputs, nominal, _ = layout.guesses
        centre = np.concatenate([layout.states.nominal, no_inputs, point.decisions, nominal])
        change = ca.vertcat(s.states, s.inputs, s.decisions, s.disturbances) - centre

        def slopes(rows: Affine, acting: Array) -> Array:
            own = np.pad(rows.states, ((0, 0), (0, lines.length + no_inputs.size)))
            by_decisions = rows.decisions + rows.rest @ by_rest
            return np.hstack([own + rows.inputs @ acting, by_decisions, rows.disturbances])

        def affine(value: Array, matrix: Array) -> Any:
            if not value.size:
                return ca.SX(0, 1)
            return ca.densify(value + ca.mtimes(ca.sparsify(ca.DM(matrix)), change))

        step = lines.sample(slopes(expansion.dynamics, 0 * lines.now), expansion.dynamics.inputs)
        outputs = slopes(expansion.outputs, lines.just_before)
        states = ca.vertsplit(s.states, [0, size, layout.states.size])[0]
        true = self.model.equations(
            states,
            s.unknowns,
            s.decisions,
            s.inputs,
            s.disturbances,
            ca.vertcat(states, s.unknowns),
        )
        equations = s.equations(
            dynamics=affine(layout.states.nominal, step),
            residuals=s.unknowns - affine(point.unknowns, slopes(expansion.unknowns, lines.now)),
            excess=affine(expansion.excess.value, slopes(expansion.excess, lines.now)),
            objective=Values(*true).objective,
            outputs=affine(expansion.outputs.value, outputs),
        )
        ends = np.cumsum([layout.states.size, no_inputs.size, point.decisions.size])
        A, B, S, E = np.split(step, ends, axis=1)
        return equations, StateSpace(A=A, B=B, S=S, E=E, C=outputs[:, : ends[0]])

    def _error(self, region: Region, expansion: Expansion) -> float | None:
        """How far the rates are off at the states of the region's trajectories, as a share."""
        if not region.trajectories:
            return 0.0 if self.model.is_affine else None
        point, algebra = region.point, self.context.simulator.algebra
        held = algebra.hold(point, region.box.nominal)
        states = np.vstack([path.states for path in region.trajectories])
        states = states[:: 1 + len(states) // 200]
        unknowns = [algebra.solve(row, point.unknowns, held) for row in states]
        if any(row is None for row in unknowns):
            return None
        true = np.array([algebra.evaluate(x, z, held)[0] for x, z in zip(states, unknowns)])  # noqa: B905
        miss = abs(true - (states - point.states) @ expansion.dynamics.states.T).max(axis=0)
        return float(np.max(miss / (abs(true).max(axis=0) + 1e-300), initial=0))


class _DelayLines:
    """The past values of delayed inputs. Each picker takes [states, past values, inputs] to the
    inputs that reach the plant: `now` just after a sample, and `just_before` it."""

    def __init__(self, layout: Layout, period: float) -> None:
        delays = layout.inputs.stack("delay")
        self._period, self._size = period, layout.states.size
        self._whole, self._left = split(delays, period)
        self._lengths = np.where(delays > 0, self._whole + 1, 0).astype(int)
        self.length = int(self._lengths.sum())
        self.now = self._pick(self._whole + (self._left > 0))
        self.just_before = self._pick(self._lengths)

    def sample(self, rates: Array, by_inputs: Array) -> Array:
        """The next states and past values, from the slopes of the rates."""
        size, width = self._size, self.now.shape[1]
        A = rates[:, :size]
        transition, held = _hold(A, rates[:, size:], self._period)
        step = np.hstack([transition, held])
        newer, older = self._pick(self._whole), self._pick(self._lengths)
        whole_sample = _hold(A, by_inputs, self._period)[1]
        for j, left in enumerate(self._left):
            late = _hold(A, by_inputs[:, [j]], (1 - left) * self._period)[1]
            step[:, :width] += late * newer[j] + (whole_sample[:, [j]] - late) * older[j]
        if not np.isfinite(step).all():
            raise SimulationError("it runs away within one sample; shorten the sample time")
        shifts = np.zeros((self.length, step.shape[1]))
        for row, (j, age) in enumerate(
            (j, age) for j, length in enumerate(self._lengths) for age in range(length)
        ):
            shifts[row, self._column(j, age)] = 1
        return np.vstack([step, shifts])

    def _column(self, j: int, age: int) -> int:
        return self._size + (int(self._lengths[:j].sum()) + age - 1 if age else self.length + j)

    def _pick(self, ages: Any) -> Array:
        picker = np.zeros((len(ages), self._size + self.length + len(ages)))
        for j, age in enumerate(ages):
            picker[j, self._column(j, int(age))] = 1
        return picker


def _hold(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    """The transition over a time, and the effect of what is held through it."""
    from scipy.linalg import expm

    size = len(A)
    with np.errstate(all="ignore"):
        both = expm(np.block([[A * time, np.eye(size) * time], [np.zeros((size, 2 * size))]]))
        return both[:size, :size], both[:size, size:] @ B


def _guessing(variables: Variables, values: Array) -> Variables:
    """The same variables, with the values as their guesses."""
    return Variables(
        evolve(variable, nominal=tuple(values[variables.spans[variable.name]].tolist()))
        for variable in variables
    )
