"""The operating point: the plant at rest under given decisions and the nominal disturbance."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, finite
from backoff_fw._errors import SimulationError
from backoff_fw._models.anchor import Anchor, AnchorSearch
from backoff_fw._models.compiled import Compiled
from backoff_fw._models.integrators import open_directions
from backoff_fw._models.layout import LOOP_PART, Layout
from backoff_fw._models.roots import Roots
from backoff_fw._models.symbols import Values

# An imbalance is rounding below these shares, of its own equation's terms and of the largest's.
_DRIFT, _SHARED_DRIFT = 1e-9, 1e-13
_BALANCING_STEPS = 8  # Newton's. Most balances are linear, and need one.


@frozen(eq=False)
class OperatingPoint:
    """Decisions, the state in which the plant rests under them, and the objective there."""

    decisions: Array
    states: Array
    unknowns: Array
    objective: float

    @property
    def rest(self) -> Array:
        """The last argument of the model's equations."""
        return np.concatenate([self.states, self.unknowns])


class SteadyStates:
    """The steady state for any decisions, on the branch that the guesses lead to.

    Integrators and conserved amounts leave the steady state open. Each keeps the amount that the
    guesses give it, and its rate becomes one more variable, its *imbalance*, which must be zero.
    So `variables` are the states, the unknowns and the imbalances, and `equations` (symbolic in
    `variables` and `decisions`) is a regular square system. `values` are the model's values there.
    """

    def __init__(self, layout: Layout, equations: Any) -> None:
        self._layout = layout
        x, _, u, v, w, guess = layout.guesses
        rest = ca.SX.sym("rest", guess.size)
        self.decisions = ca.SX.sym("decisions", u.size)
        states, unknowns = ca.vertsplit(rest, [0, x.size, guess.size])
        self.values = Values(*equations(states, unknowns, self.decisions, v, w, rest))
        change = self.values.dynamics - states if layout.sampled else self.values.dynamics
        pinned = layout.states.stack("pinned")
        rows = [states[i] - x[i] if pinned[i] else change[i] for i in range(x.size)]
        balances = ca.vertcat(ca.SX(0, 1), *rows, self.values.residuals)
        left, amounts, self._is_open = open_directions(rest, self.decisions, balances, layout)
        self.imbalances = ca.SX.sym("imbalance", left.shape[1])
        self.variables = ca.vertcat(rest, self.imbalances)
        self.equations = ca.vertcat(
            balances - ca.mtimes(_sparse(left), self.imbalances),
            ca.mtimes(_sparse(amounts.T), rest - guess),
        )
        self.guess: Array = np.concatenate([guess, np.zeros(left.shape[1])])
        self._left, self._last = left, dict[bytes, Array]()
        is_rate = np.r_[pinned == 0, np.zeros(self.guess.size - x.size, bool)]
        self.roots = Roots(self.variables, self.decisions, self.equations, self.guess, is_rate)
        self._scores = Compiled(
            [self.variables, self.decisions], [self.values.objective, self.values.excess]
        )

    def at(self, decisions: Array) -> OperatingPoint:
        """The operating point, or a `SimulationError` that says why there is none."""
        root = self.solve(decisions)
        if (drifts := self._drifts(root, decisions)).any():
            key, label = equation_key(self._layout, int(np.argmax(abs(drifts))))
            raise SimulationError(f"no steady state: {label} drifts at these decisions", key=key)
        states, unknowns = np.split(root[: drifts.size], [self._layout.states.size])
        objective = float(self._scores(root, decisions)[0][0])
        return OperatingPoint(np.array(decisions, dtype=float), states, unknowns, objective)

    def solve(self, decisions: Array) -> Array:
        """The values of `variables`, whatever the imbalances come to."""
        key = np.asarray(decisions, dtype=float).tobytes()
        if key not in self._last:  # An optimizer asks for the same decisions several times.
            self._last = {key: self._solve(decisions)}
        return self._last[key].copy()

    def balanced(self, decisions: Array) -> Array:
        """The decisions, moved within their ranges just enough that no integrator drifts."""
        count, ranges = self.imbalances.numel(), self._layout.decisions
        for _ in range(_BALANCING_STEPS if count else 0):
            root = self.solve(decisions)
            if not self._drifts(root, decisions).any():
                break
            room = np.minimum(decisions - ranges.lower, ranges.upper - decisions)
            room = np.minimum(room, ranges.natural_steps(decisions))
            jacobian = finite(self.roots.jacobian(root, decisions)[-count:]) * room
            decisions = decisions - room * np.linalg.lstsq(jacobian, root[-count:])[0]
            decisions = np.clip(decisions, ranges.lower, ranges.upper)
        return decisions

    @property
    def start(self) -> Array:
        """The decisions' guesses; or others, where the plant has no steady state at those."""
        return self._anchor.decisions if self._anchor else self._layout.decisions.nominal

    def variables_of(self, point: OperatingPoint) -> Array:
        return np.concatenate([point.rest, np.zeros(self.imbalances.numel())])

    def slope(self, point: OperatingPoint) -> Array:
        """The Jacobian of `point.rest` by the decisions."""
        return self.roots.jacobian(self.variables_of(point), point.decisions)[: point.rest.size]

    @cached_property
    def _anchor(self) -> Anchor | None:
        search = AnchorSearch(self.roots, self._layout, self.guess)
        return search.find(lambda root, at: bool(np.all(self._scores(root, at)[1] <= 0)))

    def _solve(self, decisions: Array) -> Array:
        root = None
        if anchor := self._anchor:
            root = self.roots.follow(anchor.root, anchor.decisions, decisions)
        if root is None:
            root = self.roots.solve(self.guess, decisions)
        if root is None:
            raise self._no_root(decisions)
        return root

    def _drifts(self, root: Array, decisions: Array) -> Array:
        """What the imbalances leave of each rate and residual; zero where that is rounding."""
        size = len(self._left)
        drifts = self._left @ root[size:]
        if not drifts.any():
            return drifts
        by_rest, by_decisions = map(finite, self.roots._linearized(root, decisions)[1:])
        terms = abs(by_rest[:size]) @ abs(root) + abs(by_decisions[:size]) @ abs(decisions)
        rounding = _DRIFT * terms + _SHARED_DRIFT * terms.max(initial=0) + 1e-300
        drifts = np.where(abs(drifts) > rounding, drifts, 0)
        # A state that feeds an integrator shares in its imbalance, but would itself come to rest.
        return drifts * self._is_open if drifts[self._is_open].any() else drifts

    def _no_root(self, decisions: Array) -> SimulationError:
        value, jacobian, _ = self.roots.evaluate(self.guess, decisions)
        size = self._layout.guesses[-1].size
        with np.errstate(all="ignore"):
            miss = abs(value) / (abs(jacobian) @ abs(self.guess) + 1e-300)
        miss = np.where(np.isfinite(value), np.nan_to_num(miss), np.inf)[:size]
        key, label = equation_key(self._layout, int(np.argmax(miss)))
        fault = "is furthest from balance" if np.isfinite(value).all() else "gives no number"
        return SimulationError(f"no steady state from the guess: {label} {fault} there", key=key)


def equation_key(layout: Layout, row: int) -> tuple[str, str]:
    """The study key and the words for a row of the rates, followed by the residuals."""
    label = (*layout.states.labels, *layout.unknowns.labels)[row]
    if part := LOOP_PART.match(label):
        return f"model.loops.{part[1]}", f"the loop {part[1]}"
    if row < layout.states.size:
        return f"model.states.{label.partition('[')[0]}", f"the rate of {label}"
    if layout.dead_times[row - layout.states.size]:
        return "model", f"the signal of {label}"
    return f"model.unknowns.{label.partition('[')[0]}", f"the equation of {label}"


def _sparse(matrix: Array) -> Any:
    return ca.sparsify(ca.DM(matrix)) if matrix.size else ca.DM(*matrix.shape)
