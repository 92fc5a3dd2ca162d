"""A solver-neutral problem as a Pyomo model. Import this late: Pyomo takes half a second."""

import math
import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression

from backoff_fw.api import Array, LinearProblem, NonlinearProblem, StudyError
from backoff_fw_solvers.instructions import translate

_SAME_NAME = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
_OPERATIONS: dict[int, Callable[..., Any]] = {
    **{getattr(ca, f"OP_{name.upper()}"): getattr(pyo, name) for name in _SAME_NAME.split()},
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: operator.truediv,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: operator.pow,
    ca.OP_CONSTPOW: operator.pow,
    ca.OP_FABS: abs,
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_SQ: lambda a: a**2,
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_INV: lambda a: 1 / a,
    ca.OP_FMAX: lambda a, b: (a + b + abs(a - b)) / 2,
    ca.OP_FMIN: lambda a, b: (a + b - abs(a - b)) / 2,
}


class PyomoModel:
    """`model`, and the way back from its values. `contradiction` marks a constant row that fails.

    A row with two ends becomes two constraints, as solvers differ on the duals of ranges.
    """

    def __init__(self, problem: LinearProblem | NonlinearProblem, tolerance: float) -> None:
        p, model = problem, pyo.ConcreteModel()
        self.model, self.contradiction = model, False
        model.x = pyo.Var(range(p.lower.size))
        self._variables = x = list(model.x.values())
        for variable, lower, upper in zip(x, p.lower.tolist(), p.upper.tolist(), strict=True):
            variable.bounds = (lower, upper)
        objective, rows = _linear(p, x) if isinstance(p, LinearProblem) else _nonlinear(p, x)
        # Pyomo leaves out a variable that nothing uses, and no solver then checks its bounds.
        self._unused = np.clip(getattr(p, "guess", 0), p.lower, p.upper)
        model.objective = pyo.Objective(expr=objective)
        model.rows = pyo.ConstraintList()
        self._constraints: list[list[Any]] = []
        for row, lower, upper in zip(rows, p.row_lower.tolist(), p.row_upper.tolist(), strict=True):
            if isinstance(row, float | int):
                self.contradiction |= not lower - tolerance <= row <= upper + tolerance
                self._constraints.append([])
            else:
                self._constraints.append([model.rows.add(s) for s in _sides(row, lower, upper)])
        if p.problem_class != "milp":
            model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

    def read(self, results: Any) -> tuple[Array, Array | None]:
        """The point and the duals in a solver's results."""
        # Pyomo would log a warning for any other status, or refuse to load.
        results.solver.status = pyo.SolverStatus.ok
        self.model.solutions.load_from(results)
        values = np.array([variable.value for variable in self._variables], float)
        x = np.where(np.isnan(values), self._unused, values)
        duals = getattr(self.model, "dual", None)
        if duals is None or (len(self.model.rows) and not len(duals)):
            return x, None
        return x, np.array([sum(duals.get(side, 0) for side in row) for row in self._constraints])


def _sides(row: Any, lower: float, upper: float) -> list[Any]:
    if lower == upper:
        return [row == lower]
    return [row >= lower] * (lower > -math.inf) + [row <= upper] * (upper < math.inf)


def _linear(p: LinearProblem, x: list[Any]) -> tuple[Any, list[Any]]:
    def combine(weights: Array, places: Any) -> Any:
        terms = [w * x[j] for w, j in zip(weights.tolist(), places, strict=True) if w]
        return LinearExpression(terms) if terms else 0.0

    for j in () if p.integer is None else np.flatnonzero(p.integer):
        x[j].domain = pyo.Integers
    A = p.matrix.tocsr()
    spans = map(slice, A.indptr[:-1], A.indptr[1:])
    rows = [combine(A.data[span], A.indices[span]) for span in spans]
    objective = combine(p.cost, range(len(x))) + float(p.offset)
    if p.hessian is not None:
        H = p.hessian.tocoo()
        entries = zip(H.data.tolist(), H.row, H.col, strict=True)
        objective += sum(value / 2 * x[i] * x[j] for value, i, j in entries)
    return objective, rows


def _nonlinear(p: NonlinearProblem, x: list[Any]) -> tuple[Any, list[Any]]:
    """Replay the function's instructions on Pyomo's variables."""
    for variable, guess in zip(x, np.clip(p.guess, p.lower, p.upper).tolist(), strict=True):
        variable.value = guess
    return translate(p, x, _operate)


def _operate(operation: int, operands: list[Any]) -> Any:
    if operation not in _OPERATIONS:
        raise StudyError.at(
            "",
            "this NLP holds a Python function, a simulation or a switch, which Pyomo cannot "
            "pass to a solver. Choose ipopt or cyipopt.",
        )
    return _OPERATIONS[operation](*operands)
