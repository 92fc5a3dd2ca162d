"""The controller's QP, as the point nearest to the optimum without limits.

With `hessian = L L'` and `w = L' (v - unconstrained v)`, and one more element of `w` for each soft
limit, the QP is

    minimise w' w / 2   subject to   directions w + excess <= 0

where `excess`, affine in the state, is by how much the unconstrained plan breaks each limit.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen
from scipy.sparse import csr_array

from backoff_fw.api import Array, Context, LinearProblem, PredictiveLoop
from backoff_fw_stability.polytope import TOLERANCE
from backoff_fw_stability.starts import Starts

Active: TypeAlias = tuple[int, ...]
"""The limits that are active, by index, in rising order."""

_INDEPENDENT = 1e-7
_CLEARLY_INFEASIBLE = 1e-6


class UnsolvedError(Exception):
    """The solver gave neither a solution nor a proof that there is none."""


@frozen(eq=False)
class Piece:
    """The QP's solution while one set of limits is active. Each map takes their excess."""

    active: Active
    indices: Any
    multipliers: Array
    relief: Array
    """What the solution takes off the excess of every limit."""
    moves: Array
    """What it adds to the applied moves."""


class Program:
    """The QP of a loop with one row for each side of a limit, and the loop's step around it."""

    def __init__(self, loop: PredictiveLoop, context: Context) -> None:
        self.loop, self.context, self.starts = loop, context, Starts(loop)
        states = len(loop.A)
        errors = np.reshape([*loop.gain_errors.values()], (-1, states, states + len(loop.hessian)))
        applied: Any = loop.B.any(axis=0) | errors[:, :, states:].any(axis=(0, 1))
        self.B = loop.B[:, applied]
        self.errors_A, self.errors_B = errors[:, :, :states], errors[:, :, states:][:, :, applied]
        self.hit = errors.any(axis=(0, 2))
        """The states that gain errors act on."""
        self.sparse_A = csr_array(loop.A)

        to_plan = np.linalg.inv(np.linalg.cholesky(loop.hessian).T)
        plan = -to_plan @ (
            to_plan.T @ np.c_[loop.cost_by_state, loop.cost + np.zeros(len(applied))]
        )
        self.free_law, self.free_offset = plan[applied, :-1], plan[applied, -1:]
        self._to_moves = to_plan[applied]
        self._add_limits(to_plan, plan)
        self.piece = lru_cache(maxsize=2048)(self._piece)
        """The piece of an active set, or None if its rows are dependent: the paper's Test I."""
        self._solver = context.solver("qp")
        width = self.directions.shape[1]
        self._problem = LinearProblem(
            cost=np.zeros(width), hessian=np.eye(width), matrix=self.directions, name="controller"
        )

    def _add_limits(self, to_plan: Array, plan: Array) -> None:
        loop = self.loop
        softness = loop.softness + np.zeros(len(loop.rows))
        bounds = np.c_[loop.upper, -loop.lower]
        # A soft limit that no move can reach only adds a constant to the cost.
        matters = loop.rows.any(axis=1) | (softness == 0)
        self.rows, sides = np.nonzero(np.isfinite(bounds) & matters[:, None])
        rows, bounds, sign = self.rows, bounds[self.rows, sides], (1.0 - 2 * sides)[:, None]
        self.names = [
            f"{loop.labels[r]} {('max', 'min')[s]}" for r, s in zip(rows, sides, strict=True)
        ]
        self.is_hard = softness[rows] == 0
        slack = np.diag(np.sqrt(softness[rows]))[:, ~self.is_hard]
        directions = np.c_[sign * loop.rows[rows] @ to_plan, -slack]
        length = np.linalg.norm(directions, axis=1, keepdims=True)
        length[length == 0] = 1
        self.directions: Array = directions / length
        values = sign * (loop.rows[rows] @ plan) / length
        self.by_state: Array = values[:, :-1] + sign * loop.rows_by_state[rows] / length
        self.offset: Array = values[:, -1:] - bounds[:, None] / length
        reach = abs(self.by_state @ self.starts.first).sum(axis=1, keepdims=True)
        self.size: Array = np.maximum(abs(self.offset) + reach, 1e-3 * reach.max(initial=0))
        self.size[self.size == 0] = 1

    @property
    def is_too_stiff(self) -> bool:
        """Whether rounding would hide the difference between a soft limit and a hard one."""
        slack = self.directions[~self.is_hard, len(self.loop.hessian) :]
        return bool(abs(slack.diagonal()).min(initial=1) < 10 * _INDEPENDENT)

    @property
    def is_symmetric(self) -> bool:
        """Whether a start's mirror image has the mirror image of its active set."""
        loop = self.loop
        limits = np.array_equal(loop.lower, -loop.upper)
        return limits and self.starts.is_symmetric and not np.any(loop.cost)

    def _piece(self, active: Active) -> Piece | None:
        indices = np.array(active, dtype=int)
        if len(active) > self.directions.shape[1]:
            return None
        U, singular, Vt = np.linalg.svd(self.directions[indices], full_matrices=False)
        if singular.min(initial=1) < _INDEPENDENT:
            return None
        inverse = (U / singular).T
        nearest = Vt.T @ inverse
        moves = -self._to_moves @ nearest[: self._to_moves.shape[1]]
        return Piece(active, indices, inverse.T @ inverse, self.directions @ nearest, moves)

    def excess(self, states: Array) -> Array:
        return self.by_state @ states + self.offset

    def margins(self, piece: Piece, excess: Array) -> Array:
        """The room to each inactive limit (Test II) and each active one's multiplier (Test III).

        The piece solves the QP where none is negative. The map is linear in `excess`.
        """
        own = excess[piece.indices]
        margins = piece.relief @ own - excess
        margins[piece.indices] = piece.multipliers @ own
        return np.asarray(margins / self.size)

    def first_excess(self) -> Array:
        """The first QP's excess, as a map of the start."""
        excess = self.by_state @ self.starts.first
        excess[:, -1:] += self.offset
        return excess

    def law(self, piece: Piece) -> Array:
        """The slope of the applied moves by the state."""
        change = piece.moves @ self.by_state[piece.indices]
        law = self.free_law + change
        # A saturated input has no feedback at all, and rounding must not give it some.
        noise = abs(self.free_law) + abs(piece.moves) @ abs(self.by_state[piece.indices])
        return np.where(abs(law) < 1e-11 * noise, 0.0, law)

    def solve(self, excess: Array) -> tuple[Active, Array] | None:
        """Ask the solver: the active set and what it adds to the moves; None if infeasible."""
        self.context.check_time()
        size = self.size[:, 0]
        # A plan that rides on a limit must not be called infeasible for a rounding error.
        for easing in (TOLERANCE / 10, _CLEARLY_INFEASIBLE):
            eased = excess - easing * size
            scale = eased.max(initial=0)
            if scale <= 0:
                return (), np.zeros(len(self.free_law))
            self.context.counts["qps"] += 1
            found = self._solver.solve(self._problem.changed(row_upper=-eased / scale))
            if found.status == "optimal" and found.x is not None:
                moves = scale * self._to_moves @ found.x[: self._to_moves.shape[1]]
                return self._identify(found.x, found.duals, eased / scale), moves
        if found.status != "infeasible":
            self.context.check_time()
            raise UnsolvedError(found.message or found.status)
        return None

    def _identify(self, nearest: Array, duals: Array | None, excess: Array) -> Active:
        """The independent limits that carry the solution, the weightiest first."""
        tight = self.directions @ nearest + excess > -1e-6
        weight = tight * (1.0 if duals is None else abs(duals))
        order = [int(j) for j in np.argsort(-weight) if weight[j] > 1e-9]
        if self.piece(tuple(sorted(order))):
            return tuple(sorted(order))
        active: Active = ()
        for limit in order:
            if self.piece(larger := toggled(active, limit)):
                active = larger
        return active


def toggled(active: Active, *limits: int) -> Active:
    """The set with these limits added, or dropped if it holds them."""
    return tuple(sorted({*active} ^ {*limits}))
