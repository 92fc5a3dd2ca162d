"""A model's steady states as the well-scaled core of an NLP."""

from __future__ import annotations

import casadi as ca
import numpy as np

from backoff_fw._arrays import Array, finite, or_one
from backoff_fw._backoff.regimes import Regime
from backoff_fw._models.matrices import Matrices
from backoff_fw._models.model import Model
from backoff_fw._models.steady import OperatingPoint

_NEGLIGIBLE_VALUE = 1e-6  # Of how far the decisions move a variable: it is zero but for rounding.
_LEAST_COST_SCALE = 1e-4  # Of the cost's terms. At an inner optimum its gradient is zero.
_ON_A_BOUND = 1e-9  # Of a width: an interior-point solver stops just short.
_ALIKE = 2  # Decades by which scales may be off before a solver's tolerance means something else.
_SAME_BRANCH = 1e-4  # In scaled units: well above a solver's error.


def _usable(scales: Array) -> Array:
    return or_one(finite(scales))


class SteadyProgram:
    """Symbols and expressions for optimising over steady states, scaled at one point.

    `x` is the decisions (in units of `widths`) and then the steady variables, each measured from
    that point. `balances` must be zero. `cost` is to be minimised, in units of `cost_scale`.
    `excess` is that of the constraints at rest, in their own units; `excess_spans` is how far the
    decisions can move it, and `excess_terms` the size of what it sums. It holds within the
    point's `regime`.
    """

    def __init__(self, model: Model, decisions: Array) -> None:
        layout, steady = model.layout, model.steady_states
        self._layout, self._steady = layout, steady
        self.regime = regime = Regime(model, decisions)
        variables = regime.solve(decisions)
        self.widths: Array = layout.decisions.natural_steps(decisions)
        symbols = ca.vertcat(steady.decisions, regime.variables)
        cost = layout.sense * regime.objective
        self._origin = np.concatenate([decisions, variables])
        # Without switches there is one regime, whose derivatives serve every program.
        kept = {} if model._has_switches else vars(model)
        if "_steady_program" not in kept:
            columns = [regime.equations, cost, regime.excess]
            kept["_steady_program"] = (
                ca.Function("steady", [symbols], columns),
                Matrices([symbols], [ca.jacobian(ca.vertcat(*columns), symbols)], (0,)),
            )
        function, linearized = kept["_steady_program"]
        jacobian = finite(linearized(self._origin)[0])
        count, size = decisions.size, variables.size
        by_decisions = regime.jacobian(decisions)
        sizes = np.maximum(abs(variables), np.r_[abs(steady.guess), regime.sizes])
        moves = abs(by_decisions) @ self.widths
        sizes = _usable(np.where(sizes > _NEGLIGIBLE_VALUE * moves, sizes, moves))
        self._scales = np.concatenate([self.widths, sizes])
        spans = abs(jacobian[size:, :count] + jacobian[size:, count:] @ by_decisions) @ self.widths
        terms = abs(jacobian) @ self._scales
        self.cost_scale = float(_usable(np.maximum(spans[:1], _LEAST_COST_SCALE * terms[size]))[0])
        self.excess_spans: Array = spans[1:]
        self.excess_terms: Array = terms[size + 1 :]
        self.x = ca.SX.sym("x", count + size)
        balances, cost, self.excess = function(self._origin + self._scales * self.x)
        self.balances = balances / _usable(terms[:size])
        self.cost = cost / self.cost_scale

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Those of `x`, for bounds on the decisions. Imbalances are held at zero."""
        free = np.full(self._steady.guess.size, np.inf)
        free[free.size - self._steady.imbalances.numel() :] = 0
        least, most = np.r_[-free, self.regime.lower], np.r_[free, self.regime.upper]
        return self._scaled(lower, least), self._scaled(upper, most)

    def encode(self, decisions: Array) -> Array:
        """`x` at the steady state of some decisions."""
        return self._scaled(decisions, self.regime.solve(decisions))

    def decode(self, x: Array) -> Array:
        """The decisions in a solver's `x`, on a bound where they are all but on it."""
        decisions = self._layout.decisions
        values = (self._origin + self._scales * x)[: decisions.size]
        for bound in (decisions.lower, decisions.upper):
            values = np.where(abs(values - bound) < _ON_A_BOUND * self.widths, bound, values)
        return np.asarray(np.clip(values, decisions.lower, decisions.upper))

    def agrees(self, x: Array, point: OperatingPoint) -> bool:
        """Whether the steady state in a solver's `x` is the point's, and not another branch."""
        root = self.regime.completed(self._steady.variables_of(point), point.decisions)
        own = self._scaled(point.decisions, root)
        return bool(np.all(abs(own - x) <= _SAME_BRANCH * (1 + abs(x))))

    def _is_like(self, other: SteadyProgram) -> bool:
        if self.regime.sides != other.regime.sides:
            return False
        ratios = np.append(self._scales / other._scales, self.cost_scale / other.cost_scale)
        return bool(np.all(abs(np.log10(ratios)) < _ALIKE))

    def _scaled(self, decisions: Array, variables: Array) -> Array:
        return np.asarray((np.concatenate([decisions, variables]) - self._origin) / self._scales)
