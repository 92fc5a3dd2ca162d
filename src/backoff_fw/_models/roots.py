"""Roots of a model's algebraic equations, followed along a branch."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, Mask, finite, or_one
from backoff_fw._models.compiled_newton import compiled_newton
from backoff_fw._models.matrices import Matrices, dense, scaled, solve_balanced
from backoff_fw._models.memo import Memo

_SHORTEST_STRIDE = 1 / 128  # Of a path. What a shorter one cannot follow is a kink or a fold.
# A corrector that moves by more than these shares, of the predictor's move and of the root's size,
# may have jumped to another branch.
_OF_THE_MOVE, _OF_THE_SIZE = 0.5, 0.02
_OVER_A_KINK = 0.25  # Of the root's size: a longer leap in the shortest stride has left the branch.
_NEWTON_STEPS = 12  # From near a root it converges in a few, or not at all.
_ROUNDING = 2e-15  # Of an equation's terms.
_TINY_STEP, _TINY_STEPS = 1e-10, 3  # Where rounding is larger, a few such steps end the iteration.
_LEFT_OF_ZERO = 1e-6  # Of such a step. What it leaves of a zero would pass for the variable's size.
_KEPT_JACOBIANS = 4  # Many paths start at one root, and most are short.
_STEEPEST = 1e8  # Stands for an infinite derivative, as of a square root at zero.
_LEAST_SQUARES = {"gtol": 1e-15, "max_nfev": 200}  # A flat residual must not pass for a root.
_MOST_EXACT = 300  # Variables up to which its steps are exact. Beyond, iterative ones are quicker.
_EDGES, _BISECTIONS = 4, 55  # Steep switches on the way to a root; and a bit for each of a number.
_RELAXATION = 0.1  # Of the fastest time constant: the lag with which algebraic equations follow.
_FOR_EVER = 1e15  # In such lags. Implicit steps grow tenfold at a time, so this costs little.
_SETTLING_ERROR = 1e-2  # Only the end of the path matters, and Newton's method polishes that.
_SETTLING_STEPS = 300  # A plant that needs more at that error runs away or oscillates.


class Roots:
    """Solves `equations(y, p) = 0` for `y`. `guess` gives the size that each element has.

    `is_rate` marks the equations that are the rates of their variables, where there are any.
    """

    def __init__(
        self, y: Any, p: Any, equations: Any, guess: Array, is_rate: Mask | None = None
    ) -> None:
        partials = [ca.jacobian(equations, y), ca.jacobian(equations, p)]
        self._linearized = Matrices([y, p], [equations, *partials], matrices=(1, 2))
        terms = ca.mtimes(ca.fabs(ca.horzcat(*partials)), ca.fabs(ca.vertcat(y, p)))
        is_met = ca.fabs(equations) <= _ROUNDING * ca.if_else(terms < ca.inf, terms, 0)
        is_root = ca.logic_all(ca.densify(ca.vertcat(is_met, ca.fabs(y) < ca.inf)))
        self._form = [y, p], [equations, partials[0], is_root]
        self.are_linear = bool(not ca.depends_on(partials[0], y) and equations.is_smooth())
        """Whether there can be no second root."""
        self._size = or_one(abs(guess))
        self._jacobians = Memo[Array](_KEPT_JACOBIANS)
        self._is_rate = np.zeros(guess.size, bool) if is_rate is None else is_rate

    def evaluate(self, y: Array, p: Array) -> list[Array]:
        """The equations, and their Jacobians by `y` and by `p`."""
        return list(map(dense, self._linearized(y, p)))

    def solve(self, y: Array, p: Array) -> Array | None:
        """A root near `y`, or None."""
        with np.errstate(all="ignore"):
            root = self.polish(y, p)
            if root is None:
                root = self._over_edges(y, p)
            return root if root is not None else self.polish(self._least_squares(y, p), p)

    def jacobian(self, y: Array, p: Array) -> Array:
        """dy/dp at a root, by the implicit function theorem."""
        key = np.concatenate([y, p]).tobytes()
        return -self._jacobians.get(key, lambda: solve_balanced(*self._linearized(y, p)[1:]))

    def follow(self, y: Array, start: Array, end: Array, *, jump: bool = True) -> Array | None:
        """The root at `end` on the branch that passes through the root `y` at `start`.

        This is continuation, with Euler's predictor and Newton's corrector. Where the branch ends,
        Newton's method could land on any root, so the plant is left to settle. That is slow, and
        is done only with `jump`.
        """
        done, stride, path = 0.0, 1.0, end - start
        while done < 1:
            stride = min(stride, 1 - done)
            with np.errstate(all="ignore"):
                move = finite(self.jacobian(y, start + done * path) @ (stride * path))
                target = end if done + stride >= 1 else start + (done + stride) * path
                root = self.polish(y + move, target)
            allowed = _OF_THE_MOVE * abs(move) + _OF_THE_SIZE * np.maximum(self._size, abs(y))
            if root is None or (abs(root - y - move) > allowed).any():
                if stride > _SHORTEST_STRIDE:
                    stride /= 2
                    continue
                if root is None and jump:  # A kink, or the end of the branch.
                    root = self.solve(y, target)
                size = np.maximum(self._size, abs(y))
                if root is None or np.any(abs(root - y) > abs(move) + _OVER_A_KINK * size):
                    if not jump:
                        return None
                    if self._is_rate.any() and (settled := self.settle(y, end)) is not None:
                        return settled
                if root is None:
                    return None
            y, done, stride = root, done + stride, 2 * stride
        return y

    def settle(self, y: Array, p: Array) -> Array | None:
        """The root that `y` comes to at its rates, or None.

        The other equations relax by Newton's method, faster than any rate. This is the flow behind
        pseudo-transient continuation (Kelley and Keyes, 1998).
        """
        from scipy.integrate import BDF
        from scipy.sparse import csc_array, diags_array

        def flow(at: Array, part: int) -> Any:
            """The rates (part 0), or their Jacobian (part 1)."""
            parts = self._for_newton(at, p)
            if not self._linearized.is_sparse:
                return solve_balanced(np.diag(self._is_rate) - lag * finite(parts[1]), parts[part])
            if self._is_rate.all():  # Nothing needs the lag, which would fill the Jacobian.
                return parts[part]
            mass = diags_array(1.0 * self._is_rate) - lag * finite(parts[1])
            found = solve_balanced(mass, parts[part])
            if not part:
                return found
            terms = abs(found) * self._size
            return csc_array(found * (terms > _ROUNDING * terms.max(axis=1, keepdims=True)))

        fastest = abs(finite(self._linearized(y, p)[1].diagonal())[self._is_rate]).max(initial=0)
        lag = _RELAXATION / (fastest or 1)
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if not np.isfinite(flow(y, 0)).all():
                return None
            solver = BDF(
                lambda _, at: flow(at, 0),
                0,
                y,
                _FOR_EVER * lag,
                rtol=_SETTLING_ERROR,
                atol=_SETTLING_ERROR**2 * self._size,
                jac=lambda _, at: finite(flow(at, 1)),
                first_step=_RELAXATION * lag,
            )
            with suppress(ValueError, RuntimeError):  # It ran away, beyond the range of numbers.
                for _ in range(_SETTLING_STEPS):
                    if solver.step() or solver.status != "running":
                        break
                    if (root := self._root_at_hand(solver.y, p)) is not None:
                        return root
            return self.polish(solver.y, p)

    def held_by(self, equations: Mask) -> Mask:
        """The variables that occur in any of some equations."""
        rows, columns = self._form[1][1].sparsity().get_triplet()
        return np.bincount(columns, equations[rows], equations.size) > 0

    def polish(self, y: Array, p: Array) -> Array | None:
        """Newton's steps to full precision, which a library's tolerances do not promise."""
        if self._newton and (root := self._newton(y, p)) is not None:
            return root
        return self._polish_by_pivots(y, p)

    @cached_property
    def _for_newton(self) -> Matrices:
        """`(y, p) -> [equations, their Jacobian by y, is_root]`"""
        return Matrices(*self._form, matrices=(1,))

    @cached_property
    def _newton(self) -> Callable[[Array, Array], Array | None] | None:
        return compiled_newton(*self._form)

    @np.errstate(all="ignore")
    def _polish_by_pivots(self, y: Array, p: Array) -> Array | None:
        tiny_steps = 0
        for _ in range(_NEWTON_STEPS):
            value, by_y, is_root = self._for_newton(y, p)
            if is_root[0]:
                return y
            step = solve_balanced(by_y, value)
            if not np.isfinite(step).all():
                return None
            y = y - step
            tiny_steps += bool(np.all(abs(step) <= _TINY_STEP * np.maximum(self._size, abs(y))))
            if tiny_steps == _TINY_STEPS:
                return np.where(abs(y) < _LEFT_OF_ZERO * abs(step), 0.0, y)
        return None

    def _root_at_hand(self, y: Array, p: Array) -> Array | None:
        """One so near that it is on no other branch. Just past a fold a plant lingers near none."""
        value, by_y, _ = self._for_newton(y, p)
        reach = _OF_THE_SIZE * np.maximum(abs(y), _OF_THE_SIZE * self._size)
        root = self.polish(y, p) if np.all(abs(solve_balanced(by_y, value)) <= reach) else None
        return root if root is not None and np.all(abs(root - y) <= 2 * reach) else None

    def _over_edges(self, y: Array, p: Array) -> Array | None:
        """Newton's steps, each cut off by bisection where the equations stop being as predicted.

        That is on a steep switch, or at the end of a domain. Whole steps leap over a root there.
        """
        for _ in range(_EDGES):
            value, by_y, _ = self._for_newton(y, p)
            step, size = solve_balanced(by_y, value), np.maximum(self._size, abs(y))
            if not np.isfinite(step).all():
                return None
            short, long, share = 0.0, 1.0, 1.0
            for _ in range(_BISECTIONS):
                miss = solve_balanced(
                    by_y, self._for_newton(y - share * step, p)[0] - (1 - share) * value
                )
                holds = abs(miss / size).max() <= _OF_THE_MOVE * abs(step / size).max()
                short, long = (share, long) if holds else (short, share)
                if (share := (short + long) / 2) in (short, long):
                    break
            is_inside = np.isfinite(self._for_newton(y - long * step, p)[0]).all()
            y = y - (long if is_inside else short) * step
            if (root := self.polish(y, p)) is not None:
                return root
        return None

    def _least_squares(self, y: Array, p: Array) -> Array:
        from scipy.optimize import least_squares

        value, by_y, _ = self._for_newton(y, p)
        if not np.isfinite(value).all():
            return y
        rows = or_one(finite(abs(by_y) @ self._size) + abs(value))

        def residuals(shares: Array) -> Array:
            return np.asarray(self._linearized(shares * self._size, p)[0] / rows)

        def jacobian(shares: Array) -> Any:
            matrix = scaled(self._linearized(shares * self._size, p)[1], 1 / rows, self._size)
            matrix = dense(matrix) if y.size <= _MOST_EXACT else matrix
            entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
            np.nan_to_num(entries, copy=False, nan=0, posinf=_STEEPEST, neginf=-_STEEPEST)
            return matrix

        found = least_squares(residuals, y / self._size, jacobian, **_LEAST_SQUARES)
        return np.asarray(found.x * self._size)
