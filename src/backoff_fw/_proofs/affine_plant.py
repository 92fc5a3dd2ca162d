"""A plant that is affine at its operating point, as matrices."""

from __future__ import annotations

import itertools
from typing import Any

import casadi as ca
import numpy as np
from attrs import frozen

from backoff_fw._arrays import Array, Indices, Mask, flat, or_one
from backoff_fw._models.instructions import Apply, replay
from backoff_fw._models.integrators import left_null_space
from backoff_fw._models.matrices import solve_balanced
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._proofs.fixed_plant import condition, is_polynomial
from backoff_fw._proofs.proof import NoProofError

_AT_REST = 1e-13  # Of its terms: a smaller rate of a state with an `initial` value is rounding.
_WORST_CONDITION = 1e8  # Of the unknowns' equations. It leaves their solution eight digits.
_KINKS = (ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX)
_MOST_KINKS = 4  # In one limit. Each doubles its rows.
_NO_DECAY = 1e-14  # Of the fastest mode: what rounding leaves of an integrator's zero.


@frozen(eq=False)
class Channel:
    """`x' = A x + B w` from zero, with the output `C x + D w`. `columns` are the plant's in `B`."""

    A: Array
    B: Array
    C: Array
    D: Array
    columns: Indices

    @property
    def decays(self) -> bool:
        poles = np.linalg.eigvals(self.A)
        return bool(np.all(poles.real < -_NO_DECAY * abs(poles).max(initial=0)))

    def gain(self, frequency: complex = 0.0) -> Any:
        shifted = frequency * np.eye(self.C.size) - self.A
        rows = or_one(abs(shifted).max(axis=1, initial=0))[:, None]
        return self.C @ np.linalg.solve(shifted / rows, self.B / rows) + self.D

    def without_conserved_amounts(self) -> Channel:
        """Without the sums of states that never change, and the shifts that nothing sees."""
        A, B, C = _reduced(self.A, self.B, self.C[None])
        A, C, B = _reduced(A.T, C.T, B.T)
        return Channel(A.T, B.T, C[:, 0], self.D, self.columns)


@frozen(eq=False)
class AffinePlant:
    """In deviations from the operating point, with the excess `at_rest + C x + D w`.

    The last element of `w` is one: it drives a plant that does not start at rest. A limit with
    `abs`, `min` or `max` has a row for each of its branches, and `limits` says whose each row is.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    at_rest: Array
    limits: Indices

    @classmethod
    def of(cls, context: Context, equations: Any, point: OperatingPoint) -> AffinePlant | None:
        """From the `fixed_equations`; None if those are not affine."""
        y, w = equations.sx_in()
        variables, (balances, excess) = ca.vertcat(y, w), equations(y, w)
        branches = [_branches(limit, variables) for limit in ca.vertsplit(excess)]
        limits = np.repeat(np.arange(len(branches)), list(map(len, branches)))
        column = ca.vertcat(balances, *itertools.chain(*branches))
        if not is_polynomial(column, variables, 1):
            return None
        centre, n, size = np.r_[point.rest, context.box.nominal], point.states.size, y.numel()
        function = ca.Function("affine", [variables], [column, ca.jacobian(column, variables)])
        values, jacobian = flat(function(centre)[0]), function(centre)[1].full()
        is_pinned = np.pad(context.model.layout.states.stack("pinned") > 0, (0, values.size - n))
        drift = values * (is_pinned & (abs(values) > _AT_REST * abs(jacobian) @ abs(centre)))
        jacobian[:, size:] *= context.box.width > 0
        system = np.column_stack([jacobian, drift])
        if size > n:
            own = system[n:size, n:size]
            if condition(own) > _WORST_CONDITION:
                raise NoProofError("the equations hardly determine the unknowns.")
            system = system - system[:, n:size] @ solve_balanced(own, system[n:size])
        rates, rows = system[:n], system[size:]
        matrices = rates[:, :n], rates[:, size:], rows[:, :n], rows[:, size:]
        return cls(*matrices, values[size:], limits)

    def channel(self, row: int) -> Channel:
        """Only the states that something moves, and that get to this limit."""
        links = self.A != 0
        kept = _spread(links, np.count_nonzero(self.B, axis=1) > 0) & _spread(
            links.T, self.C[row] != 0
        )
        columns = np.flatnonzero(self.B[kept].any(axis=0) | (self.D[row] != 0))
        A, B = self.A[np.ix_(kept, kept)], self.B[np.ix_(kept, columns)]
        channel = Channel(A, B, self.C[row, kept], self.D[row, columns], columns)
        return channel if channel.decays else channel.without_conserved_amounts()


def _branches(limit: Any, variables: Any) -> list[Any]:
    """With each choice of sides at its kinks. At any instant, the limit equals one of them."""
    function = ca.Function("limit", [variables], [limit])
    count = sum(function.instruction_id(k) in _KINKS for k in range(function.n_instructions()))
    if not 0 < count <= _MOST_KINKS:
        return [limit]

    def rule(operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        if operation not in _KINKS:
            return apply(operands)
        return [[*operands, -operands[0]][next(sides)]]

    sides = itertools.chain(*itertools.product((0, 1), repeat=count))
    return [replay(function, [variables.nonzeros()], rule)[0] for _ in range(2**count)]


def _spread(links: Mask, found: Mask) -> Mask:
    while (more := found | links[:, found].any(axis=1)).sum() > found.sum():
        found = more
    return found


def _reduced(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Each conserved amount gives one state in terms of the others."""
    while A.size and (amounts := left_null_space(np.hstack([A, B]))).size:
        last = int(np.argmax(abs(amounts[:, 0])))
        basis = np.eye(len(A))
        basis[last] = -amounts[:, 0] / amounts[last, 0]
        basis = np.delete(basis, last, axis=1)
        A, B, C = np.delete(A @ basis, last, axis=0), np.delete(B, last, axis=0), C @ basis
    return A, B, C
