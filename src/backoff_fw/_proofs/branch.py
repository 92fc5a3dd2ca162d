"""The steady states that follow from an operating point, with equations fit for a global solver."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite, flat, or_one
from backoff_fw._models.dependence import reaches
from backoff_fw._models.instructions import Apply, replay
from backoff_fw._models.model import Model
from backoff_fw._models.roots import Roots
from backoff_fw._models.steady import OperatingPoint
from backoff_fw._plugins.context import Context
from backoff_fw._proofs.fixed_plant import condition, fixed_equations
from backoff_fw._proofs.proof import NoProofError

_SAMPLES = 16  # Of corners, and of points inside. They only suggest the bounds.
_CLEAR_OF_ZERO = 1e-6  # Of its largest value: how small the argument of a root may seem to get.
_WORST_CONDITION = 1e10  # Beyond it, the equations leave the steady state open.
_POSITIVE, _NOT_NEGATIVE = 2, 1
_CONTINUOUS = {
    *(ca.OP_ASSIGN, ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE, ca.OP_MUL, ca.OP_SQ, ca.OP_EXP),
    *(ca.OP_SIN, ca.OP_COS, ca.OP_TANH, ca.OP_ATAN, ca.OP_FABS, ca.OP_FMIN, ca.OP_FMAX),
    *(ca.OP_SINH, ca.OP_COSH),
}
_UNBOUNDED = {ca.OP_TAN: "tan", ca.OP_ASIN: "asin", ca.OP_ACOS: "acos"}
_UNBOUNDED |= {ca.OP_CALL: "a Python function that cannot be traced"}
_POWERS = {ca.OP_SQRT: 0.5, ca.OP_INV: -1.0}


class Branch:
    """`equations` are `(variables, disturbances) -> (residuals, excess)`.

    The variables are the states and unknowns in `labels`, and then each denominator or argument
    that must keep its sign. So the equations are continuous on any box in which those do. A root
    that does come near zero is taken as zero below it, and its argument becomes one more limit.
    `samples` has a row for each steady state found, with the nominal one first.
    """

    def __init__(self, context: Context, point: OperatingPoint, known: list[Array]) -> None:
        model, box = context.model, context.box
        self._context, layout = context, model.layout
        kept = _settling(model, point)
        self.labels = [(layout.states.labels + layout.unknowns.labels)[place] for place in kept]
        y, w = ca.SX.sym("y", len(kept)), ca.SX.sym("w", box.nominal.size)
        every = ca.SX(point.rest)
        every[kept] = y
        plain, guarded = (
            fixed_equations(model, equations, point)(every, w)
            for equations in (model.equations, model._guarded)
        )
        self._roots = Roots(y, w, ca.vec(guarded[0][kept]), point.rest[kept])
        self._start = self._regular_root(point.rest[kept]) if kept else np.zeros(0)
        rng = context.rng("proof")
        tried = [box.nominal, *known, *box.random_corners(rng, _SAMPLES)]
        tried += list(box.latin_hypercube(rng, _SAMPLES))
        found = [(root, at) for at in tried if (root := self._root(at)) is not None]
        roots, self.disturbances = map(np.array, zip(*found, strict=True))
        lifting = _Lifting(y, w, roots, self.disturbances, box.lower, layout.piecewise_keys("jump"))
        function = ca.Function("plain", [y, w], [ca.vec(plain[0][kept]), plain[1]])
        residuals, excess = replay(function, [y.nonzeros(), w.nonzeros()], lifting.rule)
        residuals = ca.vertcat(residuals, lifting.symbols - lifting.definitions)
        arguments = [ca.vertcat(y, lifting.symbols), w]
        self.equations = ca.Function(
            "lifted", arguments, [residuals, ca.vertcat(excess, *lifting.limits)]
        )
        self._lifted = ca.Function("values", [y, w], [ca.vertcat(y, lifting.values)])
        self.samples = np.array([flat(self._lifted(*pair)) for pair in found])

    def follow(self, disturbance: Array) -> bool:
        """Add the steady state under a disturbance to the `samples`, if the branch has one."""
        root = self._root(disturbance)
        sample = None if root is None else flat(self._lifted(root, disturbance))
        count = len(self.labels)
        if sample is None or not np.all(sample[count:] * self.samples[0, count:] > 0):
            return False
        self.samples = np.vstack([self.samples, sample])
        self.disturbances = np.vstack([self.disturbances, disturbance])
        return True

    def excess(self) -> Array:
        """A row for each sample."""
        return np.asarray(self.equations(self.samples.T, self.disturbances.T)[1].full().T)

    def folds_within(self, distances: Array) -> bool:
        """Whether the Jacobian changes its orientation that near the nominal steady state."""
        steps, nominal = np.diag(distances), self._context.box.nominal
        near = (self._roots.evaluate(self._start + step, nominal)[1] for step in (*steps, *-steps))
        return len({np.linalg.slogdet(finite(jacobian))[0] for jacobian in near}) > 1

    def _regular_root(self, rest: Array) -> Array:
        nominal = self._context.box.nominal
        root = self._roots.solve(rest, nominal)
        if root is None or condition(self._roots.evaluate(root, nominal)[1]) > _WORST_CONDITION:
            raise NoProofError(
                "the equations leave the steady state open, as with an integrator, a clock or a "
                "conserved amount."
            )
        return root

    def _root(self, disturbance: Array) -> Array | None:
        if not self.labels or np.array_equal(disturbance, self._context.box.nominal):
            return self._start
        nominal, is_single = self._context.box.nominal, self._roots.are_linear
        return self._roots.follow(self._start, nominal, disturbance, jump=is_single)


def _settling(model: Model, point: OperatingPoint) -> list[int]:
    """The places of all states and unknowns, but for totalisers and states that never move."""
    is_read = reaches(model, "states", ["dynamics", "residuals", "excess"])
    is_idle = (model.layout.states.stack("pinned") > 0) & ~is_read
    equations = fixed_equations(model, model.equations, point)
    rates = equations(*equations.sx_in())[0].nonzeros()[: is_idle.size]
    is_idle |= np.array([rate.is_zero() for rate in rates], dtype=bool)
    return [place for place in range(point.rest.size) if place not in np.flatnonzero(is_idle)]


class _Lifting:
    """Gives a symbol to each argument that has a domain, unless its form keeps it inside."""

    def __init__(
        self, y: Any, w: Any, roots: Array, disturbances: Array, lowest: Array, keys: str
    ) -> None:
        self._jump = f"a jump in {keys}" if keys else "a jump"
        self._arguments, self._samples = [y, w], (roots.T, disturbances.T)
        self.symbols = self.definitions = self.values = ca.SX(0, 1)
        self.limits: list[Any] = []
        self._lifted: dict[int, Any] = {}
        self._signs: dict[int, tuple[int, Any]] = {}  # The node keeps its hash in use.
        for element, low in zip(w.nonzeros(), lowest, strict=True):
            self._signed(element, int(np.sign(low)) + 1)

    def rule(self, operation: int, operands: list[Any], apply: Apply) -> list[Any]:
        a, b = operands[0], operands[-1]
        if operation in (ca.OP_POW, ca.OP_CONSTPOW, *_POWERS):
            exponent = _POWERS.get(operation, float(b) if b.is_constant() else -0.5)
            if exponent < 0 or not exponent.is_integer():
                operands = [self._inside(a, exponent), *operands[1:]]
        elif operation in (ca.OP_DIV, ca.OP_LOG):
            operands = [*operands[:-1], self._inside(b, -1.0)]
        elif operation not in _CONTINUOUS:
            what = _UNBOUNDED.get(operation, self._jump)
            raise NoProofError(f"the equations hold {what}, or another operation without a bound.")
        (result,), signs = apply(operands), [self._sign(operand) for operand in operands]
        if operation in (ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE, ca.OP_FMIN, *_POWERS):
            return [self._signed(result, min(signs))]
        if operation == ca.OP_FMAX or (operation == ca.OP_ADD and min(signs)):
            return [self._signed(result, max(signs))]
        if operation in (ca.OP_SQ, ca.OP_FABS):
            return [self._signed(result, max(*signs, _NOT_NEGATIVE))]
        return [self._signed(result, _POSITIVE * (operation == ca.OP_EXP))]

    def _inside(self, argument: Any, exponent: float) -> Any:
        if argument.is_constant() or self._sign(argument) >= _NOT_NEGATIVE + (exponent < 0):
            return argument
        if (key := argument.element_hash()) in self._lifted:
            return self._lifted[key]
        value = ca.substitute(argument, self.symbols, self.values)
        seen = flat(ca.Function("argument", self._arguments, [value])(*self._samples))
        size = float(or_one(abs(seen).max()))
        if exponent > 0 and not seen.min() > _CLEAR_OF_ZERO * size:
            self.limits.append(-argument / size)
            return ca.fmax(argument, 0)
        if not np.all(seen * seen[0] > 0):
            raise NoProofError(
                "a denominator, or the argument of a logarithm, passes through zero."
            )
        symbol = self._lifted[key] = self._signed(ca.SX.sym("argument"), _POSITIVE * (seen[0] > 0))
        self.symbols = ca.vertcat(self.symbols, symbol)
        self.definitions = ca.vertcat(self.definitions, argument)
        self.values = ca.vertcat(self.values, value)
        return symbol

    def _sign(self, value: Any) -> int:
        if value.is_constant():
            return int(np.sign(float(value))) + 1
        return self._signs.get(value.element_hash(), (0, None))[0]

    def _signed(self, value: Any, sign: int) -> Any:
        self._signs[value.element_hash()] = max(sign, self._sign(value)), value
        return value
