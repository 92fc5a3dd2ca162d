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
from backoff_fw.control import Discretizer, Linearization, Linearizer, LinearSystem, Tangent
from backoff_fw_mpc.study_checks import MAX_STATES, sample_time, too_many_states

_ERROR_SAMPLES = 200  # The error is only reported, and each sample may need a root.
# Terms of a rate that cancel to these shares are zero: the errors of a sensitivity and of a root.
_NO_SENSITIVITY, _NO_RATE = 1e-7, 1e-9
_LEAST_TERM = 1e-3  # For a rate whose terms all vanish at the point.


class Linearize(Approximator):
    """Linearises at the operating point, and samples with a zero-order hold.

    An input's dead time is exact, also between samples: its past values become states, as does
    the past of each `delay`. The `matrices` of the new model act on deviations from the point. A
    sampled model is kept as it is.
    """

    name = "linearize"
    provides = frozenset({"sampled_approximation", "delays"})

    def approximate(self, region: Region) -> Approximation:
        if self.model.layout.sampled:
            return Approximation(model=self.model, region=region, error=0.0)
        point, layout = region.point, self.model.layout
        tangents = linearize(self._linearizer, point)
        self._require_rest(point, tangents.dynamics)
        has_lines = layout.dead_times.any()
        opened = linearize(self._discretizer.linearizer, point) if has_lines else tangents
        sampled = self._sample(point, opened)
        states = [*layout.states.with_nominal(point.states)]
        if past_inputs := len(sampled.A) - point.states.size:
            states.append(Variable("past_inputs", size=past_inputs))
        unknowns = layout.unknowns.with_nominal(point.unknowns)
        layout = evolve(
            layout,
            states=Variables(states),
            unknowns=Variables(evolve(variable, delay=0.0) for variable in unknowns),
            decisions=layout.decisions.with_nominal(point.decisions),
            inputs=Variables(evolve(variable, delay=0.0) for variable in layout.inputs),
            sampled=True,
            sample_time=sampled.sample_time,
        )
        S, E = np.hsplit(sampled.E, [point.decisions.size])
        matrices = StateSpace(A=sampled.A, B=sampled.B, S=S, E=E, C=sampled.C)
        model = ExplicitModel(layout, self._equations(layout, sampled), matrices)
        return Approximation(model=model, region=region, error=self._error(region, tangents))

    @cached_property
    def _linearizer(self) -> Linearizer:
        return Linearizer(self.model)

    @cached_property
    def _discretizer(self) -> Discretizer:
        return Discretizer(self.model, sample_time(self.context))

    def _require_rest(self, point: OperatingPoint, rates: Tangent) -> None:
        """A state with an `initial` value may start on the move, and deviations would miss that."""
        states = self.model.layout.states
        pinned = np.flatnonzero(states.stack("pinned"))
        if not pinned.size:
            return
        by_rest = self.model.steady_states.slope(point)
        terms = np.array(
            [rates.states @ by_rest[: states.size], rates.rest @ by_rest, rates.decisions]
        )
        moved = abs(terms.sum(axis=0)) > _NO_SENSITIVITY * abs(terms).sum(axis=0)
        drifts = abs(rates.value) > _NO_RATE * (abs(rates.states) @ abs(point.states) + _LEAST_TERM)
        for index in pinned[(drifts | moved.any(axis=1))[pinned]]:
            raise StudyError.at(
                f"model.states.{states.labels[index].partition('[')[0]}",
                "does not rest at its `initial` value, and a predictive controller holds a plant "
                "that starts at rest. Give it a `guess`, or write its set point as steady(...).",
            )

    def _sample(self, point: OperatingPoint, tangents: Linearization) -> LinearSystem:
        """Its disturbances begin with the decisions, and its constraints end with the unknowns."""
        by_rest = self.model.steady_states.slope(point)
        at_once = Tangent(
            *map(np.concatenate, zip(tangents.excess, tangents.unknowns, strict=True))
        )
        E, F, J = (
            np.hstack([rows.decisions + rows.rest @ by_rest, rows.disturbances])
            for rows in (tangents.dynamics, tangents.outputs, at_once)
        )
        system = evolve(
            tangents.system, E=E, F=F, G=at_once.states, H=at_once.inputs, J=J, slack=-at_once.value
        )
        sampled = self._discretizer.sample(point, system)
        if self.model.layout.dead_times.any() and len(sampled.A) > MAX_STATES:
            raise StudyError.at("model", too_many_states(len(sampled.A)))
        if not np.isfinite(np.hstack([sampled.A, sampled.B, sampled.E])).all():
            raise SimulationError("it runs away within one sample; shorten the sample time")
        return sampled

    def _equations(self, layout: Layout, m: LinearSystem) -> Any:
        s, (x, _, u, v, w, _) = Symbols.of(layout), layout.guesses
        change = ca.vertcat(s.states - x, s.inputs - v, s.decisions - u, s.disturbances - w)

        def affine(value: Array, *matrices: Array) -> Any:
            jacobian = ca.sparsify(ca.DM(np.hstack(matrices)))
            return ca.densify(value + ca.mtimes(jacobian, change)) if value.size else ca.SX(0, 1)

        ends = [0, len(layout.constraints), len(m.G)]
        excess, unknowns = ca.vertsplit(affine(-m.slack, m.G, m.H, m.J), ends)
        states = ca.vertsplit(s.states, [0, self.model.layout.states.size, x.size])[0]
        true = self.model.equations(*s._replace(states=states, rest=ca.vertcat(states, s.unknowns)))
        return s.equations(
            dynamics=affine(x, m.A, m.B, m.E),
            residuals=s.unknowns - unknowns,
            excess=excess,
            objective=Values(*true).objective,
            outputs=affine(m.outputs_at_rest, m.C, m.D, m.F),
        )

    def _error(self, region: Region, tangents: Linearization) -> float | None:
        """How far the rates are off at the states of the region's trajectories, as a share."""
        if not region.trajectories:
            return 0.0 if self.model.is_affine else None
        point, algebra = region.point, self.context.simulator.algebra
        held = algebra.hold(point, region.box.nominal)
        states = np.vstack([path.states for path in region.trajectories])
        states = states[:: 1 + len(states) // _ERROR_SAMPLES]
        unknowns = [algebra.solve(row, point.unknowns, held) for row in states]
        if any(row is None for row in unknowns):
            return None
        true = np.array(
            [algebra.evaluate(x, z, held)[0] for x, z in zip(states, unknowns, strict=True)]
        )
        miss = abs(true - (states - point.states) @ tangents.system.A.T).max(axis=0)
        return float(np.max(miss / (abs(true).max(axis=0) + 1e-300), initial=0))


def linearize(linearizer: Linearizer, point: OperatingPoint) -> Linearization:
    """A controller cannot be designed where a derivative is missing."""
    tangents = linearizer.at(point)
    if not tangents.is_finite:
        raise SimulationError("an equation has no finite slope at the operating point")
    return tangents
