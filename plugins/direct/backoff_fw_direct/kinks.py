"""Where a model's expressions turn sharply. A peak there can be too narrow for any sample."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from backoff_fw.api import Algebra, Array, Compiled, Indices, finite
from backoff_fw_direct.peak_function import PeakFunction
from backoff_fw_direct.space_dilation import climb_within

_CENTRES = (ca.OP_FABS, ca.OP_SQ)  # A square is the middle of a bell, or of a root's cusp.
_BRANCHES = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_LT, ca.OP_LE)
_NEWTON_STEPS = 8  # One is enough for a straight kink.
_ON_A_KINK = 1e-4  # Of the ranges: a climb that ends so near a kink has been held up by it.
_MAX_KINKS = 12  # Tried in one search, at a simulation each.
_FIRST_STEP, _PRECISION = 0.1, 1e-6  # Of a climb on an argument; of the ranges, and of its spread.


def kink_arguments(
    expression: Any, of: Any, not_of: Any = (), operations: tuple[int, ...] = _CENTRES + _BRANCHES
) -> tuple[Any, int]:
    """A column of what is zero at each kink, and how many of those, the first, are centres.

    Only those count that depend on the symbols `of`, and on none of `not_of`.
    """
    function = ca.Function(
        "kinks", [ca.vertcat(*ca.symvar(expression))], [expression], {"cse": True}
    )
    nodes, found = function.instructions_sx(), ([], [])  # type: ignore[var-annotated]
    for k in range(function.n_instructions()):
        if (operation := function.instruction_id(k)) not in operations:
            continue
        if operation in _CENTRES:
            found[0].append(nodes[k].dep(0))
        else:
            found[1].append(nodes[k].dep(0) - nodes[k].dep(1))
    centres, branches = (
        [a for a in arguments if ca.depends_on(a, of) and not ca.depends_on(a, ca.SX(not_of))]
        for arguments in found
    )
    return ca.vertcat(ca.SX(0, 1), *centres, *branches), len(centres)


class DisturbanceKinks:
    """Those that lie in the disturbances alone, and so can be found without a simulation."""

    def __init__(self, algebra: Algebra) -> None:
        layout = algebra.layout
        disturbances = algebra.held[layout.decisions.size :, 0][: layout.disturbances.size, 0]
        moving = ca.vertcat(algebra.states, algebra.unknowns)
        arguments, self.centres = kink_arguments(
            ca.vertcat(*algebra.values[:3]), disturbances, moving
        )
        self.count: int = arguments.numel()
        jacobian = ca.jacobian(arguments, disturbances)
        self.evaluate = Compiled([algebra.held], [arguments, jacobian], (1,))


class KinksInBox:
    """The kinks at one point, in the unit cube of a box's free disturbances."""

    def __init__(self, kinks: DisturbanceKinks, function: PeakFunction) -> None:
        self._kinks, self._function = kinks, function

    def hidden_places(
        self, samples: Array, start: Array, rng: np.random.Generator
    ) -> Iterator[Array]:
        """From `start`: onto all centres, onto each, and into each branch without a sample."""
        arguments, centres = np.array([self._at(s)[0] for s in samples]), self._kinks.centres
        if centres > 1:
            yield self.onto(np.arange(centres), start)
        unseen = np.all(arguments > 0, axis=0) | np.all(arguments <= 0, axis=0)
        unseen[:centres] = True
        for kink in rng.permutation(np.flatnonzero(unseen))[:_MAX_KINKS]:
            if kink < centres:
                yield self.onto(np.array([kink]), start)
                continue
            sign = -1 if arguments[0, kink] > 0 else 1
            depth = partial(self._signed, kink, sign)
            tolerance = _PRECISION * np.ptp(arguments[:, kink])
            deepest = climb_within(self._function.inside, depth, start, _FIRST_STEP, tolerance)
            if depth(deepest)[0] > 0:
                yield deepest

    def under(self, shares: Array) -> tuple[Indices, bool]:
        """The kinks on which a point lies, and whether they leave it a way to move."""
        arguments, jacobian = self._at(shares)
        kinks = np.flatnonzero(abs(arguments) < _ON_A_KINK * np.linalg.norm(jacobian, axis=1))
        return kinks, bool(kinks.size and np.linalg.matrix_rank(jacobian[kinks]) < shares.size)

    def onto(self, kinks: Indices, shares: Array) -> Array:
        """The nearest point on some kinks, by the Gauss-Newton method."""
        edge = None  # The normal of a set's edge, once a step has crossed it.
        for _ in range(_NEWTON_STEPS):
            arguments, jacobian = (part[kinks] for part in self._at(shares))
            if edge is not None:
                arguments, jacobian = np.append(arguments, 0), np.vstack([jacobian, edge])
            step = np.linalg.lstsq(jacobian, arguments)[0]
            held = ((shares <= 0) & (step > 0)) | ((shares >= 1) & (step < 0))
            aim = np.clip(shares - np.linalg.lstsq(jacobian * ~held, arguments)[0], 0, 1)
            shares = self._function.inside(aim)
            if distance := np.linalg.norm(aim - shares):
                edge = (aim - shares) / distance
        return shares

    def _signed(self, kink: int, sign: int, shares: Array) -> tuple[float, Array]:
        arguments, jacobian = self._at(shares)
        return sign * arguments[kink], sign * jacobian[kink]

    def _at(self, shares: Array) -> tuple[Array, Array]:
        function, box = self._function, self._function.box
        held = Algebra.hold(function.point, function.disturbance(shares))
        arguments, jacobian = map(finite, self._kinks.evaluate(held))
        return arguments, (jacobian * box.width)[:, box.free]
