"""A model at one instant of a step response, with its inputs at zero."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite
from backoff_fw._errors import SimulationError
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.delays import DelaySystem
from backoff_fw._models.jacobian import Jacobian
from backoff_fw._models.matrices import dense
from backoff_fw._models.memo import Memo
from backoff_fw._models.model import Model
from backoff_fw._models.roots import Roots
from backoff_fw._models.spectrum import outer_eigenvalues
from backoff_fw._models.steady import OperatingPoint, equation_key
from backoff_fw._models.symbols import Values
from backoff_fw._summary import show

_OVERFLOW = 1e100  # A state this large gives no number by overflow, and not by leaving a domain.
_KEPT_STARTS = 4  # Many limits are worst at the same few corners.


class Algebra:
    """Values, unknowns and Jacobians at given states.

    `values` is symbolic in `states`, `unknowns` and `held`: what stays fixed during a response,
    which is the decisions, the disturbances and the operating point's rest, in that order.

    A dead time passes its signal at once, as in a steady state, unless the lines are `opened`.
    Then `held` goes on with an offset for each line, then a weight. A line gives its offset plus
    its weight times its signal now, which counts in a step that is longer than the dead time. And
    the excess goes on with the `signals`.

    With `sparse`, a large plant's Jacobians are SciPy's sparse arrays. A small one's stay dense.
    """

    def __init__(self, model: Model, *, opened: bool = False) -> None:
        self.layout, self._model = model.layout, model
        s, _ = model.symbolic()
        self.states, self.unknowns = s.states, s.unknowns
        self.held = ca.vertcat(s.decisions, s.disturbances, s.rest)
        self.values = Values(*model._guarded(*s._replace(inputs=ca.DM.zeros(s.inputs.shape))))
        lines = np.flatnonzero(self.layout.dead_times).tolist()
        rows, zero = ca.vertsplit(self.values.residuals), ca.SX(0)
        signals = [-ca.substitute(rows[k], self.unknowns[k], zero) for k in lines]
        self.signals = ca.vertcat(ca.SX(0, 1), *signals)
        """What enters each dead time."""
        if opened:
            offsets, weights = (ca.SX.sym(name, len(lines)) for name in ("offset", "weight"))
            self.held = ca.vertcat(self.held, offsets, weights)
            self.values.residuals[lines] = self.unknowns[lines] - offsets - weights * self.signals
            self.values = self.values._replace(excess=ca.vertcat(self.values.excess, self.signals))
        self._arguments = [self.states, self.unknowns, self.held]
        self.evaluate = Compiled(self._arguments, list(self.values[:3]))
        """`(states, unknowns, held) -> [dynamics, residuals, excess]`"""
        self._at_start = Memo[tuple[Array, Array]](_KEPT_STARTS)
        self._poles = Memo[Array](_KEPT_STARTS)

    @staticmethod
    def _of(model: Model) -> Algebra:
        """One for all parts on a model, so that its derivatives are built once."""
        if "_algebra" not in vars(model):
            vars(model)["_algebra"] = Algebra(model)
        return vars(model)["_algebra"]  # type: ignore[no-any-return]

    @staticmethod
    def hold(point: OperatingPoint, disturbance: Array) -> Array:
        """The numbers for `held`."""
        return np.concatenate([point.decisions, disturbance, point.states, point.unknowns])

    def after_step(self, point: OperatingPoint, disturbance: Array) -> Array:
        """The unknowns in the instant after the step."""
        before, after = (
            self.hold(point, w) for w in (self.layout.disturbances.nominal, disturbance)
        )
        unknowns = self.after_jump(point.states, point.unknowns, before, after)
        if unknowns is None:
            raise self.failure(
                point, disturbance, point.states, point.unknowns, 0, "the unknowns have no solution"
            )
        return unknowns

    def after_jump(
        self, states: Array, unknowns: Array, before: Array, after: Array
    ) -> Array | None:
        """The unknowns on the same branch once `held` has jumped, or None."""
        if not unknowns.size:
            return unknowns
        start, end = (np.concatenate([states, held]) for held in (before, after))
        return self._roots.follow(unknowns, start, end)

    def solve(self, states: Array, guess: Array, held: Array) -> Array | None:
        """The unknowns at given states, or None."""
        return self._roots.solve(guess, np.concatenate([states, held])) if guess.size else guess

    def excess(
        self, point: OperatingPoint, disturbance: Array, states: Array, unknowns: Array
    ) -> Array:
        excess = self.evaluate(states, unknowns, self.hold(point, disturbance))[2]
        if not np.isfinite(excess).all():
            raise self.failure(point, disturbance, states, unknowns, 0, "")
        return excess

    def slopes(
        self, states: Array, unknowns: Array, held: Array, *, sparse: bool = False
    ) -> tuple[Any, Any]:
        """The Jacobians of the dynamics and of the excess, by the states and then `held`.

        The unknowns follow their equations.
        """
        jacobian = self._jacobian(states, unknowns, held, sparse=sparse)
        return jacobian[: states.size], jacobian[states.size + unknowns.size :]

    def unknowns_jacobian(
        self, states: Array, unknowns: Array, held: Array, *, sparse: bool = False
    ) -> Any:
        """That of the unknowns, by the states and then `held`."""
        jacobian = self._jacobian(states, unknowns, held, sparse=sparse)
        return jacobian[states.size : states.size + unknowns.size]

    def state_matrix(
        self, states: Array, unknowns: Array, held: Array, *, sparse: bool = False
    ) -> Any:
        """The Jacobian of the dynamics by the states alone."""
        jacobian = self._state_jacobian(states, unknowns, held, sparse=sparse)
        return jacobian[: states.size] if unknowns.size else jacobian

    def poles(self, states: Array, unknowns: Array, held: Array, *, sparse: bool = False) -> Array:
        """The eigenvalues there. With dead times, only those near instability are exact.

        With `sparse`, two negative numbers may stand for many that are proven stable: one that none
        decays more slowly than, and one that none is faster than.
        """
        dead_times = self.layout.dead_times
        if not dead_times.any() or (sparse and not self._has_delayed_loop):
            matrix = finite(self.state_matrix(states, unknowns, held, sparse=sparse))
            return outer_eigenvalues(matrix) if sparse else np.asarray(np.linalg.eigvals(matrix))
        by_states, by_unknowns = map(finite, self._state_jacobian.partials(states, unknowns, held))
        return self._poles.get(
            by_states.tobytes() + by_unknowns.tobytes(),
            lambda: DelaySystem.of(by_states, by_unknowns, states.size, dead_times).poles(),
        )

    def slopes_at_start(
        self, point: OperatingPoint, disturbance: Array, constraint: int
    ) -> tuple[Array, Array]:
        """A constraint's gradients by the decisions and the disturbances, just after the step."""
        held = self.hold(point, disturbance)
        by_decisions, by_disturbances = self._at_start.get(
            held.tobytes(), lambda: self._jacobians_at_start(point, disturbance)
        )
        return by_decisions[constraint].copy(), by_disturbances[constraint].copy()

    def excess_terms(self, states: Array, unknowns: Array, held: Array) -> Array:
        """The size of what each constraint sums."""
        by_free, by_unknowns = map(finite, self._jacobian.sparse_partials(states, unknowns, held))
        terms = abs(by_free) @ abs(np.r_[states, held]) + abs(by_unknowns) @ abs(unknowns)
        return np.asarray(terms[states.size + unknowns.size :])

    def failure(
        self,
        point: OperatingPoint,
        disturbance: Array,
        states: Array,
        unknowns: Array,
        time: float,
        cause: str,
    ) -> SimulationError:
        """An error that says when and under what. An equation that gives no number is named."""
        layout = self.layout
        values = np.concatenate(self.evaluate(states, unknowns, self.hold(point, disturbance)))
        broken = np.flatnonzero(~np.isfinite(values))
        left_domain = bool(broken.size and np.all(abs(states) < _OVERFLOW))
        key = ""
        if left_domain:
            row = int(broken[0]) - point.rest.size
            if row < 0:
                key, what = equation_key(layout, int(broken[0]))
            else:
                name = layout.constraints[row].name
                key, what = f"model.constraints.{name.partition('.')[0]}", f"the constraint {name}"
            cause = f"{what} leaves its domain"
        when = f"at time {time:.6g} {layout.time_unit}".strip()
        under = show(layout.disturbances.by_name(disturbance)) or "no disturbance"
        message = f"{cause} {when}, under {under}"
        return SimulationError(message, disturbance, left_domain=left_domain, key=key)

    def _jacobians_at_start(self, point: OperatingPoint, disturbance: Array) -> tuple[Array, Array]:
        unknowns, held = self.after_step(point, disturbance), self.hold(point, disturbance)
        jacobian = self.slopes(point.states, unknowns, held, sparse=True)[1]
        x, u, w = np.cumsum([point.states.size, point.decisions.size, disturbance.size])
        moves = self._model.steady_states.slope(point)
        through_rest = jacobian[:, :x] @ moves[:x] + jacobian[:, w:] @ moves
        return dense(jacobian[:, x:u]) + through_rest, dense(jacobian[:, u:w])

    @cached_property
    def _has_delayed_loop(self) -> bool:
        """A dead time in no loop is a block of its own in the block triangular form: no mode."""
        rows = ca.vertcat(self.values.dynamics, self.values.residuals)
        pattern = ca.jacobian_sparsity(rows, ca.vertcat(self.states, self.unknowns))
        pattern += ca.Sparsity.diag(rows.numel())
        _, _, order, _, starts, *_ = pattern.btf()
        alone = np.array(order)[np.array(starts[:-1])[np.diff(starts) == 1]]
        lines = self.states.numel() + np.flatnonzero(self.layout.dead_times)
        return not np.isin(lines, alone).all()

    @cached_property
    def _roots(self) -> Roots:
        given = ca.vertcat(self.states, self.held)
        return Roots(self.unknowns, given, self.values.residuals, self.layout.unknowns.nominal)

    @cached_property
    def _jacobian(self) -> Jacobian:
        free = ca.vertcat(self.states, self.held)
        return Jacobian(self._arguments, self.values[:3], free, self.unknowns)

    @cached_property
    def _state_jacobian(self) -> Jacobian:
        return Jacobian(self._arguments, self.values[:2], self.states, self.unknowns)
